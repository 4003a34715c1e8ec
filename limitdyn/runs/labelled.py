"""The results of a sweep, labelled by its axes."""

import dataclasses
import itertools
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..admm.history import History
from ..admm.sigma import SigmaRule
from ..admm.solution import Certificate, Solution
from ..admm.splitting import Splitting
from ..base import drawing
from ..base.errors import InputError, StorageError
from ..base.files import named_leaves, read_archive, write_archive
from ..base.status import Status
from ..base.text import SYMBOLS, distinct, printable, shown, summary
from ..problem.blocks import BlockMatrix, Layout
from .prediction import PREDICTED, Prediction

SWEEP = "sweep.npz"
_FAILED = "not converged"
_LOG_AXIS_RATIO = 50  # the ratio of its ends beyond which an axis is logarithmic
_STEPS = "dX", "dS", "dZ", "angle"  # which a history has, and a solution lacks


@dataclasses.dataclass(frozen=True)
class Sweep:
    """The results of a sweep. Every array of `solution` leads with one dimension for each of `axes`.

    Attributes of the solution can be read from the sweep itself, as in `sweep.r_max`. So can `dX`,
    `dS`, `dZ` and `angle`, which are those of each run's last step.
    """

    axes: dict[str, Any]
    solution: Solution
    chunk: int  # runs computed at once
    working_bytes: int  # that one chunk takes on each device
    _: dataclasses.KW_ONLY
    name: str | None = None  # the title of its plots
    fixed_length: Any = False  # for each run, whether its tolerance was zero
    _cells: Any = 0  # the number of each run in the whole grid
    _prediction: Prediction | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(values) for values in self.axes.values())

    def __getattr__(self, name: str) -> Any:
        if name in _STEPS:
            return self.solution.history.last(name)
        if name not in Solution.__dataclass_fields__:
            raise AttributeError(name)
        return getattr(self.solution, name)

    def __repr__(self) -> str:
        axes = " × ".join(f"{len(values)} {name}" for name, values in self.axes.items())
        return summary("Sweep", (), f"over {axes}" if axes else "one cell") + f"\n{self.solution!r}"

    def isel(self, **positions: int) -> "Sweep":
        """The part at these positions along the named axes."""
        self._check_names(positions)
        index = tuple(positions.get(name, slice(None)) for name in self.axes)
        axes = {name: values for name, values in self.axes.items() if name not in positions}
        facts = {
            name: np.broadcast_to(getattr(self, name), self.shape) for name in ("fixed_length", "_cells")
        }
        parts = jax.tree.map(lambda leaf: leaf[index], facts | {"solution": self.solution})
        if "problem" in positions and isinstance(name := self.axes["problem"][positions["problem"]], str):
            parts["name"] = name
        return dataclasses.replace(self, axes=axes, **parts)

    def sel(self, **labels: Any) -> "Sweep":
        """The part at these values along the named axes."""
        self._check_names(labels)
        return self.isel(**{name: self._position(name, label) for name, label in labels.items()})

    def predicted(self, field: str) -> np.ndarray:
        """φ's prediction of dX, dS, dZ, angle, r_p or r_d for each run of a sweep `around` a point."""
        if field not in PREDICTED:
            raise InputError(f"φ predicts {', '.join(PREDICTED)}, and not {field!r}")
        if self._prediction is None:
            raise InputError(
                "a prediction needs a sweep with around=(X, S); for a stored one, repeat its call with resume"
            )
        return self._prediction.at(np.asarray(self._cells), field)

    def plot(
        self,
        field: str | Sequence[str] = "r_max",
        ax: Any = None,
        *,
        curves: bool = False,
        prediction: bool = True,
    ) -> Any:
        """Draw one field or several against the first axis. Returns `ax`, or new axes.

        One field over two axes is a heat map, or with `curves` a curve for each value of the second. Curves
        carry φ's `prediction` where there is one. A run that missed its tolerance is marked with a cross.
        """
        fields: list = list(field) if isinstance(field, list | tuple) and field else [field]
        series = {name: self._numbers(name) for name in fields}
        if len(self.axes) not in (1, 2):
            raise InputError(
                f"a plot needs one or two axes, not {len(self.axes)}; fix others with sel or isel"
            )
        if len(self.axes) == 2 and len(series) == 1 and not curves:
            labels = [_symbol(name) for name in (*self.axes, *series)]
            rows, columns = map(self._labels, self.axes)
            ax = drawing.heat_map(ax, series[fields[0]], rows, columns, labels)
            drawing.crosses(ax, self._failed[1], self._failed[0], _FAILED)
        else:
            ax = self._curves(ax, series, prediction and self._prediction is not None)
        drawing.legend(ax)
        return self._titled(ax)

    def plot_history(self, *names: str, ax: Any = None) -> Any:
        """Draw `History.plot` of all runs, each named by its place in the grid. It needs some `records`."""
        keys = [", ".join(cell) for cell in itertools.product(*map(self._keys, self.axes))]
        return self._titled(self.solution.plot(*names, ax=ax, labels=keys if self.axes else None))

    def save(self, folder: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Store the sweep for `load_sweep`.

        Axes of problems, rules and splittings are kept as descriptions.
        """
        path = Path(folder).expanduser() / SWEEP
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists; overwrite=True replaces it")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise StorageError(f"cannot use {folder} as the output folder: {error.strerror}") from error
        write_sweep(self, path, None)

    def _curves(self, ax: Any, series: dict[str, np.ndarray], predict: bool) -> Any:
        first, *second = self.axes
        numeric = all(map(_is_number, self.axes[first]))
        x = np.asarray(self.axes[first], float) if numeric else np.arange(self.shape[0])
        predicted = [self.predicted(name).T for name in series if predict and name in PREDICTED]
        shown = {_symbol(name): values.T for name, values in series.items()}
        runs = self._keys(second[0]) if second else None
        ax = drawing.curves(ax, x, shown, (_symbol(first), ", ".join(shown)), runs=runs)
        drawing.rings(ax, x, np.reshape(predicted, (-1, len(x))), "predicted by φ")
        if not numeric:
            drawing.name_ticks(ax.xaxis, self._labels(first))
        elif 0 < _LOG_AXIS_RATIO * x.min() < x.max():
            ax.set_xscale("log")
        heights = np.concatenate([values[self._failed] for values in series.values()])
        drawing.crosses(ax, np.tile(x[self._failed[0]], len(series)), heights, _FAILED)
        return ax

    @property
    def _failed(self) -> tuple[np.ndarray, ...]:
        """The indices of the runs that missed their tolerance. A run of fixed length had none to miss."""
        status = self.solution.status
        return np.nonzero((status != "converged") & ~((status == "max_iters") & self.fixed_length))

    def _numbers(self, field: Any) -> np.ndarray:
        values = np.asarray(getattr(self, field, None) if isinstance(field, str) else None)
        if values.shape != self.shape or values.dtype.kind not in "fi":
            raise InputError(f"{field!r} is not one number for each run; try r_max, iterations or dZ")
        return values

    def _labels(self, axis: str) -> list[str]:
        return distinct([label_of(value, position) for position, value in enumerate(self.axes[axis])])

    def _keys(self, axis: str) -> list[str]:
        """The labels for a legend, in which a name needs no "problem =" before it."""
        return [
            label if isinstance(value, str) and not label.startswith("#") else f"{_symbol(axis)} = {label}"
            for value, label in zip(self.axes[axis], self._labels(axis), strict=True)
        ]

    def _titled(self, ax: Any) -> Any:
        if self.name is not None and not ax.get_title():
            ax.set_title(printable(str(self.name)), **drawing.AS_TEXT)
        return ax

    def _position(self, name: str, label: Any) -> int:
        for position, value in enumerate(self.axes[name]):
            if _same(value, label) or (isinstance(value, str) and value == label_of(label, -1)):
                return position
        raise InputError(f"the axis {name} has no value {label}")

    def _check_names(self, names: Mapping[str, Any]) -> None:
        for name in names.keys() - self.axes.keys():
            raise InputError(f"no axis is called {name}; the axes are {', '.join(self.axes)}")


def _symbol(name: str) -> str:
    return SYMBOLS.get(name, name)


def label_of(value: Any, position: int) -> str:
    """A short label for a value on an axis, or its position if it has no better one."""
    if _is_number(value) or isinstance(value, str | bool):
        return value if isinstance(value, str) else shown(value)
    fields = vars(value) if isinstance(value, eqx.Module) else {}
    if fields and all(np.ndim(part) <= 1 and eqx.is_array_like(part) for part in fields.values()):
        return f"{type(value).__name__}({', '.join(shown(part, 'g') for part in fields.values())})"
    return type(value).__name__ if isinstance(value, SigmaRule | Splitting) else f"#{position}"


def _is_number(value: Any) -> bool:
    return eqx.is_array_like(value) and np.ndim(value) == 0 and not isinstance(value, bool)


def _same(value: Any, label: Any) -> bool:
    modules = isinstance(value, eqx.Module) or isinstance(label, eqx.Module)
    if modules and len({jax.tree.structure(value), jax.tree.structure(label)}) > 1:
        return False
    leaves = jax.tree.leaves(value), jax.tree.leaves(label)
    return list(map(np.shape, leaves[0])) == list(map(np.shape, leaves[1])) and all(
        np.allclose(a, b, rtol=1e-9, atol=0) if eqx.is_array_like(a) and eqx.is_array_like(b) else a == b
        for a, b in zip(*leaves, strict=True)
    )


def write_sweep(sweep: Sweep, path: Path, identity: str | None) -> None:
    arrays = named_leaves(sweep.solution)
    X = sweep.solution.X
    labels: dict[str, list[str] | None] = {}
    for name, values in sweep.axes.items():
        if all(eqx.is_array_like(value) for value in values):
            arrays[f"axis.{name}"] = np.asarray(values)
            labels[name] = None
        else:
            labels[name] = [label_of(value, position) for position, value in enumerate(values)]
    blocks = X.layout.blocks if isinstance(X, BlockMatrix) else None
    facts = {"chunk": sweep.chunk, "working_bytes": sweep.working_bytes, "name": sweep.name}
    arrays["fixed_length"] = sweep.fixed_length
    write_archive(path, {"axes": labels, "blocks": blocks, "identity": identity, **facts}, arrays)


def load_sweep(folder: str | os.PathLike) -> Sweep:
    """Read back what `sweep(out=...)` or `Sweep.save` stored. Older ones lack a name and `fixed_length`."""
    folder = Path(folder).expanduser()
    if not (folder / SWEEP).exists() and any(folder.glob("sweep-*.npz")):
        raise StorageError(f"{folder} holds an unfinished sweep; repeat its call with resume=True")
    header, arrays = read_archive(folder / SWEEP)
    axes = {name: labels or arrays[f"axis.{name}"] for name, labels in header["axes"].items()}
    solution = solution_from(arrays, header["blocks"])
    later: dict = {"name": header.get("name"), "fixed_length": arrays.get("fixed_length", False)}
    return Sweep(axes, solution, header["chunk"], header["working_bytes"], **later)


def solution_from(arrays: Mapping[str, np.ndarray], blocks: Any) -> Solution:
    """The solution whose arrays `named_leaves` listed."""

    def part(name: str) -> Any:
        return arrays[name] if name in arrays else BlockMatrix(arrays[f"{name}.flat"], Layout.of(blocks))

    nested: dict[str, Any] = {
        "status": Status(arrays[".status.code"]),
        "history": History(**{name: arrays[f".history.{name}"] for name in History.__dataclass_fields__}),
        "certificate": Certificate(part(".certificate.y"), part(".certificate.X")),
    }
    return Solution(
        **{
            name: nested[name] if name in nested else part(f".{name}")
            for name in Solution.__dataclass_fields__
        }
    )
