"""Delimited text as rows of cells, whatever its separator and comments."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

from torchdyad import limits
from torchdyad.messages import InputError
from torchdyad.network import headers

Row = tuple[int, list]
"""A line number, and that line's cells."""

FORMULA = r"[=@]|[-+](?![\d.]+$)"
"""How text begins that a spreadsheet would run.

Writers guard it with an apostrophe, which reading takes off.
"""

_COMMENT = re.compile(r"[#%]+(\s|$)")


def split_text(text: str, name: str) -> tuple[list[Row], str]:
    """The rows that are neither empty nor comments, and the separator: a space stands for any white space."""
    declared = re.match(r'"?sep=(.)"?\n', text)
    if declared:
        text = text[declared.end() - 1 :]
    separator = declared[1] if declared else _sniff(text[:1_000_000])
    if separator == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    cells = text.count(separator) + text.count("\n")
    limits.check(
        cells, limits.TABLE_CELLS, f"{name}, cells", "Give the ties as an edge list, with fewer columns."
    )
    rows = list(_parse(text, separator, name))
    marked = [row[0].startswith(("#", "%")) for _, row in rows]
    widths = Counter(len(row) for (_, row), mark in zip(rows, marked, strict=True) if not mark)
    width = (widths or Counter(len(row) for _, row in rows) or Counter([0])).most_common(1)[0][0]
    # "#metoo,#vote" is a tie between hashtags, and "# note" is not.
    comment = [
        mark and (len(row) != width or bool(_COMMENT.match(row[0] + separator)))
        for (_, row), mark in zip(rows, marked, strict=True)
    ]
    kept = [row for row, dropped in zip(rows, comment, strict=True) if not dropped]
    if kept and comment[0] and not headers.is_known(kept[0][1]):
        line, last = rows[comment.index(False) - 1]
        last = [cell for cell in (last[0].lstrip("#% "), *last[1:]) if cell]
        if len(last) == width and headers.is_known(last):
            kept.insert(0, (line, last))
    return kept, separator


def _parse(text: str, separator: str, name: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line, guarded = 1, re.search("'[-+=@]", text)
    try:
        for row in reader:
            if reader.line_num > line and text.count('"') % 2:
                raise csv.Error("a quotation mark is never closed")
            cells = [cell.strip() for cell in row]
            if guarded:
                cells = [re.sub(f"^'(?={FORMULA})", "", cell) for cell in cells]
            if any(cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, line {line}: {error}. Correct that line.") from error


def _sniff(text: str) -> str:
    """The separator that gives the most lines one and the same number of cells."""
    lines = list(
        itertools.islice(
            (line for line in text.split("\n") if line.strip() and not _COMMENT.match(line)), 200
        )
    )
    if lines and headers.meaning(lines[0]) in headers.IDS and not re.search(r"[,;\t| ]", lines[0].strip()):
        return ","

    def agreement(separator: str) -> float:
        sample = (" ".join(line.split()) if separator == " " else line for line in lines)
        widths = [
            len(next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True)))
            for line in sample
        ]
        split = Counter(width for width in widths if width > 1)
        # Spaces also stand inside cells, so they have to be clearly the better guess.
        return (split.total() + max(split.values(), default=0) / 10) * (0.6 if separator == " " else 1)

    best = max("\t;,| ", key=agreement)
    # Tabs that pad columns or mix with spaces are white space.
    padded = (
        best == "\t" and not all("\t" in line for line in lines[1:]) and agreement(" ") >= 0.66 * len(lines)
    )
    return " " if padded else best
