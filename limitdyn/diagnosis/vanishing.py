"""What a certificate of no interior says of a CVXPY model: which parts must vanish, and why.

A model's variables are the side of y, and S holds its PSD variables and the slacks of its constraints. A
block of S is matched with a variable or a constraint by its value at a random y.
"""

import dataclasses
import functools

import numpy as np
from jaxtyping import Bool, Float, Inexact

from ..formats.view import ModelView
from ..geometry.reduction import polished
from ..geometry.survey import Survey
from ..presolve.step import DUAL, PRIMAL
from ..problem.spectra import Flat, blocks_of, conic_stacks, free_part

_NOISE = 1e-5  # of a certificate's largest part, in equilibrated units
_SAME = 1e-9  # relative, between two computations of one number
_FAR = 1e9  # how far along a direction a variable is read, since CVXPY clips it to its bounds

Square = Inexact[np.ndarray, "n n"]


@dataclasses.dataclass(frozen=True)
class Vanishing:
    """A semidefinite variable or constraint M that is singular at every feasible point.

    Attributes:
        directions: orthonormal columns V with M @ V = 0. They are complex if M is.
        basis: orthonormal columns W of the rest. So M = W @ Z @ W.conj().T, with Z ⪰ 0 of a smaller order.
    """

    directions: Inexact[np.ndarray, "n k"]
    basis: Inexact[np.ndarray, "n rest"]

    @classmethod
    def on_range(cls, multiplier: Square) -> "Vanishing":
        values, vectors = np.linalg.eigh((multiplier + multiplier.conj().T) / 2)
        used = values > _SAME * values[-1]
        return cls(vectors[:, used], vectors[:, ~used])

    @property
    def projector(self) -> Square:
        """The projector onto the directions, in M's own shape."""
        return self.directions @ self.directions.conj().T


class Parts:
    """The parts of a model that the blocks and certificates of its SDP stand for."""

    def __init__(self, model: ModelView, survey: Survey):
        self.model = model
        self.survey = survey
        y = np.random.default_rng(0).uniform(1, 2, survey.host.m)
        self._values = model.values(y)
        self._matrices = model.matrices(y)
        self._slacks = blocks_of(survey.host.layout, survey.host.c - survey.host.A.adjoint(y))

    def variables_in(self, block: int) -> list[int]:
        """The variables that this block of S is, or holds as entries."""
        if self._slacks[block].ndim == 2:
            return [k for k, value in enumerate(self._values) if self._conjugation(block, value)]
        everywhere = np.ones(len(self._slacks[block]), bool)
        return [k for k in range(len(self._values)) if self._entries(block, everywhere, k).any()]

    def constraints_using(self, X: Flat) -> list[int]:
        """The constraints whose multipliers in X are not zero."""
        return [k for k, multiplier in enumerate(self.model.multipliers(X)) if multiplier.any()]

    def is_doubled(self, block: int) -> bool:
        """Whether this block is the real form of a Hermitian matrix, with every eigenvalue twice."""
        S = self._slacks[block]
        n, odd = divmod(len(S), 2)
        if S.ndim < 2 or odd or not S[n:, :n].any():
            return False
        return _same(S[:n, :n], S[n:, n:]) and _same(S[n:, :n], -S[:n, n:])

    @functools.cached_property
    def certificate(self) -> Flat:
        """The X that leaves S no interior, on the data as given, with its noise set to zero."""
        survey = self.survey
        found = survey.side(DUAL)
        assert found.certificate is not None
        X = np.array(exact[0] if (exact := polished(DUAL, survey.sdp, found)) else found.certificate)
        noise = _NOISE * np.abs(X).max()
        for stack in conic_stacks(survey.sdp.layout, X):
            values, Q = np.linalg.eigh(stack)
            stack[:] = (Q * np.where(values > noise, values, 0)[:, None]) @ Q.mT
        free = free_part(survey.sdp.layout, X)
        free[np.abs(free) <= noise] = 0
        return X * np.asarray(survey.units.entries)

    @functools.cached_property
    def singular_variables(self) -> dict[int, Vanishing]:
        """For each semidefinite variable that the certificate makes singular, its directions."""
        return self._singular(dict(enumerate(self._values)))

    @functools.cached_property
    def zero_entries(self) -> dict[int, Bool[np.ndarray, "*shape"]]:
        """For each non-negative variable, the entries that the certificate holds at zero, if any."""
        layout = self.survey.host.layout
        blocks = enumerate(zip(layout.blocks, blocks_of(layout, self.certificate), strict=True))
        tight = [(block, x > 0) for block, ((kind, _), x) in blocks if kind == "nonneg"][:1]
        masks = {k: self._entries(*pair, k) for pair in tight for k in range(len(self._values))}
        return {index: mask for index, mask in masks.items() if mask.any()}

    @functools.cached_property
    def singular_constraints(self) -> dict[int, Vanishing]:
        """For each semidefinite constraint that is made singular and is not a variable, its directions."""
        matrices = self._matrices.items()
        return self._singular({k: M for k, M in matrices if not any(_same(M, V) for V in self._values)})

    def escaping_variables(self) -> list[int]:
        """The variables that change along the certificate y, a feasible direction that costs nothing."""
        y = self.survey.side(PRIMAL).certificate
        assert y is not None
        sizes = np.abs(y) * np.asarray(self.survey.sdp.gram.row_norms)
        y = np.where(sizes > _NOISE * sizes.max(), y, 0) * np.asarray(self.survey.units.rows)
        pairs = zip(self.model.values(0 * y), self.model.values(_FAR * y), strict=True)
        return [index for index, (near, far) in enumerate(pairs) if np.any(near != far)]

    def _singular(self, values: dict[int, np.ndarray]) -> dict[int, Vanishing]:
        """The directions of those among these matrices that are blocks which the certificate uses."""
        found = {}
        for block, X in enumerate(blocks_of(self.survey.host.layout, self.certificate)):
            for index, value in values.items() if X.ndim == 2 and X.any() else ():
                if sign := self._conjugation(block, value):
                    n = len(value)
                    own = X if len(X) == n else X[:n, :n] + X[n:, n:] + 1j * sign * (X[n:, :n] - X[:n, n:])
                    found[index] = Vanishing.on_range(own)
        return found

    def _conjugation(self, block: int, value: np.ndarray) -> int:
        """1 if the block is this value or its real form, −1 if that of its conjugate, and otherwise 0."""
        S = self._slacks[block]
        if value.ndim != 2 or np.isrealobj(value) and len(S) == len(value):
            return int(_same(S, value))
        n = len(value)
        if not _same(S[:n, :n], value.real) or len(S) != 2 * n:
            return 0
        return next((sign for sign in (1, -1) if _same(S[n:, :n], sign * value.imag)), 0)

    def _entries(self, block: int, chosen: Bool[np.ndarray, " size"], variable: int) -> np.ndarray:
        """Which entries of a variable are among the chosen ones of a vector block."""
        return np.isin(self._values[variable], self._slacks[block][chosen])


def _same(first: Float[np.ndarray, "*shape"], second: np.ndarray) -> bool:
    return first.shape == second.shape and bool(np.abs(first - second).max() <= _SAME * np.abs(first).max())
