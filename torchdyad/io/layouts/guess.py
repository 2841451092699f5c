"""What each layout says of a table."""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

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
