"""Nomination lists: a row is a person and all whom they name."""

import re
from collections.abc import Set

import numpy as np
import pandas as pd

from torchdyad.data import headers
from torchdyad.data.labels import all_integers, id_codes, id_labels, label
from torchdyad.data.record import Record
from torchdyad.data.values import MISSING, is_numeral
from torchdyad.io.rows import Rows
from torchdyad.io.tables import Table
from torchdyad.io.ties import Ties, choose_relation
from torchdyad.messages import InputError, count, listing
from torchdyad.options import ReadOptions

_BETWEEN = re.compile(r"\s*[;|,]\s*")


def ragged_nominations(rows: Rows, record: Record, options: ReadOptions, known: Set[str]) -> Ties | None:
    """The ties of rows without a name for each column, if the options or their shape say so."""
    asked = options.layout == "nominations"
    if not len(rows) or not (asked or _may_guess(options) and rows.widths.max() > 2 and len(rows) > 2):
        return None
    top = list(rows.between(0, 5))
    if not asked and (label(top[0][0]) == "" or any(map(headers.end_columns, top))):
        return None
    if not asked and not pd.Index(rows.cells[rows.starts[:2000]], dtype=object).is_unique:
        return None
    others = set(id_labels(rows.between(1).cells, record.where)) | known
    header = options.header
    if header is None:
        header = not any(label(cell) in others or is_numeral(cell) for cell in top[0] if cell != "")
        header &= len(top[0]) > 1
    if header and (rows.widths.max() <= len(top[0]) or headers.numbered_sets(top[0])):
        return None
    if any(headers.numbered_sets(row) and headers.names_ids(label(row[0])) for row in top):
        return None
    rows = rows.between(int(header))
    (row, column), labels = rows.places, id_labels(rows.cells, record.where)
    egos = labels[rows.starts]
    given = (column > 0) & ~_is_nobody(labels, egos, options, known)
    if not asked:
        later = given & (column > 1)
        if len(set(egos)) < len(egos) or not _are_named(egos, row[given], labels[given], known):
            return None
        if not later.any() or pd.Index(labels[later]).isin({*egos, *known}).mean() < 0.6:
            return None
        if rows.widths.max() == 3 and all(map(is_numeral, labels[later])):
            if len(rows) < 8 or len(set(labels[later])) < 0.5 * len(set(labels[given & (column == 1)])):
                return None
            raise _undecided(record, "a tie and its weight")
    record.note("layout", f"nominations by {count(len(egos), 'person')}, each first in a row", "layout")
    record.note("header", "yes" if header else "none", "header")
    ties = _ties(record, egos, row[given], labels[given], rows.lines, False, options.two_mode)
    ties.integers = all_integers(rows.cells)
    return ties


def wide_nominations(table: Table, options: ReadOptions, known: Set[str]) -> Ties | None:
    """The ties of a table with a column for each person named, or with all of them in one cell."""
    asked, names, record = options.layout == "nominations", table.names, table.record
    if not asked and not _may_guess(options) or options.header is False or len(table.cells) < 2:
        return None
    sets = headers.numbered_sets(names)
    if not asked and (headers.end_columns(names) and not any(len(each) > 2 for each in sets.values())):
        return None
    rest = [k for k, name in enumerate(names) if not any(k in each for each in sets.values())]
    wanted = options.source or (options.id if options.id in names else None)
    ranked = sorted(
        (k for k in rest if names[k] != options.blocks),
        key=lambda k: (not headers.meaning(names[k]), not headers.names_ids(names[k])),
    )
    if not ranked and not asked:
        return None
    ego = table.column(wanted) if wanted else (ranked or [0])[0]
    body = table.cells[1:]
    if (
        not asked
        and not sets
        and (is_numeral(names[ego]) or not pd.Index(body[:2000, ego], dtype=object).is_unique)
    ):
        return None
    egos = id_labels(body[:, ego], table.where)

    def named(columns: list[int]) -> tuple[np.ndarray, np.ndarray]:
        cells = Rows.of(
            enumerate([item for cell in row for item in _items(cell, ids)] for row in body[:, columns])
        )
        labels = id_labels(cells.cells, table.where)
        given = ~_is_nobody(labels, egos, options, known)
        return cells.places[0][given], labels[given]

    ids, others = {*egos, *known}, [k for k in range(len(names)) if k != ego and headers.meaning(names[k])]
    sets = {stem: [k for k in columns if k != ego] for stem, columns in sets.items()}
    found = {stem: columns for stem, columns in sets.items() if _are_named(egos, *named(columns), known)}
    if not found:
        alone = {k: named([k]) for k in others[:60]}
        likely = [k for k, each in alone.items() if _are_named(egos, *each, known, least=1 if asked else 3)]
        listed = [k for k in likely if len(set(alone[k][0])) < len(alone[k][0])]
        if listed:
            found = {names[k]: [k] for k in listed}
        elif asked:
            found = sets or {"": likely or others}
        elif len(likely) > 1 and names[ego] not in ids and not all(map(is_numeral, egos)):
            found = {"": likely}
        else:
            return None
    columns = list(found.values())[choose_relation(list(found), options.relation, record)]
    rows, alters = named(columns)
    if not asked and len(columns) == 2 and len(rows) == 2 * len(egos) and all(map(is_numeral, egos)):
        if len(set(egos)) < len(egos) or len(set(alters)) < 0.4 * len(egos):
            return None
        raise _undecided(record, f"a tie from '{names[columns[0]]}' to '{names[columns[1]]}'")
    record.note("layout", f"nominations by {count(len(egos), 'person')}", "layout")
    record.note("ends", f"'{names[ego]}' → {listing(repr(names[k]) for k in columns)}", "source")
    ties = _ties(record, egos, rows, alters, table.lines[1:], options.blocks in names, options.two_mode)
    ties.integers = table.index is not None and all_integers(body[:, ego])
    ties.columns = tuple(names[k] for each in found.values() for k in each)
    if options.blocks in names:
        ties.blocks = id_labels(body[:, names.index(options.blocks)], table.where)[rows]
    others = [k for k in others if names[k] not in ties.columns]
    if others and not known and len(set(egos)) == len(egos):
        attributes = pd.DataFrame(body[:, others], columns=[names[k] for k in others], dtype=object)
        for place, levels in ((others.index(k), levels) for k, levels in table.coded.items() if k in others):
            column = attributes.iloc[:, place].astype("category")
            order = sorted(column.cat.categories, key=lambda each: [*levels, label(each)].index(label(each)))
            attributes.isetitem(place, column.cat.reorder_categories(order))
        ties.attributes = attributes.reindex(range(len(ties.ids)))
    elif others:
        record.note("left out", listing(repr(names[k]) for k in others))
    return ties


def _may_guess(options: ReadOptions) -> bool:
    return (
        options.layout == "auto"
        and not options.two_mode
        and not (options.source or options.target or options.weight is not None)
    )


def _items(cell: object, ids: Set[str]) -> list:
    if isinstance(cell, list | tuple | set | np.ndarray):
        return list(cell)
    return _BETWEEN.split(cell) if isinstance(cell, str) and cell not in ids else [cell]


def _is_nobody(labels: np.ndarray, egos: np.ndarray, options: ReadOptions, known: Set[str]) -> np.ndarray:
    words = {*MISSING, "0", "-", *(label(code) for code in options.codes("edges"))}
    return pd.Index(labels, dtype=object).isin(words - {*egos} - known | {""})


def _are_named(
    egos: np.ndarray, rows: np.ndarray, alters: np.ndarray, known: Set[str], least: int = 3
) -> bool:
    """Whether cells are mostly those who answered, as scores on a scale and the cells of a matrix are not."""
    if len(set(alters)) < max(least, min(len(alters), len(egos)) / 4) or (known and not {*egos} <= known):
        return False
    repeats = pd.DataFrame({"row": rows, "alter": alters}).duplicated().mean()
    return repeats < 0.1 and pd.Index(alters, dtype=object).isin({*egos, *known}).mean() >= 0.6


def _undecided(record: Record, other: str) -> InputError:
    return InputError(
        f"{record.where}: a row may be a person and two whom they name, or {other}. "
        "Set layout='nominations' or layout='edges'."
    )


def _ties(
    record: Record,
    egos: np.ndarray,
    rows: np.ndarray,
    alters: np.ndarray,
    lines: np.ndarray,
    blocked: bool,
    two_mode: bool | None,
) -> Ties:
    where = record.where
    for row in np.flatnonzero(egos == "")[:1]:
        raise InputError(
            f"{where}, line {lines[row]}: who answered is not said. Fill in the id, or delete the row."
        )
    codes, ids = id_codes(np.concatenate([egos, alters]), where)
    answered = len(set(egos))
    if answered < len(egos) and not blocked:
        record.warn(
            f"{where}: {count(len(egos) - answered, 'row')} repeat a person, whose nominations are pooled."
        )
    if answered < len(ids) and not two_mode:
        record.warn(
            f"{where}: {listing(map(repr, ids[answered:]))} were named and have no row, so they count as "
            "naming nobody. If they did not answer, list them in `nonrespondents`; if they are codes, in "
            "`missing_values`."
        )
    return Ties(record, ids, np.stack([codes[rows], codes[len(egos) :]], 1), lines=lines[rows])
