"""Curves and heat maps for the `plot` methods. matplotlib is slow to import, so that waits for the first."""

import warnings
import weakref
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .arrays import is_traced
from .errors import InputError
from .text import printable

# Okabe and Ito's palette, which colour-blind readers can tell apart.
PALETTE = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#666666"
_DASHES = "-", "--", "-.", ":"
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}  # for names, in which $ means nothing
_MOST_TICKS = 10  # that have room for a name
_MOST_NAMED = 24  # runs in a legend; more would leave no room for the plot
_MOST_MARKED = 40  # points on a curve; more would run together
_MOST_DROP = 1e6  # a factor between the data and a prediction that only a rounded zero explains
_MOST_COLUMNS = 4  # of a legend
_LONGEST_NAME = 60  # letters that fit across a figure

_named: weakref.WeakSet = weakref.WeakSet()  # our curves, since matplotlib hides a name that begins with _


def curves(
    ax: Any,
    x: Any,
    series: Mapping[str, Any],
    labels: tuple[str, str],
    marks: Any = (),
    runs: Sequence[str] | None = None,
) -> Any:
    """Plot each of `series` against x, with upright lines at `marks`, and return the axes.

    In a batch each member has a colour and a name from `runs`, and each series a dash.
    """
    if is_traced(x, series):
        raise InputError("a traced result cannot be plotted; plot it outside jit, vmap and grad")
    x, *heights = np.broadcast_arrays(*(np.asarray(part, float) for part in (x, *series.values())))
    members = list(np.ndindex(x.shape[:-1]))
    if runs is not None and (isinstance(runs, str) or len(runs) != len(members)):
        raise InputError(f"labels must be a list with one name for each of the {len(members)} runs")
    if runs is None and x.ndim > 1:
        runs = [f"run {', '.join(map(str, member))}" for member in members]
    ax = axes(ax)
    style = {"marker": "." if x.shape[-1] < _MOST_MARKED else ""}
    for index, (name, values) in enumerate(zip(series, heights, strict=True)):
        if runs is None:
            curve(ax, x, values, name, color=colour(index, len(series)), **style)
        else:
            _batch(ax, x, values, [] if index else runs, ls=dash(index), **style)
    for index, name in enumerate(series if runs is not None and len(series) > 1 else ()):
        curve(ax, [], [], name, color="black", ls=dash(index))
    for index, mark in enumerate(k for k in np.ravel(marks) if k > 0):
        ax.axvline(mark, color=PALETTE[3], ls=":", label=None if index else "spike")
    ax.set(xlabel=labels[0], ylabel=labels[1])
    if _is_positive(np.array(heights)):
        ax.set_yscale("log")
    legend(ax)
    return ax


def _batch(ax: Any, x: np.ndarray, values: np.ndarray, names: Sequence[str], **style: Any) -> None:
    """Plot a curve for each run of a batch.

    Of very many runs, whose colours form a scale, the legend names some at even steps.
    """
    members = list(np.ndindex(x.shape[:-1]))
    step = -(-len(members) // _MOST_NAMED)
    for index, member in enumerate(members):
        name = names[index] if len(names) and index % step == 0 else None
        curve(ax, x[member], values[member], name, color=colour(index, len(members)), **style)


def curve(ax: Any, x: Any, y: Any, name: str | None, **style: Any) -> None:
    """Plot one curve, which the legend lists if it has a name."""
    (line,) = ax.plot(x, y, **style)
    if name is not None:
        line.set_label(printable(str(name)))
        _named.add(line)


def rings(ax: Any, x: np.ndarray, rows: np.ndarray, name: str) -> None:
    """Lay a theory's values over the curves. A rounded zero is left off a logarithmic axis."""
    low = ax.get_ylim()[0] / _MOST_DROP if ax.get_yscale() == "log" else -np.inf
    style = {"color": "black", "ls": "", "marker": "o", "mfc": "none", "mew": 0.7}
    for index, row in enumerate(row for row in rows if (row > low).any()):
        heights = np.where(row > low, row, np.nan)
        curve(ax, x, heights, None if index else name, markevery=-(-len(x) // _MOST_MARKED), **style)


def crosses(ax: Any, x: np.ndarray, y: np.ndarray, label: str) -> None:
    """Mark points of a plot, if there are any. One whose height the axis cannot show goes on its top edge."""
    if not len(x):
        return
    shown = np.isfinite(y) & ((y > 0) | (ax.get_yscale() != "log"))
    style = {"marker": "X", "s": 30, "color": "black", "edgecolors": "white", "linewidths": 0.6, "zorder": 3}
    ax.scatter(x[shown], y[shown], label=label, **style)
    if not shown.all():
        ax.scatter(
            x[~shown], np.ones(np.sum(~shown)), transform=ax.get_xaxis_transform(), clip_on=False, **style
        )


def heat_map(
    ax: Any, values: np.ndarray, rows: Sequence[str], columns: Sequence[str], labels: Sequence[str]
) -> Any:
    """Plot a heat map and return its axes. `labels` are those of the rows, the columns and the values."""
    ax = axes(ax)
    image = ax.imshow(values, origin="lower", aspect="auto", norm="log" if _is_positive(values) else None)
    name_ticks(ax.yaxis, rows)
    name_ticks(ax.xaxis, columns)
    ax.set(ylabel=labels[0], xlabel=labels[1])
    ax.figure.colorbar(image, ax=ax, label=labels[2])
    return ax


def name_ticks(axis: Any, names: Sequence[str]) -> None:
    """Label an axis with `names`, or some at even steps.

    Those that would collide on the x axis are slanted.
    """
    step = -(-len(names) // _MOST_TICKS)
    shown = [_short(printable(name), _LONGEST_NAME // 2) for name in names[::step]]
    crowded = axis.axis_name == "x" and len(shown) * max(map(len, shown)) > _LONGEST_NAME
    slant = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    axis.set_ticks(range(0, len(names), step), shown, **AS_TEXT, **slant)


def axes(ax: Any) -> Any:
    """The caller's axes, or those of a new figure, which a notebook then shows."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    from .figure import Figure

    return pyplot.subplots(layout="constrained", FigureClass=Figure)[1]


def legend(ax: Any, fontsize: float | str = "small") -> None:
    """Put the legend below the axes, where it covers no curve, in as many columns as fit."""
    from matplotlib.transforms import ScaledTranslation

    usual = set(ax.get_legend_handles_labels()[0])
    handles = [artist for artist in ax.get_children() if artist in usual or artist in _named]
    handles += ax.containers
    if not handles:
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # drawing will say so
        frame = ax.get_window_extent()
        labels = ax.xaxis.get_tightbbox()
        drop = max(frame.y0 - labels.y0, 0) if labels else 0
        below = ax.transAxes + ScaledTranslation(0, -drop / ax.figure.dpi, ax.figure.dpi_scale_trans)
        style = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "frameon": False, "fontsize": fontsize}
        for columns in range(_MOST_COLUMNS, 0, -1):
            box = ax.legend(handles, ["name"] * len(handles), ncols=columns, bbox_transform=below, **style)
            for text, handle in zip(box.get_texts(), handles, strict=True):
                text.set(text=_short(handle.get_label(), _LONGEST_NAME), **AS_TEXT)
            size = box.get_window_extent()
            if size.width <= frame.width:
                break
    _make_room(ax, (frame.y0 - drop - size.y0) / ax.figure.bbox.height)


def _make_room(ax: Any, height: float) -> None:
    """Shorten a subplot by this share of its figure, unless a layout engine will. It keeps at least half."""
    if ax.figure.get_layout_engine() is None and ax.get_subplotspec() is not None:
        x, y, width, whole = ax.get_subplotspec().get_position(ax.figure).bounds
        height = min(height, whole / 2)
        ax.set_position((x, y + height, width, whole - height))
        ax.set_in_layout(True)  # for a later `tight_layout`


def colour(index: int, count: int) -> Any:
    from matplotlib import colormaps

    return PALETTE[index] if count <= len(PALETTE) else colormaps["viridis"](index / count)


def dash(index: int) -> str:
    return _DASHES[index % len(_DASHES)]


def _short(name: str, most: int) -> str:
    """`name` cut to `most` letters. Long names often differ only at their ends, so the middle is left out."""
    return name if len(name) <= most else f"{name[: most // 2]}…{name[1 - most // 2 :]}"


def _is_positive(values: np.ndarray) -> bool:
    return bool((values > 0).any() and not (values < 0).any())
