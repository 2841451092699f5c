"""The released names of what ``Likelihood`` takes as its ``share``."""

from torchdyad.sums.partition import Partition


class Share(Partition):
    pass


EVERY_DYAD = Share()
