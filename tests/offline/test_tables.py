"""Every form of a table gives one log, and a policy reads rows by the same rules."""

import logging
import unicodedata
from decimal import Decimal
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from varq_torch import InputError, solve
from varq_torch.config.settings import TrainSettings
from varq_torch.datafiles.table import Column
from varq_torch.offline.problem import make_log_problem
from varq_torch.offline.reader import read_log
from varq_torch.policies.onnx import as_onnx
from varq_torch.policies.onnx.words import add_word_input
from varq_torch.spaces.features import Feature

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
STEPS = 12


def visits(count=8):
    """Episodes whose rewards count their steps, so any other order shows."""
    rng, step = np.random.default_rng(0), np.tile(np.arange(STEPS), count)
    columns = {"episode": np.repeat(np.arange(count), STEPS), "dose": rng.integers(1, 9, len(step)) / 4}
    columns |= {"ward": rng.choice(["east", "west"], len(step)), "action": rng.integers(3, size=len(step))}
    return pd.DataFrame(columns | {"reward": 1.0 * step})


def digest(data, **named):
    return read_log(data, named).log.digest()


def problem(data, **settings):
    return make_log_problem(TrainSettings.of(data=data, **settings))


def decimals(values, places):
    return [round(Decimal(float(each)), places) for each in values]


FORMS = {
    "an Arrow table": pa.Table.from_pandas,
    "a record batch": pa.RecordBatch.from_pandas,
    "a stream": lambda log: pa.Table.from_pandas(log).to_reader(max_chunksize=7),
    "a dictionary of lists": lambda log: log.to_dict("list"),
    "a record array": lambda log: log.to_records(index=False),
    "categories": lambda log: log.astype("category"),
    "dictionary columns": lambda log: pa.Table.from_pandas(log.astype("category")),
    "nullable types": lambda log: log.convert_dtypes(),
    "Arrow's types": lambda log: log.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda log: log.astype(object),
    "decimals": lambda log: log.assign(**{name: decimals(log[name], 3) for name in log.columns.drop("ward")}),
    "index levels": lambda log: log.set_index(["dose", "ward"]),
    "padded words": lambda log: log.assign(ward=log.ward + "  "),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_form_gives_the_same_log_and_the_same_observations(form):
    log = visits()
    own = problem(log)
    assert digest(FORMS[form](log)) == own.facts.digest
    np.testing.assert_array_equal(own.interface.pack(FORMS[form](log.iloc[:, ::-1]))[0], own.data.whole.observation)


def test_polars_frames_are_read_by_name():
    log = visits()
    frame = pytest.importorskip("polars").from_pandas(log.astype({"ward": "category"}))
    assert digest(frame) == digest(frame.lazy()) == digest(log)
    np.testing.assert_array_equal(*(problem(log).interface.pack(each)[0] for each in (frame[:, ::-1], log)))


def test_one_row_is_read_alike_in_any_form():
    log = visits()
    own, table = problem(log), pa.Table.from_pandas(log)
    scalars = {name: table[name][0] for name in table.column_names}
    for row in (log.iloc[0], table.to_pylist()[0], scalars, next(log.itertuples()), log.to_records()[0]):
        packed, single = own.interface.pack(row)
        assert single and packed[0].tolist() == own.data.whole.observation[0].tolist()


@pytest.mark.parametrize(
    ("logged", "given"),
    [(decimals([0, 1], 1), [0, 1]), ([0, 1], decimals([0, 1], 9)), (["a", "é"], [" a ", "e\u0301"]),
     (["0", "1"], [0.0, 1.0]), (pd.to_datetime([1, 2], unit="D"), pd.to_datetime([1, 2], unit="D").as_unit("ns"))],
)  # fmt: skip
def test_a_state_is_known_however_it_is_typed(logged, given):
    own = problem(pd.DataFrame({"state": logged, "action": 0, "reward": 1.0}))
    assert own.interface.pack(pd.DataFrame({"state": given}))[0].tolist() == [0, 1]


CLOCKS = {
    "step": lambda step: pd.Index(step, name="step"),
    "unnamed dates": lambda step: pd.to_datetime(step, unit="D"),
    "a zone": lambda step: pd.to_datetime(step, unit="h").tz_localize("Asia/Tokyo").rename("when"),
    "durations": lambda step: pd.to_timedelta(5 * step, "h"),
    "quarters": lambda step: pd.period_range("2020Q3", periods=STEPS, freq="Q")[step],
    "weeks": lambda step: pd.period_range("2020-01-01", periods=STEPS, freq="W")[step],
    "two levels": lambda step: pd.MultiIndex.from_arrays([["a"] * len(step), step], names=["desk", "t"]),
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_an_index_puts_shuffled_rows_in_order(clock):
    log = visits()
    shuffled = log.set_index(CLOCKS[clock](log.reward.to_numpy(int))).sample(frac=1, random_state=0)
    shuffled.to_parquet("log.parquet")
    assert digest(shuffled) == digest("log.parquet") == digest(log)


def test_an_index_that_only_labels_the_rows_is_no_observation():
    with pytest.warns(match="not used: ticket"):
        assert digest(visits().set_index(pd.Index(np.arange(96) ** 2 % 193, name="ticket"))) == digest(visits())


def test_durations_are_seconds_in_any_unit_and_in_a_file():
    log = visits().assign(stay=pd.to_timedelta(np.arange(96) % 5 * 90, "min"))
    log.to_csv("log.csv")
    own = problem(log)
    assert own.data.whole.observation[:3, 1].tolist() == [0, 5400, 10800]
    assert digest("log.csv") == digest(log.astype({"stay": "m8[ms]"})) == own.facts.digest
    for rows in (log.astype({"stay": "m8[ns]"}), log.astype({"stay": str}), log.to_dict("records")):
        np.testing.assert_array_equal(own.interface.pack(rows)[0], own.data.whole.observation)


def test_dates_are_left_out_unless_named_and_then_count_in_seconds():
    log = visits().assign(born=pd.to_datetime(np.arange(96) % 7, unit="D", utc=True))
    assert digest(log) == digest(visits())
    elsewhere = log.assign(born=log.born.dt.tz_convert("America/Lima"))
    assert read_log(elsewhere, {"observation": ["born"]}).log.observation[:2, 0].tolist() == [0, 86400]


@pytest.mark.parametrize("codes", [["3.1.4", "3.2.0"], ["3.1", "3.2", "3.2.1"], ["10.0.0.7", "10.0.1.7"]])
def test_dotted_codes_are_words(codes):
    visits().assign(ward=np.resize(codes, 96)).to_csv("log.csv")
    assert sorted(read_log("log.csv", None).rows.features.categorical[0].words) == codes


def test_a_folder_is_read_in_the_order_of_its_numbers():
    log = visits().assign(day=lambda log: log.reward.astype(int))
    log.to_parquet("days", partition_cols=["day"], index=False)
    Path("parts").mkdir()
    for number in range(14):
        log[7 * number : 7 * number + 7].to_parquet(f"parts/part.{number}.parquet", index=False)
    for folder in ("days", "parts"):
        _, read, rows = read_log(folder, None)
        assert (read.digest(), rows.doubts) == (digest(log), ())


def test_an_order_that_is_only_guessed_costs_the_bound():
    log = visits().assign(terminated=False)
    log.to_parquet("wards", partition_cols=["ward"], index=False)
    with pytest.warns(match="no bound.*scattered over several files"):
        assert problem("wards").data.doubts
    assert "day rises and falls" in problem(log.assign(day=log.reward).sample(frac=1, random_state=0)).data.doubts[0]
    assert "cannot be read as times" in problem(log.assign(date=log.ward)).data.doubts[0]
    assert not problem(log.assign(hour=(log.reward + 18) % 24)).data.doubts
    log.assign(step=log.reward).to_parquet("steps", partition_cols=["ward"], index=False)
    assert not problem("steps").data.doubts


@pytest.mark.parametrize("dropped", [[], ["episode"]])
@pytest.mark.parametrize("last_reward", [np.nan, 0.0])
def test_a_closing_row_gives_the_last_step_its_next_observation(dropped, last_reward):
    log = visits().drop(columns=dropped)
    last = log.reward == STEPS - 1
    closed = log.assign(action=log.action.where(~last), reward=log.reward.where(~last, last_reward))
    closed.to_csv("log.csv")
    for data in (closed, "log.csv"):
        read = read_log(data, None).log
        assert read.reward.tolist() == log.reward[~last].tolist() and read.complete.all()
        assert read.next_observation[read.last, 0].tolist() == log.dose[last].tolist()
    assert read_log(closed.assign(terminated=last), None).log.terminated.tolist() == read.last.tolist()


def test_a_row_without_an_action_amid_an_episode_is_refused():
    log = visits()
    log.loc[3, ["action", "reward"]] = np.nan
    with pytest.raises(InputError, match="row 4: episode 0 goes on after row 3, which has no action"):
        read_log(log, None)


def matches(*paths):
    rows = [(now, 0, 1.0 * (later == "sold"), later) for path in paths for now, later in pairwise(path)]
    return pd.DataFrame(rows, columns=["state", "action", "reward", "next_state"])


@pytest.mark.parametrize(
    ("odd", "guessed"), [("new bid lost", False), ("new bid bid lost", False), ("new bid bid", True)]
)
def test_one_odd_episode_is_no_time_limit(odd, guessed):
    paths = [each.split() for each in ("new bid sold", odd, *["new bid bid bid sold", "new bid sold"] * 9)]
    _, log, rows = read_log(matches(*paths), None)
    assert np.diff(log.first).tolist() == [len(path) - 1 for path in paths]
    assert bool(rows.doubts) == guessed


def test_guessed_ends_cost_the_bound_only_if_worse_could_follow():
    log = matches(*[["new", "sold"], ["new", "bid", "sold"]] * 9)
    assert not problem(log).data.doubts
    assert "taken to have ended" in problem(log.assign(reward=-1.0)).data.doubts[0]


def test_the_graph_reads_words_as_python_does():
    onnx, runtime = pytest.importorskip("onnx"), pytest.importorskip("onnxruntime")
    words, codes = (onnx.helper.make_tensor_value_info(name, 7, ["batch", 2]) for name in ("words", "codes"))
    graph = onnx.helper.make_graph([onnx.helper.make_node("Identity", ["words"], ["codes"])], "", [words], [codes])
    model = onnx.helper.make_model(graph, opset_imports=[onnx.helper.make_opsetid("", 20)], ir_version=9)
    known = ["a", "a.b (c)", "Việt", "한", "5 \u03a9", ""]
    features = [Feature("few", words=known), Feature("many", words=known[::-1], others=True)]
    add_word_input(model, features)
    given = [*known, *(f"\t{unicodedata.normalize('NFD', word)}\xa0 " for word in known)]
    given += ["Viê\u0323t", "5 \u2126", "axb (c)", "A", "N/a", " NULL", "a\nb"]
    played = runtime.InferenceSession(model.SerializeToString()).run(
        None, {"words": np.c_[given, given].astype(object)}
    )
    assert played[0].T.tolist() == [
        each.read_codes(Column.of("", given), lambda note: None).tolist() for each in features
    ]


def test_exporting_leaves_logging_as_the_program_set_it(history, monkeypatch):
    policy = solve(**history | {"episodes": 0}, method="mean").policy()
    monkeypatch.setattr("torch.export.export", lambda *arguments, **settings: int("a failure"))
    logging.disable(logging.ERROR)
    try:
        with pytest.raises(InputError):
            as_onnx(policy._task, policy._player)
        assert logging.root.manager.disable == logging.ERROR
    finally:
        logging.disable(logging.NOTSET)
