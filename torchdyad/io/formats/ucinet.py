"""UCINET's DL language: matrices, halves of them, node lists and edge lists."""

import re
from dataclasses import dataclass, field

import numpy as np

from torchdyad.data.labels import id_labels
from torchdyad.data.values import is_blank
from torchdyad.io.files import File
from torchdyad.io.ties import UNNAMED, Ties, choose_relation, numbered, numbered_ties
from torchdyad.messages import InputError, first_line
from torchdyad.support import limits

_WORD = re.compile(r""""[^"\n]*"|'[^'\n]*'(?!\w)|[^\s,=]+""")
_LABELS = r"(?:(row|col\w*|matrix|level)\s+)?lab\w*\s*"
_KEYWORD = re.compile(
    rf"(?i)\b(?:{_LABELS}(:|=?\s*embedded\s*:?)|(n[rcm]?)\b[\s=,]*(\d+)|format[\s=,]*(\w+)"
    r"|diag\w*[\s=,]*(present|absent))"
)
_SHORT = {"fm": "fullmatrix", "uh": "upperhalf", "lh": "lowerhalf", "el": "edgelist", "nl": "nodelist"}


@dataclass
class _Header:
    sizes: dict[str, int] = field(default_factory=dict)
    layout: str = "fullmatrix"
    diagonal: bool = True
    labels: dict[str, list[str]] = field(default_factory=dict)
    embedded: set[str] = field(default_factory=set)

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = (self.sizes.get(key, self.sizes.get("n")) for key in ("nr", "nc"))
        if rows is None or columns is None:
            raise ValueError("N, or NR and NC, must be given")
        return rows, columns

    @property
    def two_mode(self) -> bool:
        rows, columns = (set(self.labels.get(side, ())) for side in ("row", "col"))
        return (
            self.layout.endswith("2")
            or len(set(self.shape)) > 1
            or bool(rows and columns and rows != columns)
        )


def read_dl(file: File, relation: str | None) -> Ties:
    try:
        return _read(file, relation)
    except InputError:
        raise
    except (ValueError, IndexError) as error:
        raise InputError(
            f"{file.name}: cannot read this UCINET DL file: {first_line(error)}. Correct it, or export it "
            "again as a full matrix or an edge list."
        ) from error


def _read(file: File, relation: str | None) -> Ties:
    parts = re.split(r"(?i)\bdata\s*:", file.text(), maxsplit=1)
    if len(parts) < 2:
        raise ValueError("it has no line 'DATA:'")
    header = _header(parts[0])
    body = parts[1]
    limits.check_nodes(max(header.shape), file.name)
    limits.check_table(body.count("\n"), len(body), file.name)
    total = header.sizes.get("nm", 1)
    if not 1 <= total <= len(body) + 1:
        raise ValueError(f"it cannot hold NM={total} matrices")
    names = header.labels.get("mat") or list(numbered(total, 1))
    if len(names) != total:
        raise ValueError(f"it has {len(names)} matrix labels for NM={total}")
    chosen = choose_relation(names, relation, file.record)
    file.record.note("layout", header.layout)
    if header.layout in ("fullmatrix", "upperhalf", "lowerhalf"):
        pairs, weights = _matrix(_words(body), header, chosen, total)
    elif re.fullmatch("edgelist[12]?|nodelist(1b?|2)?", header.layout):
        lists = re.split(r"(?m)^\s*[!|]\s*$|[ \t]![ \t]*$", body)
        if len(lists) < total or "".join(lists[total:]).strip():
            raise ValueError(f"it has {len(lists)} lists for NM={total}")
        pairs, weights = _lists(lists[: max(total, 1)], header, chosen)
    else:
        raise ValueError(f"the format {header.layout} is not read")

    ties = numbered_ties(file.record, header.shape[: 1 + header.two_mode], pairs, weights)
    rows, columns = (header.labels.get(side) for side in ("row", "col"))
    for given, size in zip((rows, columns), header.shape, strict=True):
        if given and len(set(given)) != size:
            raise ValueError(f"it has {len(set(given))} distinct labels for {size} nodes")
    if header.two_mode and (rows or columns):
        named = [side or numbered(size, 1) for side, size in zip((rows, columns), header.shape, strict=True)]
        ties.ids = id_labels([*named[0], *named[1]], file.name)
        ties.bare = False
    elif own := rows or columns:
        if rows and columns and rows != columns:
            place = {name: k for k, name in enumerate(rows)}
            ties.pairs[:, 1] = np.array([place[name] for name in columns])[ties.pairs[:, 1]]
        ties.ids = id_labels(own, file.name)
        ties.bare = False
    ties.matrix = header.layout == "fullmatrix"
    if header.layout.endswith("half"):
        ties.directed = False
    return ties


def _words(text: str) -> list[str]:
    return [word[1:-1] if word[0] in "\"'" and word[-1] == word[0] else word for word in _WORD.findall(text)]


def _header(text: str) -> _Header:
    header = _Header()
    # What stands in quotation marks is a label, whatever it says.
    keywords = list(_KEYWORD.finditer(re.sub(r'"[^"\n]*"', lambda quoted: "_" * len(quoted[0]), text)))
    for keyword, stop in zip(keywords, [*(each.start() for each in keywords[1:]), len(text)], strict=False):
        side, how, size, number, layout, diagonal = (part and part.lower() for part in keyword.groups())
        sides = [side[:3].replace("lev", "mat")] if side else ["row", "col"]
        if how == ":":
            header.labels |= {each: _words(text[keyword.end() : stop]) for each in sides}
        elif how:
            header.embedded |= set(sides)
        elif size:
            header.sizes[size] = int(number)
        elif layout:
            header.layout = re.sub("^(fm|uh|lh|el|nl)", lambda short: _SHORT[short[0]], layout)
        else:
            header.diagonal = diagonal == "present"
    return header


def _value(word: str) -> float:
    if is_blank(word) or word.lower() == "na" or float(word) >= 1e37:
        return np.nan
    return float(word)


def _matrix(words: list[str], header: _Header, chosen: int, total: int) -> tuple[np.ndarray, np.ndarray]:
    (rows, columns) = header.shape
    skip = int(not header.diagonal)
    if rows * (columns - 1) > 2 * len(words):
        raise ValueError(f"{len(words):,} values are too few for {rows:,} × {columns:,} cells")
    given = np.ones((rows, columns), bool)
    if header.layout != "fullmatrix":
        given = np.triu(given, skip) if header.layout == "upperhalf" else np.tril(given, -skip)
    elif skip:
        np.fill_diagonal(given, False)
    top = columns * ("col" in header.embedded)
    left = int("row" in header.embedded)
    size = int(given.sum()) + left * rows
    # Embedded column labels stand above each matrix, or above the first alone.
    if len(words) not in (total * (top + size), top + total * size):
        raise ValueError(f"it has {len(words):,} values where {total * (top + size):,} are expected")
    start = top + chosen * (size + top * (len(words) == total * (top + size)))
    cells = np.array(words[start : start + size], object)
    if top:
        header.labels["col"] = words[:top]
    if left:
        heads = np.cumsum(given.sum(1) + 1) - given.sum(1) - 1
        header.labels["row"] = list(cells[heads])
        cells = np.delete(cells, heads)
    values = np.fromiter(map(_value, cells), float, len(cells))
    return np.argwhere(given)[values != 0], values[values != 0]


def _lists(texts: list[str], header: _Header, chosen: int) -> tuple[np.ndarray, np.ndarray]:
    seen: list[dict[str, int]] = [
        {name.casefold(): k for k, name in enumerate(header.labels.get(side, ()))} for side in ("row", "col")
    ]
    names = [list(header.labels.get(side, ())) for side in ("row", "col")]
    if not header.two_mode:
        seen = [seen[0] or seen[1]] * 2
        names = [names[0] or names[1]] * 2

    def node(word: str, side: int) -> int:
        if ("row", "col")[side] in header.embedded or not word.isdigit():
            if (k := seen[side].setdefault(word.casefold(), len(seen[side]))) == len(names[side]):
                names[side].append(word)
        else:
            k = int(word) - 1
        if not 0 <= k < header.shape[side]:
            raise ValueError(f"'{word}' is not among its {header.shape[side]} nodes")
        return k

    pairs = []
    weights = []
    for number, text in enumerate(texts):
        lines = filter(None, map(_words, text.split("\n")))
        for row, words in enumerate(lines):
            ego = node(str(row + 1) if header.layout == "nodelist1b" else words[0], 0)
            edge = header.layout.startswith("edge")
            alters = [node(word, 1) for word in (words[1:2] if edge else words[1:])]
            if number == chosen:
                pairs += [(ego, alter) for alter in alters]
                weights += [_value(words[2]) if edge and len(words) > 2 else 1.0] * len(alters)
    for side, own, size in zip(("row", "col"), names, header.shape, strict=True):
        # Nodes that are declared and never named are isolates.
        rest = range(len(own), size) if side in header.embedded else ()
        header.labels[side] = own and [*own, *(f"{UNNAMED}{k + 1})" for k in rest)]
    return np.array(pairs), np.array(weights)
