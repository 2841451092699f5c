"""The column names that people use, by what they mean."""

import re
from typing import Any

from torchdyad.data.labels import label

ENDS = [
    ("source", "target"),
    ("from", "to"),
    ("sender", "receiver"),
    ("sender", "recipient"),
    ("ego", "alter"),
    ("src", "dst"),
    ("source", "destination"),
    ("origin", "destination"),
    ("tail", "head"),
    ("fromnode", "tonode"),
    ("nodea", "nodeb"),
    ("i", "j"),
    ("u", "v"),
    *((f"{stem}1", f"{stem}2") for stem in ("node", "id", "v", "x", "vertex", "actor", "user")),
]
KEY = "# index"
STRICT_IDS = ["id", "node", "vertex", "vertexnames"]
IDS = [*STRICT_IDS, "name", "label", "actor", "user", "person"]
OTHER_IDS = [
    *("index", "idx", "row", "key", "no", "nr", "number", "code", "ego", "pupil", "student", "respondent"),
    *("participant", "employee", "member", "subject", "case"),
]
RELATIONS = [
    "relation",
    "relationship",
    "layer",
    "type",
    "kind",
    "sign",
    "relationtype",
    "tietype",
    "edgetype",
]
WEIGHTS = ["weight", "weights", "value", "count", "strength", "freq", "frequency", "tie", "w", "n"]
NOT_WEIGHTS = ["", "id", "edge", "key", "index", "time", "timestamp", "date", "year", "wave"]


def meaning(name: Any) -> str:
    """A header reduced to what tells it apart: ``"Source ID"`` is ``"source"``.

    A row-number column gives ``""``.
    """
    text = re.sub(r"[\W_]+", "", label(name).casefold())
    return "" if re.fullmatch(r"unnamed\d+", text) else re.sub(r"(?<=...)id$|(?<=^to)id$", "", text)


def end_columns(row: Any) -> tuple[int, int] | None:
    """Where a header row has a known pair of names for the two ends of a tie."""
    names = [meaning(cell) for cell in row]
    return next(((names.index(a), names.index(b)) for a, b in ENDS if a in names and b in names), None)


def is_known(row: Any) -> bool:
    """Whether a row is plainly the header of an edge list or a node table."""
    return end_columns(row) is not None or any(
        cell == KEY or meaning(cell) in STRICT_IDS for cell in map(label, row)
    )


def names_ids(name: str) -> bool:
    """Whether a column of this name would be expected to hold ids or row numbers."""
    return meaning(name) in (*IDS, *OTHER_IDS, "") or bool(
        re.search(r"(?i:(^|[\W_])id)$|[a-z]I[dD]$|^X$|^\.+1$", name)
    )


def numbered_sets(row: Any) -> dict[str, list[int]]:
    """The positions of columns such as friend1, friend2 and friend3, by the name that they share."""
    found: dict[str, list[int]] = {}
    for k, cell in enumerate(row):
        if parts := re.fullmatch(r"([^\W\d].*?)[\s_.#-]*\d+", label(cell)):
            found.setdefault(parts[1], []).append(k)
    return {name: columns for name, columns in found.items() if len(columns) > 1}
