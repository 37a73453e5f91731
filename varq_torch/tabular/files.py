"""Reading a model from a CSV or an .npz file. docs/reference/models.md lists what is accepted."""

import re
from collections.abc import Callable
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from varq_torch.datafiles.cells import ID_NUMBER, read_flags, read_ids, read_numbers
from varq_torch.datafiles.table import Column, Layout, Table, Tell, places_of, read_table
from varq_torch.support.errors import InputError, about
from varq_torch.support.files import read_npz_arrays
from varq_torch.tabular.model import SUM_TOLERANCE, TabularMDP

_NAMES = {
    "idstatefrom": "state s from fromstate statefrom source sourcestate currentstate stateid idstate",
    "idaction": "action a actionid",
    "idstateto": "nextstate statenext to tostate stateto next newstate target targetstate destination s' state' sp "
    "sprime snext nexts nextstateid",
    "probability": "p prob probabilities transitionprobability",
    "reward": "r rewards",
    "idoutcome": "",
    "terminated": "done terminal",
}
_LAYOUT = Layout(_NAMES, tuple(_NAMES)[:5], "Name the columns state, action, next_state, probability and reward.")
_MOST_ROUNDING = 0.02


def read_csv(path: Path, outcome: Any = None, start: Any = None) -> TabularMDP:
    """Read one outcome from each row. Of several models, `outcome` picks one by its id, or is "mix"."""
    with about(path) as warn:
        return _model_of(read_table(path, _LAYOUT), outcome, start, warn)


def _model_of(table: Table, outcome: Any, start: Any, warn: Tell) -> TabularMDP:
    places = places_of([column.name for column in table.columns], table.heading, _NAMES)
    columns = {name: table.columns[place] for name, place in places.items()}
    guessed = table.guessed
    chance, pay = read_numbers([columns["probability"], columns["reward"]], table.delimiter, warn)
    if (chance < 0).any():
        raise columns["probability"].error(columns["probability"].codes[np.argmax(chance < 0)], "is negative.")
    states, (source, sink) = _numbered([columns["idstatefrom"], columns["idstateto"]], warn, guessed)
    actions, (choice,) = _numbered([columns["idaction"]], warn, guessed)
    _check_spelling(states, source, sink, columns["idstateto"])
    ends = read_flags(columns["terminated"]) if "terminated" in columns else np.zeros(len(pay), bool)

    def describe(row: int) -> str:
        return f"{columns['reward'].where(row)}: state {states[source[row]]}, action {actions[choice[row]]}"

    pair = np.unique(source * len(actions) + choice, return_inverse=True)[1]
    rows, group, models = _choose_models(columns.get("idoutcome"), outcome, pair, describe, warn)
    chance = _normalised(chance[rows], group, lambda row: describe(rows[row]), warn) / models
    mdp = TabularMDP.from_rows(source[rows], choice[rows], sink[rows], chance, pay[rows], terminated=ends[rows])
    mdp = replace(mdp, state_ids=states[mdp.state_ids], action_ids=actions[mdp.action_ids])
    if start is None and states.dtype.kind == "U":
        start = states[source[rows[0]]]
        warn(f"episodes start in {str(start)!r}, the first row's state. Choose with --start.")
    return mdp if start is None else mdp.starting_at(start)


def _numbered(columns: list[Column], warn: Tell, guessed: bool = False) -> tuple[np.ndarray, list[np.ndarray]]:
    """The sorted ids that these columns share, and each row's position among them."""
    # A file has far fewer distinct texts than rows, so only those are sorted.
    first = [np.unique(column.codes, return_index=True)[1] for column in columns]
    distinct = [each[rows] for each, rows in zip(read_ids(columns, warn, guessed), first, strict=True)]
    ids = np.unique(np.concatenate(distinct))
    return ids, [np.searchsorted(ids, each)[column.codes] for each, column in zip(distinct, columns, strict=True)]


def _check_spelling(ids: np.ndarray, source: np.ndarray, sink: np.ndarray, column: Column) -> None:
    """A state with no rows is terminal, so one that is only another spelling would end episodes unnoticed."""
    if ids.dtype.kind != "U":
        return
    acting = {_fold(name): name for name in ids[np.unique(source)].tolist()}
    for position in np.setdiff1d(sink, source):
        if alike := acting.get(_fold(ids[position])):
            code = column.codes[np.argmax(sink == position)]
            raise column.error(code, f"has no rows of its own, and {alike!r} has. Spell them alike, or further apart.")


def _fold(name: str) -> str | Decimal:
    if ID_NUMBER.fullmatch(digits := re.sub(r"^0+(?=\d)", "", name)):
        return Decimal(digits.replace(",", "."))
    return "".join(name.casefold().split())


def _choose_models(
    column: Column | None, outcome: Any, pair: np.ndarray, describe: Callable[[int], str], warn: Tell
) -> tuple[np.ndarray, np.ndarray, int]:
    """The rows to use; for each, the group in which probabilities sum to 1; and the number of models used."""
    if column is None:
        if outcome is not None:
            raise InputError("it has no idoutcome column for --outcome to choose from.")
        return np.arange(len(pair)), pair, 1
    ids, (model,) = _numbered([column], warn)
    names = [str(name) for name in ids]
    if outcome is not None and str(outcome) in names:
        rows = np.flatnonzero(model == names.index(str(outcome)))
        return rows, np.unique(pair[rows], return_inverse=True)[1], 1
    if outcome != "mix" and (outcome is not None or len(names) > 1):
        listed = ", ".join(names if len(names) < 6 else [*names[:3], "…", names[-1]])
        raise InputError(
            f"its idoutcome column tells {len(names)} models apart ({listed}). Pick one with --outcome ID, or take "
            "their equal mixture with --outcome mix."
        )
    keys, group = np.unique(pair * len(names) + model, return_inverse=True)
    lacking = np.bincount(keys // len(names))[pair] < len(names)
    if lacking.any():
        raise InputError(f"{describe(int(np.argmax(lacking)))} is not in every model, so they cannot be mixed.")
    return np.arange(len(pair)), group, len(names)


def _normalised(chance: np.ndarray, group: np.ndarray, describe: Callable[[int], str], warn: Tell) -> np.ndarray:
    """Each group's probabilities, made to sum to 1 where rounding explains the difference."""
    if abs(np.median(np.bincount(group, weights=chance)) - 100) <= 100 * _MOST_ROUNDING:
        chance = chance / 100
    total = np.bincount(group, weights=chance)[group]
    miss = np.abs(total - 1)
    if miss.max() <= SUM_TOLERANCE:
        return chance

    def sum_at(row: np.intp) -> str:
        return f"{describe(int(row))}: the probabilities sum to {total[row]:.10g}"

    last_digit = np.zeros(len(chance))  # a rounded number is off by less than one unit there
    for digits in range(9, 1, -1):
        last_digit[np.abs(np.round(np.minimum(chance, 2), digits) - chance) < 1e-14] = 10.0**-digits
    allowed = np.minimum(np.bincount(group, weights=last_digit), _MOST_ROUNDING)[group]
    wrong = miss > allowed + SUM_TOLERANCE
    if wrong.any():
        raise InputError(f"{sum_at(np.argmax(wrong))}, further from 1 than rounding explains.")
    warn(f"{sum_at(np.argmax(miss))}. They look rounded, so all are rescaled to sum to 1.")
    return chance / total


def read_npz(path: Path) -> TabularMDP:
    """Read `P`, `R` and, if it is there, `start`: a state, or a probability for each state."""
    with about(path):
        arrays = read_npz_arrays(path)
        if not {"P", "R"} <= arrays.keys():
            raise InputError(f"it holds {sorted(arrays)}. Save it with np.savez(file, P=P, R=R).")
        start = arrays["start"].tolist() if "start" in arrays else None
        try:
            start = dict(enumerate(map(float, start))) if isinstance(start, list) else start
        except (TypeError, ValueError):
            raise InputError("start must be a state, or a probability for each.") from None
        return TabularMDP.from_dense(arrays["P"], arrays["R"], start=start)
