"""A row for each person, with a column for each one whom they name, or with all of them in one cell."""

import re
from collections.abc import Set
from dataclasses import dataclass
from functools import cached_property, partial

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
_Columns = dict[str, list[int]]


@dataclass(frozen=True)
class _Answers:
    """A table with a row for each respondent.

    Attributes:
        known: The ids that the node table lists.
        ego, egos: The column of the respondents' own ids, and those ids.
    """

    table: Table
    options: ReadOptions
    known: Set[str]
    ego: int
    egos: np.ndarray

    @property
    def is_asked(self) -> bool:
        """Whether the user has named this layout."""
        return self.options.layout == "nominations"

    @cached_property
    def ids(self) -> set[str]:
        return {*self.egos, *self.known}

    def named(self, columns: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """The row of each nomination in these columns, and the id that it names."""
        rows = self.table.cells[1:, columns]
        cells = Rows.of(enumerate([item for cell in row for item in _items(cell, self.ids)] for row in rows))
        labels = id_labels(cells.cells, self.table.where)
        given = ~is_nobody(labels, self.egos, self.options, self.known)
        return cells.places[0][given], labels[given]


def guess(table: Table, options: ReadOptions, known: Set[str], lengthened: bool = False) -> Guess | None:
    """How to read a table as nominations, if some of its columns hold the ids of those who answer.

    A table that is ``lengthened`` had a row for each person, and now has one for each of their waves.
    """
    if not may_be_survey(options) or options.header is False or table.shape[0] < 2:
        return None
    sets = headers.numbered_sets(table.names)
    ego = _own_id_column(table, options, sets, lengthened)
    if ego is None:
        return None
    answers = _Answers(table, options, known, ego, id_labels(table.cells[1:, ego], table.where))
    sets = {stem: [k for k in columns if k != ego] for stem, columns in sets.items()}
    relations = {
        stem: columns
        for stem, columns in sets.items()
        if are_named(answers.egos, *answers.named(columns), known)
    }
    if answers.is_asked and options.target:
        wanted = [table.column(name) for name in _BETWEEN.split(options.target)]
        relations = {options.target: wanted}
        sets = {stem: columns for stem, columns in sets.items() if {*columns} & {*wanted}}
    elif not relations:
        relations = _unnumbered_relations(answers, sets, lengthened)
    if not relations or (not (answers.is_asked or lengthened) and _is_edge_list(answers, relations)):
        return None
    read = partial(_read, answers, relations, sets if options.target else {})
    return Guess(Certainty.CELLS, "its columns hold the ids of those who answer", read)


def _own_id_column(table: Table, options: ReadOptions, sets: _Columns, lengthened: bool) -> int | None:
    """The column with each respondent's own id, or None if the table is no such survey."""
    names = table.names
    is_asked = options.layout == "nominations"
    if not is_asked and headers.end_columns(names) and all(len(each) <= 2 for each in sets.values()):
        return None
    body = table.rows(slice(1, 2001))
    numbered = [k for each in sets.values() for k in each]
    mentioned = {label(cell) for cell in body[:500, numbered[:100]].ravel()} - {""}
    ego = ego_column(table, options, [k for k in range(len(names)) if k not in numbered], mentioned)
    if is_asked:
        return ego or 0
    if ego is None or sets:
        return ego
    if is_numeral(names[ego]):
        return None
    return ego if lengthened or pd.Index(body[:, ego], dtype=object).is_unique else None


def _unnumbered_relations(answers: _Answers, sets: _Columns, lengthened: bool) -> _Columns:
    """The columns of each relation, where no set of numbered columns holds ids. Empty if there is none."""
    names = answers.table.names
    others = [k for k in range(len(names)) if k != answers.ego and headers.meaning(names[k])]
    alone = {k: answers.named([k]) for k in others[:60]}
    least = 1 if answers.is_asked else 3
    likely = [k for k, each in alone.items() if are_named(answers.egos, *each, answers.known, least=least)]
    with_lists = [k for k in likely if len(set(alone[k][0])) < len(alone[k][0])]
    if with_lists:
        return {names[k]: [k] for k in with_lists}
    if lengthened and len(likely) == 1 and answers.options.waves:
        return {names[likely[0]]: likely}
    if answers.is_asked:
        return sets or {"": likely or others}
    if len(likely) > 1 and names[answers.ego] not in answers.ids and not all(map(is_numeral, answers.egos)):
        return {"": likely}
    return {}


def _is_edge_list(answers: _Answers, relations: _Columns) -> bool:
    """Whether two full columns beside a number are the ends of ties. Refuses a table that could be either."""
    egos = answers.egos
    if [len(each) for each in relations.values()] != [2] or not all(map(is_numeral, egos)):
        return False
    (pair,) = relations.values()
    rows, alters = answers.named(pair)
    if len(rows) != 2 * len(egos):
        return False
    if len(set(egos)) < len(egos) or len(set(alters)) < 0.4 * len(egos):
        return True
    names = answers.table.names
    raise undecided(answers.table.record, f"a tie from '{names[pair[0]]}' to '{names[pair[1]]}'")


def _read(answers: _Answers, relations: _Columns, beside: _Columns) -> Ties:
    """The ties of the relation that is wanted. The columns ``beside`` them are no attributes either."""
    table = answers.table
    options = answers.options
    chosen = choose_relation(list(relations), options.relation, table.record, alone=True)
    columns = list(relations.values())[chosen]
    targets = listing((repr(table.names[k]) for k in columns), 12)
    table.record.note("layout", "nominations", "layout")
    table.record.note("ends", f"'{table.names[answers.ego]}' → {targets}", "source")
    used = [k for each in (relations | beside).values() for k in each]
    return survey_ties(table, options, answers.known, answers.ego, used, *answers.named(columns))


def _items(cell: object, ids: Set[str]) -> list:
    if isinstance(cell, list | tuple | set | np.ndarray):
        return list(cell)
    return _BETWEEN.split(cell) if isinstance(cell, str) and cell not in ids else [cell]
