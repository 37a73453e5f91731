"""torch cannot export text, so a graph is exported with an integer code for each word of a log's observation.

This module then adds ONNX nodes in front of it, which compute `Feature.code` from strings by regular expressions.
"""

import unicodedata
from collections.abc import Sequence
from functools import cache
from itertools import permutations
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from varq_torch.datafiles.cells import MISSING_CELL
from varq_torch.spaces.features import Feature

# This matches what `str.strip` removes.
_PADDING = r"[\s\p{Z}\x0b\x1c-\x1f\x85]*"

# For a letter of more code points than this, only the canonical order of its accents is matched.
_MAX_PERMUTED = 4

# No character from this code point on changes under normalisation.
_END_OF_SYNONYMS = 0x30000

# These stand for a missing word and for an unknown one, when `Feature.code` is asked what those are read as.
_A_GAP = "nan"
_AN_UNKNOWN_WORD = "\0"


class _NodeList:
    """This collects ONNX nodes in order, and makes up the names of their outputs."""

    def __init__(self) -> None:
        self.nodes: list[onnx.NodeProto] = []

    def add(self, operator: str, *inputs: str, **attributes: Any) -> str:
        """Append a node, and return the name of its output."""
        output = f"words_{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, inputs, [output], **attributes))
        return output

    def constant(self, integers: list[int]) -> str:
        """Append a constant vector, and return its name."""
        return self.add("Constant", value=numpy_helper.from_array(np.array(integers, np.int64)))


def add_word_input(model: onnx.ModelProto, columns: Sequence[Feature]) -> None:
    """Make the model's input "words" [B, columns] take strings, in place of their codes."""
    [words_input] = [value for value in model.graph.input if value.name == "words"]
    words_input.type.tensor_type.elem_type = TensorProto.STRING
    for node in model.graph.node:
        node.input[:] = ["word_codes" if name == "words" else name for name in node.input]

    front = _NodeList()
    codes = [_add_column_codes(front, index, column) for index, column in enumerate(columns)]
    front.nodes.append(helper.make_node("Concat", codes, ["word_codes"], axis=1))
    for node in reversed(front.nodes):
        model.graph.node.insert(0, node)


def _add_column_codes(nodes: _NodeList, index: int, column: Feature) -> str:
    """Add the nodes that turn one column of strings into codes [B, 1], and return the name of their output."""
    cells = nodes.add("Gather", "words", nodes.constant([index]), axis=1)

    # The first pattern that matches decides: a known word, then a gap, and then anything at all.
    patterns = [_word_pattern(word) for word in column.words]
    patterns += [f"(?i:{MISSING_CELL.pattern})", "(?s:.*)"]
    matches = [nodes.add("RegexFullMatch", cells, pattern=f"{_PADDING}{pattern}{_PADDING}") for pattern in patterns]
    flags = nodes.add("Cast", nodes.add("Concat", *matches, axis=1), to=TensorProto.INT32)
    first_match = nodes.add("ArgMax", flags, axis=1)

    # As in Python, a word without a code is read as the commonest, whose code is 0.
    code_of_pattern = [column.code(word) or 0 for word in (*column.words, _A_GAP, _AN_UNKNOWN_WORD)]
    return nodes.add("Gather", nodes.constant(code_of_pattern), first_match)


def _word_pattern(word: str) -> str:
    """Return a pattern that matches every text whose composed form (NFC) is this word."""
    pattern = ""
    for letter in _split_letters(word):
        spellings = sorted(_escape(spelling) for spelling in _letter_spellings(letter))
        pattern += f"(?:{'|'.join(spellings)})"
    return pattern


def _split_letters(word: str) -> list[str]:
    """Split a word into its letters, each with the combining accents that follow it."""
    letters: list[str] = []
    for character in word:
        if letters and unicodedata.combining(character):
            letters[-1] += character
        else:
            letters.append(character)
    return letters


def _letter_spellings(letter: str) -> list[str]:
    """Return the sequences of code points that compose to this letter, with its accents in any order."""
    decomposed = unicodedata.normalize("NFD", letter)
    orders = [decomposed]
    if len(decomposed) <= _MAX_PERMUTED:
        orders = ["".join(order) for order in permutations(decomposed)]

    spellings = {letter}
    for order in orders:
        for cut in range(len(order)):
            partly_composed = unicodedata.normalize("NFC", order[:cut]) + order[cut:]
            if unicodedata.normalize("NFC", partly_composed) == letter:
                spellings.add(partly_composed)
    return [*spellings, *_synonyms().get(letter, [])]


def _escape(text: str) -> str:
    return "".join(f"\\x{{{ord(character):x}}}" for character in text)


@cache
def _synonyms() -> dict[str, list[str]]:
    """Map each letter to the characters that normalise to it, as the ohm sign does to omega."""
    synonyms: dict[str, list[str]] = {}
    for character in map(chr, range(_END_OF_SYNONYMS)):
        if not unicodedata.is_normalized("NFC", character):
            synonyms.setdefault(unicodedata.normalize("NFC", character), []).append(character)
    return synonyms
