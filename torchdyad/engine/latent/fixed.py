"""Fixed node effects: the equations of random ones, with a flat prior and no log-determinant."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from torchdyad.engine.latent.random import FINE, RandomEffects
from torchdyad.engine.sums.observed import Observed

# As an SD, it damps the steps in directions that change no logit.
_WIDE = 1e4
# An effect that is infinite stands at a multiple of this, where rounding hides the rest.
_FAR = 35.0


@dataclass(frozen=True, eq=False)
class FixedEffects(RandomEffects):
    """−L(θ) = min_r −L(θ, r), in the roles whose entry of ``covariance`` is not zero."""

    integrated = False

    @classmethod
    def of(cls, absorbed: list[bool]) -> "FixedEffects":
        return cls(np.diag(absorbed) * _WIDE**2)

    def evaluate(
        self, ties: Observed, theta: np.ndarray, start: Any, accuracy: float, added: Any = 0.0
    ) -> Any:
        """The effects start from a guess that holds the constant, and puts the infinite ones far out."""
        if start:
            return super().evaluate(ties, theta, start, accuracy, start.added)
        absorbed, degrees = self.covariance.diagonal()[:, None] > 0, ties.degrees
        ends = 2 / absorbed.sum() if len(absorbed) > 1 else 1
        level = (
            (ties.null - theta)
            @ ties.dyads.model.terms.intercepts
            / max(np.abs(ties.dyads.model.terms.intercepts).sum(), 1)
        )
        guess = (
            np.log(np.where(degrees > 0, degrees, 1) / degrees.mean()) * (not ties.dyads.family.binary)
            + level * ends / 2
        )
        levels = infinite_levels(ties, tuple(absorbed[:, 0]))
        added = np.where(levels != 0, _FAR * levels + np.minimum(guess, 0) * (levels < 0), guess) * absorbed
        return super().evaluate(ties, theta, None, accuracy, ties.placed_degrees.new_tensor(added))

    def reference(self, ties: Observed) -> np.ndarray:
        return self.at_null(ties, FINE).parts


@lru_cache(1)
def infinite_levels(ties: Observed, absorbed: tuple[bool, ...]) -> np.ndarray:
    """(sides, n): negative for a node with no tie, and positive for one with all; 0 for the others.

    Setting those aside can leave others with none or all. The earlier ones get the greater size.
    """
    network, degrees = ties.dyads.network, ties.degrees
    second = network.persons.second
    own = np.array(absorbed)[:, None] & (True if second is None else np.stack([~second, second]))
    levels = -1.0 * (own & (degrees < 1e-12 * degrees.max()))
    if not ties.dyads.family.binary or network.actors or not ties.dyads.partition.whole:
        return levels
    adjacency, (cell, other) = network.adjacency(), network.cells
    hidden = np.concatenate([network.unobserved, network.unobserved[:, ::-1]])
    levels = 0 * levels
    while True:
        left = (levels == 0)[::-1]
        tied = np.stack([way @ each for way, each in zip((adjacency, adjacency.T), left, strict=False)])
        possible = np.stack(
            [
                np.bincount(cell, each, other.max() + 1)[other]
                - each * (cell == other)
                - np.bincount(hidden[:, 0], each[hidden[:, 1]], len(each))
                for each in left
            ]
        )
        new = (own & (levels == 0)) * np.where(tied == 0, -1, tied == possible)
        if not new.any():
            return levels
        levels += np.sign(levels) + new
