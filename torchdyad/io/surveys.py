"""What a survey tool writes around the answers."""

import re
from dataclasses import replace

import numpy as np

from torchdyad.data import headers
from torchdyad.data.labels import label
from torchdyad.data.values import is_blank
from torchdyad.io.cleaning.answers import FINISHED
from torchdyad.io.tables import Table
from torchdyad.messages import count, listing

_IMPORT_ID = re.compile(r"""\{\s*["']ImportId["']""")
_OF_THE_SESSION = {
    *(
        "startdate",
        "enddate",
        "status",
        "ipaddress",
        "progress",
        "durationinseconds",
        "finished",
        "recordeddate",
    ),
    *("locationlatitude", "locationlongitude", "distributionchannel", "userlanguage"),
}
_OF_THE_PERSON = {"recipientlastname", "recipientfirstname", "recipientemail", "externalreference"}


def without_survey_parts(table: Table, has_ties: bool = False) -> Table:
    """Without the rows that Qualtrics puts below the names, and its columns about the session.

    Those rows hold the questions and, except in a workbook, the import ids. If the table ``has_ties``, the
    column of who finished stays.
    """
    names = list(map(headers.meaning, table.top))
    below = table.rows(slice(1, 3))
    marked = [k for k, row in enumerate(below) if any(_IMPORT_ID.match(label(cell)) for cell in row)]
    whole = {"startdate", "enddate", "recordeddate"} <= {*names}
    repeated = whole and len(below) > 0 and headers.meaning(below[0, names.index("startdate")]) == "startdate"
    if not (extra := 1 + marked[0] if marked else int(repeated)) and not whole:
        return table
    if extra:
        table.record.note("header", f"Qualtrics' {count(extra, 'further row')} of headings left out")
    rows = np.r_[0, 1 + extra : len(table.cells)]
    body = table.cells[1 + extra :]
    idle = [
        k
        for k, name in enumerate(names)
        if whole and (name in _OF_THE_SESSION or (name in _OF_THE_PERSON and all(map(is_blank, body[:, k]))))
    ]
    cells = table.cells
    if has_ties and whole and "finished" in names:
        idle.remove(names.index("finished"))
        cells = cells.copy()
        cells[0, names.index("finished")] = FINISHED
    if idle:
        table.record.note("left out", f"Qualtrics' own {listing((repr(table.names[k]) for k in idle), None)}")
    columns = np.delete(np.arange(len(names)), idle).tolist()
    return replace(
        table,
        content=cells[np.ix_(rows, columns)],
        questions=tuple(label(cell) for cell in below[0, columns]) if extra else (),
        lines=table.lines[rows],
        index=None if table.index is None else table.index[extra:],
        coded={columns.index(k): levels for k, levels in table.coded.items() if k in columns},
    )
