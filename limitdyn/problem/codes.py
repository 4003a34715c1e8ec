"""N. J. A. Sloane's graphs, whose independent sets are the codes that correct one error of some kind."""

import numpy as np
import scipy.sparse as sp
from jax.typing import DTypeLike
from jaxtyping import Int

from ..base.arrays import check_count
from ..base.errors import InputError
from .families import theta
from .limits import MAX_BLOCK_ORDER, check_limit
from .sdp import SDP

Words = Int[np.ndarray, " nodes"]


def code_theta(error: str, nodes: int = 64, *, dtype: DTypeLike | None = None) -> SDP:
    """Lovász's ϑ of the graph that joins two binary words if one `error` in each can make them equal.

    The optimum is −ϑ. The errors are the keys of `ERRORS`.
    """
    check_limit("the number of nodes", check_count(nodes, "the number of nodes", 4), MAX_BLOCK_ORDER)
    if nodes & (nodes - 1):
        raise InputError(f"the number of nodes must be a power of two, not {nodes}")
    words = np.arange(nodes)
    received = np.array(ERRORS[error](words, nodes.bit_length() - 1))
    reaches = sp.csr_array((np.ones(received.size), (np.tile(words, len(received)), received.ravel())))
    first, second = (reaches @ reaches.T).nonzero()
    return theta(nodes, first[first != second], second[first != second], dtype)


def _deletions(words: Words, bits: int) -> list[Words]:
    """One bit is always lost."""
    return [words >> (k + 1) << k | words & ((1 << k) - 1) for k in range(bits)]


def _transpositions(words: Words, bits: int) -> list[Words]:
    """Two neighbouring bits may be swapped."""
    return [words, *(_swapped(words, k, k + 1) for k in range(bits - 1))]


def _cyclic_transpositions(words: Words, bits: int) -> list[Words]:
    """The first and the last bit count as neighbours too."""
    return [*_transpositions(words, bits), _swapped(words, 0, bits - 1)]


def _lost_ones(words: Words, bits: int) -> list[Words]:
    """A one may become a zero."""
    return [words, *(words & ~(1 << k) for k in range(bits))]


def _swapped(words: Words, first: int, second: int) -> Words:
    differ = (words >> first ^ words >> second) & 1
    return words ^ (differ << first | differ << second)


ERRORS = {"1dc": _deletions, "1tc": _transpositions, "1et": _cyclic_transpositions, "1zc": _lost_ones}
