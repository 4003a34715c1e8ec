"""The system of order m in more digits: Mᵢⱼ = tr(AᵢXAⱼS⁻¹), bordered by the columns of the free variables."""

import numpy as np
from flint import arb_mat

from .data import PreciseSDP
from .numbers import BallMatrix, BallStack, from_flint, to_flint, zeros


class Assembly:
    """The function that forms M for one problem. The parts of 𝒜 are converted for python-flint once."""

    def __init__(self, sdp: PreciseSDP):
        self.sdp = sdp
        self._parts: list[list[_BlockPart | _ScalarPart]] = []
        for group in (group for group in sdp.layout.groups if not group.free):
            if group.n == 1:
                self._parts.append([_ScalarPart(*sdp.columns(group.start, group.stop))])
            else:
                starts = range(group.start, group.stop, group.n**2)
                self._parts.append([_BlockPart(*sdp.columns(start, start + group.n**2)) for start in starts])
        self._free = sdp.dense(sdp.conic)

    def __call__(self, X: list[BallStack], inverse_S: list[BallStack]) -> arb_mat:
        m, free = self._free.shape
        M = zeros(m + free, m + free)
        M[:m, m:] = self._free
        M[m:, :m] = self._free.T
        for parts, left, right in zip(self._parts, X, inverse_S, strict=True):
            pairs = [(left, right)] if left.shape[-1] == 1 else zip(left, right, strict=True)
            for part, pair in zip(parts, pairs, strict=True):
                if len(part.rows):
                    M[np.ix_(part.rows, part.rows)] += part.share(*pair)
        return to_flint(M).mid()


class _ScalarPart:
    """The constraints on all non-negative variables."""

    def __init__(self, rows: np.ndarray, A: BallMatrix):
        self.rows = rows
        self._A = A
        self._flint = to_flint(A)

    def share(self, x: BallStack, inverse_s: BallStack) -> BallMatrix:
        return from_flint(self._flint * to_flint((self._A * (x * inverse_s).ravel()).T).mid())


class _BlockPart:
    """The constraints on one block. Only the upper triangle's places that some Aᵢ uses are formed."""

    def __init__(self, rows: np.ndarray, A: BallMatrix):
        self.rows = rows
        n = round(A.shape[1] ** 0.5)
        stack = A.reshape(len(rows), n, n)
        used = stack.astype(float) != 0
        self._i, self._j = np.nonzero(np.triu(used.any(axis=0)))
        self._upper = to_flint(stack[:, self._i, self._j] / np.where(self._i == self._j, 2, 1).astype(object))
        self._supports = [np.flatnonzero(own.any(axis=0)) for own in used]
        self._cores = [to_flint(own[np.ix_(s, s)]) for own, s in zip(stack, self._supports, strict=True)]

    def share(self, X: BallMatrix, inverse_S: BallMatrix) -> BallMatrix:
        whole = to_flint(X), to_flint(inverse_S)
        images = []
        for support, core in zip(self._supports, self._cores, strict=True):
            left, right = (
                whole if len(support) == len(X) else map(to_flint, (X[:, support], inverse_S[support]))
            )
            image = from_flint(left * (core * right))
            images.append(image[self._i, self._j] + image[self._j, self._i])
        return from_flint(self._upper * to_flint(np.stack(images, axis=1)).mid())
