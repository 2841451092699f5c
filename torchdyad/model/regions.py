"""The released name of what ``Likelihood`` takes as its ``sample``."""

from torchdyad.sums.regions import Sample

__all__ = ["Sample"]
