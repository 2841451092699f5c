"""The likelihood of a model whose dyads depend on each other, as chains estimate it."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torchdyad.engine.mcmc.chains import Chains, Exploded, autocorrelation_times
from torchdyad.engine.mcmc.sampler import Sampler

_CLIQUE = 150


class SimulatedLikelihood:
    """Draws of the statistics at any θ: from the model and, if dyads are unobserved, given the others.

    Args:
        progress: Is told of the steps that are made.

    Attributes:
        interval: The steps between two samples.
    """

    def __init__(self, sampler: Sampler, seed: int, progress: Callable[[int], Any]) -> None:
        network, rng = sampler.network, np.random.default_rng(seed)
        self.sampler, self.progress = sampler, progress
        hidden = np.concatenate([network.unobserved, network.unobserved[:, ::-1]][: 1 + network.directed])
        possible = int(network.partners.sum()) // (2 - network.directed)
        self.size = round(network.n_edges * possible / (possible - len(hidden)))
        self.chains = [Chains(sampler, network.ties, min(possible, 3 * self.size + 100), rng)]
        self.chains += [Chains(sampler, network.ties, 0, rng, hidden)] if len(hidden) else []
        self.interval, self._hidden = max(2 * self.size, 32), len(hidden)

    @property
    def steps(self) -> int:
        return self.chains[0].steps

    def move_to(self, theta: np.ndarray) -> None:
        self.at = self.sampler.at(theta)
        self.observed = self.sampler.statistics(self.at, self.sampler.network.ties)

    def draw(self, samples: int, burn_in: int = 0) -> list[np.ndarray]:
        """For each kind of chain, (chains, samples, p) statistics less the observed ones."""
        # An odd number of steps, as a lone dyad at even odds would be back after every two.
        intervals, found = (self.interval, self._hidden * self.interval // self.size // 2 | 1), []
        for chains, interval in zip(self.chains, intervals, strict=False):
            before = chains.steps
            found.append(chains.run(self.at, burn_in + samples, interval)[:, burn_in:] - self.observed)
            self.progress(chains.steps - before)
        return found

    def difference(
        self, start: np.ndarray, end: np.ndarray, points: int, samples: int, burn_in: int
    ) -> tuple[float, float]:
        """L(end) − L(start) and its Monte Carlo error, by path sampling. The chains should be at ``end``."""
        total, variance = 0.0, 0.0
        for node, weight in zip(*np.polynomial.legendre.leggauss(points), strict=True):
            self.move_to(start + (1 - node) / 2 * (end - start))
            # Near the end the dependence is strongest, and the chains need the most draws.
            effort = (1 + 3 * ((1 - node) / 2) ** 8) / 4
            try:
                parts = self.draw(max(round(1.5 * samples * weight * effort), 8), math.ceil(burn_in * effort))
            except Exploded:
                return math.nan, math.nan
            for sign, part in zip((-1, 1), parts, strict=False):
                slopes = part @ (end - start)[:, None] * weight / 2
                total += sign * slopes.mean()
                variance += slopes.var() * autocorrelation_times(slopes)[0] / slopes.size
        return float(total), math.sqrt(variance)

    def upper_bound(self, theta: np.ndarray) -> float:
        """One on L. Z is at least the weight of a large clique, which chains may never find."""
        network, terms = self.sampler.network, self.sampler.terms
        if terms.restricted or self._hidden or all(each.bounded for each in terms.dependence):
            return 0.0
        nodes = np.flatnonzero(network.block_codes == np.bincount(network.block_codes).argmax())
        nodes = nodes[np.unique(np.linspace(0, len(nodes) - 1, _CLIQUE).astype(int))]
        pairs = np.array(
            list((itertools.permutations if network.directed else itertools.combinations)(nodes, 2))
        )
        self.move_to(theta)
        return float(
            theta @ (self.observed - self.sampler.statistics(self.at, pairs[network.are_dyads(pairs)]))
        )

    def state_dict(self) -> dict[str, Any]:
        arrays = [[each.edges, each.sizes, each.states.view(np.int64)] for each in self.chains]
        chains = [[torch.from_numpy(array.copy()) for array in each] for each in arrays]
        return {"interval": self.interval, "steps": self.steps, "chains": chains}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.interval, self.chains[0].steps = state["interval"], state["steps"]
        for each, (edges, sizes, states) in zip(self.chains, state["chains"], strict=True):
            each.edges, each.sizes, each.states = edges.numpy(), sizes.numpy(), states.numpy().view(np.uint64)
