"""A row for each person, and a column of ticks or ratings for each one on a roster, as REDCap writes them."""

import re
from collections import defaultdict
from collections.abc import Set
from dataclasses import replace

import numpy as np

from torchdyad.data.labels import id_labels, label
from torchdyad.data.values import blanked, is_blank, ticks
from torchdyad.io.layouts.guess import Certainty, Guess
from torchdyad.io.layouts.respondents import ego_column, survey_ties
from torchdyad.io.tables import Table
from torchdyad.io.ties import Ties, choose_relation
from torchdyad.messages import InputError, serious
from torchdyad.options import ReadOptions

# A question and a person: REDCap's codes and labels, and the rows of a grid.
_PLAIN = re.compile(r"(.*?)___(.+)|(.*?)\s*\(choice=(.+)\)|(.*?)\s*\[(.+)\]|(.*) - (.+)", re.DOTALL)
# These could also be a first, a second and a third nomination, so their cells must be ticks.
_DOUBTFUL = re.compile(r"(.+)[_.]([^_.]+)|(\D+)(\d+)")
_FEWEST = 4

Questions = dict[str, dict[int, str]]
"""By question, the person that each of its columns is about."""


def guess(table: Table, options: ReadOptions, known: Set[str]) -> Guess | None:
    names = table.names
    if options.layout not in ("auto", "nominations") or options.target or options.header is False:
        return None
    if options.two_mode:
        return None
    by_text = _roster(table, options, known, _questions_by_text(table))
    roster = by_text or _roster(table, options, known, _questions_by_name(table, options))
    if roster is None:
        return None
    ego, questions = roster

    def read() -> Ties:
        stem = list(questions)[choose_relation(list(questions), options.relation, table.record, alone=True)]
        columns = list(questions[stem])
        listed = list(questions[stem].values())
        if not by_text and any(columns[0] in each for each in _questions_by_text(table).values()):
            text = (
                f"{table.where}: the people in the questions' texts match no column, so "
                f"'{names[columns[0]]}' is taken for the id '{listed[0]}'. That is the choice's code in "
                "Qualtrics, and wrong unless you set the codes to the ids. Add a column with each "
                "respondent's name as the roster has it."
            )
            table.record.notices.append(serious("roster_by_codes", text))
        body = table.cells[1:]
        cells = blanked(body[:, columns], options.codes("edges"))
        # With labels for values, a tick is the person's name.
        shown = [_person_in(table.questions[k]) for k in columns] if by_text else listed
        if not _are_ticks(cells, options) and (by_text or not listed[0].isdigit()):
            cells = np.where(cells == np.array(shown, object), "1", cells)
        if (values := ticks(cells, options.decimal, table.semicolons)) is None:
            raise InputError(
                f"{table.where}: the columns of '{stem}' must hold ticks or numbers. List other words in "
                "`missing_values`."
            )
        if not (values == 0).any():
            values[np.vectorize(is_blank)(body[:, columns])] = 0
        rows, places = np.nonzero(values != 0)
        table.record.note("layout", f"a roster of {len(listed):,}", "layout")
        table.record.note(
            "ends", f"'{names[ego]}' → '{names[columns[0]]}' to '{names[columns[-1]]}'", "source"
        )
        used = [k for each in questions.values() for k in each]
        alters = np.array(listed, object)[places]
        return survey_ties(table, options, known, ego, used, rows, alters, values[rows, places])

    return Guess(Certainty.NAMES, "the names of its columns end in the ids of those who answer", read)


def _questions_by_name(table: Table, options: ReadOptions) -> Questions:
    """From names such as friends___12, which end in the person."""
    names = table.names
    first_rows = table.rows(slice(1, 201))
    is_square = len(names) in (table.shape[0] - 1, table.shape[0])
    questions: Questions = defaultdict(dict)
    for k, name in enumerate(names):
        parts = _PLAIN.fullmatch(name)
        if not parts and not is_square and _are_ticks(first_rows[:, k], options):
            parts = _DOUBTFUL.fullmatch(name)
        if parts and parts.lastindex:
            questions[parts[parts.lastindex - 1]][k] = label(parts[parts.lastindex])
    return questions


def _questions_by_text(table: Table) -> Questions:
    """From Qualtrics' texts, such as "Your friends - Ada". The 4 of that column's name Q2_4 is no person."""
    questions: Questions = defaultdict(dict)
    for k, (name, text) in enumerate(zip(table.names, table.questions, strict=False)):
        if " - " in text and (parts := _DOUBTFUL.fullmatch(name)):
            questions[parts[1] or parts[3]][k] = _person_in(text)
    return questions


def _person_in(question: str) -> str:
    return label(question.rpartition(" - ")[2])


def _roster(
    table: Table, options: ReadOptions, known: Set[str], questions: Questions
) -> tuple[int, Questions] | None:
    """The column of those who answer, and the questions that list them, each with their ids."""
    questions = {stem: columns for stem, columns in questions.items() if len(columns) >= _FEWEST}
    if not questions:
        return None
    body = table.cells[1:]
    ticked = {k for columns in questions.values() for k in columns}
    rest = [k for k in range(body.shape[1]) if k not in ticked]
    longest = {*max(questions.values(), key=len).values()}
    ego = ego_column(table, options, rest, longest)
    if ego is None:
        return None
    # A roster may show names, where another column has the ids.
    named = (
        ego_column(table, replace(options, source=None, id=None), rest, longest) if table.questions else ego
    )
    if known and named is not None and not {*id_labels(body[:, ego], table.where)} & known:
        ego = ego_column(table, options, rest, known) or 0
    shown, ids = (id_labels(body[:, k or 0], table.where) for k in (named, ego))
    # REDCap puts codes into small letters.
    people = {name.casefold(): name for name in known} | dict(zip(map(str.casefold, shown), ids, strict=True))
    answered = set(map(str.casefold, shown))
    found = {
        stem: {k: people.get(name.casefold(), name) for k, name in columns.items()}
        for stem, columns in questions.items()
        if len(answered & {name.casefold() for name in columns.values()})
        >= max(0.8 * len(answered), 0.3 * len(columns), _FEWEST)
    }
    return (ego, found) if found and len(answered) >= min(len(body), _FEWEST) else None


def _are_ticks(cells: np.ndarray, options: ReadOptions) -> bool:
    values = ticks(blanked(cells, options.codes("edges")))
    return values is not None and bool(np.isin(np.nan_to_num(values), (0, 1)).all())
