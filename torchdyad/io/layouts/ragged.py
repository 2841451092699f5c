"""Lists of any length: a person, and then all whom they name."""

from collections.abc import Set

import numpy as np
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
    """How to read rows as a person and those whom they name, if their further cells are ids."""
    is_asked = options.layout == "nominations"
    if not len(rows) or not (is_asked or _may_be_lists(rows, options)):
        return None
    top = list(rows.between(0, 5))
    n_named, longest = _lengths(rows)
    has_header = _has_header(rows, record, options, known)
    if has_header and (longest <= n_named or headers.numbered_sets(top[0])):
        return None
    if any(headers.numbered_sets(row) and headers.names_ids(label(row[0])) for row in top):
        return None
    rows = rows.between(int(has_header))
    row, column = rows.places
    labels = id_labels(rows.cells, record.where)
    egos = labels[rows.starts]
    given = (column > 0) & ~is_nobody(labels, egos, options, known)
    if not is_asked and not _are_nominations(rows, labels, given, known, record):
        return None

    def read() -> Ties:
        layout = f"nominations by {count(len(egos), 'respondent')}, each first in a row"
        record.note("layout", layout, "layout")
        header = ", ".join(map(label, top[0][:n_named]))
        record.note("header", f"yes ({header})" if has_header else "none", "header")
        others = None if options.two_mode else known
        ties = named_ties(record, egos, row[given], labels[given], rows.lines, len(set(egos)), others)
        ties.integers = all_integers(rows.cells)
        return ties

    return Guess(Certainty.CELLS, "the further cells of each row are ids", read)


def _lengths(rows: Rows) -> tuple[int, int]:
    """That of the first row and of the longest, without the empty cells that a spreadsheet adds."""
    (first,) = rows.between(0, 1)
    n_named = max((k + 1 for k, cell in enumerate(first) if cell != ""), default=0)
    if n_named == len(first):
        return n_named, rows.widths.max()
    return n_named, 1 + int(rows.places[1][rows.cells != ""].max(initial=0))


def _may_be_lists(rows: Rows, options: ReadOptions) -> bool:
    """Whether the rows are long enough, begin with distinct ids, and have no header of an edge list."""
    if not may_be_survey(options) or rows.widths.max() <= 2 or len(rows) <= 2:
        return False
    top = list(rows.between(0, 5))
    n_named, longest = _lengths(rows)
    outgrows_two_names = n_named == 2 and longest > 3
    if label(top[0][0]) == "" or (any(map(headers.end_columns, top)) and not outgrows_two_names):
        return False
    return pd.Index(rows.cells[rows.starts[:2000]], dtype=object).is_unique


def _has_header(rows: Rows, record: Record, options: ReadOptions, known: Set[str]) -> bool:
    ids = set(id_labels(rows.between(1).cells, record.where)) | known
    if options.header is not None:
        return options.header
    (first,) = rows.between(0, 1)
    return len(first) > 1 and not any(label(cell) in ids or is_numeral(cell) for cell in first if cell != "")


def _are_nominations(
    rows: Rows, labels: np.ndarray, given: np.ndarray, known: Set[str], record: Record
) -> bool:
    """Whether the cells that are ``given`` name people. Refuses three columns that could hold weights."""
    row, column = rows.places
    egos = labels[rows.starts]
    if len(set(egos)) < len(egos) or not are_named(egos, row[given], labels[given], known):
        return False
    later = labels[given & (column > 1)]
    if not len(later) or pd.Index(later).isin({*egos, *known}).mean() < 0.6:
        return False
    if rows.widths.max() != 3 or not all(map(is_numeral, later)):
        return True
    if len(rows) < 8 or len(set(later)) < 0.5 * len(set(labels[given & (column == 1)])):
        return False
    raise undecided(record, "a tie and its weight")
