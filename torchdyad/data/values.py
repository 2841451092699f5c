"""What a column of cells holds: numbers, tags, vectors or text. The work is done once a distinct value."""

import contextlib
import itertools
import json
import re
import unicodedata
from collections.abc import Callable, Collection
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from torchdyad.data.labels import is_missing, label

MISSING = {"", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>", "."}
_TRUTH = {"true": True, "false": False}
YES_OR_NO = {
    **dict.fromkeys(("1", "true", "yes", "y", "x", "checked", "ja", "oui", "si", "sí"), "1"),
    **dict.fromkeys(("0", "false", "no", "n", "unchecked", "nein", "nee", "non"), "0"),
}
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
    if text.lstrip("+-") in ("Inf", "inf", "INF", "Infinity") and len(text.lstrip("+-")) >= len(text) - 1:
        return float(text)
    if not _NUMBERS[mark].fullmatch(text):
        return None
    return float(re.sub(rf"[^-+\deE{mark}]", "", text).replace(",", "."))


def blanked(cells: np.ndarray, codes: Collection[Any]) -> np.ndarray:
    """The cells with None in place of these codes for "missing"."""
    if not codes:
        return cells
    words = {label(code) for code in codes}
    values = {_number(code, ".") for code in codes} - {None}
    try:
        which, distinct = pd.factorize(cells.ravel())
    except TypeError:
        return cells
    hit = [label(cell) in words or _number(cell, ".") in values for cell in distinct]
    return np.where(np.array([*hit, False])[which].reshape(cells.shape), np.array(None), cells)


def numbers(cells: np.ndarray, decimal: str = "auto", semicolons: bool = False) -> np.ndarray | None:
    """The cells as floats, NaN where blank; None if any is no number, or if 1,234 could mean two things."""
    return _by_distinct(cells, lambda distinct: _distinct_numbers(distinct, decimal, semicolons))


def ticks(cells: np.ndarray, decimal: str = "auto", semicolons: bool = False) -> np.ndarray | None:
    """``numbers``, where words for yes and no are 1 and 0."""

    def read(distinct: np.ndarray) -> np.ndarray | None:
        if len(distinct) <= len(YES_OR_NO):
            distinct = np.array([YES_OR_NO.get(label(cell).casefold(), cell) for cell in distinct], object)
        return _distinct_numbers(distinct, decimal, semicolons)

    return _by_distinct(cells, read)


def _by_distinct(cells: np.ndarray, read: Callable[[np.ndarray], np.ndarray | None]) -> np.ndarray | None:
    if _are_numbers(cells):
        return cells.astype(float)
    try:
        codes, distinct = pd.factorize(cells.ravel())
    except TypeError:
        return None
    values = read(distinct)
    return None if values is None else np.append(values, np.nan)[codes].reshape(cells.shape)


def _are_numbers(cells: np.ndarray) -> bool:
    kind = pd.api.types.infer_dtype(cells.reshape(-1), skipna=False)
    return kind in ("floating", "integer", "mixed-integer-float", "empty")


def _distinct_numbers(distinct: np.ndarray, decimal: str, semicolons: bool) -> np.ndarray | None:
    if _are_numbers(distinct):
        return distinct.astype(float)
    if pd.api.types.infer_dtype(distinct) == "string":
        given = ~pd.Index(distinct, dtype=object).isin(MISSING)
        point = "." if decimal == "." or (decimal == "auto" and not semicolons) else ""
        if not re.search(f"[^-+0-9eE{point}]", "".join(distinct[given])):
            values = np.full(len(distinct), np.nan)
            with contextlib.suppress(ValueError):
                values[given] = distinct[given].astype(float)
                return values
    readings = {}
    for mark in ".," if decimal == "auto" else decimal:
        found = list(
            itertools.takewhile(
                lambda value: value is not None, map(_number, distinct, itertools.repeat(mark))
            )
        )
        if len(found) == len(distinct):
            readings[mark] = np.array(found, float)
    if len(readings) == 2 and not np.array_equal(readings["."], readings[","], equal_nan=True):
        usual = "," if semicolons else "."
        if any(usual in cell for cell in distinct if isinstance(cell, str)):
            return readings[usual]
        return None
    return next(iter(readings.values()), None)


def attribute(
    cells: np.ndarray, decimal: str = "auto", semicolons: bool = False, coded: bool = False
) -> np.ndarray:
    """A node attribute as floats, text, or tuples of tags or of floats. Blanks are NaN or None."""
    kind = pd.api.types.infer_dtype(cells)
    if kind in ("floating", "integer", "mixed-integer-float") and not coded:
        return np.where(pd.isna(cells), np.nan, cells).astype(float)
    if kind.startswith("mixed") and any(
        isinstance(cell, _LISTS) or hasattr(cell, "detach") for cell in cells
    ):
        return _lists(cells)
    codes, distinct = pd.factorize(
        np.array([str(cell) if isinstance(cell, dict) else cell for cell in cells], object)
        if kind == "mixed"
        else cells
    )
    joined = "\n".join(distinct) if kind == "string" else "\n".join(map(label, distinct))
    if "[" in joined and all(_is_written_list(cell) or is_blank(cell) for cell in distinct):
        return _lists(cells)
    # A leading zero marks a code, such as a postcode.
    worded = re.search(r"[aAuU]", joined) and re.search(r"(?im)^(true|false)$", joined)
    if not coded and not worded and not re.search(r"\n0\d+(\n|$)", "\n" + joined):
        values = _distinct_numbers(distinct, decimal, semicolons)
        if values is not None:
            return np.append(values, np.nan)[codes]
    texts = [None if is_blank(cell) else unicodedata.normalize("NFC", label(cell)) for cell in distinct]
    if worded and all(text is None or text.casefold() in _TRUTH for text in texts):
        texts = [text and text.capitalize() for text in texts]
    return np.array([*texts, None], dtype=object)[codes]


def _lists(cells: np.ndarray) -> np.ndarray:
    """Equally long lists of numbers are vectors, unless they could be sets of whole-numbered tags."""
    lists = [None if is_blank(cell) else _items(cell) for cell in cells]
    given = [items for items in lists if items is not None]
    if len(set(map(len, given))) == 1 and given[0] and all(isinstance(items[0], Real) for items in given):
        with contextlib.suppress(ValueError, TypeError):
            values = np.array(given, float)
            repeats = (np.diff(np.sort(values, 1)) == 0).any()
            if repeats or any(isinstance(item, float) for item in given[0]) or (values % 1).any():
                rows = map(tuple, values.tolist())
                return np.fromiter((None if items is None else next(rows) for items in lists), dtype=object)
    return np.fromiter(
        (None if items is None else tuple(sorted(set(map(label, items)) - {""})) for items in lists),
        dtype=object,
    )


def _is_written_list(cell: Any) -> bool:
    return isinstance(cell, str) and bool(
        re.fullmatch(r"""\[\s*(("[^"]*"|'[^']*'|[-+.\deE]++)[,\s]*)*\]""", cell.strip())
    )


def _items(cell: Any) -> list:
    if _is_written_list(cell):
        try:
            return json.loads(cell)
        except json.JSONDecodeError:
            items = re.findall(r""""[^"]*"|'[^']*'|[-+.\deE]+""", cell)
            return [item[1:-1] if item[0] in "'\"" else _number(item, ".") for item in items]
    if hasattr(cell, "tolist") and np.ndim(cell):
        return cell.tolist()
    return list(cell) if isinstance(cell, _LISTS) else [cell]
