"""The steps of a chain."""

import numpy as np

from torchdyad.dependence.compiler import Ties, compiled, helper, pointer
from torchdyad.dependence.ties import (
    IN,
    OUT,
    degree,
    find_shared,
    found,
    has,
    is_directed,
    toggle,
)
from torchdyad.engine.mcmc.kernel.arrays import Features, Proposal, Sums, Swaps, Weights
from torchdyad.engine.mcmc.kernel.lookahead import STEPS_AHEAD, look_ahead
from torchdyad.engine.mcmc.kernel.pairs import add_to, sum_features, tie_logit
from torchdyad.engine.mcmc.kernel.proposals import (
    chance_of,
    other_end,
    propose,
    start_of_step,
    tie_to_remove,
    uniform,
)


@helper
def _odds_of_end(
    ties: Ties, features: Features, weights: Weights, swaps: Swaps, i: int, j: int, changes: np.ndarray
) -> float:
    """The odds of the absent tie i → j, over the chance that ``other_end`` gives j."""
    chance = (1 - swaps.returning - swaps.closing) / swaps.partners[i, 1]
    if swaps.returning and has(ties, j, i):
        chance += swaps.returning / degree(ties, IN, i)
    if swaps.closing:
        for place in range(find_shared(ties, OUT, i, IN, j)):
            chance += swaps.closing / (degree(ties, OUT, i) * degree(ties, OUT, found(ties, place)))
    if i > j and not is_directed(ties):
        i, j = j, i
    return np.exp(tie_logit(ties, features, weights, i, j, changes)) / chance


@helper
def _swap(
    ties: Ties,
    edges: np.ndarray,
    m: int,
    state: np.ndarray,
    features: Features,
    weights: Weights,
    swaps: Swaps,
    changes: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Try to move one end of a tie. Nodes at their limit of ties would otherwise hardly ever change them."""
    end = int(uniform(state) * 2 * m)
    place = end >> 1
    way = 0 if is_directed(ties) else end & 1
    i = edges[place, way]
    old = edges[place, 1 - way]
    first, second = edges[place]
    toggle(ties, first, second, False)
    new = other_end(ties, swaps, i, state)
    if new != i and new != old and not has(ties, i, new):
        of_new = _odds_of_end(ties, features, weights, swaps, i, new, changes[0])
        of_old = _odds_of_end(ties, features, weights, swaps, i, old, changes[1])
        if uniform(state) * of_old < of_new:
            add_to(changes[1], -1.0, sums)
            add_to(changes[0], 1.0, sums)
            first, second = (new, i) if new < i and not is_directed(ties) else (i, new)
            edges[place, 0], edges[place, 1] = first, second
    toggle(ties, first, second, True)


@helper
def _step(
    ties: Ties,
    edges: np.ndarray,
    m: int,
    bound: int,
    fixed: int,
    state: np.ndarray,
    features: Features,
    weights: Weights,
    proposal: Proposal,
    changes: np.ndarray,
    sums: np.ndarray,
) -> int:
    """Try to add or remove one tie. Returns the number of ties, or −1 if ``edges`` cannot hold them."""
    if fixed >= 0:
        place = fixed + int(uniform(state) * (len(edges) - fixed))
        present = place < m
    else:
        place = tie_to_remove(m, bound, state)
        present = place >= 0 if bound else uniform(state) < 0.5
    if present and not m:
        return m
    if present or fixed >= 0:
        i, j = edges[place]
    else:
        i, j = propose(ties, edges, m, bound, proposal, state)
        if i == j or has(ties, i, j):
            return m
        if i > j and not is_directed(ties):
            i, j = j, i

    if present:
        toggle(ties, i, j, False)
    odds = np.exp(tie_logit(ties, features, weights, i, j, changes))
    if fixed < 0:
        odds /= (m - present + 1) * chance_of(ties, m - present, proposal, i, j)
    accepted = uniform(state) * odds < 1 if present else uniform(state) < odds
    if accepted and not present and m == len(edges):
        return -1
    if accepted != present:
        toggle(ties, i, j, True)
    if not accepted:
        return m

    add_to(changes, -1.0 if present else 1.0, sums)
    # The pair changes places with the last tie, or with the first pair behind the ties.
    border = m - present
    if present or fixed >= 0:
        edges[place, 0], edges[place, 1] = edges[border]
    edges[border, 0], edges[border, 1] = i, j
    return m - 1 if present else m + 1


@compiled
def advance(
    memory: np.ndarray,
    edges: np.ndarray,
    m: int,
    fixed: int,
    state: np.ndarray,
    features: Features,
    weights: Weights,
    proposal: Proposal,
    swaps: Swaps | None,
    ahead: np.ndarray | None,
    interval: int,
    changes: np.ndarray,
    sums: Sums,
) -> int:
    """Run a chain. Returns its number of ties, or −1 once they would not fit into ``edges``.

    Args:
        memory: From ``no_ties``.
        edges: Its first ``m`` rows are the ties.
        fixed: If not negative, so many ties stay, and only the pairs in the later rows of ``edges`` change.
        swaps: None leaves them out, and their code is then not compiled.
        ahead: (STEPS_AHEAD, 2) working space for ``look_ahead``, or None to do without.
        interval: The steps before each sample.
        changes: (2, K) working space.
    """
    ties = pointer(memory)
    for place in range(m):
        i, j = edges[place]
        tie_logit(ties, features, weights, i, j, changes[0])
        add_to(changes[0], 1.0, sums.of_changes[0])
        toggle(ties, i, j, True)
    for sample in range(len(sums.of_changes)):
        dependent = sums.of_changes[sample]
        if sample:
            add_to(sums.of_changes[sample - 1], 1.0, dependent)
        first_state = state[0]
        for step in range(interval):
            if ahead is None:
                bound = m
            else:
                state[0] = start_of_step(first_state, step)
                if step % STEPS_AHEAD == 0:
                    bound = m + STEPS_AHEAD
                    look_ahead(ties, edges, m, bound, state, features, weights, proposal, ahead)
            if swaps is not None and fixed < 0 and uniform(state) < swaps.share:
                if m:
                    _swap(ties, edges, m, state, features, weights, swaps, changes, dependent)
                continue
            m = _step(ties, edges, m, bound, fixed, state, features, weights, proposal, changes[0], dependent)
            if m < 0:
                return m
        sum_features(ties, edges[:m], features, sums, sample)
    return m
