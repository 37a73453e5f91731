"""Finding what each column of a log's observation holds, and reading it."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from varq_torch.offline.tables import Table
from varq_torch.spaces.features import Feature, Features, is_list, numbers_in
from varq_torch.support.errors import InputError
from varq_torch.tables.ids import warn_of_encoding, warn_of_spellings
from varq_torch.tables.numbers import FLAGS, GAP, looks_like_number
from varq_torch.tables.times import readings

_MOST_WORDS = 100
_SAMPLE = 2000  # of a column's distinct texts, to tell its kind


def kind_of(table: Table, place: int) -> str:
    """numbers, flags, lists or words. A word among many numbers is a fault, which reading them names."""
    if table.typed_as_numbers(place):
        return "numbers"
    texts, codes = table.texts(place)
    rows = zip(texts[:_SAMPLE], np.bincount(codes), strict=False)
    sample = {text: count for text, count in rows if not GAP.fullmatch(text)}

    def mostly(test: Callable[[str], object]) -> bool:
        return 2 * sum(count for text, count in sample.items() if test(text)) > sum(sample.values())

    if mostly(is_list):
        return "lists"
    if not sample or mostly(looks_like_number):
        return "numbers"
    return (
        "flags" if mostly(lambda text: text.lower() in FLAGS) and set(map(str.lower, sample)) <= {*FLAGS} else "words"
    )


def useless(table: Table, place: int) -> str | None:
    """Why a column of words would tell nothing of later rows."""
    if kind_of(table, place) != "words":
        return None
    texts, codes = table.texts(place)
    if len(texts) == 1:
        return "holds one word throughout"
    if readings([text for text in texts[:_SAMPLE] if not GAP.fullmatch(text)]):
        return "holds times"
    counts = np.sort(np.bincount(codes))[::-1][:_MOST_WORDS]
    rare = 2 * counts[counts > 1].sum() < len(codes) and len(texts) > 20
    return f"holds {len(texts):,} different words" if rare else None


def read_features(
    table: Table,
    sides: Sequence[Sequence[int]],
    others: Sequence[int],
    known: Features | None,
    warn: Callable[[str], None],
) -> tuple[Features, list[np.ndarray], list[np.ndarray]]:
    """The features, unless they are `known`; an observation for each of the `sides`; and the `others`' numbers.

    The sides are the places of the observation's columns, and of the next one's if there are any.
    """
    kinds = [kind_of(table, place) for place in sides[0]]
    if known:
        kinds = [
            "words" if column.words else "lists" if column.size else "flags" if kind == "flags" else "numbers"
            for column, kind in zip(known.columns, kinds, strict=True)
        ]
    plain = [place for side in sides for place, kind in zip(side, kinds, strict=True) if kind == "numbers"]
    read = table.numbers(others, plain)
    numbers = {place: each[:, None] for place, each in zip(plain, read[len(others) :], strict=True)}
    columns = []
    for number, (kind, places) in enumerate(zip(kinds, zip(*sides, strict=True), strict=True)):
        column = known.columns[number] if known else Feature(table.header[places[0]])
        if kind == "words":
            columns.append(column if known else _with_words(column, *table.texts(places[0])))
            warn_of_encoding(table.texts(places[0])[0] if table.guessed else (), warn)
            warn_of_spellings(() if known else columns[-1].words, column.name, warn)
            continue
        for place in places * (kind != "numbers"):
            numbers[place] = _spelled_out(table, place, column.size)
            column = replace(column, size=numbers[place].shape[1]) if kind == "lists" else column
        columns.append(_with_fills(column, table, numbers[places[0]], places[0], bool(known)))
    features = Features(columns)

    def observation(side: Sequence[int]) -> np.ndarray:
        parts = [numbers[place] for place, column in zip(side, columns, strict=True) if not column.words]
        texts = [(column, *table.texts(place)) for place, column in zip(side, columns, strict=True) if column.words]
        codes = [column.codes(words, warn)[rows] for column, words, rows in texts]
        return features.encoded(np.hstack(parts) if parts else None, np.transpose(codes))

    return features, list(map(observation, sides)), read[: len(others)]


def _with_words(column: Feature, texts: list[str], codes: np.ndarray) -> Feature:
    counts: Counter[str] = Counter()
    for text, count in zip(texts, np.bincount(codes).tolist(), strict=True):
        counts["" if re.fullmatch("nan|<NA>|NaT", text) else unicodedata.normalize("NFC", text)] += count
    words = sorted(counts, key=lambda word: (-counts[word], word))
    return replace(column, words=words[:_MOST_WORDS], others=len(words) > _MOST_WORDS)


def _spelled_out(table: Table, place: int, size: int | None) -> np.ndarray:
    """[N, size] from lists or flags."""
    (texts, codes), cells = table.texts(place), list[list[float] | None]()
    for code, text in enumerate(texts):
        try:
            cells.append(cell := None if GAP.fullmatch(text) else numbers_in(text))
            fault = (
                ""
                if cell is None or len(cell) == (size := size or len(cell)) > 0
                else f"is no list of {size or 'any'} numbers"
            )
        except ValueError:
            fault = "holds something other than numbers"
        if fault:
            raise InputError(
                f"{table.where(int(np.argmax(codes == code)))}: {table.header[place]} {text!r:.60} {fault}."
            )
    return np.array([cell or [np.nan] * (size or 1) for cell in cells])[codes]


def _with_fills(column: Feature, table: Table, numbers: np.ndarray, place: int, known: bool) -> Feature:
    gaps = np.isnan(numbers)
    if known:
        if (new := (gaps & np.isnan(np.array(column.fills, float))).any(axis=1)).any():
            where = table.where(int(np.argmax(new)))
            raise InputError(f"{where}: {table.header[place]} has a gap, and the run's log had none there. Fill it in.")
        return column
    if not gaps.any():
        return replace(column, fills=(None,) * gaps.shape[1])
    medians = (
        float(np.median(each[~gap])) if not gap.all() else 0.0 for each, gap in zip(numbers.T, gaps.T, strict=True)
    )
    return replace(
        column, fills=[fill if gappy else None for fill, gappy in zip(medians, gaps.any(axis=0), strict=True)]
    )
