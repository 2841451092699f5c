"""Several graphs as one, with no dyad between them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from torchdyad.data.counts import rows_of
from torchdyad.data.graph import G, Graph, Weights


def as_directed(network: G) -> G:
    """With each undirected tie in both directions."""
    if network.directed:
        return network
    values = None if network.values is None else np.tile(network.values, 2)
    return replace(
        network, directed=True, ties=np.concatenate([network.ties, network.ties[:, ::-1]]), values=values
    )


def disjoint_union(parts: Sequence[G], nodes: pd.DataFrame, blocks: str) -> G:
    """The first of ``parts`` with the ties of all. ``nodes`` has the rows of each in turn."""
    starts = np.cumsum([0, *(part.n_nodes for part in parts[:-1])])
    second = np.concatenate([part.second for part in parts]) if parts[0].two_mode else None
    # The second mode comes last.
    order = np.arange(len(nodes)) if second is None else np.argsort(second, kind="stable")
    place = np.argsort(order)

    def pairs(name: str) -> np.ndarray:
        return place[
            np.concatenate([start + getattr(part, name) for part, start in zip(parts, starts, strict=True)])
        ]

    def joined(matrices: Sequence[sparse.csr_array | None]) -> sparse.csr_array:
        filled = [
            sparse.csr_array((part.n_nodes,) * 2) if matrix is None else matrix
            for part, matrix in zip(parts, matrices, strict=True)
        ]
        return sparse.csr_array(sparse.block_diag(filled))[order][:, order]

    fixed = [part.structural for part in parts]
    has_values = any(part.values is not None for part in parts)
    return replace(
        parts[0],
        nodes=nodes.iloc[order],
        ties=pairs("ties"),
        unobserved=pairs("unobserved"),
        dyadic={name: joined([part.dyadic[name] for part in parts]) for name in parts[0].dyadic},
        structural=joined(fixed) if any(each is not None for each in fixed) else None,
        blocks=blocks,
        rows=_joined_rows(parts, [place[start:] for start in starts]),
        values=np.concatenate([part.sizes for part in parts]) if has_values else None,
        latent=None,
        second=None if second is None else second[order],
        orders={column: levels for part in parts[::-1] for column, levels in part.orders.items()},
    )


def _joined_rows(parts: Sequence[Graph], places: list[np.ndarray]) -> Weights | None:
    """The rows that the parts were read from, if any kept its own, with their nodes at the new ``places``."""
    first = next((part.rows for part in parts if part.rows), None)
    if first is None:
        return None
    own = [rows_of(part).moved(place) for part, place in zip(parts, places, strict=True)]
    return replace(
        first,
        pairs=np.concatenate([each.pairs for each in own]),
        values=np.concatenate([each.values for each in own]),
        hidden=np.concatenate([each.hidden for each in own]),
        undirected=all(each.undirected for each in own),
        fault=next((each.fault for each in own if each.fault), ""),
        binary=[text for each in own for text in each.binary],
    )
