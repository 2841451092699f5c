"""Several chains side by side, and how long they remember."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from scipy import fft

from torchdyad.engine.mcmc.sampler import Sampler, Target
from torchdyad.engine.sums import workers

Result = TypeVar("Result")

# Not one for each core, so that a seed gives the same result on every machine.
CHAINS = 4
# Compiled code cannot be interrupted, so a call makes about this many steps at most.
_STEPS_A_CALL = 2_000_000
# Fewer steps are done before another thread has woken.
_STEPS_A_THREAD = 1500


class Exploded(Exception):
    """A chain has run off to far more ties than it may have."""


class Ranks(NamedTuple):
    """This process, among the ``size`` that share out the chains."""

    rank: int = 0
    size: int = 1


ALONE = Ranks()


class Chains:
    """Chains that start at the (m, 2) ``ties``. Each process runs its own, and learns the results of all.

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
        ranks: Ranks = ALONE,
    ) -> None:
        self.sampler = sampler
        self.ranks = ranks
        self.steps = 0
        self._fixed = -1 if free is None else len(ties)
        room = np.zeros((most - len(ties), 2), np.int64) if free is None else free
        self._first_edges = sampler.ordered(np.concatenate([ties, room]))
        self._first_size = len(ties)
        self._states = rng.integers(2**63, size=(count, 16)).view(np.uint64)  # a cache line apart
        self.reset()

    def reset(self) -> None:
        """Put every chain back at its first ties."""
        self._edges = np.stack([self._first_edges] * len(self._states))
        self._sizes = np.full(len(self._states), self._first_size)

    def run(self, target: Target, samples: int, interval: int) -> np.ndarray:
        """(chains, samples, p) statistics, ``interval`` steps apart. Raises ``Exploded``."""
        at_once = max(_STEPS_A_CALL // interval, 8)
        lengths = np.diff([*range(0, samples, at_once), samples]).tolist()
        return np.concatenate([self._advance(target, length, interval) for length in lengths], 1)

    def _advance(self, target: Target, samples: int, interval: int) -> np.ndarray:
        def advance(k: int) -> tuple[int, np.ndarray]:
            chain = self._edges[k], int(self._sizes[k]), self._fixed, self._states[k]
            return self.sampler.advance(target, *chain, samples, interval)

        sizes, statistics = zip(*self._each(advance, samples * interval), strict=True)
        self.steps += len(sizes) * samples * interval
        self._sizes[:] = sizes
        if min(sizes) < 0:
            self.reset()
            raise Exploded
        return np.array(statistics)

    def read(self, measure: Callable[[np.ndarray], Result], steps: int = 0) -> list[Result]:
        """For each chain, a ``measure`` of its (m, 2) ties, which takes as long as so many ``steps``."""
        return self._each(lambda k: measure(self._edges[k, : self._sizes[k]]), steps)

    def _each(self, work: Callable[[int], Result], steps: int) -> list[Result]:
        """``work`` on the number of every chain, shared out among the processes and their threads."""
        results: dict[int, Result] = {}

        def run(chains: Iterable[int]) -> None:
            for k in chains:
                results[k] = work(k)

        own = range(self.ranks.rank, len(self._states), self.ranks.size)
        threads = min(workers.available(), len(own)) if steps >= _STEPS_A_THREAD else 1
        workers.in_threads(run, own, threads)
        if self.ranks.size > 1:
            shares: list[dict[int, Result]] = [{}] * self.ranks.size
            torch.distributed.all_gather_object(shares, results)
            results = {k: result for share in shares for k, result in share.items()}
        return [results[k] for k in range(len(self._states))]

    def saved(self) -> dict[str, np.ndarray]:
        """All that ``restore`` needs."""
        edges, states = zip(*self._each(lambda k: (self._edges[k], self._states[k]), 0), strict=True)
        return {
            "edges": np.array(edges, np.int32),
            "states": np.array(states).view(np.int64),
            "sizes": self._sizes.copy(),
            "steps": np.array(self.steps),
        }

    def restore(self, saved: dict[str, np.ndarray]) -> None:
        self._edges = saved["edges"].astype(np.int64)
        self._states = saved["states"].view(np.uint64)
        self._sizes = saved["sizes"]
        self.steps = int(saved["steps"])


def autocorrelation_times(values: np.ndarray) -> np.ndarray:
    """(k,) for (chains, samples, k): how many samples are worth one that is independent.

    It is Geyer's initial monotone sequence, with chains that disagree counting as correlated.
    """
    length = values.shape[1]
    means = values.mean(1, keepdims=True)
    size = fft.next_fast_len(2 * length, True)
    spectrum = fft.rfft(values - means, size, 1)
    covariances = fft.irfft((np.abs(spectrum) ** 2).mean(0), size, 0)[: length // 2 * 2] / length
    between = means.var(0, ddof=1) if len(values) > 1 else 0.0
    correlations = (covariances + between) / (covariances[0] + between + 1e-300)
    pairs = np.minimum.accumulate(np.maximum(correlations[::2] + correlations[1::2], 0))
    return np.maximum(2 * pairs.sum(0) - 1, 1)


def variance_of_mean(values: np.ndarray) -> np.ndarray:
    """(k,) for (chains, samples, k) of chains that are independent of each other."""
    return values.var((0, 1)) * autocorrelation_times(values) / (values.shape[0] * values.shape[1])
