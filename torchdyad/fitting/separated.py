"""Setting aside the pairs that fixed node effects would make certain, which no iteration could reach."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from torchdyad.data.graph import Graph
from torchdyad.data.separation import extreme_nodes, separated_pairs
from torchdyad.messages import Message, count, listing
from torchdyad.terms import Terms


def without_separated_pairs(terms: Terms, network: Graph) -> tuple[Terms, Graph]:
    """The network in which those pairs are structural, with a notice that names them; and terms for it.

    That is the limit of the fit. Nodes with no tie, or with all, need none of this: their effects start far
    out.
    """
    if set(terms.absorbed) != set(network.roles):
        return terms, network
    finite = extreme_nodes(network, (True,) * len(network.roles)) == 0
    if (second := network.persons.second) is not None:
        finite &= np.stack([~second, second])
    pairs = separated_pairs(network, np.broadcast_to(finite, (2, network.persons.n_nodes)))
    if not len(pairs):
        return terms, network
    cells = pairs if network.directed else np.concatenate([pairs, pairs[:, ::-1]])
    is_tied = network.adjacency()[cells[:, 0], cells[:, 1]] > 0
    held = sparse.csr_array((np.where(is_tied, 1.0, -1.0), tuple(cells.T)), shape=(network.n_nodes,) * 2)
    labels = network.persons.labels
    distinct = np.unique(network.person[pairs], axis=0)
    names = [(" → " if network.directed else " – ").join(labels[pair]) for pair in distinct[:12]]
    more = ", and more" if len(distinct) > 12 else ""
    text = (
        f"Set aside {count(len(distinct), 'pair')} whose outcome the nodes' fixed effects alone make "
        "certain, so that they tell nothing of the terms: "
        f"{listing(names, 12)}{more}. The effects of their nodes cannot be "
        "compared."
    )
    network = replace(
        network,
        structural=held if network.structural is None else held + network.structural,
        notices=(*network.notices, Message("pairs_set_aside", text, names)),
    )
    return terms.but(structural=True), network
