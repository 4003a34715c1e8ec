"""A diagnosis talks as it goes, and shares out its time."""

import time

import pytest

import limitdyn as ld
from limitdyn.diagnosis import inquiry, outlook, probes
from limitdyn.diagnosis.words import Narrator


def test_each_part_is_said_before_the_next_test_begins(capsys, monkeypatch):
    heard = []

    def listen(module, name):
        work = getattr(module, name)

        def first_call(*arguments, **options):  # a ramp may be followed by shorter ones
            heard.append(capsys.readouterr().err)
            monkeypatch.setattr(module, name, work)
            return work(*arguments, **options)

        monkeypatch.setattr(module, name, first_call)

    for place in ((probes, "ramp_sigma"), (outlook, "_fast_forward"), (probes, "escape")):
        listen(*place)
    diagnosis = ld.diagnose("partition-9", max_iters=3000, progress=True)
    heard.append(capsys.readouterr().err)
    parts = ["".join(piece for piece in text.split("\r") if "\n" in piece) for text in heard]  # without bars
    assert "".join(parts) == f"{diagnosis}\n" and diagnosis.report["left_out"] == []
    for part, word in zip(parts, ("max_iters after", "Cause: unatt", "Forecast", "What to try"), strict=True):
        assert word in part


def test_a_verdict_that_is_overturned_is_said_again():
    said = []
    narrator = Narrator(said.append)
    for text in ("a\nb", "a\nb\n\nstall", "a\nb\n\nstall", "a\nb\n\ninfeasible"):
        narrator.tell(text)
    assert said == ["a\nb", "\nstall", "\nThe last test overturned that.\n\ninfeasible"]


def test_without_time_every_test_is_named_and_nothing_is_claimed(capsys):
    diagnosis = ld.diagnose("stiff-6", max_iters=3000, test_time=1e-9)
    report = diagnosis.report
    assert (report["status"], diagnosis.verdict, diagnosis.cause["kind"]) == (
        "max_iters",
        "inconclusive",
        "unknown",
    )
    assert report["left_out"] == [
        {"test": test, "flag": "--test-time", "keyword": "test_time"}
        for test in ("cause", "anchor", "forecast", "escape", "bounds")
    ]
    assert "--test-time inf" in str(diagnosis) and capsys.readouterr() == ("", "")
    with pytest.raises(ld.InputError, match="time for the tests"):
        ld.diagnose("stiff-6", test_time=0)


def test_a_test_that_never_ends_leaves_time_for_the_answer(monkeypatch):
    def endless(job, budget, scale):
        while True:
            time.sleep(0.01)
            job.driver.check()

    options = {"max_iters": 3000, "explain": False, "forecast": False}
    unhurried = ld.diagnose("stiff-6", **options).report  # it also compiles, which then does not count below
    monkeypatch.setattr(inquiry, "_ask_path", endless)
    report = ld.diagnose("stiff-6", test_time=4, **options).report
    assert [entry["test"] for entry in report["left_out"]] == ["cause"]
    assert report["escape"] == unhurried["escape"] and report["status"] == "max_iters"
