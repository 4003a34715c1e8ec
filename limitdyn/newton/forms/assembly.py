"""Adding each block's part of Mᵢⱼ = ⟨Aᵢ, 𝒲(Aⱼ)⟩ into panels, in the three ways of `pieces`."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float

from ...problem.blocks import Layout
from ..metric import product
from .panels import Indices, Panels, Values, ranges
from .pieces import DENSE, LIGHT, SMALL_CLIQUE, THIN, Entries
from .weights import Square, Weights

Part = Callable[[Values, Weights], None]  # adds to the panels, given the weights of its blocks

_CACHED, _AT_ONCE = 2**16, 2**22  # numbers: what the cache holds, and the most in one array
_FULL = 1 / 8  # share of nonzeros from which a full product beats a sparse one
_LEAST_VECTORS = 8  # from which a sparse product with many is quicker than one with each


def parts_of(
    entries: Entries, ways: Indices, layout: Layout, panels: Panels
) -> Iterator[tuple[int, Indices, Part]]:
    """The parts of M, each with its group and its blocks there. Rows are numbered as in `panels`."""
    entries = entries.at(np.argsort(entries.block * panels.order + entries.row, kind="stable"))
    sizes = entries.sizes(layout, panels.order)
    bounds = np.searchsorted(entries.block, np.arange(len(ways) + 1))
    counts = np.diff(sizes.indptr)
    first = 0
    for index, group in enumerate(layout.groups):
        blocks = first + np.flatnonzero(counts[first : first + group.number])
        for block in blocks[ways[blocks] != DENSE]:
            own = entries.at(slice(*bounds[block : block + 2]))
            for part in _large_block(own, group.n, ways[block] == THIN, panels):
                yield index, np.array([block - first]), part
        for batch, rows in _batches(blocks[ways[blocks] == DENSE], sizes, group.n, panels.is_dense):
            own = entries.at(ranges(bounds[batch], bounds[batch + 1]))
            yield index, batch - first, _congruences(own, batch, rows, group.n, panels)
        first += group.number


def _batches(blocks: Indices, sizes: sp.csr_array, n: int, dense: bool) -> Iterator[tuple[Indices, Indices]]:
    """Batches of blocks, each with a padded table of their rows, or with one list of rows that all share."""
    starts = sizes.indptr[blocks]
    counts = np.diff(sizes.indptr)[blocks]
    order = sizes.shape[1]
    full = (3 * counts >= order) & dense  # their union is then in the pattern
    shared = np.unique(sizes.indices[ranges(starts[full], (starts + counts)[full])])
    for batch in _chunks(blocks[full], _AT_ONCE // (order * n**2)):
        yield batch, shared
    for block in blocks[~full & (counts > SMALL_CLIQUE)]:
        yield block[None], sizes.indices[slice(*sizes.indptr[block : block + 2])]
    classes = np.where(full | (counts > SMALL_CLIQUE), -1, np.ceil(3 * np.log2(counts)))
    for alike in (np.flatnonzero(classes == value) for value in np.unique(classes[classes >= 0])):
        k = counts[alike].max()
        for batch in _chunks(alike, _CACHED // (k * max(k, n**2))):
            yield (
                blocks[batch],
                sizes.indices[starts[batch, None] + np.minimum(np.arange(k), counts[batch, None] - 1)],
            )


def _congruences(entries: Entries, blocks: Indices, rows: Indices, n: int, panels: Panels) -> Part:
    count = len(blocks)
    k = rows.shape[-1]
    local = np.searchsorted(blocks, entries.block)
    keys = (np.arange(count)[:, None] * panels.order + rows).ravel()
    piece = np.searchsorted(keys, local * panels.order + entries.row)
    p, q = entries[2:4]
    places = np.r_[piece * n + p, piece * n + q], np.r_[local * n + q, local * n + p]
    A = sp.csr_array((np.tile(entries.value, 2), places), (count * k * n, count * n))
    dense = (
        (A @ np.tile(np.eye(n), (count, 1))).reshape(count, -1, n) if 8 * A.nnz > count * k * n**2 else None
    )
    i, j = np.tril_indices(k * (rows.ndim > 1))
    targets = panels.strips(rows) if rows.ndim == 1 else panels.places(rows[:, i], rows[:, j]).ravel()

    def add(values: Values, weights: Weights) -> None:
        right = A @ weights.right.reshape(-1, n) if dense is None else dense @ weights.right
        T = product(np.ascontiguousarray(weights.left.mT)[:, None], right.reshape(count, k, n, n))
        T = (T if weights.root is None else T * weights.root[:, None]).reshape(count, k, n**2)
        if isinstance(targets, list):
            T = T.swapaxes(0, 1).reshape(k, -1)
            for strip in targets:
                strip.add_square(values, T, 1.0)
        else:
            np.add.at(values, targets, (T @ T.mT).reshape(count, -1).take(i * k + j, axis=1).ravel())

    return add


def _large_block(entries: Entries, n: int, thin: bool, panels: Panels) -> Iterator[Part]:
    rows, piece, sizes = np.unique(entries.row, return_inverse=True, return_counts=True)
    entries = entries._replace(row=piece)
    strips = panels.strips(rows)
    heavy = np.flatnonzero(sizes > LIGHT)
    if not thin and len(heavy) < len(rows):
        yield _pairs(entries.at(sizes[piece] <= LIGHT), len(rows), strips)
    if thin:
        lines = _Lines(entries, len(rows), n)
        images = [lines.columns(np.arange(strip.start, strip.stop), strip.start) for strip in strips]

        def add(values: Values, weights: Weights) -> None:
            R = weights.left[0]
            root = weights.root
            factors = (weights.sides(), None) if root is None else ([(R, R)], root[0] ** 2)
            for strip, image in zip(strips, images, strict=True):
                strip.add(values, image(*factors))

        yield add
    elif len(heavy):
        image = _Lines(entries, len(rows), n).columns(heavy, 0)
        places = panels.places(rows[:, None], rows[heavy])
        # Two heavy pieces meet twice.
        shares = np.where((sizes > LIGHT)[:, None] & (rows[:, None] != rows[heavy]), 0.5, 1)
        yield lambda values, weights: np.add.at(values, places, shares * image(weights.sides(), None))


def _pairs(entries: Entries, k: int, strips: list) -> Part:
    """The part in which entries (p, q) and (r, s) add their values times 2(U_pr·V_qs + U_ps·V_qr)."""
    _, piece, p, q, value = entries
    bounds = np.searchsorted(piece, np.arange(k + 1))
    sums = sp.csr_array((np.sqrt(2) * value, np.arange(len(p)), bounds), (k, len(p)))
    spans = [slice(bounds[strip.start], bounds[strip.stop]) for strip in strips]
    outer = [
        (sums[s.start :, span.start :], sums[s.start : s.stop, span])
        for s, span in zip(strips, spans, strict=True)
    ]

    def add(values: Values, weights: Weights) -> None:
        sides = weights.sides()
        for strip, span, (left, right) in zip(strips, spans, outer, strict=True):
            K = _meetings(sides, p[span.start :], q[span.start :], span.stop - span.start)
            strip.add(values, (right @ (left @ K).T).T / len(sides))

    return add


def _meetings(sides: list[tuple[Square, Square]], p: Indices, q: Indices, width: int) -> np.ndarray:
    """Σ (U_pr·V_qs + U_ps·V_qr) over the `sides`, for all entries (p, q) and the first `width` as (r, s)."""
    r, s = p[:width], q[:width]
    K = np.empty((len(p), width))
    if np.array_equal(p, q):  # on the diagonal all terms are equal
        U, V = sides[0]
        return np.multiply(2 * len(sides) * U.take(r, axis=1)[p], V.take(r, axis=1)[p], out=K)
    of_r, of_s = ([U.take(index, axis=1) for U, _ in sides] for index in (r, s))
    factors = [*zip(of_r, of_s[::-1], strict=True), *zip(of_s, of_r[::-1], strict=True)]
    for rows in _slices(len(K), _CACHED // 4 // max(width, 1) + 1):
        first, second, *others = (left[p[rows]] * right[q[rows]] for left, right in factors)
        np.add(sum(others, first), second, out=K[rows])
    return K


class _Lines:
    """A piece as Σ (e_p vᵀ + v e_pᵀ) over few p. Each entry goes to whichever of its indices has more."""

    def __init__(self, entries: Entries, k: int, n: int):
        _, piece, p, q, value = entries
        self.n = n
        places = np.tile(piece, 2).astype(np.int32), np.r_[p * n + q, q * n + p].astype(np.int32)
        self.targets = sp.csr_array((np.tile(2 * value, 2), places), (k, n**2))
        _, end, degrees = np.unique(
            np.r_[piece * n + p, piece * n + q], return_inverse=True, return_counts=True
        )
        p, q = np.where(degrees[end[: len(p)]] >= degrees[end[len(p) :]], (p, q), (q, p))
        keys, line = np.unique(piece * n + p, return_inverse=True)
        self.p = np.r_[keys % n, 0]
        self.bounds = np.searchsorted(keys, n * np.arange(k + 1))
        self.vectors = sp.csr_array((value, (line, q)), (len(keys) + 1, n))  # the last is for padding

    def columns(self, pieces: Indices, first_row: int) -> Callable:
        """The function that gives these columns of the block's part, from its sides; or from R and w.

        The other pieces are symmetric, so they need only half of the image of each line.
        """
        n = self.n
        start = self.targets.indptr[first_row]
        stored = (
            self.targets.data[start:],
            self.targets.indices[start:],
            self.targets.indptr[first_row:] - start,
        )
        targets = sp.csr_array(stored, (len(stored[2]) - 1, n**2))
        batches = list(self._batches(pieces))

        def image(sides: list[tuple[Square, Square]], w: Square | None) -> Float[np.ndarray, "rows pieces"]:
            part = np.empty((len(pieces), targets.shape[0]))
            F = sides[0][0]
            for chosen, p, vectors in batches:
                left = _side_by_side([U[p] for U, _ in sides])
                right = _side_by_side([(vectors @ V).reshape(*p.shape, n) for _, V in sides])
                for some in _slices(len(chosen), _together(n)):
                    G = left[some].mT @ right[some]
                    G = G if w is None else F @ (w * G) @ F.T
                    part[chosen[some]] = (targets @ (G.ravel() if len(G) == 1 else G.reshape(len(G), -1).T)).T
            return part.T / len(sides)

        return image

    def _batches(self, pieces: Indices) -> Iterator[tuple[Indices, Indices, sp.csr_array | np.ndarray]]:
        """Places in `pieces` with about as many lines, and the padded tables of their p and their v."""
        counts = np.diff(self.bounds)[pieces]
        classes = np.ceil(2 * np.log2(counts))
        for alike in (np.flatnonzero(classes == value) for value in np.unique(classes)):
            slots = np.arange(counts[alike].max())
            for chosen in _chunks(alike, _CACHED // (len(slots) * self.n)):
                table = np.where(slots < counts[chosen, None], self.bounds[pieces[chosen], None] + slots, -1)
                vectors = self.vectors[table.ravel()]
                is_full = vectors.nnz > _FULL * table.size * self.n
                yield chosen, self.p[table], vectors.toarray() if is_full else vectors


def _side_by_side(stacks: list[np.ndarray]) -> np.ndarray:
    """The lines of all sides for each piece. A lone line gets a zero one, since NumPy is slow without it."""
    if len(stacks) == stacks[0].shape[1] == 1:
        stacks = [*stacks, 0 * stacks[0]]
    return stacks[0] if len(stacks) == 1 else np.concatenate(stacks, axis=1)


def _together(n: int) -> int:
    """How many images to form at once. SciPy's product is slow with a few vectors, and quick with one."""
    count = _CACHED // n**2
    return count if count >= _LEAST_VECTORS else 1


def _slices(length: int, step: int) -> Iterator[slice]:
    return (slice(first, first + step) for first in range(0, length, step))


def _chunks(items: Indices, most: int) -> Iterator[Indices]:
    count = -(-len(items) // max(most, 1))
    bounds = np.linspace(0, len(items), count + 1).astype(int)
    return (items[start:stop] for start, stop in itertools.pairwise(bounds))
