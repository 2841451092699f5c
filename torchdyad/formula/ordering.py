"""The order in which R has a column's levels, which is what positions in a formula count in."""

import re
import unicodedata
from collections.abc import Sequence

from torchdyad.data.derived import source_of
from torchdyad.data.graph import Graph

# ICU's root collation, which R uses in most locales. Digits and letters follow these.
_MARKS = "\t\n _-–—,;:!?.'\"()[]{}@*/\\&#%`^+<=>|~$£€"
_LETTERS = str.maketrans({"ø": "o\u0338", "ł": "l\u0335", "đ": "d\u0335", "æ": "ae", "œ": "oe"})
_NUMBER = re.compile(r"-?\d+(\.\d+)?(e[-+]?\d+)?")


def in_r_order(network: Graph, column: str, levels: Sequence[str]) -> list[str]:
    """That of a factor, of numbers, or of text. Bins stay as they are."""
    if declared := {level: k for k, level in enumerate(network.orders.get(column, ()))}:
        return sorted(levels, key=lambda level: declared.get(level, len(declared)))
    if source_of(column, set(network.nodes) - {column}) != column:
        return list(levels)
    return sorted(levels, key=float if all(map(_NUMBER.fullmatch, levels)) else _collated)


def _collated(text: str) -> tuple[list[int], str, list[bool]]:
    """By the bare letters; then by their accents; then small ones first."""
    accented = unicodedata.normalize("NFD", text.casefold()).translate(_LETTERS)
    bare = (each for each in accented if not unicodedata.combining(each))
    ranks = [_MARKS.index(each) if each in _MARKS else len(_MARKS) + ord(each) for each in bare]
    return ranks, accented, [each.isupper() for each in text]
