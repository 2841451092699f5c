"""Delimited text as rows of cells, whatever its separator and comments."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from pyarrow import compute

from torchdyad.data import headers
from torchdyad.data.values import is_numeral
from torchdyad.io.rows import Rows
from torchdyad.messages import InputError
from torchdyad.support import limits, thresholds

FORMULA = FORMULA = r"[=@]|[-+](?![\d.]+$)"
"""How text begins that a spreadsheet would run.

Writers guard it with an apostrophe, which reading takes off.
"""

_COMMENT = re.compile(r"[#%]+(\s|$)")


def split_text(text: str, name: str, separator: str | None = None) -> Rows:
    """The rows that are neither empty nor comments. A space as the separator stands for any white space."""
    if declared := re.match(r'"?sep=(.)"?\n', text):
        text = text[declared.end() - 1 :]
        separator = declared[1]
    if fenced := re.match(r"\s*```\w*(?=\n)", text):
        text = "\n" * fenced[0].count("\n") + text[fenced.end() :].rstrip().removesuffix("```")
    separator = separator or _sniff(text[:1_000_000])
    if separator == " ":
        text = text.replace("\t", " ")
    lines = text.count("\n")
    gaps = text.count(separator) - (text.count("  ") if separator == " " else 0)
    limits.check_table(lines, gaps + lines, name)
    pieces, marks = zip(*_pieces(text, separator, name), strict=True)
    rows = Rows(
        np.concatenate([piece.cells for piece in pieces]),
        np.concatenate([piece.widths for piece in pieces]),
        np.concatenate([piece.lines for piece in pieces]),
        separator,
    )
    return _without_comments(rows, np.concatenate(marks))


def _pieces(text: str, separator: str, name: str) -> Iterator[tuple[Rows, np.ndarray]]:
    """A few megabytes at a time: the rows that hold anything, and whether each begins with # or %."""
    start = 0
    line = 1
    while True:
        stop = text.find("\n", start + thresholds.PARSED_CHARACTERS)
        if stop < 0 or text.count('"', start, stop) % 2:
            stop = len(text)
        piece = text[start:stop]
        words, codes, widths, lines = _split(piece, separator, line) or _parse(piece, separator, line, name)
        limits.afford(words.nbytes + 120 * len(words), name)
        if "'" in piece:
            for k in np.flatnonzero(compute.starts_with(words, "'").to_numpy(False))[:1]:
                plain = [re.sub(f"^'(?={FORMULA})", "", word) for word in words[k:].to_pylist()]
                words = pa.concat_arrays([words[:k], pa.array(plain, words.type)])
        starts = np.cumsum(widths) - widths
        used = np.logical_or.reduceat(compute.not_equal(words, "").to_numpy(False)[codes], starts)
        marked = compute.or_(*(compute.starts_with(words, mark) for mark in "#%")).to_numpy(False)
        yield Rows(words.to_numpy(False)[codes], widths, lines).among(used), marked[codes[starts]][used]
        if stop == len(text):
            return
        start = stop + 1
        line = line + piece.count("\n") + 1


_Split = tuple[pa.Array, np.ndarray, np.ndarray, np.ndarray]
"""The distinct words, each cell's word, and each row's width and line."""


def _split(piece: str, separator: str, line: int) -> _Split | None:
    """The quick way, which serves unless a cell in quotation marks holds a separator or such a mark."""
    lines = compute.split_pattern(pa.array([piece], pa.large_string()), "\n").flatten()
    if separator == " ":
        rows = compute.ascii_split_whitespace(compute.ascii_trim_whitespace(lines))
    else:
        rows = compute.split_pattern(lines, separator)
    words, codes = _encoded(rows.flatten())
    if '"' in piece:
        whole = compute.match_substring_regex(words, '^([^"].*|"[^"]*"|)$')
        if not compute.all(whole).as_py():
            return None
        words = compute.utf8_trim_whitespace(compute.replace_substring_regex(words, '^"(.*)"$', r"\1"))
    return words, codes, np.diff(rows.offsets.to_numpy()).astype(np.int64), line + np.arange(len(rows))


def _parse(piece: str, separator: str, line: int, name: str) -> _Split:
    if separator == " ":
        piece = re.sub(r"(?m)^ +| +$", "", piece)
    reader = csv.reader(io.StringIO(piece), delimiter=separator, skipinitialspace=True)
    cells = []
    widths = []
    ends = [0]
    unpaired = piece.count('"') % 2
    try:
        for row in reader:
            if unpaired and reader.line_num > ends[-1] + 1:
                raise csv.Error("a quotation mark is never closed")
            cells += row or [""]
            widths.append(len(row) or 1)
            ends.append(reader.line_num)
    except csv.Error as error:
        raise InputError(f"{name}, line {line + ends[-1]}: {error}. Correct that line.") from error
    return *_encoded(pa.array(cells, pa.large_string())), np.array(widths), line + np.array(ends[:-1])


def _encoded(cells: pa.Array) -> tuple[pa.Array, np.ndarray]:
    encoded = cells.dictionary_encode()
    return compute.utf8_trim_whitespace(encoded.dictionary), encoded.indices.to_numpy()


def _without_comments(rows: Rows, marked: np.ndarray) -> Rows:
    """A comment just above the rows stays as their header, if it can be one."""
    if not marked.any():
        return rows
    width = np.bincount(rows.widths if marked.all() else rows.widths[~marked]).argmax()
    # "#metoo,#vote" is a tie between hashtags, and "# note" is not.
    comment = marked & (rows.widths != width)
    for k in np.flatnonzero(marked & ~comment):
        comment[k] = bool(_COMMENT.match(rows.cells[rows.starts[k]] + rows.separator))
    kept = rows.among(~comment)
    if len(kept) and comment[0] and not headers.is_known(kept[0]):
        above = int(comment.argmin()) - 1
        first, *rest = rows[above]
        names = [cell for cell in (first.lstrip("#% "), *rest) if cell]
        plain = rows.separator != " " and len(names) > 1 and not any(map(is_numeral, names))
        if len(names) == width and (headers.is_known(names) or (plain and any(map(is_numeral, kept[0])))):
            # Netzschleuder's ties refer to this column, whatever other ids the table has.
            if names[0] == "index":
                names[0] = headers.KEY
            return Rows.of([(rows.lines[above], names)]) + kept
    return kept


def _sniff(text: str) -> str:
    """The separator that gives the most lines one and the same number of cells."""
    lines = list(
        itertools.islice(
            (line for line in text.split("\n", 2000) if line.strip() and not _COMMENT.match(line)), 200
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
