"""Dates as numbers: 2013.5 is the middle of the year 2013."""

import datetime
import re

import numpy as np
import pandas as pd

from torchdyad.data.labels import label
from torchdyad.data.values import is_blank

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_TIME = (
    r"(?:,?[ T]+(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?"
    r" ?(?P<half>[ap]m)? ?(?:Z|UTC|[-+]\d\d:?\d\d)?)?"
)
_YEAR = r"(?P<year>\d{4}|\d\d)"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_NAME = r"(?P<month>[a-z]{3})[a-z]*\.?"
_SPELLINGS = [
    re.compile(f"{date}{_TIME}", re.IGNORECASE)
    for date in (
        r"(?P<year>\d{4})[-/.年] ?(?P<month>\d\d?)[-/.月] ?(?P<day>\d\d?)[日.]?",
        r"(?P<year>19\d\d|20\d\d)(?P<month>\d\d)(?P<day>\d\d)",
        rf"(?P<day>\d\d?)\. ?(?P<month>\d\d?)\. ?{_YEAR}",
        rf"(?P<one>\d\d?)[-/](?P<other>\d\d?)[-/]{_YEAR}",
        rf"{_DAY}[-./ ]*{_NAME}[-,/ ]*{_YEAR}",
        rf"{_NAME}[- ]{_DAY}[-, ]+{_YEAR}",
        rf"{_NAME}[- ](?P<year>\d{{4}})",
    )
]


def is_date(cell: object) -> bool:
    return _parts(cell) is not None


def _parts(cell: object) -> dict[str, str] | None:
    text = cell.isoformat() if isinstance(cell, datetime.date) else label(cell)
    for spelling in _SPELLINGS:
        if match := spelling.fullmatch(text):
            month = match.groupdict().get("month", "1").lower()
            return match.groupdict() if month.isdigit() or month in _MONTHS else None
    return None


def years(cells: np.ndarray, dayfirst: bool | None) -> np.ndarray | None:
    """The dates in years, NaN where blank; None if any is no date, or if day and month could be exchanged."""
    first = next((cell for cell in cells if not is_blank(cell)), None)
    if not np.isscalar(first) and not isinstance(first, datetime.date) or not is_date(first):
        return None
    codes, distinct = pd.factorize(cells)
    given = np.array([not is_blank(cell) for cell in distinct])
    parts = [own for cell in distinct[given] if (own := _parts(cell))]
    if len(parts) < given.sum():
        return None
    names = ["year", "month", "day", "one", "other", "hour", "minute", "second", "half"]
    table = pd.DataFrame(parts, dtype=object).reindex(columns=names)
    table["month"] = table["month"].map(
        lambda month: _MONTHS.index(month.lower()) + 1 if str(month).lower() in _MONTHS else month
    )
    half = table.pop("half").map(lambda word: str(word).lower())
    table = table.astype(float)
    if dayfirst is None and (table["one"] != table["other"])[table["one"].notna()].any():
        if (table["one"].max() > 12) == (table["other"].max() > 12):
            return None
        dayfirst = table["one"].max() > 12
    day, month = ("one", "other") if dayfirst else ("other", "one")
    # Years of two digits are read as spreadsheets read them.
    year = table["year"] + np.select([table["year"] < 30, table["year"] < 100], [2000, 1900])
    hour = table["hour"].where(~half.isin(["am", "pm"]), table["hour"] % 12 + 12 * (half == "pm"))
    days = pd.to_datetime(
        {
            "year": year,
            "month": table["month"].fillna(table[month]),
            "day": table["day"].fillna(table[day]).fillna(1),
        },
        errors="coerce",
    )
    if days.isna().any():
        return None
    time = (hour / 24 + table["minute"] / 1440 + table["second"].fillna(0) / 86400).fillna(0)
    values = np.full(len(distinct) + 1, np.nan)
    values[:-1][given] = year + (days.dt.dayofyear - 1 + time) / (365 + days.dt.is_leap_year)
    return values[codes]
