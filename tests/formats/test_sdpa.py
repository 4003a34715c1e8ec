import gzip

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import SDPA_TEXT, mixed_sdp, same_problem

import limitdyn as ld
from limitdyn.problem import limits

DENSE = """\
2 = mDIM
2 = nBLOCK
(2, -2)
{1, 4}
{ {{0, -1}, {-1, 0}} {0.25, 0.2} }
{ {{1, 0},
   {0, 0}} {1, 0} }
{ {{0, 0}, {0, 1}} {0, 1} }
"""


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sdpa")

    def read(content, name="problem.dat-s"):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return ld.load(folder / name)

    read.folder = folder
    return read


def test_objective_and_sign_convention(read):
    solution = ld.solve(read(SDPA_TEXT))
    assert_allclose(solution.objective, 4, rtol=1e-6)
    assert_allclose(-solution.y, [2, 0.5], rtol=1e-3)


def test_status_follows_the_convention(read):
    # x ≥ 1 and −x ≥ 1: SDPA's primal, which is our dual, is infeasible.
    assert (
        ld.solve(read("1\n1\n-2\n1\n0 1 1 1 1\n0 1 2 2 1\n1 1 1 1 1\n1 1 2 2 -1\n")).status
        == "primal_infeasible"
    )


@pytest.mark.parametrize(
    "content",
    [
        ('"Größe\n' + SDPA_TEXT).replace("\n", "\r\n").encode("cp1252"),
        *(
            SDPA_TEXT.encode(encoding)
            for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "utf-32-le")
        ),
        SDPA_TEXT.replace("\n", "\r").replace("-1", "\u22121").replace(" ", "\u00a0"),
        SDPA_TEXT.replace("1 4\n", "1\n\n4 * the costs\n").replace("2 -2", "{2; -2} blocks") + "\x1a",
        gzip.compress(SDPA_TEXT.encode(), mtime=0),
    ],
)
def test_spellings_of_one_file(read, content):
    assert same_problem(read(content), read(SDPA_TEXT))


def test_dense_format(read):
    assert same_problem(read(DENSE, "dense.dat"), read(SDPA_TEXT))
    assert same_problem(read(SDPA_TEXT, "sparse.dat"), read(SDPA_TEXT))
    rows = "\n".join(
        " ".join(map(str, row)) for row in np.vstack([np.ones((5, 5), int), np.eye(5, dtype=int)])
    )
    assert np.array_equal(read("1\n1\n5\n1\n" + rows, "order-five.dat").C, -np.ones((5, 5)))
    with pytest.raises(ld.InputError, match="line 5: block 1 of matrix 0 is not symmetric"):
        read(DENSE.replace("{-1, 0}", "{-2, 0}"), "dense.dat")


@st.composite
def problems(draw):
    blocks = draw(
        st.lists(st.tuples(st.sampled_from(["psd", "nonneg"]), st.integers(1, 4)), min_size=1, max_size=4)
    )
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    m = draw(st.integers(0, 3))

    def row(index):
        parts = [rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.5) for _, n in blocks]
        flat = [
            (P + P.T).ravel() if kind == "psd" else P[0] for P, (kind, _) in zip(parts, blocks, strict=True)
        ]
        return np.concatenate([*flat, np.arange(4) == index]) * 10.0 ** rng.integers(-120, 120)

    cost = row(3) * draw(st.integers(0, 1))
    A = np.reshape([row(index) for index in range(m)], (m, len(cost)))
    return ld.SDP.from_sparse(cost, sp.csr_array(A), rng.normal(size=m), [*blocks, ("nonneg", 4)])


@given(problems(), st.randoms(use_true_random=False), st.sampled_from([" ", "\t", ", ", ";"]))
def test_round_trip_survives_any_spelling(read, sdp, random, separator):
    ld.write_sdpa(sdp, read.folder / "written.dat-s.gz")
    assert same_problem(ld.load(read.folder / "written.dat-s.gz"), sdp)

    lines = gzip.decompress((read.folder / "written.dat-s.gz").read_bytes()).decode().splitlines()
    entries = [line.split() for line in lines[4:]]
    random.shuffle(entries)
    for entry in entries:
        entry[2:4] = random.sample(entry[2:4], 2)
        entry[4] = f"{float(entry[4]):+.17e}".replace("e", random.choice("eEdD")) + random.choice(
            ["", " * note", "\n\n# note"]
        )
    assert same_problem(read("\n".join(lines[:4] + [separator.join(entry) for entry in entries])), sdp)


@given(
    st.integers(0, len(SDPA_TEXT) - 1), st.sampled_from(["", "x", "-", "9", "\n", " ", ".", "1e999", "\0"])
)
@pytest.mark.filterwarnings("ignore::limitdyn.InputWarning")
def test_damage_is_read_or_refused_with_the_file_named(read, position, replacement):
    try:
        assert read(SDPA_TEXT[:position] + replacement + SDPA_TEXT[position + 1 :]).layout.size > 0
    except ld.InputError as error:
        assert "problem.dat-s: " in str(error)


def test_free_variables_are_written_as_differences(read):
    ld.write_sdpa(mixed_sdp(), read.folder / "mixed.dat-s")
    assert_allclose(
        -ld.solve(ld.load(read.folder / "mixed.dat-s")).objective, ld.solve(mixed_sdp()).objective, rtol=1e-6
    )


def test_mirrored_entry_counts_once(read):
    with pytest.warns(ld.InputWarning, match="lines 5 and 12"):
        assert same_problem(read(SDPA_TEXT + "0 1 2 1 -1\n"), read(SDPA_TEXT))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("2\n2\n", "ends before the list of block sizes"),
        (SDPA_TEXT + "0 1 2 1 5\n", "lines 5 and 12 give conflicting"),
        (SDPA_TEXT + "1 1 1 3 5\n", "line 12: column index 3 is out of range"),
        (SDPA_TEXT + "3 1 1 1 5\n", "line 12: matrix number 3"),
        (SDPA_TEXT + "1 2 1 2 5\n", "line 12: an off-diagonal entry"),
        (SDPA_TEXT + "1 1 1 2 inf\n", "line 12: the value inf is not finite"),
        (SDPA_TEXT + "1 1 1 2 0,5\n", "line 12: .*not a comma"),
        (SDPA_TEXT + "1 1 1 2 1.5 E+02", "line 12: the exponent"),
        (SDPA_TEXT + "1 1 1", "line 12: .*cut short"),
        (SDPA_TEXT + "*INTEGER\n*1\n", "integer variables"),
        ("1\n1\n20000\n", "line 3: .* 20000, above the limit of 10000"),
        ("1\n2\n9000 9000\n", "above the limit"),
        ("99999999999\n", "the limit"),
        (gzip.compress(SDPA_TEXT.encode(), mtime=0)[:-9], "gzip data are damaged"),
    ],
)
def test_faults_are_named(read, content, message):
    with pytest.raises(ld.InputError, match=message):
        read(content)


def test_gzip_bomb_is_refused(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 10**6)
    with pytest.raises(ld.InputError, match="unpacks to more than"):
        read(gzip.compress(b" " * 10**7))


@pytest.mark.parametrize("text", [" : count", ":count", " (2 of them)", " -- 7 in all", "blocks", " <- 3"])
def test_any_text_may_follow_a_header(tmp_path, text):
    lines = SDPA_TEXT.splitlines()
    (tmp_path / "plain").write_text(SDPA_TEXT)
    (tmp_path / "labelled").write_text("\n".join([*(line + text for line in lines[:3]), *lines[3:]]))
    assert same_problem(ld.load(tmp_path / "labelled"), ld.load(tmp_path / "plain"))
