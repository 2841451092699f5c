"""Terms whose evidence comes from one or two nodes."""

import numpy as np

from torchdyad.data.columns import Columns
from torchdyad.data.graph import Graph
from torchdyad.messages import Message, listing, serious
from torchdyad.terms import Terms, effects, similarity
from torchdyad.terms.terms import Term

# Two of three ordinary nodes stay below this share.
_SHARE = 0.7
_FEWEST_NODES = 12
_BY_LEVEL = (similarity.Match, similarity.MatchLevel)


def narrow_notices(terms: Terms, network: Graph, support: np.ndarray) -> list[Message]:
    """A notice that names those of the terms in ``support``, and their nodes."""
    table = Columns(network.nodes)
    found = {}
    degrees = np.array([np.bincount(ends, minlength=network.n_nodes) for ends in network.ties.T])
    for term in (terms.entries[k] for k in np.flatnonzero(support)):
        nodes = dict.fromkeys(
            k for part in term.simple() for k in _carriers(part, terms, network, table, degrees)
        )
        if nodes:
            found[term.name] = " and ".join(f"'{network.ids[k]}'" for k in nodes)
    if not found:
        return []
    return [
        serious(
            "few_carriers",
            "Resting on one or two nodes: "
            f"{listing((f'{name} on {ids}' for name, ids in found.items()), 8)}. Such a term tells of those "
            "nodes and not of their attribute, and its interval is too narrow. Merge rare levels, or leave "
            "the term out.",
            found,
        )
    ]


def _carriers(term: Term, terms: Terms, network: Graph, table: Columns, degrees: np.ndarray) -> list[int]:
    """A node weighs by its ties, or the mean if that is more, and by its distance from the median."""
    feature, module = terms.part(term) or (None, None)
    if feature is None or term.role == "block" or type(module) not in (effects.Value, *_BY_LEVEL):
        return []
    values = feature.values(table)
    end = {"sender": 0, "receiver": 1}.get(term.role)
    if values.shape[1] > 1 or (isinstance(module, _BY_LEVEL) and values.max() > 1):
        return []
    nodes = np.arange(network.n_nodes)
    ties = degrees.sum(0) if end is None or len(network.roles) == 1 else degrees[end]
    if network.two_mode and end is not None:
        nodes = nodes[network.second == bool(end)]
    values = values[nodes, 0]
    ties = ties[nodes]
    weights = np.maximum(ties, ties.mean()) * (values - np.median(values)) ** 2
    top = np.argsort(-weights, kind="stable")[:2]
    enough = weights[top].cumsum() > _SHARE * weights.sum()
    if enough.any() and len(nodes) >= _FEWEST_NODES:
        return nodes[top[: 1 + enough.argmax()]].tolist()
    return []
