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
    lists = [
        None if is_blank(cell) else [*filter(None, _BETWEEN.split(label(cell)))] or None for cell in distinct
    ]
    given = [each for each in lists if each]
    first, later = {each[0] for each in given}, {item for each in given for item in each[1:]}
    if len(first | later) > _MOST_OPTIONS or len(distinct) > _MOST_ANSWERS:
        if not _is_vocabulary(given):
            return None
        recurring = True
    elif not later or any(len(set(each)) < len(each) for each in given):
        return None
    else:
        recurring = len(later & first) >= len(later) / 2 or _is_vocabulary(given)
    if numeric := all(re.fullmatch(r"[-+]?[\d. ]+", item) for item in first | later):
        are_codes = all(item.isdecimal() for item in first | later) and _is_vocabulary(given)
        by_commas = any("," in label(cell) for cell in distinct)
        if not (
            (are_codes and not by_commas) or all(re.fullmatch(r"[1-9]\d?", item) for item in first | later)
        ):
            return None
        if all(len(each) < 3 for each in given) and not re.search("[;|]", "".join(map(label, distinct))):
            rising = all(int(each[0]) <= int(each[-1]) for each in given)
            if decimal == "," or (decimal == "auto" and not (rising and recurring and len(later) > 1)):
                return None
            if semicolons and decimal == "auto":
                record.warn(
                    "decimal_or_ticks",
                    f"{record.where}: '{name}' is read as decimal numbers. If its cells list the options "
                    "that were ticked, set decimal='.'.",
                )
                return None
    elif not recurring:
        return None
    example = next(cell for cell, each in zip(distinct, lists, strict=True) if each and len(each) > 1)
    otherwise = " If they are decimal numbers, set decimal=','." * (numeric and max(map(len, given)) == 2)
    record.warn(
        "several_ticks",
        f"{record.where}: '{name}' has cells such as '{example}', which are read as several "
        f"ticks.{otherwise}",
    )
    tags = np.fromiter((each and tuple(sorted(set(each))) for each in [*lists, None]), object)
    return tags[codes]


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
