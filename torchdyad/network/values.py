"""What a column of cells holds: numbers, tags or text."""

import json
import re
import unicodedata
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from torchdyad.network.labels import is_missing, label

MISSING = {"", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>", "."}
_TRUTH = {"true": True, "false": False}
_LISTS = (list, tuple, set, frozenset, np.ndarray)
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}([{others}' \u00a0\u202f]\d{{3}})+)"
        rf"([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?"
    )
    for mark, others in (".,", ",.")
}


def is_blank(cell: Any) -> bool:
    return cell.strip() in MISSING if isinstance(cell, str) else is_missing(cell)


def is_numeral(cell: Any) -> bool:
    """Whether the cell is a number, with either decimal mark."""
    return not is_blank(cell) and any(_number(cell, mark) is not None for mark in ".,")


def _number(cell: Any, mark: str) -> float | None:
    if is_blank(cell):
        return np.nan
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, Real | Decimal | np.bool_) else None
    text = unicodedata.normalize("NFKC", cell).strip().replace("\u2212", "-")
    if text.casefold() in _TRUTH:
        return float(_TRUTH[text.casefold()])
    if not _NUMBERS[mark].fullmatch(text):
        return None
    return float(re.sub(rf"[^-+\deE{mark}]", "", text).replace(",", "."))


def numbers(cells: np.ndarray, decimal: str = "auto", semicolons: bool = False) -> np.ndarray | None:
    """The cells as floats, NaN where blank; None if any is no number, or if 1,234 could mean two things."""
    try:
        codes, distinct = pd.factorize(cells.ravel())
    except TypeError:
        return None
    readings = {}
    for mark in ".," if decimal == "auto" else decimal:
        values = [_number(cell, mark) for cell in distinct]
        if None not in values:
            readings[mark] = np.array([*values, np.nan])
    if len(readings) == 2 and not np.array_equal(readings["."], readings[","], equal_nan=True):
        usual = "," if semicolons else "."
        readings = (
            {usual: readings[usual]}
            if any(usual in str(cell) for cell in distinct if isinstance(cell, str))
            else {}
        )
    return next((values[codes].reshape(cells.shape) for values in readings.values()), None)


def attribute(
    cells: np.ndarray, decimal: str = "auto", semicolons: bool = False, coded: bool = False
) -> np.ndarray:
    """A node attribute in one of three forms: floats, text, or tuples of tags. Blanks are NaN or None."""
    given = [cell for cell in cells if not is_blank(cell)]
    if any(isinstance(cell, _LISTS) for cell in given) or (given and all(map(_is_written_list, given))):
        return np.fromiter((None if is_blank(cell) else _tags(cell) for cell in cells), dtype=object)
    texts = [None if is_blank(cell) else unicodedata.normalize("NFC", label(cell)) for cell in cells]
    levels = {text for text in texts if text is not None}
    if levels and all(level.casefold() in _TRUTH for level in levels):
        return np.array([text and text.capitalize() for text in texts], dtype=object)
    # A leading zero marks a code, such as a postcode.
    if not coded and not any(re.fullmatch(r"0\d+", level) or level.casefold() in _TRUTH for level in levels):
        values = numbers(cells, decimal, semicolons)
        if values is not None:
            return values
    return np.array(texts, dtype=object)


def _is_written_list(cell: Any) -> bool:
    return isinstance(cell, str) and bool(
        re.fullmatch(r"""\[\s*(("[^"]*"|'[^']*')[,\s]*)*\]""", cell.strip())
    )


def _tags(cell: Any) -> tuple[str, ...]:
    if _is_written_list(cell):
        try:
            cell = json.loads(cell)
        except json.JSONDecodeError:
            cell = [item[1:-1] for item in re.findall(r""""[^"]*"|'[^']*'""", cell)]
    return tuple(sorted({label(tag) for tag in (cell if isinstance(cell, _LISTS) else [cell])} - {""}))
