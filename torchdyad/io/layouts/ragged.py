"""Lists of any length: a person, and then all whom they name."""

from collections.abc import Set

import pandas as pd

from torchdyad.data import headers
from torchdyad.data.labels import all_integers, id_labels, label
from torchdyad.data.record import Record
from torchdyad.data.values import is_numeral
from torchdyad.io.layouts.guess import Certainty, Guess, may_be_survey
from torchdyad.io.layouts.respondents import are_named, is_nobody, named_ties, undecided
from torchdyad.io.rows import Rows
from torchdyad.io.ties import Ties
from torchdyad.messages import count
from torchdyad.options import ReadOptions


def guess(rows: Rows, record: Record, options: ReadOptions, known: Set[str]) -> Guess | None:
    asked = options.layout == "nominations"
    if not len(rows) or not (asked or may_be_survey(options) and rows.widths.max() > 2 and len(rows) > 2):
        return None
    top = list(rows.between(0, 5))
    # A spreadsheet pads the header to the longest row.
    named = max((k + 1 for k, cell in enumerate(top[0]) if cell != ""), default=0)
    longest = (
        1 + int(rows.places[1][rows.cells != ""].max(initial=0)) if named < len(top[0]) else rows.widths.max()
    )
    if not asked and (
        label(top[0][0]) == "" or (any(map(headers.end_columns, top)) and not named == 2 < longest - 1)
    ):
        return None
    if not asked and not pd.Index(rows.cells[rows.starts[:2000]], dtype=object).is_unique:
        return None
    others = set(id_labels(rows.between(1).cells, record.where)) | known
    header = options.header
    if header is None:
        header = not any(label(cell) in others or is_numeral(cell) for cell in top[0] if cell != "")
        header &= len(top[0]) > 1
    if header and (longest <= named or headers.numbered_sets(top[0])):
        return None
    if any(headers.numbered_sets(row) and headers.names_ids(label(row[0])) for row in top):
        return None
    rows = rows.between(int(header))
    (row, column), labels = rows.places, id_labels(rows.cells, record.where)
    egos = labels[rows.starts]
    given = (column > 0) & ~is_nobody(labels, egos, options, known)
    if not asked:
        later = given & (column > 1)
        if len(set(egos)) < len(egos) or not are_named(egos, row[given], labels[given], known):
            return None
        if not later.any() or pd.Index(labels[later]).isin({*egos, *known}).mean() < 0.6:
            return None
        if rows.widths.max() == 3 and all(map(is_numeral, labels[later])):
            if len(rows) < 8 or len(set(labels[later])) < 0.5 * len(set(labels[given & (column == 1)])):
                return None
            raise undecided(record, "a tie and its weight")

    def read() -> Ties:
        record.note(
            "layout", f"nominations by {count(len(egos), 'respondent')}, each first in a row", "layout"
        )
        record.note(
            "header", f"yes ({', '.join(map(label, top[0][:named]))})" if header else "none", "header"
        )
        others = None if options.two_mode else known
        ties = named_ties(record, egos, row[given], labels[given], rows.lines, len(set(egos)), others)
        ties.integers = all_integers(rows.cells)
        return ties

    return Guess(Certainty.CELLS, "the further cells of each row are ids", read)
