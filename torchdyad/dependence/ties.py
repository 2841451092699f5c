"""A network whose ties come and go, for compiled code.

It is one block of int32: a header; for each side and node the start, size and capacity of its sorted list of
neighbours; in a small network the same lists as bits; a mark for each node, and the result of a search; and
two pools, which hold the lists in turn.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from numba import carray

from torchdyad.dependence.compiler import bits_set, compiled

OUT, IN, MUTUAL = 0, 1, 2
"""A node's sides: those that it sends a tie to, gets one from, or both.

Undirected, all three are the same.
"""

_NODES, _DIRECTED, _WORDS, _BITS, _POOL, _OTHER_POOL, _ROOM, _TOP, _MARKS, _FOUND, _HEADER = range(11)
# While all lists as bits take so many words, counting common bits is quicker than comparing two lists.
_MOST_WORDS = 2**17
# A list that is so many times as long as another is searched, and not read through.
_LOPSIDED = 12


def no_ties(n: int, directed: bool, most: int) -> np.ndarray:
    """An empty network with room for ``most`` ties."""
    lists = n * (3 if directed else 1)
    words = math.ceil(n / 32)
    if lists * words > _MOST_WORDS:
        words = 0
    room = 6 * lists + 4 * most * (3 if directed else 2) + 8
    bits = _HEADER + 4 * lists
    marks = bits + lists * words
    result = marks + n
    pool = result + n + 1
    memory = np.zeros(pool + 2 * room, np.int32)
    memory[:_HEADER] = n, directed, words, bits, pool, pool + room, room, pool, marks, result
    return memory


@compiled
def is_directed(ties: Any) -> bool:
    return ties[_DIRECTED] != 0


@compiled
def _list(ties: Any, side: int, i: int) -> int:
    return side * ties[_DIRECTED] * ties[_NODES] + i


@compiled
def degree(ties: Any, side: int, i: int) -> int:
    """How many neighbours node i has on a side."""
    return ties[_HEADER + 4 * _list(ties, side, i) + 1]


@partial(compiled, counted=True)
def neighbours(ties: Any, side: int, i: int) -> np.ndarray:
    """Those neighbours, in rising order. They must not be changed."""
    at = _HEADER + 4 * _list(ties, side, i)
    return carray(ties, ties[at] + ties[at + 1])[ties[at] :]


@compiled
def neighbour(ties: Any, side: int, i: int, rank: int) -> int:
    return ties[ties[_HEADER + 4 * _list(ties, side, i)] + rank]


@compiled
def _place(ties: Any, start: int, size: int, j: int) -> int:
    """Where j is, or would be, in a sorted list."""
    while size > 1:
        half = size // 2
        start += half * (ties[start + half] <= j)
        size -= half
    return start + (size > 0 and ties[start] < j)


@compiled
def linked(ties: Any, side: int, i: int, j: int) -> bool:
    """Whether j is a neighbour of i on a side."""
    which = _list(ties, side, i)
    if ties[_WORDS]:
        return (ties[ties[_BITS] + which * ties[_WORDS] + (j >> 5)] >> (j & 31)) & 1 != 0
    start, size = ties[_HEADER + 4 * which], ties[_HEADER + 4 * which + 1]
    place = _place(ties, start, size, j)
    return place < start + size and ties[place] == j


@compiled
def has(ties: Any, i: int, j: int) -> bool:
    """Whether the tie i → j is there."""
    return linked(ties, OUT, i, j)


@compiled
def _common(ties: Any, first: int, second: int, keep: bool) -> int:
    """How many nodes are in both of two lists. If they are to be kept, ``found`` then gives them."""
    if ties[_HEADER + 4 * first + 1] > ties[_HEADER + 4 * second + 1]:
        first, second = second, first
    short, n_short = ties[_HEADER + 4 * first], ties[_HEADER + 4 * first + 1]
    long, n_long = ties[_HEADER + 4 * second], ties[_HEADER + 4 * second + 1]
    marks, result, count = ties[_MARKS], ties[_FOUND], 0
    # Each candidate is written down, and counted only if it is common. A branch would be mispredicted.
    if n_long > _LOPSIDED * n_short:
        for k in range(short, short + n_short):
            place = _place(ties, long, n_long, ties[k])
            if keep:
                ties[result + count] = ties[k]
            count += place < long + n_long and ties[place] == ties[k]
        return count
    for k in range(short, short + n_short):
        ties[marks + ties[k]] = 1
    for k in range(long, long + n_long):
        node = ties[k]
        if keep:
            ties[result + count] = node
        count += ties[marks + node]
    for k in range(short, short + n_short):
        ties[marks + ties[k]] = 0
    return count


@compiled
def shared(ties: Any, side: int, i: int, other_side: int, j: int) -> int:
    """How many nodes are neighbours of i on ``side``, and of j on ``other_side``."""
    first, second, words = _list(ties, side, i), _list(ties, other_side, j), ties[_WORDS]
    if not words:
        return _common(ties, first, second, np.bool_(False))
    count = 0
    for k in range(ties[_BITS], ties[_BITS] + words):
        count += bits_set(ties[k + first * words] & ties[k + second * words])
    return count


@compiled
def find_shared(ties: Any, side: int, i: int, other_side: int, j: int) -> int:
    """``shared``; and until the next call, ``found`` gives those nodes."""
    first, second, words = _list(ties, side, i), _list(ties, other_side, j), ties[_WORDS]
    if not words:
        return _common(ties, first, second, np.bool_(True))
    count = 0
    for k in range(words):
        word = np.int32(ties[ties[_BITS] + k + first * words] & ties[ties[_BITS] + k + second * words])
        while word:
            ties[ties[_FOUND] + count] = 32 * k + bits_set(np.int32(~word & (word - 1)))
            count += 1
            word = np.int32(word & (word - 1))
    return count


@compiled
def found(ties: Any, rank: int) -> int:
    return ties[ties[_FOUND] + rank]


@compiled
def _move(ties: Any, at: int, capacity: int) -> None:
    """Copy a list to the top of the pool."""
    for k in range(ties[at + 1]):
        ties[ties[_TOP] + k] = ties[ties[at] + k]
    ties[at], ties[at + 2] = ties[_TOP], capacity
    ties[_TOP] += capacity


@compiled
def _enlarge(ties: Any, at: int) -> None:
    capacity = 2 * ties[at + 1] + 4
    if ties[_TOP] + capacity > ties[_POOL] + ties[_ROOM]:
        ties[_POOL], ties[_OTHER_POOL], ties[_TOP] = ties[_OTHER_POOL], ties[_POOL], ties[_OTHER_POOL]
        for each in range(_HEADER, ties[_BITS], 4):
            _move(ties, each, ties[each + 1] + 2)
    _move(ties, at, capacity)


@compiled
def _set(ties: Any, side: int, i: int, j: int, present: bool) -> None:
    which = _list(ties, side, i)
    at = _HEADER + 4 * which
    if ties[_WORDS]:
        ties[ties[_BITS] + which * ties[_WORDS] + (j >> 5)] ^= 1 << (j & 31)
    if present and ties[at + 1] == ties[at + 2]:
        _enlarge(ties, at)
    place, stop = _place(ties, ties[at], ties[at + 1], j), ties[at] + ties[at + 1]
    if present:
        for k in range(place, stop + 1):
            ties[k], j = j, ties[k]
    else:
        for k in range(place, stop - 1):
            ties[k] = ties[k + 1]
    ties[at + 1] += 1 if present else -1


@compiled
def toggle(ties: Any, i: int, j: int, present: bool) -> None:
    """Make the tie i → j ``present`` or not. It must be the other now."""
    _set(ties, OUT, i, j, present)
    _set(ties, IN, j, i, present)
    if is_directed(ties) and has(ties, j, i):
        _set(ties, MUTUAL, i, j, present)
        _set(ties, MUTUAL, j, i, present)
