"""The column names that people use, by what they mean."""

import itertools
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
SENDERS = {
    *("source", "src", "from", "sender", "ego", "origin", "orig", "tail", "citing", "nominator", "follower"),
    *(
        "exporter",
        "donor",
        "respondent",
        "rater",
        "caller",
        "giver",
        "lender",
        "seller",
        "supplier",
        "initiator",
    ),
    *("trustor", "chooser", "retweeter", "mentioner", "attacker", "payer"),
}
RECEIVERS = {
    *(
        "target",
        "dst",
        "to",
        "receiver",
        "recipient",
        "alter",
        "destination",
        "dest",
        "head",
        "cited",
        "nominee",
    ),
    *("followed", "followee", "importer", "ratee", "callee", "borrower", "buyer", "customer", "trustee"),
    *("chosen", "nominated", "retweeted", "mentioned", "victim", "payee"),
}
# What may stand beside those words, the likeliest to hold ids first.
_LIKE_IDS = ["", "id", "node", "nodeid", "uuid", "key", "code", "iso3", "iso", "name", "label", "nr", "no"]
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
AMOUNTS = re.compile(
    r"weight|count|freq|flow|amount|volume|trade|export|import|messag|mail|call|contact|interact|score|rating"
    r"|intens|times|total|^num|^sign$|strength|value|friend|advice|trust|^like|^all$|migra|commut|trips"
)
"""Names that make a column the weight, if it is the only one with numbers."""
COVARIATES = re.compile(r"border|contig|^same|^com(mon|lang|col)|colon|^shared|^dist|^rta$|^fta$")
WAVES = ["wave", "year", "period", "round", "panel", "timepoint", "time", "t", "month", "semester", "season"]
GROUPS = [
    "ego",
    "egouu",
    "class",
    "classroom",
    "school",
    "village",
    "household",
    "network",
    "networkcanvasegouu",
]
NOT_WEIGHTS = ["", "id", "edge", "key", "index", "time", "timestamp", "date", "year", "wave"]


def meaning(name: Any) -> str:
    """A header reduced to what tells it apart: ``"Source ID"`` is ``"source"``.

    A row-number column gives ``""``.
    """
    text = re.sub(r"[\W_]+", "", label(name).casefold())
    if re.fullmatch(r"unnamed\d+", text):
        return ""
    return re.sub(r"(?<=...)id$|(?<=^to)id$", "", text)


def end_columns(row: Any) -> tuple[int, int] | None:
    """Where a header row has a known pair of names for the two ends of a tie."""
    names = [meaning(cell) for cell in row]
    usual = ((names.index(a), names.index(b)) for a, b in ENDS if a in names and b in names)
    return next(usual, None) or _worded_ends(row)


def _worded_ends(row: Any) -> tuple[int, int] | None:
    """Such as cited and citing, receiver_code and sender_code, or a gravity table's iso_o and iso_d."""
    sides: tuple[dict[str, int], dict[str, int]] = {}, {}
    for k, cell in enumerate(row[:200]):
        words = [
            word.casefold() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+", label(cell)[:80])
        ]
        for side, (known, letter) in zip(sides, ((SENDERS, "o"), (RECEIVERS, "d")), strict=True):
            found = [word for word in words if word in known] or (
                [letter] if words[1:][-1:] == [letter] else []
            )
            found = found or [
                word
                for word in known
                if len(word) > 4
                and "".join(words)[len(word) :] in _LIKE_IDS
                and "".join(words).startswith(word)
            ]
            if len(found) == 1:
                side.setdefault(
                    "".join(words).replace(found[0], "", 1) if len(found[0]) > 1 else "".join(words[:-1]), k
                )
    senders, receivers = sides
    pairs = [(a, a) for a in (*_LIKE_IDS, *senders)] + list(itertools.product(_LIKE_IDS, repeat=2))
    found_ends = ((senders[a], receivers[b]) for a, b in pairs if a in senders and b in receivers)
    return next((ends for ends in found_ends if ends[0] != ends[1]), None)


def is_known(row: Any) -> bool:
    """Whether a row is plainly the header of an edge list or a node table."""
    return end_columns(row) is not None or any(
        cell == KEY or meaning(cell) in STRICT_IDS for cell in map(label, row)
    )


def names_ids(name: str) -> bool:
    """Whether a column of this name would be expected to hold ids or row numbers."""
    return meaning(name) in (*IDS, *OTHER_IDS, "") or bool(
        re.search(r"(?i:(^|[\W_])id|[gu]uid)$|[a-z]I[dD]$|^X$|^\.+1$", name)
    )


def numbered_sets(row: Any) -> dict[str, list[int]]:
    """The positions of columns such as friend1, friend2 and friend3, by the name that they share.

    That includes a wave, as in friend1_w2.
    """
    by_stem: dict[str, list[int]] = {}
    for k, cell in enumerate(row):
        if parts := re.fullmatch(
            r"(?i)([^\W\d].*?)[\s_.#-]*\d+[\s_.-]*((?:w|t|y|wave|time|year)_?\d+)", label(cell)
        ):
            by_stem.setdefault(f"{parts[1]}_{parts[2]}", []).append(k)
        elif parts := re.fullmatch(r"([^\W\d].*?)[\s_.#-]*\d+", label(cell)):
            by_stem.setdefault(parts[1], []).append(k)
    return {name: columns for name, columns in by_stem.items() if len(columns) > 1}
