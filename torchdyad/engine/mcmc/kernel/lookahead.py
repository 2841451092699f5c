"""Asks the memory for what the next steps will read.

A large network does not fit into the processor's cache, and a step spends most of its time waiting for one
address after another. But few steps bear on each other, so the pairs that they will try can be foreseen, and
the waits of many steps overlap. A wrong guess costs time, and changes no result.
"""

import numpy as np

from torchdyad.dependence.compiler import Ties, helper, pointer, prefetch
from torchdyad.dependence.ties import (
    fetch_degree,
    fetch_neighbours,
    is_directed,
)
from torchdyad.engine.mcmc.kernel.arrays import Features, Proposal, Weights
from torchdyad.engine.mcmc.kernel.proposals import (
    propose,
    start_of_step,
    tie_to_remove,
)

STEPS_AHEAD = 32


@helper
def look_ahead(
    ties: Ties,
    edges: np.ndarray,
    m: int,
    bound: int,
    state: np.ndarray,
    features: Features,
    weights: Weights,
    proposal: Proposal,
    pairs: np.ndarray,
) -> None:
    """Each loop reads what the one before has asked for. The ``state`` ends as it was.

    Args:
        pairs: (STEPS_AHEAD, 2) working space.
    """
    first_state = state[0]
    for step in range(STEPS_AHEAD):
        state[0] = start_of_step(first_state, step)
        place = tie_to_remove(m, bound, state)
        if place >= 0:
            i, j = edges[place]
        else:
            i, j = propose(ties, edges, m, bound, proposal, state)
        pairs[step, 0], pairs[step, 1] = i, j
    state[0] = first_state

    for step in range(STEPS_AHEAD):
        for end in range(2):
            node = pairs[step, end]
            fetch_degree(ties, node)
            prefetch(pointer(weights.ends), 2 * node)
            prefetch(pointer(features.row), node)
            prefetch(pointer(proposal.places.offset), node)
            prefetch(pointer(proposal.places.rank), node)
    for step in range(STEPS_AHEAD):
        i, j = pairs[step]
        fetch_neighbours(ties, i)
        fetch_neighbours(ties, j)
        if not is_directed(ties):
            i, j = min(i, j), max(i, j)
        start = features.factors.starts[features.row[i]]
        prefetch(pointer(features.factors.columns), start)
        prefetch(pointer(weights.left), 2 * start)
        prefetch(pointer(weights.left), 2 * start + 8)
        width = features.right.shape[1]
        for column in range(0, width, 8):
            prefetch(pointer(features.right), width * features.row[j] + column)
