"""A row for each person, with a column for each one whom they name, or with all of them in one cell."""

import re
from collections.abc import Set

import numpy as np
import pandas as pd

from torchdyad.data import headers
from torchdyad.data.labels import id_labels, label
from torchdyad.data.values import is_numeral
from torchdyad.io.layouts.guess import Certainty, Guess, may_be_survey
from torchdyad.io.layouts.respondents import are_named, ego_column, is_nobody, survey_ties, undecided
from torchdyad.io.rows import Rows
from torchdyad.io.tables import Table
from torchdyad.io.ties import Ties, choose_relation
from torchdyad.messages import listing
from torchdyad.options import ReadOptions

_BETWEEN = re.compile(r"\s*[;|,]\s*")


def guess(table: Table, options: ReadOptions, known: Set[str], lengthened: bool = False) -> Guess | None:
    """A table that is ``lengthened`` had a row for each person, and now has one for each of their waves."""
    asked, names, record, body = options.layout == "nominations", table.names, table.record, table.cells[1:]
    if not may_be_survey(options) or options.header is False or not len(body):
        return None
    sets = headers.numbered_sets(names)
    if not asked and (headers.end_columns(names) and not any(len(each) > 2 for each in sets.values())):
        return None
    numbered = [k for each in sets.values() for k in each]
    mentioned = {label(cell) for cell in body[:500, numbered[:100]].ravel()} - {""}
    ego = ego_column(table, options, [k for k in range(len(names)) if k not in numbered], mentioned)
    if ego is None and not asked:
        return None
    ego = ego or 0
    if (
        not asked
        and not sets
        and (is_numeral(names[ego]) or not (lengthened or pd.Index(body[:2000, ego], dtype=object).is_unique))
    ):
        return None
    egos = id_labels(body[:, ego], table.where)

    def named(columns: list[int]) -> tuple[np.ndarray, np.ndarray]:
        cells = Rows.of(
            enumerate([item for cell in row for item in _items(cell, ids)] for row in body[:, columns])
        )
        labels = id_labels(cells.cells, table.where)
        given = ~is_nobody(labels, egos, options, known)
        return cells.places[0][given], labels[given]

    ids, others = {*egos, *known}, [k for k in range(len(names)) if k != ego and headers.meaning(names[k])]
    sets = {stem: [k for k in columns if k != ego] for stem, columns in sets.items()}
    found = {stem: columns for stem, columns in sets.items() if are_named(egos, *named(columns), known)}
    if asked and options.target:
        wanted = [table.column(name) for name in _BETWEEN.split(options.target)]
        found = {options.target: wanted}
        sets = {stem: columns for stem, columns in sets.items() if {*columns} & {*wanted}}
    elif not found:
        alone = {k: named([k]) for k in others[:60]}
        likely = [k for k, each in alone.items() if are_named(egos, *each, known, least=1 if asked else 3)]
        listed = [k for k in likely if len(set(alone[k][0])) < len(alone[k][0])]
        if listed:
            found = {names[k]: [k] for k in listed}
        elif lengthened and len(likely) == 1 and options.waves:
            found = {names[likely[0]]: likely}
        elif asked:
            found = sets or {"": likely or others}
        elif len(likely) > 1 and names[ego] not in ids and not all(map(is_numeral, egos)):
            found = {"": likely}
        else:
            return None
    if (
        not (asked or lengthened)
        and [len(each) for each in found.values()] == [2]
        and all(map(is_numeral, egos))
    ):
        rows, alters = named(pair := next(iter(found.values())))
        if len(rows) == 2 * len(egos):
            if len(set(egos)) < len(egos) or len(set(alters)) < 0.4 * len(egos):
                return None
            raise undecided(record, f"a tie from '{names[pair[0]]}' to '{names[pair[1]]}'")

    def read() -> Ties:
        columns = list(found.values())[choose_relation(list(found), options.relation, record, alone=True)]
        record.note("layout", "nominations", "layout")
        record.note("ends", f"'{names[ego]}' → {listing((repr(names[k]) for k in columns), 12)}", "source")
        used = [k for each in (found | sets if options.target else found).values() for k in each]
        return survey_ties(table, options, known, ego, used, *named(columns))

    return Guess(Certainty.CELLS, "its columns hold the ids of those who answer", read)


def _items(cell: object, ids: Set[str]) -> list:
    if isinstance(cell, list | tuple | set | np.ndarray):
        return list(cell)
    return _BETWEEN.split(cell) if isinstance(cell, str) and cell not in ids else [cell]
