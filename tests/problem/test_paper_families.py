"""The paper's instances as built-ins, against their files and their definitions."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import limitdyn as ld


def rows_of(sdp):
    """Each constraint's b by its entries, whatever the order of the rows."""
    A = sdp.A.to_scipy()
    A.sort_indices()
    parts = zip(np.split(A.indices, A.indptr[1:-1]), np.split(A.data, A.indptr[1:-1]), strict=True)
    keys = [(tuple(places.tolist()), tuple(values.round(12).tolist())) for places, values in parts]
    return dict(zip(keys, np.asarray(sdp.b).tolist(), strict=True))


@pytest.mark.parametrize(
    ("name", "file"), [("cnhil-8", "cnhil8"), ("cnhil-10", "cnhil10"), ("1dc-1024", "1dc-1024")]
)
def test_a_built_in_equals_its_file(shared, name, file):
    ours, theirs = ld.load(name), ld.load(shared / f"data/svec/{file}.mat", factor=False)
    assert_allclose(ours.c, theirs.c, atol=1e-14)
    own, expected = rows_of(ours), rows_of(theirs)
    assert own.keys() == expected.keys()
    assert_allclose([own[key] for key in expected], list(expected.values()), atol=1e-14)


@pytest.mark.parametrize(("name", "sign"), [("cnhil-4", -1), ("cphil-4", 1)])
def test_a_gram_matrix_gives_the_polynomial(name, sign):
    x = np.random.default_rng(0).normal(size=4)
    i, j = np.indices((4, 4))
    basis = sorted(itertools.combinations_with_replacement(range(4), 3), key=lambda own: own[::-1])
    v = np.prod(x[np.array(basis)], axis=1)
    X = ld.solve(ld.load(name), method="newton").X
    assert v @ X @ v == pytest.approx(x @ x * (x**2 @ (sign ** (i + j) / (i + j + 1)) @ x**2), rel=1e-6)


@pytest.mark.parametrize(("name", "m"), [("1tc-2048", 18_945), ("1et-2048", 22_529), ("1zc-1024", 16_641)])
def test_sloanes_graphs_have_the_papers_sizes(name, m):
    assert ld.load(name).m == m


def test_a_code_needs_whole_bits():
    with pytest.raises(ld.InputError, match="power of two"):
        ld.load("1dc-100")
