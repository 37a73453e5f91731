"""Runs saved in format version 1, which every later release must open. Never make these files again."""

import shutil
from pathlib import Path

import pytest

from varq_torch import evaluate, load, train

SAVED = Path(__file__).parent / "format-1"


def figures(report):
    return report.predicted, report.var, report.mean, report.episodes


def test_a_table_opens_whole():
    run = load(SAVED / "table")
    assert (run.report.start, run.report.var, run.report.lower) == ("first", 11, 11)
    assert run.policy().first_target == run.report.first_target == pytest.approx(10.999845)
    assert evaluate(run).predicted == pytest.approx(run.report.predicted)
    assert (evaluate(run).var, evaluate(run, alpha=0.9).var) == (11, 18)


def test_a_network_opens_whole():
    run = load(SAVED / "network")
    assert run.report.var == pytest.approx(-13.09502)
    assert figures(evaluate(run)) == pytest.approx(figures(run.report), rel=1e-3)


def test_an_unfinished_run_carries_on():
    report = train(resume=shutil.copytree(SAVED / "unfinished", "run")).report
    assert figures(report) == pytest.approx(figures(load(SAVED / "network").report), rel=1e-2)
