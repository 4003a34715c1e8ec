"""Second-order and Hermitian cones as linear images of PSD blocks, so that the whole theory applies.

A rotated cone αβ ≥ ‖p‖² is cut into B blocks [[a, pⱼᵀ], [pⱼ, Uⱼ]] that share a, with α = √B·a and
β = Σ tr Uⱼ/√B. Its size is linear in its length, and all entries have about the size of those of p. The dual
slack is the familiar arrow matrix, cut in the same places.

A Hermitian matrix is (X₁₁ + X₂₂ + i(X₂₁ − X₁₂))/2 for a real X of twice its order. X needs no structure.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..problem import limits
from ..problem.blocks import Block, Layout

HEADS = {"soc": 1, "rotated": 2}  # entries of the cone that are not under the norm
_WIDTH = 4  # entries of p in a block. More would cost n³ to project; fewer, more constraints to link them


class Lift(NamedTuple):
    """The map x = `image`·X onto cones, from blocks X that are laid end to end and satisfy `links`·X = 0."""

    image: sp.coo_array
    links: sp.coo_array


def lifted_layout(cones: Sequence[Block]) -> Layout:
    """The layout of the blocks that hold these cones.

    Its size is checked before anything that large is made.
    """
    counts = [cut(cone) for cone in cones]
    limits.check_limit("the number of blocks", sum(count for _, count in counts), limits.MAX_BLOCKS)
    return Layout.of(block for block, count in counts for _ in range(count))


def lift(cones: Sequence[Block]) -> Lift:
    lift_one = functools.cache(_lift)
    return Lift(*(_block_diagonal(parts) for parts in zip(*map(lift_one, cones), strict=True)))


def cut(cone: Block) -> tuple[Block, int]:
    """The block that holds a cone, and how many of it."""
    if cone.kind == "hermitian":
        return Block("psd", 2 * cone.size), 1
    if cone.kind not in HEADS:
        return cone, 1
    tail = cone.size - HEADS[cone.kind]
    return (
        (Block("psd", min(tail, _WIDTH) + 1), -(-tail // _WIDTH))
        if tail > 0
        else (Block("nonneg", cone.size), 1)
    )


def _lift(cone: Block) -> Lift:
    block, count = cut(cone)
    if cone.kind == "hermitian":
        return Lift(_hermitian(cone.size), sp.coo_array((0, block.entries)))
    if cone.kind in HEADS and block.kind == "psd":
        return _quadratic(cone, block.size, count)
    return Lift(sp.eye_array(block.entries, format="coo"), sp.coo_array((0, block.entries)))


def _hermitian(n: int) -> sp.coo_array:
    """The image map of a Hermitian matrix of order n, from a real block of order 2n."""
    column, row = np.divmod(np.arange(n * n), n)
    places = [(row + down) * 2 * n + column + right for down, right in ((0, 0), (n, n), (n, 0), (0, n))]
    values = np.repeat([0.5, 0.5, 0.5j, -0.5j], n * n)
    return sp.coo_array((values, (np.tile(np.arange(n * n), 4), np.concatenate(places))), (n * n, 4 * n * n))


def _quadratic(cone: Block, order: int, count: int) -> Lift:
    """The lift of a second-order or rotated cone to `count` blocks of this `order`. The last is padded.

    2x₁x₂ ≥ ‖u‖² has (x₁, x₂, u) = (α, β, √2p); t ≥ ‖u‖ has t = (α + β)/√2.
    """
    heads = HEADS[cone.kind]
    corners = np.arange(count) * order**2
    diagonal = (corners[:, None] + np.arange(1, order) * (order + 1)).ravel()
    arms = (corners[:, None] + np.arange(1, order)).ravel()[: cone.size - heads]
    rows = np.r_[0 * corners, 0 * diagonal + heads - 1, heads + np.arange(len(arms))]
    values = np.r_[np.full(count * order, (heads / 2 / count) ** 0.5), np.full(len(arms), 2**0.5)]
    image = sp.coo_array((values, (rows, np.r_[corners, diagonal, arms])), (cone.size, count * order**2))
    # Each corner equals its parent's in a binary tree, whose Gram matrix has a sparse and shallow factor.
    child = np.arange(1, count)
    places = np.tile(child - 1, 2), np.r_[corners[child], corners[(child - 1) // 2]]
    return Lift(image, sp.coo_array((np.repeat([1.0, -1], count - 1), places), (count - 1, image.shape[1])))


def _block_diagonal(parts: Sequence[sp.coo_array]) -> sp.coo_array:
    return sp.coo_array(sp.block_diag(parts, format="coo"))
