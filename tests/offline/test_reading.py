from dataclasses import replace
from pathlib import Path

import gymnasium
import numpy as np
import pytest

from benchmarks.recorded import record
from varq_torch import InputError, solve, train
from varq_torch.offline.reader import read_log

TEXT = "episode,step,state,action,reward,terminated\na,0,low,buy,1.5,0\nb,0,high,sell,2,0\n"
TEXT += "a,1,high,sell,-1,1\nb,1,low,buy,0,0\n"


def read(text, encoding="utf-8", **named):
    Path("log.csv").write_text(text, encoding)
    _, log, rows = read_log("log.csv", named or None)
    return log, rows.columns


def test_interleaved_episodes_are_put_in_order_and_one_that_stops_has_not_ended():
    log, columns = read(TEXT)
    assert (log.state_ids[log.observation].tolist(), log.reward.tolist()) == (
        ["low", "high", "high", "low"],
        [1.5, -1, 2, 0],
    )
    assert (log.terminated.tolist(), log.complete.tolist()) == ([False, True, False, False], [True, True, True, False])
    assert log.next_observation[[0, 2]].tolist() == [0, 1] and columns["state"] == "state"


@pytest.mark.parametrize(
    ("text", "encoding"),
    [(TEXT, "utf-16"), (TEXT.replace(",", ";").replace("1.5", "1,5"), "utf-8-sig"), (TEXT.replace(",", "\t"), "cp1252"),
     ("My log\n\n" + TEXT.replace("episode,step", "Episode ID,Time Step").replace("terminated", "Done"), "utf-8"),
     ("".join(TEXT.splitlines(True)[line] for line in (0, 4, 3, 2, 1)), "utf-8")],
)  # fmt: skip
def test_other_forms_give_the_same_log(text, encoding):
    assert read(text, encoding)[0].digest() == read(TEXT)[0].digest()


def test_ids_in_a_guessed_encoding_are_warned_of():
    with pytest.warns(UserWarning, match="not UTF-8.*'café'"):
        read(TEXT.replace("low", "café"), "cp1252")


def test_numeric_columns_are_found_or_named():
    text = ",trip,x,y,next_x,next_y,action,gain\n0,1,0.5,2,1,3,7,1\n1,1,1,3,4,4,9,0\n"
    log, columns = read(text, episode="trip", reward="gain")
    assert (columns["observation"], columns["next_observation"]) == (["x", "y"], ["next_x", "next_y"])
    assert (
        log.next_observation.tolist() == [[1, 3], [4, 4]] and log.complete.all() and log.action_ids.tolist() == [7, 9]
    )
    assert read(text, episode="trip", reward="gain", observation=["y"])[0].next_observation.tolist() == [[3], [4]]


@pytest.mark.parametrize(
    ("text", "message"),
    [(TEXT.replace("1.5", ""), "line 2: reward '' is empty"),
     (TEXT.replace("high,sell,2", "NA,sell,2"), "line 3.*missing"),
     (TEXT.replace("b,1", "b,0"), "line 5: episode b repeats the step of line 3"),
     (TEXT.replace("b,1", "b,2"), "line 5: episode b lacks a step"),
     (TEXT.replace("b,1", "b,3").replace("b,0", "b,2"), "line 3: episode b lacks its steps before 2"),
     (TEXT + "a,2,low,buy,0,0\n", "line 6: episode a has a row after its end, on line 4"),
     (TEXT.replace("reward", "cost"), "lacks reward"),
     ("episode,action,reward\n1,1,1\n", "no column for the observation"),
     ("episode,state,next_state,action,reward\n1,1,2,0,0\n1,3,1,0,0\n", "line 3.*is not where line 2 led"),
     ("episode,state,action,reward,action_probability\n1,1,0,0,0\n", "line 2: the probability must be above 0")],
)  # fmt: skip
def test_a_fault_is_named_by_its_line(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_every_form_gives_the_same_run(monkeypatch):
    pandas, minari = pytest.importorskip("pandas"), pytest.importorskip("minari")
    arrays = record(solve("ruin", method="mean", episodes=0), 400, 0, cut=6)
    del arrays["action_probabilities"]
    np.savez("log.npz", **arrays)
    ends = arrays["terminals"] | arrays["timeouts"]
    titles = "state", "action", "reward", "terminated", "truncated", "next_state"
    frame = pandas.DataFrame(dict(zip(titles, arrays.values(), strict=True)) | {"episode": np.cumsum(ends) - ends})
    frame.to_csv("log.csv")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(Path("minari").resolve()))
    buffers = [
        minari.data_collector.EpisodeBuffer(
            observations=[*each.state, each.next_state.iloc[-1]], actions=list(each.action), rewards=list(each.reward),
            terminations=list(each.terminated), truncations=list(each.truncated),
        )
        for _, each in frame.groupby("episode")
    ]  # fmt: skip
    spaces = dict.fromkeys(("observation_space", "action_space"), gymnasium.spaces.Discrete(11))
    with pytest.warns(UserWarning):
        minari.create_dataset_from_buffers("ruin/brief-v0", buffers, **spaces)
    forms = arrays, "log.npz", frame, "log.csv", "ruin/brief-v0"
    assert len({read_log(form, None).log.digest() for form in forms}) == 1
    runs = [train(data=form, steps=20, quantiles=4, calibration=0) for form in forms[3:]]
    assert len({replace(run.report, env="", run_dir="", columns=None) for run in runs}) == 1


def test_arrays_that_cannot_be_right_are_refused():
    good = {"observations": np.ones((3, 2)), "actions": np.zeros(3), "rewards": np.zeros(3), "terminals": np.zeros(3)}
    for change, message in (
        ({"actions": np.full(3, 0.5)}, "row 0: actions must be a whole"),
        ({"rewards": [0, np.nan, 0]}, "row 1: the reward"),
        ({"terminals": np.zeros(2)}, "terminals has the shape"), ({"terminals": [0, 2, 0]}, "neither true nor false"),
    ):  # fmt: skip
        with pytest.raises(InputError, match=message):
            read_log(good | change, None)
    np.savez("objects.npz", **good | {"actions": np.array([0, None, 1])})
    with pytest.raises(InputError, match="no file of plain arrays"):
        read_log("objects.npz", None)
