"""Methods compared across problems."""

import csv
import io
import json
import signal

import cvxpy as cp
import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import limitdyn as ld
from limitdyn import cli
from limitdyn.base.stopwatch import covered
from limitdyn.runs import compare as comparing
from limitdyn.runs.driver import Driver

METHODS = {"tight": {"method": "newton"}, "loose": {"method": "newton", "tol": 1e-2}}


class Broken(ld.SigmaRule):
    def init(self):
        return 1.0, None

    def update(self, state, feedback):
        raise ZeroDivisionError("my own mistake")


class Constant(Broken):
    def update(self, state, feedback):
        return 1.0, state


def table_of(*runs):
    """A table of two methods, from the status and the cost of each run."""
    names = "_a", r"$\b$"
    rows = [
        {"problem": f"p{index // 2}", "method": names[index % 2], "status": status, "iterations": cost}
        | {"seconds": cost, "compile_seconds": 0.0, "objective": -1.5, "r_max": 0.1, "reason": None}
        for index, (status, cost) in enumerate(runs)
    ]
    return ld.Comparison(rows, names)


TABLE = table_of(
    *[("converged", 10), ("converged", 30)],
    *[("error", None), ("primal_infeasible", 20)],
    *[("max_iters", 50), ("not_finite", 1)],
    *[("unreadable", None), ("unreadable", None)],
    *[("converged", 1), ("interrupted", None)],
)


@pytest.fixture
def runs(monkeypatch):
    """The name of the problem in every run that is made."""
    names, run_job = [], comparing.run_job
    monkeypatch.setattr(comparing, "run_job", lambda sdp, how: names.append(how.name) or run_job(sdp, how))
    return names


def test_problems_of_every_kind_give_the_rows_of_single_runs(tmp_path):
    (tmp_path / "deeper").mkdir()
    ld.write_sdpa(ld.load("maxcut-5"), tmp_path / "deeper/cut.dat-s.gz")
    (tmp_path / "broken.dat-s").write_text("broken")
    (tmp_path / "notes.txt").write_text("no problem")
    Y = cp.Variable((3, 3), PSD=True)
    model = cp.Problem(cp.Maximize(Y[0, 1] + Y[1, 2] + 10), [cp.diag(Y) == 1])
    table = ld.compare([tmp_path, "sdp2", ld.sdp1().sdp, ld.sdp3().sdp, model, "absent"], METHODS, tol=1e-7)
    rows = {row["problem"]: row for row in table.rows if row["method"] == "tight"}
    assert list(rows) == [
        "broken.dat-s",
        "deeper/cut.dat-s.gz",
        "sdp2",
        "SDP #3",
        "SDP #4",
        "CVXPY problem",
        "absent",
    ]
    assert rows["absent"]["status"] == rows["broken.dat-s"]["status"] == "unreadable"
    assert "no such file" in rows["absent"]["reason"] and str(table).count("no such file") == 1
    assert_allclose(rows["CVXPY problem"]["objective"], 12, rtol=1e-6)
    for row, tol in zip(table.rows[2:4], (1e-7, 1e-2), strict=True):
        report = ld.run(tmp_path / "deeper/cut.dat-s.gz", method="newton", tol=tol).report
        assert all(row[key] == report[key] for key in ("status", "iterations", "objective", "r_max"))
    assert "5 of 5" in str(table)


def test_a_rule_of_ones_own_compiles_once_and_its_error_is_a_row():
    methods = {"broken": {"sigma": Broken()}, "first": {"sigma": Constant()}, "again": {"sigma": Constant()}}
    broken, first, again = ld.compare("sdp1", methods, max_iters=2).rows
    assert (broken["status"], broken["reason"]) == ("error", "ZeroDivisionError: my own mistake")
    assert first["compile_seconds"] > 0 == again["compile_seconds"]
    assert first["status"] == "max_iters" and "limit" in first["reason"]
    assert covered([(1, 2), (0, 4), (3, 5), (7, 8)]) == 6


def test_a_failure_counts_as_twice_the_dearest_run():
    expected = np.cbrt([20 * 110 * 110, 40 * 30 * 110]) - 10
    assert_allclose(list(TABLE.means("iterations").values()), expected)
    assert_allclose(TABLE.means(shift=0, failure=1000)["_a"], np.cbrt(10 * 1000 * 1000))
    with pytest.raises(ld.InputError, match='"seconds" or "iterations"'):
        TABLE.means("r_max")


def test_the_profile_counts_solved_runs_and_shows_names_as_text():
    ax = TABLE.plot("iterations", Figure().subplots())
    ax.figure.savefig(io.BytesIO())
    assert [text.get_text() for text in ax.get_legend().texts] == list(TABLE.methods)
    assert_allclose(ax.lines[0].get_xydata(), [[1, 1 / 3], [6, 1 / 3]])
    assert_allclose(ax.lines[1].get_xydata(), [[1, 1 / 3], [3, 2 / 3], [6, 2 / 3]])


def test_names_stay_text_and_numbers_stay_numbers(tmp_path):
    names = ["=1+1", " @x", "-2", "<b>&", '../a,"b"\n\x1b']
    table = ld.compare(dict.fromkeys(names, "maxcut-4"), {"+m": METHODS["tight"]}, out=tmp_path / "out")
    table.to_csv(tmp_path / "table.csv")
    with open(tmp_path / "table.csv", newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["problem"] for row in rows] == ["'=1+1", "' @x", "'-2", "<b>&", r'../a,"b"\n\x1b']
    assert rows[0]["method"] == "'+m" and float(rows[0]["objective"]) == table.rows[0]["objective"] < 0
    assert "<b>" not in table._repr_html_() and "&lt;b&gt;&amp;" in table._repr_html_()
    assert "\x1b" not in str(table)
    stored = [ld.load_run(folder).report["problem"] for folder in (tmp_path / "out").iterdir()]
    assert sorted(stored) == sorted(names)


def test_ctrl_c_keeps_the_finished_runs_and_resuming_makes_only_the_others(tmp_path, runs, monkeypatch):
    problems, run = ["sdp1", "sdp2", "sdp3"], Driver.run

    def interrupting(*arguments):
        if len(runs) == 4:
            signal.raise_signal(signal.SIGINT)
        return run(*arguments)

    monkeypatch.setattr(Driver, "run", interrupting)
    cut = ld.compare(problems, METHODS, out=tmp_path)
    assert cut.interrupted and [row["status"] for row in cut.rows] == ["converged"] * 3 + ["interrupted"]
    with pytest.raises(ld.InputError, match="already holds"):
        ld.compare(problems, METHODS, out=tmp_path)
    with pytest.raises(ld.InputError, match="other data or options"):
        ld.compare(problems, METHODS, out=tmp_path, resume=True, tol=1e-3)
    with pytest.raises(ld.InputError, match="other data or options"):
        ld.compare({"sdp1": "sdp2"}, METHODS, out=tmp_path, resume=True)
    whole = ld.compare(problems, METHODS, out=tmp_path, resume=True)
    assert whole.rows[:3] == cut.rows[:3] and runs[4:] == ["sdp2", "sdp3", "sdp3"] and not whole.interrupted
    assert ld.compare(problems, METHODS, out=tmp_path, overwrite=True, max_iters=1).rows[0]["iterations"] == 1


@pytest.mark.parametrize(
    ("problems", "methods", "message"),
    [
        ([], METHODS, "no problems"),
        ([3], METHODS, "not int"),
        ("sdp1", ["newton"], "map names"),
        ("sdp1", {"a": "newton"}, "dict of options"),
        ("sdp1", METHODS | {"b": {"acelerate": True}}, "'b': 'acelerate' is no option"),
        ("sdp1", METHODS | {"b": {"sigma": -1}}, "'b'.*positive"),
        ("sdp1", METHODS | {"b": {"time_limit": 0}}, "'b'.*time limit"),
    ],
)
def test_bad_input_is_refused_before_anything_is_run_or_removed(problems, methods, message, tmp_path):
    ld.compare("sdp1", METHODS, out=tmp_path)
    with pytest.raises(ld.InputError, match=message):
        ld.compare(problems, methods, out=tmp_path, overwrite=True)
    assert len(list(tmp_path.glob("*/report.json"))) == 2


def test_the_command(tmp_path, runs, monkeypatch):
    monkeypatch.setattr(cli, "configure", lambda: None)
    monkeypatch.setattr(cli, "can_handle", lambda _: False)
    monkeypatch.chdir(tmp_path)
    command = [
        "compare",
        "sdp1",
        "absent",
        "--method",
        "newton",
        "--method",
        "raw: --method newton --no-presolve",
    ]
    for bad in (["--method", "x"], ["--method", "x: --out y"], ["--csv", "no/t.csv"], ["--plot", "p.doc"]):
        result = CliRunner().invoke(cli.main, command + bad)
        assert result.exit_code == 2 and result.stderr.startswith("error: ") and not runs
    files = ["--out", "out", "--csv", "out/t.csv", "--plot", "p.pdf", "--by", "iterations", "--json"]
    printed = json.loads(CliRunner().invoke(cli.main, command + files, catch_exceptions=False).stdout)
    assert [row["status"] for row in printed["rows"]] == ["converged"] * 2 + ["unreadable"] * 2
    assert_allclose(printed["means"]["iterations"]["raw"], printed["rows"][1]["iterations"])
    assert len((tmp_path / "out/t.csv").read_text().splitlines()) == 5
    assert b"/FontFile2" in (tmp_path / "p.pdf").read_bytes()
