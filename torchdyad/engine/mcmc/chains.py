"""Several chains side by side, and how long they remember."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import fft

from torchdyad.engine.mcmc.sampler import Sampler
from torchdyad.engine.sums import workers

# Not one for each core, so that a seed gives the same result on every machine.
CHAINS = 4
# Compiled code cannot be interrupted, so a call makes about this many steps at most.
_STEPS_A_CALL = 2_000_000


class Exploded(Exception):
    """A chain has run off to far more ties than it may have."""


class Chains:
    """Chains that start at the (m, 2) ``ties``.

    Args:
        most: The number of ties past which a chain has exploded.
        free: (k, 2) ties that alone may change, if not all may.

    Attributes:
        steps: How many all chains have made together.
    """

    def __init__(
        self,
        sampler: Sampler,
        ties: np.ndarray,
        most: int,
        rng: np.random.Generator,
        free: np.ndarray | None = None,
        count: int = CHAINS,
    ) -> None:
        self.sampler, self.steps, self.fixed = sampler, 0, -1 if free is None else len(ties)
        rest = np.zeros((most - len(ties), 2), np.int64) if free is None else free
        start = np.concatenate([ties, rest]).astype(np.int64)
        self._start = (
            np.ascontiguousarray(start if sampler.network.directed else np.sort(start, 1)),
            len(ties),
        )
        self.states = rng.integers(2**63, size=(count, 16)).view(np.uint64)  # a cache line apart
        self.reset()

    def reset(self) -> None:
        self.edges = np.stack([self._start[0]] * len(self.states))
        self.sizes = np.full(len(self.states), self._start[1])

    def run(self, at: Any, samples: int, interval: int) -> np.ndarray:
        """(chains, samples, p) statistics, at ``Sampler.at`` of some θ and ``interval`` steps apart."""
        found: list[list[np.ndarray]] = [[] for _ in self.states]
        each = max(_STEPS_A_CALL // interval, 8)
        for length in np.diff([*range(0, samples, each), samples]).tolist():

            def work(chains: Iterable[int], length: int = length) -> None:
                for k in chains:
                    chain = self.edges[k], int(self.sizes[k]), self.fixed, self.states[k]
                    self.sizes[k], statistics = self.sampler.advance(at, *chain, length, interval)
                    found[k].append(statistics)

            workers.in_threads(work, range(len(found)), min(workers.available(), len(found)))
            self.steps += len(found) * length * interval
            if self.sizes.min() < 0:
                self.reset()
                raise Exploded
        return np.array([np.concatenate(parts) for parts in found])

    def ties(self, chain: int) -> np.ndarray:
        return self.edges[chain, : self.sizes[chain]]


def autocorrelation_times(values: np.ndarray) -> np.ndarray:
    """(k,) for (chains, samples, k): how many samples are worth one that is independent.

    It is Geyer's initial monotone sequence, with chains that disagree counting as correlated.
    """
    length, means = values.shape[1], values.mean(1, keepdims=True)
    spectrum = fft.rfft(values - means, size := fft.next_fast_len(2 * length, True), 1)
    covariances = fft.irfft((np.abs(spectrum) ** 2).mean(0), size, 0)[: length // 2 * 2] / length
    between = means.var(0, ddof=1) if len(values) > 1 else 0 * means[0]
    correlations = (covariances + between) / (covariances[0] + between + 1e-300)
    pairs = np.minimum.accumulate(np.maximum(correlations[::2] + correlations[1::2], 0))
    return np.maximum(2 * pairs.sum(0) - 1, 1)
