"""Matrix Market and KONECT: numbered cells, under a declaration of their symmetry and size."""

import re

import numpy as np

from torchdyad.data.values import is_numeral, numbers
from torchdyad.io.files import File
from torchdyad.io.formats.delimited import split_text
from torchdyad.io.rows import Rows
from torchdyad.io.ties import Ties, numbered_ties
from torchdyad.messages import InputError
from torchdyad.support import limits


def read_matrix_market(file: File, relation: str | None) -> Ties:
    banner, _, text = file.text().replace("\xa0", " ").lstrip().partition("\n")
    said = re.fullmatch(
        r"matrix (coordinate|array) (pattern|integer|real|double) (general|symmetric)",
        " ".join(banner.lower().split()[1:]),
    )
    rows = split_text("\n" + re.sub(r"(?m)^%.*", "", text), file.name, " ")
    if not said or not len(rows) or rows.widths[0] != 2 + (said[1] == "coordinate"):
        raise InputError(
            f"{file.name}: '{banner[:60]}' and the line of sizes must declare a real, integer or pattern "
            "matrix that is general or symmetric. Export the ties as such a matrix."
        )
    sizes = _numbers(rows.between(0, 1), int(rows.widths[0]), file.name, whole=3)[0]
    (height, width) = map(int, sizes[:2])
    symmetric = said[3] == "symmetric"
    limits.check_nodes(max(height, width), file.name)
    body = rows.between(1)
    cells = height * (height + 1) // 2 if symmetric else height * width
    if (
        len(body) != (expected := int(sizes[2]) if said[1] == "coordinate" else cells)
        or symmetric
        and height != width
    ):
        raise InputError(
            f"{file.name} declares {expected:,} entries of a {height:,} × {width:,} matrix, and has "
            f"{len(body):,}. Get the file again."
        )
    if said[1] == "coordinate":
        values = _numbers(body, 3 - (said[2] == "pattern"), file.name, whole=2)
        pairs = _inside(values[:, :2], (height, width), body, file.name)
        weights = values[:, 2:].ravel()
    else:
        given = np.ones((width, height), bool)
        weights = _numbers(body, 1, file.name, whole=0).ravel()
        pairs = np.argwhere(np.triu(given) if symmetric else given)[weights != 0, ::-1]
        weights = weights[weights != 0]
    shape = (height,) if height == width else (height, width)
    ties = numbered_ties(file.record, shape, pairs, None if said[2] == "pattern" else weights)
    if symmetric:
        ties.directed = False
    return ties


def read_konect(file: File, relation: str | None) -> Ties:
    text = file.text().replace("\xa0", " ").lstrip()
    kind, *values = text.partition("\n")[0].lstrip("% ").split()
    rows = split_text(re.sub(r"(?m)^%.*", "", text), file.name, " ")
    if not len(rows):
        raise InputError(f"{file.name} lists no ties. Get the file again.")
    cells = _numbers(rows, min(max(int(rows.widths.min()), 2), 3), file.name, whole=2, spare=True)
    ends = cells[:, :2]
    size = re.match(r".*\n% *(\d+) +(\d+)(?: +(\d+))?\s*\n", text)
    sizes = [int(size[2]), int(size[3] or size[2])] if size else ends.max(0).astype(int).tolist()
    shape = tuple(sizes) if kind == "bip" else (max(sizes),)
    limits.check_nodes(sum(shape), file.name)
    if size and len(rows) < int(size[1]) and values[:1] != ["positive"]:
        raise InputError(
            f"{file.name} declares {int(size[1]):,} ties, and has {len(rows):,}. Get the file again."
        )
    pairs = _inside(ends, (shape[0], shape[-1]), rows, file.name)
    weights = cells[:, 2:].ravel()
    if values[:1] == ["dynamic"] and len(weights):
        pairs, which = np.unique(np.sort(pairs, 1) if kind == "sym" else pairs, axis=0, return_inverse=True)
        weights = 1.0 * (np.bincount(which.ravel(), weights) > 0)
        file.record.note("layout", "ties added and removed, of which the last state counts")
    ties = numbered_ties(file.record, shape, pairs, weights if len(weights) else None)
    ties.directed = kind == "asym"
    return ties


def _numbers(rows: Rows, width: int, where: str, whole: int, spare: bool = False) -> np.ndarray:
    """The first ``width`` cells of each row, of which the first ``whole`` must be whole numbers."""
    faulty = rows.widths < width if spare else rows.widths != width
    if not faulty.any():
        cells = rows.cells[rows.starts[:, None] + np.arange(width)]
        if (values := numbers(cells, ".")) is None:
            faulty = ~np.vectorize(is_numeral)(cells).all(1) | np.vectorize(lambda cell: "," in cell)(
                cells
            ).any(1)
        else:
            counts = np.nan_to_num(values[:, :whole], nan=-1, posinf=-1, neginf=-1)
            if not (faulty := ((counts % 1 != 0) | (counts < 0) | (counts > 2**53)).any(1)).any():
                return values
    raise InputError(
        f"{where}, line {rows.lines[faulty.argmax()]}: {width} numbers were expected. Correct that line."
    )


def _inside(ends: np.ndarray, shape: tuple[int, int], rows: Rows, where: str) -> np.ndarray:
    for row in np.flatnonzero(((ends < 1) | (ends > shape)).any(1))[:1]:
        raise InputError(
            f"{where}, line {rows.lines[row]}: the cell lies outside rows 1 to {shape[0]:,} and columns 1 to "
            f"{shape[1]:,}. Correct that line, or the declared size."
        )
    return ends - 1
