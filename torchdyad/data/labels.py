"""Ids and levels are labels: compared by value, whatever type a file or a table gave them."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from torchdyad.messages import InputError

_SPREADSHEET_INTEGER = re.compile(r"-?(0|[1-9]\d*)[.,]0+")
_R_INTEGER = re.compile(r"[1-9]e\+0\d")
_PLAIN = re.compile(r"-?\d+(\.\d+)?")
_BIN = re.compile(r"below -?\d[\d.e+-]*|(-?\d+\.?\d*(?:e[-+]\d+)?) (?:to <\S+|and up)")
_ROUNDED = re.compile(r"\d[.,]\d+[eE]\+\d\d")


def label(value: Any) -> str:
    """The text that stands for ``value``: ``1``, ``1.0`` and ``" 1.0"`` are all ``"1"``; ``"007"`` stays."""
    if isinstance(value, str):
        text = value.strip()
        if text.isdigit() or not text[-1:].isdigit():
            return text
        if _R_INTEGER.fullmatch(text):
            return str(int(float(text)))
        return re.split("[.,]", text)[0] if _SPREADSHEET_INTEGER.fullmatch(text) else text
    if is_missing(value):
        return ""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def r_name(name: str) -> str:
    """What R's ``make.names`` turns a label into, as ``read.csv`` does with a header."""
    return re.sub(r"[^\w.]", ".", ("X" if not re.match(r"[^\W\d_]|\.(?!\d)", name) else "") + name)


def is_missing(value: Any) -> bool:
    """Whether a cell is one of pandas' empty values."""
    return value is None or value is pd.NA or value is pd.NaT or (isinstance(value, float) and value != value)


def id_labels(values: Iterable[Any], where: str) -> np.ndarray:
    """The label of each id; ``""`` for an empty one."""
    codes, labels = id_codes(values, where)
    return labels[codes]


def id_codes(values: Iterable[Any], where: str) -> tuple[np.ndarray, np.ndarray]:
    """Each id's position among the distinct labels, and those labels in the order of their first use."""
    cells = values if isinstance(values, np.ndarray | pd.Series | pd.Index) else np.fromiter(values, object)
    try:
        codes, uniques = pd.factorize(cells, use_na_sentinel=False)
    except TypeError as error:
        raise InputError(f"{where}: an id is a list or a mapping. Ids must be text or numbers.") from error
    distinct = np.asarray(uniques, dtype=object)
    if pd.api.types.infer_dtype(distinct, skipna=False) == "string" and "".join(distinct).isdigit():
        return codes, distinct
    for value in distinct:
        rounded = (
            isinstance(value, str) and _ROUNDED.fullmatch(value) and float(value.replace(",", ".")) >= 1e11
        )
        if rounded or (isinstance(value, float | np.floating) and abs(float(value)) >= 2**53):
            raise InputError(
                f"{where}: the id {value} is stored as a decimal number and has lost digits. "
                "Store the ids as text."
            )
    again, labels = pd.factorize(np.fromiter(map(label, distinct), object, len(distinct)))
    return (codes if len(labels) == len(distinct) else again[codes]), labels


def all_integers(values: Iterable[Any]) -> bool:
    cells = values if isinstance(values, np.ndarray) else np.fromiter(values, object)
    return pd.api.types.infer_dtype(cells, skipna=False) in ("integer", "empty")


def level_order(levels: Iterable[str]) -> list[str]:
    """Numbers and bins in numeric order, then words in alphabetical order, ignoring case."""

    def key(level: str) -> tuple[float, str, str]:
        number = float(level) if _PLAIN.fullmatch(level) else np.inf
        if bounds := _BIN.fullmatch(level):
            number = float(bounds[1]) if bounds[1] else -np.inf
        return number, level.casefold(), level

    levels = list(levels)
    joined = "".join(levels)
    if (
        joined.isascii()
        and joined.isdigit()
        and all(levels)
        and "\n0" not in "\n".join(["", *set(levels) - {"0"}])
    ):
        return sorted(sorted(levels), key=len)
    return sorted(levels, key=key)
