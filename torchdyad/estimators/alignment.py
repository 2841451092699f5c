"""Attributes that line up with the latent positions, and so may stand in for hidden groups."""

import numpy as np
from scipy import linalg

from torchdyad.data.columns import Columns
from torchdyad.data.graph import Graph
from torchdyad.messages import Message, listing
from torchdyad.terms import Terms
from torchdyad.terms.terms import Term

_ALIGNED = 0.15
_MOST_LEVELS = 50


def alignment_notices(terms: Terms, network: Graph, support: np.ndarray) -> list[Message]:
    if network.persons.latent is None:
        return []
    table = Columns(network.nodes)
    z = network.persons.latent[network.person]
    shares = {
        term.name: max(
            _shared(_values(part, terms, table), z, network.persons.n_nodes) for part in term.simple()
        )
        for term in (terms.entries[k] for k in np.flatnonzero(support))
    }
    aligned = [name for name, share in shares.items() if share > _ALIGNED]
    if not aligned:
        return []
    shown = listing((f"{name} ({shares[name]:.0%})" for name in aligned), 8)
    return [
        Message(
            "aligned_positions",
            f"The latent positions line up with the attribute of {shown}, and explain that share "
            "of it. Such a term may stand in for hidden groups, and no fit can tell the two apart.",
            aligned,
        )
    ]


def _values(term: Term, terms: Terms, table: Columns) -> np.ndarray:
    """(n, k): the numbers that a term reads, with a column for each level."""
    feature, _ = terms.part(term) or (None, None)
    if feature is None or feature.kind in ("size", "text") or feature.is_sparse:
        return np.empty((len(table.nodes), 0))
    values = feature.values(table)
    if feature.kind == "code":
        commonest = np.argsort(-np.bincount(values[:, 0].astype(int)), kind="stable")[:_MOST_LEVELS]
        return 1.0 * (values[:, :1] == commonest)
    return values[:, :_MOST_LEVELS]


def _shared(values: np.ndarray, z: np.ndarray, n: int) -> float:
    """The greatest squared canonical correlation, less what chance gives."""
    if not np.ptp(values, axis=0).any():
        return 0.0
    first, second = (linalg.orth(each - each.mean(0)) for each in (values, z))
    chance = min((first.shape[1] ** 0.5 + second.shape[1] ** 0.5) ** 2 / n, 0.9)
    return float((linalg.svdvals(first.T @ second)[0] ** 2 - chance) / (1 - chance))
