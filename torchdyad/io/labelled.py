"""Pairs with their outcomes, as validation and test sets come."""

from typing import Any

import numpy as np
import pandas as pd

from torchdyad.data import headers
from torchdyad.data.graph import Graph, Labelled, id_pairs
from torchdyad.data.labels import label
from torchdyad.io.sources import is_path, node_table
from torchdyad.messages import InputError, count
from torchdyad.options import ReadOptions

_TRUTH = {"true": 1, "false": 0}


def read_labelled(source: Any, where: str, network: Graph, binary: bool) -> Labelled:
    """From (pairs, tied), PyG's link split, or a file or DataFrame of source, target and tied."""
    if hasattr(source, "edge_label_index"):
        source = source.edge_label_index, source.edge_label
    if is_path(source) or isinstance(source, pd.DataFrame):
        table = node_table(source, ReadOptions())
        if is_path(source):
            where = table.where
        ends = list(headers.end_columns(table.names) or (0, 1))
        others = [k for k in range(len(table.names)) if k not in ends]
        if len(others) != 1 and "tied" not in table.names:
            raise InputError(
                f"{where} must have the columns source, target and tied, with 1 for a tie and 0 for a pair "
                "that is not tied."
            )
        outcomes = table.cells[1:, table.column("tied") if "tied" in table.names else others[0]]
        source = table.cells[1:, ends], [_TRUTH.get(label(cell).casefold(), cell) for cell in outcomes]
    if not isinstance(source, tuple | list) or len(source) != 2:
        raise InputError(
            f"{where} must be a file or a DataFrame of source, target and tied; or (pairs, tied)."
        )
    positions = network.pair_positions(id_pairs(source[0]), where)
    tied = outcomes_of(source[1], len(positions), binary, where)
    if not 0 < (tied > 0).sum() < len(tied):
        raise InputError(f"{where} must hold both ties and pairs that are not tied.")
    return Labelled(network.labels.to_numpy(str)[positions], tied)


def outcomes_of(tied: Any, n_pairs: int, binary: bool, where: str) -> np.ndarray:
    """(n_pairs,) each 0 or 1, or a count. Anything else is refused."""
    given = np.asarray(tied.cpu() if hasattr(tied, "detach") else tied)
    if given.shape != (n_pairs,):
        raise InputError(f"{where}: `tied` must hold one number for each of the {count(n_pairs, 'pair')}.")
    outcomes = np.asarray(pd.to_numeric(given, errors="coerce"), float)
    is_valid = np.isin(outcomes, (0, 1)) if binary else np.isfinite(outcomes) & (outcomes >= 0)
    if not is_valid.all():
        row = int(np.argmin(is_valid))
        kind = "0 or 1" if binary else "a count"
        raise InputError(f"{where}: `tied` must be {kind}, and is '{given[row]}' for pair {row + 1}.")
    return outcomes
