"""The released names of what ``Likelihood`` takes as its ``share``."""

from torchdyad.compat.likelihood import EVERY_DYAD, Share

__all__ = ["EVERY_DYAD", "Share"]
