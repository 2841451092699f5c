"""Answers with several ticks in one cell, such as ``1,3`` or ``chess; drama``."""

import re

import numpy as np
import pandas as pd

from torchdyad.data.labels import label
from torchdyad.data.record import Record
from torchdyad.data.values import is_blank

_BETWEEN = re.compile(r"\s*[,;|]\s*")
_MOST_OPTIONS, _MOST_ANSWERS = 100, 20_000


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
    if len(distinct) > _MOST_ANSWERS or any(label(cell)[:1] == "[" for cell in distinct):
        return None
    lists = [
        None if is_blank(cell) else [*filter(None, _BETWEEN.split(label(cell)))] or None for cell in distinct
    ]
    given = [each for each in lists if each]
    first, later = {each[0] for each in given}, {item for each in given for item in each[1:]}
    if not later or len(first | later) > _MOST_OPTIONS or any(len(set(each)) < len(each) for each in given):
        return None
    recurring = len(later & first) >= len(later) / 2
    if numeric := all(re.fullmatch(r"[-+]?[\d. ]+", item) for item in first | later):
        if not all(re.fullmatch(r"[1-9]\d?", item) for item in first | later):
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
    tags = np.fromiter((each and tuple(sorted(each)) for each in [*lists, None]), object)
    return tags[codes]
