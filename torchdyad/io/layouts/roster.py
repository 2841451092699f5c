"""A row for each person, and a column of ticks or ratings for each one on a roster, as REDCap writes them."""

import re
from collections import defaultdict
from collections.abc import Set

import numpy as np

from torchdyad.data.labels import id_labels, label
from torchdyad.data.values import blanked, is_blank, ticks
from torchdyad.io.layouts.guess import Certainty, Guess
from torchdyad.io.layouts.respondents import ego_column, survey_ties
from torchdyad.io.tables import Table
from torchdyad.io.ties import Ties, choose_relation
from torchdyad.messages import InputError, count
from torchdyad.options import ReadOptions

# A question and a person: REDCap's codes and labels, and the rows of a grid.
_PLAIN = re.compile(r"(.*?)___(.+)|(.*?)\s*\(choice=(.+)\)|(.*?)\s*\[(.+)\]|(.*) - (.+)", re.DOTALL)
# These could also be a first, a second and a third nomination, so their cells must be ticks.
_DOUBTFUL = re.compile(r"(.+)[_.]([^_.]+)|(\D+)(\d+)")
_FEWEST = 4


def guess(table: Table, options: ReadOptions, known: Set[str]) -> Guess | None:
    names, body = table.names, table.cells[1:]
    if options.layout not in ("auto", "nominations") or options.target or options.header is False:
        return None
    questions: dict[str, dict[int, str]] = defaultdict(dict)
    for k, name in enumerate(names):
        parts = _PLAIN.fullmatch(name)
        if not parts and len(body) + 1 != len(names) != len(body) and _are_ticks(body[:200, k], options):
            parts = _DOUBTFUL.fullmatch(name)
        if parts and parts.lastindex:
            questions[parts[parts.lastindex - 1]][k] = label(parts[parts.lastindex])
    questions = {stem: columns for stem, columns in questions.items() if len(columns) >= _FEWEST}
    if not questions or options.two_mode:
        return None
    ticked = {k for columns in questions.values() for k in columns}
    longest = max(questions.values(), key=len).values()
    ego = ego_column(table, options, [k for k in range(len(names)) if k not in ticked], {*longest})
    if ego is None:
        return None
    # REDCap puts codes into small letters.
    people = {name.casefold(): name for name in (*known, *id_labels(body[:, ego], table.where))}
    answered = {label(cell).casefold() for cell in body[:, ego]}
    found = {
        stem: columns
        for stem, columns in questions.items()
        if len(answered & {name.casefold() for name in columns.values()})
        >= max(0.8 * len(answered), 0.3 * len(columns), _FEWEST)
    }
    if not found or len(answered) < min(len(body), _FEWEST):
        return None

    def read() -> Ties:
        stem = list(found)[choose_relation(list(found), options.relation, table.record, alone=True)]
        columns, listed = (
            list(found[stem]),
            [people.get(name.casefold(), name) for name in found[stem].values()],
        )
        cells = blanked(body[:, columns], options.codes("edges"))
        # With labels for values, a tick is the person's name.
        cells = (
            np.where(cells == np.array(listed, object), "1", cells)
            if not _are_ticks(cells, options) and not listed[0].isdigit()
            else cells
        )
        if (values := ticks(cells, options.decimal, table.semicolons)) is None:
            raise InputError(
                f"{table.where}: the columns of '{stem}' must hold ticks or numbers. List other words in "
                "`missing_values`."
            )
        if not (values == 0).any():
            values[np.vectorize(is_blank)(body[:, columns])] = 0
        rows, places = np.nonzero(values != 0)
        table.record.note(
            "layout", f"a roster of {len(listed):,}, answered in {count(len(body), 'row')}", "layout"
        )
        table.record.note(
            "ends", f"'{names[ego]}' → '{names[columns[0]]}' to '{names[columns[-1]]}'", "source"
        )
        used = [k for each in found.values() for k in each]
        alters = np.array(listed, object)[places]
        return survey_ties(table, options, known, ego, used, rows, alters, values[rows, places])

    return Guess(Certainty.NAMES, "the names of its columns end in the ids of those who answer", read)


def _are_ticks(cells: np.ndarray, options: ReadOptions) -> bool:
    values = ticks(blanked(cells, options.codes("edges")))
    return values is not None and bool(np.isin(np.nan_to_num(values), (0, 1)).all())
