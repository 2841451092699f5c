"""Pairs of nodes as a source lists them, before anything is dropped."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from torchdyad.data.record import Record
from torchdyad.io.tables import Table
from torchdyad.messages import InputError, listing, unknown
from torchdyad.support import limits

UNNAMED = "(unnamed "
"""How the id of an isolate begins that a file counts and does not name."""


@dataclass
class Ties:
    """What every reader of ties, pair covariates or unobserved pairs returns.

    Attributes:
        ids: (n,) labels, distinct within a mode.
        pairs: (m, 2) positions in ``ids``.
        weights: (m,), NaN where unknown; None if the source has none.
        lines: (m,) the line of each pair, if the source has lines.
        directed: What the source says of itself.
        bare: Whether the ids are only the numbers of a matrix's rows.
        matrix: Whether the source gives every ordered pair.
        integers: Whether the ids were Python or NumPy integers.
        attributes: (n, d) cells, if the source holds node attributes too.
        weight: The name of the column of weights.
        columns: Those of a table that hold the ties, and so are no node attributes.
        second: (n,) which nodes are of the second mode, if there are two.
        blocks, waves: (m,) each pair's block and wave, if the source has those columns.
        nominated: Whether people named others freely, who may then be outside the node table.
        unused: The names of the columns that were left out.
        covariates: By name, the (m,) values of the columns that `dyadic` asks for.
        tables: A node table that the source holds beside the ties.
        unfinished: By wave, or under "", those who name nobody and by the survey's own record did not finish.
        wave_order: All waves that the source has, in the order in which it has them.
        only_ties: For a covariate, whether it is a column of a table in which every row is a tie.
    """

    record: Record
    ids: np.ndarray
    pairs: np.ndarray
    weights: np.ndarray | None = None
    lines: np.ndarray | None = None
    directed: bool | None = None
    bare: bool = False
    matrix: bool = False
    integers: bool = False
    attributes: pd.DataFrame | None = None
    weight: str | None = None
    columns: tuple[str, ...] = ()
    second: np.ndarray | None = None
    blocks: np.ndarray | None = None
    waves: np.ndarray | None = None
    nominated: bool = False
    unused: tuple[str, ...] = ()
    tables: tuple[Table, ...] = ()
    covariates: dict[str, np.ndarray] = field(default_factory=dict)
    unfinished: dict[str, list[str]] = field(default_factory=dict)
    wave_order: tuple[str, ...] = ()
    only_ties: bool = False

    @property
    def where(self) -> str:
        return self.record.where

    def place(self, node: int) -> str:
        """Where the node first appears."""
        rows = np.flatnonzero((self.pairs == node).any(axis=1))
        if self.lines is None or not len(rows):
            return self.where
        return f"{self.where}, line {self.lines[rows[0]]}"

    def among(self, rows: np.ndarray) -> "Ties":
        """These rows alone, with all the nodes."""
        parts = {name: vars(self)[name] for name in ("pairs", "weights", "lines", "blocks", "waves")}
        kept = {name: part[rows] for name, part in parts.items() if part is not None}
        return replace(self, **kept, covariates={name: each[rows] for name, each in self.covariates.items()})

    def oriented(self, directed: np.ndarray, default: bool | None = None) -> "Ties":
        """With a direction, or none, for each row. Among directed ties, one without a direction is two."""
        if directed.all() or not directed.any():
            return replace(self, directed=bool(directed[0]) if len(directed) else default)
        self.record.note("direction", f"{int((~directed).sum()):,} undirected rows count in both directions")
        both = self.among(np.r_[: len(directed), np.flatnonzero(~directed)])
        both.pairs[len(directed) :] = both.pairs[len(directed) :, ::-1].copy()
        return replace(both, directed=True)


def numbered(n: int, start: int = 0) -> np.ndarray:
    """Labels for nodes that have only positions."""
    return np.fromiter(map(str, range(start, start + n)), object, n)


def numbered_ties(
    record: Record, shape: tuple[int, ...], pairs: np.ndarray, weights: np.ndarray | None, start: int = 1
) -> Ties:
    """The cells of a matrix without labels. A ``shape`` of two numbers means two modes."""
    limits.check_nodes(sum(shape), record.where)
    ids = np.concatenate([numbered(size, start) for size in shape])
    pairs = pairs.astype(np.int64).reshape(-1, 2)
    if len(shape) == 1:
        return Ties(record, ids, pairs, weights, bare=True)
    second = np.arange(len(ids)) >= shape[0]
    return Ties(record, ids, pairs + [0, shape[0]], weights, directed=False, bare=True, second=second)


def choose_relation(
    names: list[str], wanted: str | None, record: Record, otherwise: str = "", alone: bool = False
) -> int:
    """Which of a source's relations to read. One of them may also be named by its number.

    A wave may follow after a colon. With ``alone``, an only relation leaves any other name to the waves.
    """
    if len(names) == 1 and (wanted is None or (alone and wanted.casefold() != names[0].casefold())):
        return 0
    if wanted is None:
        raise InputError(
            f"{record.where} holds {len(names)} relations: {listing(map(repr, names), 20)}. "
            f"Choose one, as in relation={names[0]!r}.{otherwise}"
        )
    for spellings in (names, [name.casefold() for name in names], list(numbered(len(names), 1))):
        for spelling in (wanted, wanted.casefold(), wanted.rpartition(":")[0] or wanted):
            if spelling in spellings:
                chosen = spellings.index(spelling)
                record.note("relation", f"{names[chosen]!r}, of {listing(map(repr, names), 8)}", "relation")
                return chosen
    raise unknown("relation", wanted, names, record.where)
