"""Where a learned similarity of many columns starts.

A random map of 64 columns has next to nothing of the few directions that matter. Its kernel is noise, its
effect falls to zero, and with it the gradient. So the map starts along the directions in which tied nodes are
most alike.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

_RANDOM_PAIRS = 10_000
_MOST_TIES = 50_000


@dataclass(frozen=True)
class Start:
    """(d, k) directions, the effect that suits them, and what they gain in held-out log-likelihood."""

    directions: np.ndarray
    effect: float
    gain: float


def find_start(
    x: np.ndarray, ties: np.ndarray, held_out: np.ndarray, rank: int, rng: np.random.Generator
) -> Start:
    """The best of a few candidates from the (m, 2) ``ties``, as the ``held_out`` ties judge them."""
    x = x - x.mean(0)
    ties, held_out = (rng.permutation(pairs)[:_MOST_TIES] for pairs in (ties, held_out))
    anyone = rng.integers(len(x), size=(_RANDOM_PAIRS, 2))
    effects = np.arange(1, 7.0)
    anyone = anyone[anyone[:, 0] != anyone[:, 1]]
    best = Start(np.empty((x.shape[1], 0)), 1.0, 0.0)
    for directions in _candidates(x, ties, rank):
        z = x @ directions
        gaps = [np.cumsum((z[pairs[:, 0]] - z[pairs[:, 1]]) ** 2, 1) for pairs in (held_out, anyone)]
        for k, scale in itertools.product(range(z.shape[1]), np.geomspace(0.1, 6, 8)):
            tied, usual = (np.exp(-scale * each[:, k]) for each in gaps)
            # The log-likelihood ratio of rare ties whose rate is proportional to exp(effect · kernel).
            gains = effects * tied.sum() - len(tied) * np.log(np.exp(np.outer(effects, usual)).mean(1))
            if gains.max() > best.gain:
                best = Start(directions[:, : k + 1] * scale**0.5, effects[gains.argmax()], gains.max())
    return best


def _candidates(x: np.ndarray, ties: np.ndarray, rank: int) -> Iterator[np.ndarray]:
    """Directions of the greatest correlation across ties: among the columns that show one, then among all."""
    first = x[ties[:, 0]]
    second = x[ties[:, 1]]
    across = first.T @ second / len(ties)
    within = (first.T @ first + second.T @ second) / (2 * len(ties))
    across = (across + across.T) / 2
    variances = within.diagonal() + 1e-12
    scores = across.diagonal() / variances * len(ties) ** 0.5
    clear = np.flatnonzero(scores > math.sqrt(2 * math.log(len(scores))) + 1)
    for columns, ridge in ((clear, 0.01), *((np.arange(len(scores)), ridge) for ridge in (0.01, 0.3, 10))):
        if len(columns):
            block = np.ix_(columns, columns)
            axes = linalg.eigh(across[block], within[block] + ridge * np.diag(variances[columns]))[1][
                :, ::-1
            ][:, :rank]
            axes = axes / np.sqrt(((within[block] @ axes) * axes).sum(0) + 1e-300)
            likeness = np.clip(((across[block] @ axes) * axes).sum(0), 1e-3, 0.9)
            sharpness = np.sqrt(likeness / (1 - likeness))
            directions = np.zeros((len(scores), axes.shape[1]))
            directions[columns] = axes * sharpness / sharpness[0]
            yield directions
