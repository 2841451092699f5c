"""A network whose ties come and go, for compiled code.

It is one block of int32: a header; for each side and node the start, size and capacity of its sorted list of
neighbours; the result of a search; and two pools, which hold the lists in turn.

A small network has a row of bits for each list instead, which is far quicker to change and to compare. Its
lists are written out only for ``neighbours``.
"""

import math
from functools import partial

import numpy as np
from numba import carray

from torchdyad.dependence.compiler import Ties, as_words, bits_set, helper, lowest_bit, prefetch
from torchdyad.dependence.lanes import LANES, copy_lanes, first_lanes, lanes_among, lanes_below

OUT = 0
IN = 1
MUTUAL = 2
"""A node's sides: those that it sends a tie to, gets one from, or both.

Undirected, all three are the same.
"""

_NODES, _DIRECTED, _WORDS, _BITS, _POOL, _OTHER_POOL, _ROOM, _TOP, _FOUND = range(9)
# With this length, each list's entry lies in one line of the cache.
_HEADER = 12
# While all rows of bits take so many words of 64, counting common bits is quicker than comparing two lists.
_MOST_WORDS = 2**16


def no_ties(n: int, directed: bool, most: int) -> np.ndarray:
    """An empty network with room for ``most`` ties."""
    lists = n * (3 if directed else 1)
    words = math.ceil(n / 64)
    room = math.ceil(lists * n / 2)
    if lists * words > _MOST_WORDS:
        words = 0
        room = 6 * lists + 4 * most * (3 if directed else 2) + 8
    bits = _HEADER + 4 * lists
    result = bits + 2 * lists * words
    pool = result + n
    memory = np.empty(pool + 2 * room + 2 * LANES, np.int32)
    memory[:pool] = 0
    memory[: _FOUND + 1] = n, directed, words, bits, pool, pool + room, room, pool, result
    return memory


@helper
def is_directed(ties: Ties) -> bool:
    return ties[_DIRECTED] != 0


@helper
def _list(ties: Ties, side: int, i: int) -> int:
    return side * ties[_DIRECTED] * ties[_NODES] + i


@helper
def degree(ties: Ties, side: int, i: int) -> int:
    """How many neighbours node i has on a side."""
    return ties[_HEADER + 4 * _list(ties, side, i) + 1]


@helper
def fetch_degree(ties: Ties, i: int) -> None:
    """Start to load how long the lists of node i are, and where."""
    for side in range(1 + 2 * ties[_DIRECTED]):
        prefetch(ties, _HEADER + 4 * _list(ties, side, i))


@helper
def fetch_neighbours(ties: Ties, i: int) -> None:
    """Start to load the lists of node i."""
    for side in range(1 + 2 * ties[_DIRECTED]):
        start = ties[_HEADER + 4 * _list(ties, side, i)]
        prefetch(ties, start)
        prefetch(ties, start + LANES)


@helper
def _row(ties: Ties, which: int) -> int:
    """Where a list's bits start among the words."""
    return (ties[_BITS] >> 1) + which * ties[_WORDS]


@helper
def _write_common_bits(ties: Ties, first: int, second: int, start: int) -> int:
    """Write the nodes that two rows of bits have in common, from ``start`` on. Returns their number."""
    words = as_words(ties)
    one = _row(ties, first)
    other = _row(ties, second)
    end = start
    for k in range(ties[_WORDS]):
        word = words[one + k] & words[other + k]
        while word:
            ties[end] = 64 * k + lowest_bit(word)
            end += 1
            word &= word - 1
    return end - start


@partial(helper, counted=True)
def neighbours(ties: Ties, side: int, i: int) -> np.ndarray:
    """Those neighbours, in rising order. They must not be changed."""
    which = _list(ties, side, i)
    start = ties[_HEADER + 4 * which]
    if ties[_WORDS]:
        start = ties[_POOL] + which * ties[_NODES]
        _write_common_bits(ties, which, which, start)
    return carray(ties, start + degree(ties, side, i))[start:]


@helper
def neighbour(ties: Ties, side: int, i: int, rank: int) -> int:
    """The neighbour that has ``rank`` lower ones before it."""
    which = _list(ties, side, i)
    if not ties[_WORDS]:
        return ties[ties[_HEADER + 4 * which] + rank]
    words = as_words(ties)
    row = _row(ties, which)
    # It counts in place of branching, as a branch here would mostly be mispredicted.
    passed = before = total = 0
    for k in range(ties[_WORDS] - 1):
        size = bits_set(words[row + k])
        total += size
        passed += total <= rank
        before += size * (total <= rank)
    word = words[row + passed]
    place = 0
    for half in (32, 16, 8, 4, 2, 1):
        below = bits_set(word & ((1 << (place + half)) - 1))
        place += half * (before + below <= rank)
    return 64 * passed + place


@helper
def _place(ties: Ties, start: int, size: int, j: int) -> int:
    """Where j is, or would be, in a sorted list."""
    while size > LANES:
        half = size // 2
        start += half * (ties[start + half] < j)
        size -= half
    return start + bits_set(lanes_below(ties, start, j) & first_lanes(size))


@helper
def linked(ties: Ties, side: int, i: int, j: int) -> bool:
    """Whether j is a neighbour of i on a side."""
    which = _list(ties, side, i)
    if ties[_WORDS]:
        return (as_words(ties)[_row(ties, which) + (j >> 6)] >> (j & 63)) & 1 != 0
    start = ties[_HEADER + 4 * which]
    size = ties[_HEADER + 4 * which + 1]
    place = _place(ties, start, size, j)
    return (place < start + size) & (ties[place] == j)


@helper
def has(ties: Ties, i: int, j: int) -> bool:
    """Whether the tie i → j is there."""
    return linked(ties, OUT, i, j)


@partial(helper, inlined=False)
def _common(ties: Ties, first: int, second: int, keep: bool) -> int:
    """How many nodes are in both of two lists. If they are to be kept, ``found`` then gives them."""
    one = np.int64(ties[_HEADER + 4 * first])
    other = np.int64(ties[_HEADER + 4 * second])
    end_of_one = one + ties[_HEADER + 4 * first + 1]
    end_of_other = other + ties[_HEADER + 4 * second + 1]
    count = 0
    while (one < end_of_one) & (other < end_of_other):
        n_one = min(end_of_one - one, LANES)
        n_other = min(end_of_other - other, LANES)
        common = lanes_among(ties, one, other, first_lanes(n_other)) & first_lanes(n_one)
        while keep and common:
            ties[ties[_FOUND] + count] = ties[one + lowest_bit(common)]
            count += 1
            common &= common - 1
        count += bits_set(common)
        # The piece that ends on the lower node can have no more in common with the other list.
        last_of_one = ties[one + n_one - 1]
        last_of_other = ties[other + n_other - 1]
        one += LANES * (last_of_one <= last_of_other)
        other += LANES * (last_of_other <= last_of_one)
    return count


@helper
def shared(ties: Ties, side: int, i: int, other_side: int, j: int) -> int:
    """How many nodes are neighbours of i on ``side``, and of j on ``other_side``."""
    first = _list(ties, side, i)
    second = _list(ties, other_side, j)
    if not ties[_WORDS]:
        return _common(ties, first, second, False)
    words = as_words(ties)
    one = _row(ties, first)
    other = _row(ties, second)
    count = 0
    for k in range(ties[_WORDS]):
        count += bits_set(words[one + k] & words[other + k])
    return count


@helper
def find_shared(ties: Ties, side: int, i: int, other_side: int, j: int) -> int:
    """``shared``; and until the next call, ``found`` gives those nodes."""
    first = _list(ties, side, i)
    second = _list(ties, other_side, j)
    if ties[_WORDS]:
        return _write_common_bits(ties, first, second, ties[_FOUND])
    return _common(ties, first, second, True)


@helper
def found(ties: Ties, rank: int) -> int:
    return ties[ties[_FOUND] + rank]


@helper
def _move(ties: Ties, at: int, capacity: int) -> None:
    """Copy a list to the top of the pool."""
    for k in range(ties[at + 1]):
        ties[ties[_TOP] + k] = ties[ties[at] + k]
    ties[at], ties[at + 2] = ties[_TOP], capacity
    ties[_TOP] += capacity


@partial(helper, inlined=False)
def _enlarge(ties: Ties, at: int) -> None:
    capacity = 2 * ties[at + 1] + 4
    if ties[_TOP] + capacity > ties[_POOL] + ties[_ROOM]:
        ties[_POOL], ties[_OTHER_POOL], ties[_TOP] = ties[_OTHER_POOL], ties[_POOL], ties[_OTHER_POOL]
        for each in range(_HEADER, ties[_BITS], 4):
            _move(ties, each, ties[each + 1] + 2)
    _move(ties, at, capacity)


@helper
def _set(ties: Ties, side: int, i: int, j: int, present: bool) -> None:
    """Put j into a sorted list of i, or take it out."""
    at = _HEADER + 4 * _list(ties, side, i)
    if present and ties[at + 1] == ties[at + 2]:
        _enlarge(ties, at)
    place = _place(ties, ties[at], ties[at + 1], j)
    stop = ties[at] + ties[at + 1]
    if present:
        while stop - place > LANES:
            stop -= LANES
            copy_lanes(ties, stop, stop + 1, first_lanes(LANES))
        copy_lanes(ties, place, place + 1, first_lanes(stop - place))
        ties[place] = j
    else:
        while stop - place > LANES + 1:
            copy_lanes(ties, place + 1, place, first_lanes(LANES))
            place += LANES
        copy_lanes(ties, place + 1, place, first_lanes(stop - place - 1))
    ties[at + 1] += 1 if present else -1


@helper
def _flip(ties: Ties, side: int, i: int, j: int, change: int) -> None:
    """Set the bit of j in a row of i, clear it, or leave it, for a ``change`` of 1, −1 or 0."""
    which = _list(ties, side, i)
    as_words(ties)[_row(ties, which) + (j >> 6)] ^= (change & 1) << (j & 63)
    ties[_HEADER + 4 * which + 1] += change


@helper
def toggle(ties: Ties, i: int, j: int, present: bool) -> None:
    """Make the tie i → j ``present`` or not. It must be the other now."""
    if not ties[_WORDS]:
        _toggle_in_lists(ties, i, j, present)
        return
    change = 2 * present - 1
    _flip(ties, OUT, i, j, change)
    _flip(ties, IN, j, i, change)
    if is_directed(ties):
        change *= has(ties, j, i)
        _flip(ties, MUTUAL, i, j, change)
        _flip(ties, MUTUAL, j, i, change)


@partial(helper, inlined=False)
def _toggle_in_lists(ties: Ties, i: int, j: int, present: bool) -> None:
    _set(ties, OUT, i, j, present)
    _set(ties, IN, j, i, present)
    if is_directed(ties) and has(ties, j, i):
        _set(ties, MUTUAL, i, j, present)
        _set(ties, MUTUAL, j, i, present)
