"""The one place where a table's layout is chosen."""

from collections.abc import Set

from torchdyad.data.record import Record
from torchdyad.io.cleaning.margins import without_extra_margins, without_margins
from torchdyad.io.layouts import edgelist, matrix, nominations, ragged, roster, wide
from torchdyad.io.layouts.guess import Guess
from torchdyad.io.rows import Rows
from torchdyad.io.surveys import without_survey_parts
from torchdyad.io.tables import Table, grid
from torchdyad.io.ties import Ties
from torchdyad.options import ReadOptions

LAYOUTS = (roster, wide, nominations, matrix, edgelist)


def read_cells(cells: Rows | Table, record: Record, options: ReadOptions, known: Set[str]) -> Ties:
    """The ties by the surest layout. ``known`` are labels from the node table, to check guesses against."""
    # Rows of any length have no table to be made into, so they are asked first.
    best: Guess | None = ragged.guess(cells, record, options, known) if isinstance(cells, Rows) else None
    if best is None:
        table = without_survey_parts(grid(cells, record) if isinstance(cells, Rows) else cells, has_ties=True)
        table = without_extra_margins(table, options.decimal)
        guesses = (layout.guess(table, options, known) for layout in LAYOUTS)
        best = max(filter(None, guesses), key=lambda guess: guess.certainty)
    ties = without_margins(best.read(), known)
    record.note("layout", best.why if options.layout == "auto" else "as asked", "layout")
    return ties
