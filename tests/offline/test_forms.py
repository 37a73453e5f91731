"""Logs as people have them: words, gaps and lists, no episodes, Parquet, and a later log."""

import json

import numpy as np
import pandas as pd
import pytest

from varq_torch import InputError, evaluate, load, train
from varq_torch.offline.reader import read_log

BRIEF = {"gamma": 1, "steps": 150, "quantiles": 8, "calibration": 0}


def customers(seed=0, count=900):
    """One decision each. Action 1 is right in the north, and wherever the income is not known."""
    rng = np.random.default_rng(seed)
    region, known, action = (
        rng.choice(["north", "south", "NA"], count),
        rng.random(count) < 0.7,
        rng.integers(2, size=count),
    )
    columns = {
        "region": region,
        "income": np.where(known, rng.random(count), np.nan),
        "member": rng.random(count) < 0.5,
    }
    columns["spent"] = list(rng.random((count, 2)).round(3))
    reward = 1.0 * (action == ((region == "north") | ~known)) + rng.normal(0, 0.01, count)
    return pd.DataFrame({"episode": range(count), **columns, "action": action, "reward": reward, "propensity": 0.5})


def walks(seed=0, count=60):
    """Two steps on a 2×2 board. The right action is the row."""
    rng = np.random.default_rng(seed)
    row, column, action = rng.integers(2, size=(3, 2 * count))
    later = {"next_row": np.roll(row, -1), "next_column": np.roll(column, -1)}
    columns = {"episode": np.arange(2 * count) // 2, "row": row, "column": column, **later, "action": action}
    return pd.DataFrame(columns | {"reward": 1.0 * (action == row) + rng.normal(0, 0.01, 2 * count)})


def test_a_file_a_frame_and_parquet_give_one_observation():
    (log := customers(count=40)).to_csv("log.csv", index=False)
    log.to_parquet("log.parquet")
    first, *others = (read_log(each, None).rows for each in (log, "log.csv", "log.parquet"))
    row, words = log.iloc[int(log.income.isna().argmax())], first.features.categorical[0].words
    expected = [log.income.median(), row.member, *row.spent, 1, *(word == row.region for word in words)]
    assert first.observation[row.name] == pytest.approx(np.array(expected, float))
    for other in others:
        np.testing.assert_allclose(other.observation, first.observation)


def test_dotted_dates_are_no_numbers_and_doubtful_words_are_warned_of():
    log = customers(count=40).assign(note="ok", date=pd.date_range("2025-01-13", periods=40).strftime("%d.%m.%Y"))
    log.assign(action=["Lend", *["lend", "wait", "wait"] * 13], region=["north.", "süd", *log.region[2:]]).to_csv(
        "log.csv", index=False, encoding="cp1252"
    )
    with pytest.warns() as caught:
        assert read_log("log.csv", None).rows.columns["time"] == "date"
    said = " ".join(str(each.message) for each in caught)
    assert "action has both 'Lend' and 'lend'" in said and "region has both 'north' and 'north.'" in said
    assert "'süd' are read as Windows-1252" in said and "one word throughout" in said


def test_a_policy_and_its_onnx_file_take_raw_rows():
    run, rows = train(data=customers(), **BRIEF), customers(1, 50)
    policy, right = load(run.directory).policy(), (1 * ((rows.region == "north") | rows.income.isna())).tolist()
    assert policy.start(rows).tolist() == policy.start(rows.to_dict("records")).tolist() == right
    assert policy.start(rows.iloc[0]) == policy.start(rows.iloc[0, 1:5].tolist()) == right[0]
    raw = {"region": "south", "income": "", "member": "yes", "spent": "[0.1, 0.2]"}
    assert [policy.start(raw), policy.start(raw | {"income": "0.5"})] == [1, 0]
    with pytest.warns(match="region 'east' is new, and is read as the commonest"):
        right[0] = policy.start((rows := rows.assign(region=["east", *rows.region[1:]])).iloc[0])
    for wrong, message in (({"member": None}, "member has a gap"), ({"spent": [1, 2, 3]}, "spent must hold")):
        with pytest.raises(InputError, match=message):
            policy.start(raw | wrong)
    with pytest.raises(InputError, match="is empty"):
        policy.start(rows[:0])
    policy.to_onnx("policy.onnx")
    session = pytest.importorskip("onnxruntime").InferenceSession("policy.onnx")
    names = json.loads(session.get_modelmeta().custom_metadata_map["observation"])
    assert names == ["income", "member", "spent[0]", "spent[1]"]
    inputs = {
        "observation": np.c_[rows.income, rows.member, np.stack(rows.spent)],
        "words": (rows[["region"]].replace("NA", np.nan) + " ").to_numpy(object),
    }
    inputs |= {"reward": np.zeros(50), "action_mask": np.ones((50, 2), bool), "memory": np.zeros((50, 2))}
    assert session.run(None, inputs)[0].tolist() == right


@pytest.mark.parametrize(
    ("cell", "message"), [("1.2x", "line 3: x '1.2x' is not a finite number"), ("inf", "line 3: x 'inf'")]
)
def test_a_slip_among_numbers_does_not_make_them_words(cell, message):
    customers(count=9).assign(x=[0.5, cell, *range(7)]).to_csv("log.csv", index=False)
    with pytest.raises(InputError, match=message):
        read_log("log.csv", None)


def test_words_that_tell_nothing_of_later_rows_are_left_out():
    log = customers(count=60).assign(name=[f"c{each}" for each in range(60)], opened=["2024-01-31", "2024-02-01"] * 30)
    with pytest.warns(match="'name' holds 60 different words"), pytest.warns(match="'opened' holds times"):
        assert read_log(log, None).rows.columns["observation"] == ["region", "income", "member", "spent"]


def test_a_state_of_two_columns():
    policy = train(data=walks(count=200), columns={"state": ["row", "column"]}, **BRIEF).policy()
    assert [policy.start({"column": 0, "row": 1.0}), policy.start((0, 1))] == [1, 0]
    assert policy.start(logger := np.array([[0, 0], [1, 0], [1, 1]])).tolist() == [0, 1, 1]
    policy.to_onnx("policy.onnx")
    inputs = {"reward": np.zeros(3), "action_mask": np.ones((3, 2), bool), "memory": np.zeros((3, 2))}
    session = pytest.importorskip("onnxruntime").InferenceSession("policy.onnx")
    assert session.run(None, inputs | {"observation": logger})[0].tolist() == [0, 1, 1]


@pytest.mark.parametrize(
    ("change", "lengths"),
    [
        (lambda log: log.assign(step=[0, 1] * 60), 2),
        (lambda log: log.assign(done=[False, True] * 60), 2),
        (lambda log: log.assign(next_row=np.where(log.index % 2, log.row.shift(-2).fillna(0), log.next_row)), 2),
        (lambda log: log.drop(columns=["next_row", "next_column"]), 1),
    ],
)
def test_episodes_are_found_without_their_column(change, lengths):
    with pytest.warns(match="no episodes"):
        _, log, rows = read_log(change(walks().drop(columns="episode")), None)
    assert set(np.diff(log.first)) == {lengths} and not rows.loose


def test_shuffled_transitions_are_learned_from_and_have_no_logged_return(varq, capsys):
    state, action = np.random.default_rng(0).integers(2, size=(2, 600))
    # Action 1 pays nothing in state 0, and leads to where it pays 5.
    log = {"s": state, "a": action, "r": np.where(action, 5 * state, 1), "sp": np.where(action, 1 + state, 2)}
    pd.DataFrame(log).to_csv("log.csv", index=False)
    report = varq("train", data="log.csv", gamma=0.9, steps=300, quantiles=8, calibration=0, out="run")
    assert report["logged_var"] is None and "no episodes" in report["estimate_note"]
    assert report["estimated_var"] == pytest.approx(4.5) and load("run").policy().start(0) == 1
    with pytest.raises(InputError, match="--horizon"), pytest.warns(match="not episodes in order"):
        train(data="log.csv", gamma=1)


@pytest.mark.parametrize(("make", "columns"), [(customers, None), (walks, {"state": ["row", "column"]})])
def test_a_later_log_judges_a_run_with_all_its_episodes(make, columns):
    run = train(data=(first := make(0, 900)), columns=columns, **BRIEF)
    later = make(1, 500)
    later = later.assign(reward=later.reward + 10, episode=later.episode + 900)
    later.loc[0, ["action", "row" if columns else "income"]] = 7  # what the run never saw
    report = evaluate(run.directory, data=later.iloc[:, ::-1])
    assert (report.held_out_episodes, report.test_data) == (500, "log")
    assert report.estimated_var == pytest.approx(11 * report.horizon, abs=0.1) and report.estimated_var_lower_bound
    assert evaluate(run.directory, data=first).held_out_episodes == 180
    with pytest.warns(match="rows were in the log that the run learned from"):
        assert evaluate(run, data=pd.concat([first, later])).estimated_var_lower_bound is None
    with pytest.raises(InputError, match="no column"):
        evaluate(run, data=later.drop(columns="row" if columns else "region"))
