"""How long a round is, and how fast the effects move in it.

The networks lag behind the effects, which biases the scores in proportion to the effects' rate. In standard
errors that bias grows with the root of the number of units, while slow effects add noise if they are few.
"""

from dataclasses import dataclass

FASTEST = 0.3
# The effects move just fast enough to forget themselves this often in a round, so that the bias falls as
# rounds grow.
_RELAXATIONS = 10
# At this over the root of the number of units, the bias is at most about a tenth of a standard error.
_SAFE = 1.3


@dataclass(frozen=True)
class Pace:
    """The plan of one round.

    Attributes:
        length, burn_in: The iterations that count, and those before them.
        rate: The share of the way to their posterior's mean that the effects go in an iteration.
        tunes: Whether the round improves the ``Tuning`` of the later ones.
    """

    length: int
    burn_in: int
    rate: float
    tunes: bool = True


def safe_rate(n_units: int) -> float:
    """The rate at which the lag costs a small part of a standard error."""
    return _SAFE / n_units**0.5


def slowing(length: int, burn_in: int, n_units: int) -> Pace:
    """The longer the round, the slower, down to the safe rate."""
    return Pace(length, burn_in, min(max(_RELAXATIONS / length, safe_rate(n_units)), FASTEST))
