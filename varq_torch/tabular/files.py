"""This module reads a model from a CSV or an .npz file. docs/reference/models.md lists what is accepted."""

import re
from collections.abc import Callable
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import numpy as np

from varq_torch.datafiles.cells import ID_NUMBER, read_flags, read_ids, read_numbers
from varq_torch.datafiles.csv_file import Layout, find_columns, read_table
from varq_torch.datafiles.table import Column, Table, Warn
from varq_torch.support.errors import InputError, about
from varq_torch.support.files import read_npz_arrays
from varq_torch.tabular.model import SUM_TOLERANCE, TabularMDP

# Each column's title in the paper's files, and the other titles that it may have.
_SYNONYMS = {
    "idstatefrom": "state s from fromstate statefrom source sourcestate currentstate stateid idstate",
    "idaction": "action a actionid",
    "idstateto": "nextstate statenext to tostate stateto next newstate target targetstate destination s' state' sp "
    "sprime snext nexts nextstateid",
    "probability": "p prob probabilities transitionprobability",
    "reward": "r rewards",
    "idoutcome": "",
    "terminated": "done terminal",
}
_REQUIRED = ("idstatefrom", "idaction", "idstateto", "probability", "reward")
_LAYOUT = Layout(_SYNONYMS, _REQUIRED, "Name the columns state, action, next_state, probability and reward.")

# However few digits a file has, rounding explains no sum of probabilities that is further from 1 than this.
_MAX_ROUNDING = 0.02


class _Selection(NamedTuple):
    """A selection holds the rows that are used, of a file that may have several models."""

    rows: np.ndarray
    group: np.ndarray  # for each of those rows, the group in which probabilities must sum to 1
    models: int  # how many models are mixed


def read_csv(path: Path, outcome: object = None, start: object = None) -> TabularMDP:
    """Read a model with one outcome in each row.

    Args:
        path: The file.
        outcome: If a column idoutcome tells several models apart, the id of one, or "mix" for their equal mixture.
        start: A state id, or a dictionary from ids to probabilities. By default it is the smallest id, or the first
            row's state if the ids are words.
    """
    with about(path) as warn:
        return _read_model(read_table(path, _LAYOUT), outcome, start, warn)


def read_npz(path: Path) -> TabularMDP:
    """Read a model from the arrays `P`, `R` and, if it is there, `start`: a state, or a probability for each state."""
    with about(path):
        arrays = read_npz_arrays(path)
        if not {"P", "R"} <= arrays.keys():
            raise InputError(f"it holds {sorted(arrays)}. Save it with np.savez(file, P=P, R=R).")

        start = arrays["start"].tolist() if "start" in arrays else None
        if isinstance(start, list):
            try:
                start = dict(enumerate(map(float, start)))
            except (TypeError, ValueError):
                raise InputError("start must be a state, or a probability for each.") from None
        return TabularMDP.from_dense(arrays["P"], arrays["R"], start=start)


def _read_model(table: Table, outcome: object, start: object, warn: Warn) -> TabularMDP:
    """Build the model that a table's rows describe."""
    positions = find_columns([column.name for column in table.columns], table.heading, _SYNONYMS)
    columns = {name: table.columns[position] for name, position in positions.items()}

    probability_column = columns["probability"]
    probability, reward = read_numbers([probability_column, columns["reward"]], table.delimiter, warn)
    if (probability < 0).any():
        raise probability_column.error(probability_column.codes[np.argmax(probability < 0)], "is negative.")

    state_ids, (state, next_state) = _index_ids([columns["idstatefrom"], columns["idstateto"]], warn, table.guessed)
    action_ids, (action,) = _index_ids([columns["idaction"]], warn, table.guessed)
    _check_spelling(state_ids, state, next_state, columns["idstateto"])
    terminated = np.zeros(len(reward), bool)
    if "terminated" in columns:
        terminated = read_flags(columns["terminated"])

    def describe(row: int) -> str:
        return f"{columns['reward'].where(row)}: state {state_ids[state[row]]}, action {action_ids[action[row]]}"

    _, pair = np.unique(state * len(action_ids) + action, return_inverse=True)
    rows, group, models = _select_models(columns.get("idoutcome"), outcome, pair, describe, warn)
    probability = _normalise(probability[rows], group, lambda index: describe(rows[index]), warn) / models

    # The model is built from positions, and then gets the file's own ids back.
    mdp = TabularMDP.from_rows(
        state[rows], action[rows], next_state[rows], probability, reward[rows], terminated=terminated[rows]
    )
    mdp = replace(mdp, state_ids=state_ids[mdp.state_ids], action_ids=action_ids[mdp.action_ids])

    if start is None and state_ids.dtype.kind == "U":
        start = state_ids[state[rows[0]]]
        warn(f"episodes start in {str(start)!r}, the first row's state. Choose with --start.")
    return mdp if start is None else mdp.starting_at(start)


def _index_ids(
    columns: list[Column], warn: Warn, guessed_encoding: bool = False
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the sorted ids that these columns share, and for each column its rows' positions among them."""
    # A file has far fewer distinct texts than rows, so only those are sorted.
    ids_by_code = []
    for column, row_ids in zip(columns, read_ids(columns, warn, guessed_encoding), strict=True):
        _, first_rows = np.unique(column.codes, return_index=True)
        ids_by_code.append(row_ids[first_rows])

    ids = np.unique(np.concatenate(ids_by_code))
    positions = []
    for column, column_ids in zip(columns, ids_by_code, strict=True):
        positions.append(np.searchsorted(ids, column_ids)[column.codes])
    return ids, positions


def _check_spelling(ids: np.ndarray, state: np.ndarray, next_state: np.ndarray, next_state_column: Column) -> None:
    """Refuse a next state that has no rows and is spelled almost like one that has.

    A state with no rows is terminal, so such a slip would end episodes unnoticed.
    """
    if ids.dtype.kind != "U":
        return
    states_with_rows = {_spelling_key(name): name for name in ids[np.unique(state)].tolist()}
    for position in np.setdiff1d(next_state, state):
        similar = states_with_rows.get(_spelling_key(ids[position]))
        if similar:
            code = next_state_column.codes[np.argmax(next_state == position)]
            fault = f"has no rows of its own, and {similar!r} has. Spell them alike, or further apart."
            raise next_state_column.error(code, fault)


def _spelling_key(name: str) -> str | Decimal:
    """Return a key that is equal for ids that differ only in case, in spaces, or in how a number is written."""
    digits = re.sub(r"^0+(?=\d)", "", name)
    if ID_NUMBER.fullmatch(digits):
        return Decimal(digits.replace(",", "."))
    return "".join(name.casefold().split())


def _select_models(
    column: Column | None, outcome: object, pair: np.ndarray, describe: Callable[[int], str], warn: Warn
) -> _Selection:
    """Select the rows of the model that `outcome` names in the idoutcome `column`, or all rows if it is "mix"."""
    all_rows = np.arange(len(pair))
    if column is None:
        if outcome is not None:
            raise InputError("it has no idoutcome column for --outcome to choose from.")
        return _Selection(all_rows, pair, models=1)

    ids, (model,) = _index_ids([column], warn)
    names = [str(name) for name in ids]
    if outcome is not None and str(outcome) in names:
        rows = np.flatnonzero(model == names.index(str(outcome)))
        _, group = np.unique(pair[rows], return_inverse=True)
        return _Selection(rows, group, models=1)

    needs_no_choice = outcome is None and len(names) == 1
    if outcome != "mix" and not needs_no_choice:
        shown = names if len(names) < 6 else [*names[:3], "…", names[-1]]
        raise InputError(
            f"its idoutcome column tells {len(names)} models apart ({', '.join(shown)}). Pick one with --outcome ID, "
            "or take their equal mixture with --outcome mix."
        )

    keys, group = np.unique(pair * len(names) + model, return_inverse=True)
    models_with_pair = np.bincount(keys // len(names))
    incomplete = models_with_pair[pair] < len(names)
    if incomplete.any():
        raise InputError(f"{describe(int(np.argmax(incomplete)))} is not in every model, so they cannot be mixed.")
    return _Selection(all_rows, group, models=len(names))


def _normalise(probability: np.ndarray, group: np.ndarray, describe: Callable[[int], str], warn: Warn) -> np.ndarray:
    """Return probabilities that sum to 1 in each group, if percentages or rounding explain why they do not."""
    typical_total = np.median(np.bincount(group, weights=probability))
    if abs(typical_total - 100) <= 100 * _MAX_ROUNDING:
        probability = probability / 100

    total = np.bincount(group, weights=probability)[group]
    error = np.abs(total - 1)
    if error.max() <= SUM_TOLERANCE:
        return probability

    def describe_sum(row: np.intp) -> str:
        return f"{describe(int(row))}: the probabilities sum to {total[row]:.10g}"

    explained = np.minimum(np.bincount(group, weights=_rounding_errors(probability)), _MAX_ROUNDING)[group]
    unexplained = error > explained + SUM_TOLERANCE
    if unexplained.any():
        raise InputError(f"{describe_sum(np.argmax(unexplained))}, further from 1 than rounding explains.")
    warn(f"{describe_sum(np.argmax(error))}. They look rounded, so all are rescaled to sum to 1.")
    return probability / total


def _rounding_errors(probability: np.ndarray) -> np.ndarray:
    """Return the most by which each probability may have been rounded: a unit in its last decimal place.

    Each is taken to have at least two places, and one with more than nine counts as exact.
    """
    errors = np.zeros(len(probability))
    for places in range(9, 1, -1):
        fits = np.abs(np.round(np.minimum(probability, 2), places) - probability) < 1e-14
        errors[fits] = 10.0**-places
    return errors
