"""Rows that repeat across a column of waves, years or groups, which are never pooled unasked."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from torchdyad.data import headers
from torchdyad.data.graph import distinct_keys
from torchdyad.data.labels import id_codes, level_order
from torchdyad.data.record import Record
from torchdyad.messages import InputError, count, listing, unknown
from torchdyad.options import ReadOptions

POOLED = "all"
# With more values, a column of times holds the moments of events.
_MOST_TIMES = 50
_EVENTS = ("redcapeventname", "eventname")
_SUFFIX = re.compile(r"(?i)(.+?)(?:[._ -]?(?:wave|w|t)[._]?|[._ -]|(?<=[a-z]{3}))(\d+)")


def wave_rows(
    keys: np.ndarray, columns: Mapping[str, np.ndarray], options: ReadOptions, record: Record, what: str
) -> tuple[str, np.ndarray] | None:
    """The column across which the (m,) ``keys`` of pairs or people repeat, and the rows to read of it."""
    taken = record.has("relation")
    given = options.relation or ""
    wanted = given.rpartition(":")[2] if ":" in given or not taken else ""
    if options.weight is False and not wanted:
        return None
    for name, cells in columns.items():
        kind = _kind(name, columns, what)
        if not kind or name == options.weight or not all(map(pd.api.types.is_scalar, cells[:20])):
            continue
        codes, levels = id_codes(cells, record.where)
        if len(levels) < 2 or (len(levels) > _MOST_TIMES and kind == "time"):
            continue
        if kind == "arcs" and {*levels} != {str(k + 1) for k in range(len(levels))}:
            continue
        distinct = len(distinct_keys(keys * len(levels) + codes))
        repeats = distinct > len(distinct_keys(keys)) and (kind != "any" or distinct == len(keys))
        if not (repeats or kind == "canvas" or (wanted in levels and kind != "any")):
            continue
        if wanted == POOLED and POOLED not in levels:
            record.note("relation", f"all of '{name}', pooled", "relation")
            return name, np.ones(len(keys), bool)
        if wanted in levels:
            rows = levels[codes] == wanted
            record.note("relation", f"'{name}' is {wanted!r}", "relation")
            record.note("left out", f"{count(int((~rows).sum()), 'row')} with another '{name}'")
            return name, rows
        if wanted:
            raise unknown("relation", wanted, levels, record.where)
        raise _question(record.where, what, name, level_order(levels), f"{given}:" * taken, kind)
    return None


def wave_column(names: Collection[str], options: ReadOptions) -> str | None:
    """The column that `waves` names or, if that is true, one that is named like waves."""
    if isinstance(options.waves, str):
        return next((name for name in names if name.casefold() == options.waves.casefold()), None)
    timed = (name for name in names if _is_timed(name) or _kind(name, names, "pairs") == "arcs")
    return next(timed, None) if options.waves else None


def by_wave(columns: Collection[str], waves: list[str]) -> dict[str, list[str]]:
    """For columns such as smoking.t1 and smoking.t2, their common name and the column of each wave."""
    numbered: dict[str, dict[str, str]] = defaultdict(dict)
    for column in columns:
        if (parts := _SUFFIX.fullmatch(column)) and parts[1] not in columns:
            numbered[parts[1]][str(int(parts[2]))] = column
    changing = {}
    for stem, own in numbered.items():
        for keys in (waves, [str(k + 1) for k in range(len(waves))]):
            # The last wave's attributes explain nothing, and may be left out.
            if len(own) > 1 and {*keys[:-1]} <= {*own} <= {*keys}:
                changing[stem] = [own.get(key, own[keys[-2]]) for key in keys]
                break
    return changing


def order_of_events(name: str, waves: np.ndarray, people: np.ndarray | None = None) -> tuple[str, ...]:
    """For REDCap's column of events, the (m,) ``waves`` in the file's order. Empty for any other column.

    A file that is sorted by person may begin with one who missed the first event, so the one with the most
    events leads.
    """
    if headers.meaning(name) not in _EVENTS:
        return ()
    leading = waves[:0] if people is None else waves[people == np.bincount(people).argmax()]
    return tuple(pd.unique(np.concatenate([leading, waves])))


def _is_timed(name: str) -> bool:
    meaning = headers.meaning(name)
    return meaning in (*headers.WAVES, *_EVENTS) or bool(re.search(r"(wave|year)$|^year0$", meaning))


def _kind(name: str, columns: Collection[str], what: str) -> str:
    meaning = headers.meaning(name)
    if meaning == "networkcanvasegouu" and what == "pairs":
        return "canvas"
    if meaning in headers.GROUPS or _is_timed(name):
        return "time" if meaning in ("time", "t") else "named"
    # RSiena's arcs are sender, receiver, value and wave, with no header.
    if list(columns) == ["column 3", "column 4"] and name == "column 4":
        return "arcs"
    return "any" if what == "people" else ""


def _question(where: str, what: str, name: str, levels: list[str], before: str, kind: str) -> InputError:
    if kind == "canvas":
        return InputError(
            f"{where} is from Network Canvas, with the alters of {len(levels):,} egos. To keep each ego's "
            f"apart, set blocks={name!r} and directed=False."
        )
    change = (
        f"To model the change between them, set waves={name!r}. " if _is_timed(name) or kind == "arcs" else ""
    )
    return InputError(
        f"{where}: the same {what} stand under several values of '{name}' ({listing(levels, 8)}). {change}To "
        f"read one, set relation={before + levels[0]!r}. To make each a block, set blocks={name!r}. To pool "
        f"them, set relation={before + POOLED!r}."
    )
