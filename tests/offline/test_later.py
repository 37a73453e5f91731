"""No bound rests on rows that the weights have learned from, and a fresh log keeps its bound."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from varq_torch import evaluate, load, train
from varq_torch.config.settings import TrainSettings
from varq_torch.offline.overlap import find_overlap
from varq_torch.offline.problem import make_log_problem

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
BRIEF = {"steps": 2, "calibration": 0}


def loans(kind, seed, count=300):
    """Episodes with ids of their own. Those of "coins" repeat all the time, and "walks" do only row by row."""
    rng, length = np.random.default_rng(seed), 20 if kind == "walks" else 1
    state, action, won = rng.integers(2, size=(3, count * length))
    log = pd.DataFrame(
        {"episode": 1000 * seed + np.arange(len(state)) // length, "step": np.arange(len(state)) % length}
    )
    reward = {"amounts": rng.normal(size=len(won)), "claims": -rng.random(len(won)) * (rng.random(len(won)) < 0.2)}
    return log.assign(state=state, action=action, reward=reward.get(kind, 1.0 * won), terminated=log.step == length - 1)


def problem(data, like=None, **settings):
    return make_log_problem(TrainSettings.of(data=data, **settings), like)


def held(own, log):
    """The ids of the episodes that are held out."""
    return set(np.unique(log.episode)[own.learned_rows[-1][own.data.whole.first[:-1], -1] == 0])


def renamed(log):
    ids = np.unique(log.episode)
    return log.assign(
        episode=log.episode.map(dict(zip(ids, np.random.default_rng(0).permutation(len(ids)), strict=True)))
    )


EXPORTS = {
    "as it is": lambda log: log,
    "shuffled": lambda log: log.sample(frac=1, random_state=0),
    "typed anew": lambda log: log.astype({"reward": "float32", "state": float, "episode": str, "action": "category"}),
    "without its start": lambda log: log[log.episode >= 150],
}


@pytest.mark.parametrize("export", EXPORTS)
@pytest.mark.parametrize("kind", ["amounts", "claims", "coins", "walks"])
def test_a_warm_start_holds_out_only_what_no_run_before_it_learned_from(kind, export):
    log = loans(kind, 0)
    own = problem(log)
    learned = set(log.episode) - held(own, log)
    for seed in (1, 2):
        log = pd.concat([log, loans(kind, seed, 100)])
        exported = EXPORTS[export](log)
        own = problem(exported, own, seed=seed)
        kept = {int(each) for each in held(own, exported)}
        assert len(kept) == own.data.held_out.episodes == exported.episode.nunique() // 5
        assert not kept & learned and not own.data.doubts
        learned |= set(exported.episode.astype(int)) - kept


@pytest.mark.parametrize("kind", ["amounts", "walks"])
def test_episodes_that_differ_are_known_under_new_ids(kind):
    first = problem(loans(kind, 0), holdout=0)
    grown = renamed(pd.concat([loans(kind, 0), loans(kind, 1, 50)]))
    own = problem(grown, first)
    assert held(own, grown) == set(grown.episode[-len(loans(kind, 1, 50)) :]) and not own.data.doubts


def test_an_episode_that_has_gone_on_is_still_known():
    log = loans("walks", 0).drop(columns="terminated")
    assert problem(log, problem(log[log.step < 15], holdout=0)).data.held_out is None


@pytest.mark.parametrize(
    ("kind", "export"), [("coins", renamed), ("claims", renamed), ("amounts", lambda log: log.round(3))]
)
def test_rows_that_cannot_be_told_from_new_ones_cost_the_bound(kind, export):
    first, grown = problem(loans(kind, 0)), export(pd.concat([loans(kind, 0), loans(kind, 1, 100)]))
    with pytest.warns(match="no bound.*cannot be told from the new"):
        assert problem(grown, first).data.doubts
    assert first.with_data(grown, later=True).data.doubts


@pytest.mark.parametrize("kind", ["amounts", "claims", "coins", "walks"])
def test_a_fresh_log_keeps_its_bound_and_all_its_episodes(kind):
    first = problem(loans(kind, 0))
    for seed in range(1, 6):
        for fresh in (loans(kind, seed, 600), renamed(loans(kind, seed))):
            data = first.with_data(fresh, later=True).data
            assert (data.doubts, data.held_out.episodes) == ([], fresh.episode.nunique())


def test_a_tiny_log_whose_episodes_differ_by_luck_identifies_none():
    first = problem(loans("coins", 0).drop_duplicates(["state", "action", "reward"])[:4], holdout=0)
    assert not find_overlap(problem(loans("coins", 1)).data.whole.hashes, first.learned_rows).seen.any()


def test_a_later_log_keeps_its_times_and_masks():
    log = loans("walks", 0, 20).rename(columns={"state": "x", "step": "timestamp"}).assign(mask_0=1, mask_1=1)
    later = problem(log).with_data(log.assign(reward=log.timestamp)[::-1], later=True).data.whole
    assert later.reward[:3].tolist() == [0, 1, 2] and later.mask.shape == (400, 2)


def test_saved_runs_hand_the_rows_on_even_through_an_environment():
    played = train("machine", horizon=6, episodes=0, quantiles=4, **BRIEF)
    evaluate(played, export_log="log.csv", episodes=80)
    noise = np.random.default_rng(0).normal(size=480)
    log = pd.read_csv("log.csv").assign(reward=noise)
    first = train(data=log[log.episode < 60], holdout=0, quantiles=4, **BRIEF)
    between = train("machine", horizon=6, warm_start=first.directory, episodes=0, **BRIEF)
    last = train(data=log[::-1], warm_start=between.directory, holdout=0.5, **BRIEF)
    assert last.report.held_out_episodes == 20
    assert evaluate(last.directory, data=log) == last.report
    with pytest.warns(match="no bound.*were in the log that the run learned from"):
        load(last.directory, data=log[log.episode < 30])


def test_a_run_of_an_older_format_gives_no_bound_that_may_rest_on_its_rows():
    old = shutil.copytree(Path(__file__).parents[1] / "storage" / "format-4" / "log", "old")
    log = loans("walks", 0, 100).query("step < 3").assign(state=0, terminated=False)
    for report in (evaluate(old, data=log), train(data=log, warm_start=old, out="new", **BRIEF).report):
        assert report.estimated_var_lower_bound is None and "older format" in report.estimate_note
    assert "older format" in evaluate("new", data=log).estimate_note
