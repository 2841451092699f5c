"""What each layout says of a table."""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from torchdyad.data.labels import label
from torchdyad.io.ties import Ties
from torchdyad.options import ReadOptions


class Certainty(IntEnum):
    """What a guess rests on, from the weakest to the strongest."""

    DEFAULT = 0
    SHAPE = 1
    CELLS = 2
    NAMES = 3


class Guess(NamedTuple):
    """How sure a layout is that a table is its own, and why.

    Nothing is recorded before ``read`` is called.
    """

    certainty: Certainty
    why: str
    read: Callable[[], Ties]


def may_be_survey(options: ReadOptions) -> bool:
    """Whether the options leave it open that a row is a person."""
    unnamed = not (options.source or options.target or options.weight is not None)
    return options.layout == "nominations" or (options.layout == "auto" and not options.two_mode and unnamed)


def are_ends(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two (m,) columns look like the ends of pairs: the same few ids, and hardly a pair twice."""
    step = 1 + len(first) // 20_000
    pairs = [(label(a), label(b)) for a, b in zip(first[::step], second[::step], strict=True)]
    senders = {a for a, _ in pairs}
    receivers = {b for _, b in pairs}
    shared = len(senders & receivers)
    are_repeated = 3 <= len(senders) <= len(pairs) / 2
    return are_repeated and shared >= len(senders) / 2 and len(set(pairs)) >= 0.95 * len(pairs)
