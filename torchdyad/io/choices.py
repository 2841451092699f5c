"""Answers with several ticks in one cell, such as ``1,3`` or ``chess; drama``."""

import re
from collections import Counter, defaultdict

import numpy as np
import pandas as pd

from torchdyad.data.labels import label
from torchdyad.data.record import Record
from torchdyad.data.values import is_blank

_BETWEEN = re.compile(r"\s*[,;|]\s*")
# Past these, cells are split only if they look like the words of a vocabulary.
_MOST_OPTIONS = 100
_MOST_ANSWERS = 20_000


def several_ticks(
    cells: np.ndarray, name: str, decimal: str, semicolons: bool, record: Record
) -> np.ndarray | None:
    """The cells as tuples of tags, if that is what they are.

    Options come back in other company, as the halves of "Boston, MA" or of a decimal number do not.
    """
    if not any(isinstance(cell, str) and _BETWEEN.search(cell) for cell in cells[:2000]):
        return None
    if not all(isinstance(cell, str | int | float | None) for cell in cells):
        return None
    codes, distinct = pd.factorize(cells)
    if any(label(cell)[:1] == "[" for cell in distinct[:_MOST_ANSWERS]):
        return None
    lists = [_split(cell) for cell in distinct]
    given = [each for each in lists if each]
    items = {item for each in given for item in each}
    is_long = len(items) > _MOST_OPTIONS or len(distinct) > _MOST_ANSWERS
    if not (_is_vocabulary(given) if is_long else _are_sets(given)):
        return None
    recur = is_long or _options_recur(given)
    text = "".join(map(label, distinct))
    are_numbers = all(re.fullmatch(r"[-+]?[\d. ]+", item) for item in items)
    if not (_are_codes(given, text) if are_numbers else recur):
        return None
    has_two_parts = are_numbers and max(map(len, given)) <= 2
    if has_two_parts and not re.search("[;|]", text):
        if decimal == "," or (decimal == "auto" and not (recur and _rise_as_ticks_do(given))):
            return None
        if semicolons and decimal == "auto":
            record.warn(
                "decimal_or_ticks",
                f"{record.where}: '{name}' is read as decimal numbers. If its cells list the options "
                "that were ticked, set decimal='.'.",
            )
            return None

    example = next(cell for cell, each in zip(distinct, lists, strict=True) if each and len(each) > 1)
    notice = f"{record.where}: '{name}' has cells such as '{example}', which are read as several ticks."
    if has_two_parts:
        notice += " If they are decimal numbers, set decimal=','."
    record.warn("several_ticks", notice)
    tags = np.fromiter((each and tuple(sorted(set(each))) for each in [*lists, None]), object)
    return tags[codes]


def _split(cell: object) -> list[str] | None:
    if is_blank(cell):
        return None
    return [item for item in _BETWEEN.split(label(cell)) if item] or None


def _are_sets(lists: list[list[str]]) -> bool:
    """Whether some list has several items, and none has one twice."""
    return any(len(each) > 1 for each in lists) and all(len(set(each)) == len(each) for each in lists)


def _options_recur(lists: list[list[str]]) -> bool:
    """Whether the items that follow others also stand first."""
    first = {each[0] for each in lists}
    later = {item for each in lists for item in each[1:]}
    return len(later & first) >= len(later) / 2 or _is_vocabulary(lists)


def _are_codes(lists: list[list[str]], text: str) -> bool:
    """Whether numbers are those of options or of words. ``text`` is all the cells that they come from."""
    items = {item for each in lists for item in each}
    if all(re.fullmatch(r"[1-9]\d?", item) for item in items):
        return True
    return "," not in text and all(item.isdecimal() for item in items) and _is_vocabulary(lists)


def _rise_as_ticks_do(lists: list[list[str]]) -> bool:
    """Whether the second of two numbers varies, and is never the smaller."""
    later = {item for each in lists for item in each[1:]}
    return len(later) > 1 and all(int(each[0]) <= int(each[-1]) for each in lists)


def _is_vocabulary(lists: list[list[str]]) -> bool:
    """Whether most items are short, and come back in other lists at other places.

    The parts of an address keep their places, and the clauses of free text do not come back.
    """
    uses = Counter(item for each in lists for item in each)
    places = defaultdict(set)
    for each in lists:
        for place, item in enumerate(each):
            places[item].add((place, len(each) - place))
    moving = sum(times for item, times in uses.items() if _moves(places[item]) and item.count(" ") < 3)
    return uses.total() >= 1.5 * len(lists) and moving > uses.total() / 2


def _moves(places: set[tuple[int, int]]) -> bool:
    """Whether an item has several places, counted from the start and also from the end."""
    return all(len(set(counted)) > 1 for counted in zip(*places, strict=True))
