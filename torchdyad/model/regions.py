"""The released name of what ``Likelihood`` takes as its ``sample``."""

from torchdyad.engine.sums.regions import Sample

__all__ = ["Sample"]
