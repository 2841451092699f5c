"""Which tie a step tries to add, to remove or to move."""

import numpy as np

from torchdyad.dependence.compiler import Ties, compiled, helper
from torchdyad.dependence.ties import (
    IN,
    OUT,
    degree,
    find_shared,
    found,
    has,
    is_directed,
    neighbour,
)
from torchdyad.engine.mcmc.kernel.arrays import Proposal, Swaps

_GAMMA = np.uint64(0x9E3779B97F4A7C15)
# No step draws more random numbers.
_DRAWS_A_STEP = 16


@helper
def uniform(state: np.ndarray) -> float:
    """SplitMix64."""
    state[0] += _GAMMA
    z = (state[0] ^ (state[0] >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@helper
def start_of_step(state: np.uint64, steps: int) -> np.uint64:
    """The random state after so many steps, if each has a stretch of the stream to itself."""
    return state + _GAMMA * np.uint64(steps * _DRAWS_A_STEP)


@helper
def tie_to_remove(m: int, bound: int, state: np.ndarray) -> int:
    """With even odds, the place of one of the m ties, or −1 for none.

    For any ``bound`` of at least m they are equally likely, and the choice seldom changes with m.
    """
    place = int(uniform(state) * 2 * bound)
    if place >= bound:
        return -1
    return place if place < m else int(uniform(state) * m)


@helper
def propose(
    ties: Ties, edges: np.ndarray, m: int, bound: int, proposal: Proposal, state: np.ndarray
) -> tuple[int, int]:
    """A pair for a new tie; or one node twice. The ``bound`` is as in ``tie_to_remove``."""
    draw = uniform(state)
    if draw >= 1 - proposal.keeping:
        entry = int(uniform(state) * len(proposal.old))
        return proposal.old[entry, 0], proposal.old[entry, 1]
    if draw >= proposal.closing + proposal.returning:
        spot = uniform(state) * len(proposal.cut)
        entry = int(spot) if spot - int(spot) < proposal.cut[int(spot)] else proposal.alias[int(spot)]
        i = proposal.members[proposal.spans[entry, 0] + int(uniform(state) * proposal.spans[entry, 1])]
        return i, proposal.members[proposal.spans[entry, 2] + int(uniform(state) * proposal.spans[entry, 3])]
    if not m:
        return 0, 0
    end = int(uniform(state) * 2 * bound)
    if end >= 2 * m:
        end = int(uniform(state) * 2 * m)
    way = 0 if is_directed(ties) else end & 1
    i = edges[end >> 1, way]
    k = edges[end >> 1, 1 - way]
    if draw < proposal.returning:
        return k, i
    size = degree(ties, OUT, k)
    return i, neighbour(ties, OUT, k, int(uniform(state) * size)) if size else i


@helper
def chance_of(ties: Ties, m: int, proposal: Proposal, i: int, j: int) -> float:
    """That of ``propose`` giving this absent tie."""
    offset, rank = proposal.places
    chance = proposal.density[offset[i] + rank[j]]
    chance += 0.0 if is_directed(ties) else proposal.density[offset[j] + rank[i]]
    chance *= 1 - proposal.closing - proposal.returning - proposal.keeping
    if proposal.keeping and proposal.closed[i]:
        chance += proposal.keeping * (2 - is_directed(ties)) / len(proposal.old)
    if proposal.returning and has(ties, j, i):
        chance += proposal.returning / m
    if proposal.closing:
        for place in range(find_shared(ties, OUT, i, IN, j)):
            chance += proposal.closing / (m * degree(ties, OUT, found(ties, place)))
    return chance


@helper
def other_end(ties: Ties, swaps: Swaps, i: int, state: np.ndarray) -> int:
    """A new target for a tie of i: one that sends to it, one at the end of a two-path, or any; or i."""
    draw = uniform(state)
    if draw < swaps.returning:
        size = degree(ties, IN, i)
        return neighbour(ties, IN, i, int(uniform(state) * size)) if size else i
    if draw < swaps.returning + swaps.closing:
        size = degree(ties, OUT, i)
        if not size:
            return i
        middle = neighbour(ties, OUT, i, int(uniform(state) * size))
        size = degree(ties, OUT, middle)
        return neighbour(ties, OUT, middle, int(uniform(state) * size)) if size else i
    start, size = swaps.partners[i]
    return swaps.in_cells[start + int(uniform(state) * size)]


@compiled
def alias_table(cut: np.ndarray, alias: np.ndarray, stack: np.ndarray) -> None:
    """Turn ``cut``, which holds chances times their number, into Walker's table."""
    low = 0
    high = len(cut)
    for k in range(len(cut)):
        alias[k] = k
        if cut[k] < 1:
            stack[low] = k
            low = low + 1
        else:
            stack[high - 1] = k
            high = high - 1
    while low and high < len(cut):
        small = stack[low - 1]
        large = stack[high]
        alias[small] = large
        cut[large] -= 1 - cut[small]
        if cut[large] < 1:
            stack[low - 1] = large
            high = high + 1
        else:
            low -= 1
