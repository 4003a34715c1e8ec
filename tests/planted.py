"""Problems whose data are exact in float64 and whose optimal value is a known fraction."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

import limitdyn as ld


class Planted(NamedTuple):
    sdp: ld.SDP
    value: Fraction  # as the problem's convention states it
    X: np.ndarray  # flat; this and y are optimal but for one rounding
    y: np.ndarray


def planted(seed, octaves=0, shift=0):
    """Integer data around a complementary pair. Rows and variables are then scaled by up to `octaves`.

    The seed decides the blocks, the ranks, and whether there are dependent rows, free variables or a face.
    b and C are each multiplied by 2**`shift`.
    """
    rng = np.random.default_rng(seed)
    blocks = [("psd", int(n)) for n in rng.integers(2, 6, rng.integers(1, 3))]
    blocks += [(kind, int(rng.integers(1, 4))) for kind in ("nonneg", "free") if rng.random() < 0.4]
    X, S = (np.concatenate(parts) for parts in zip(*(pair(rng, *block) for block in blocks), strict=True))
    rows = [random_row(rng, blocks) for _ in range(rng.integers(2, 7))]
    rows += [identity(blocks)] * (rng.random() < 0.6)
    rows += [S] * (rng.random() < 0.25)  # it holds X to a face
    rows += [3 * rows[0] - 5 * rows[1]] * (rng.random() < 0.3)
    rows += [3 * rows[0], 0 * rows[0]] * (rng.random() < 0.15)
    A = np.array(rows)
    y = rng.integers(-3, 4, len(A))
    c = S + y @ A
    divisor = int(rng.choice([1, 3, 7]))  # of X, so that the value is no float
    value = Fraction(int(c @ X), divisor) * Fraction(4) ** shift
    by_row = np.ldexp(1.0, rng.integers(-octaves, octaves + 1, len(A)))
    by_entry = np.concatenate([congruence(rng, *block, octaves) for block in blocks])
    convention = ("standard", "sdpa")[seed % 2]
    sdp = ld.SDP.from_sparse(
        np.ldexp(c * by_entry, shift),
        divisor * A * by_row[:, None] * by_entry,
        np.ldexp(A @ X * by_row, shift),
        blocks,
        convention=convention,
        factor=False,
    )
    flat = np.zeros(len(X))
    flat[sdp.layout.from_listed(np.arange(len(X)))] = X / by_entry
    point = (np.ldexp(part / divisor, shift) for part in (flat, y / by_row))
    return Planted(sdp, -value if convention == "sdpa" else value, *point)


def pair(rng, kind, n):
    """Flat blocks of X and S with XS = 0, whose ranks need not add up to n."""
    owner = rng.choice(3, n, p=[0.45, 0.4, 0.15])
    x, s = (rng.integers(1, 4, n) * (owner == side) for side in (0, 1))
    if kind != "psd":
        return (x, s) if kind == "nonneg" else (x - s, 0 * s)
    T = np.eye(n, dtype=int) + np.tril(rng.integers(-1, 2, (n, n)), -1)
    inverse = np.rint(np.linalg.inv(T)).astype(int)
    return (T * x @ T.T).ravel(), (inverse.T * s @ inverse).ravel()


def random_row(rng, blocks):
    parts = [rng.integers(-2, 3, (n, n) if kind == "psd" else n) for kind, n in blocks]
    return np.concatenate([(part + part.T).ravel() for part in parts])


def identity(blocks):
    parts = [np.eye(n, dtype=int) if kind == "psd" else np.full(n, kind == "nonneg") for kind, n in blocks]
    return np.concatenate([part.ravel() for part in parts])


def congruence(rng, kind, n, octaves):
    scales = np.ldexp(1.0, rng.integers(-octaves, octaves + 1, n))
    return np.outer(scales, scales).ravel() if kind == "psd" else scales
