"""Simulated networks beside the observed one: what the score of a model with dependent ties is made of."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from torchdyad.engine.mcmc.chains import ALONE, Chains, Ranks
from torchdyad.engine.mcmc.sampler import Sampler, Target


class Shares(NamedTuple):
    """The covariances that would hold if each tie were independent of the others, given its changes.

    Attributes:
        information: (p, p) of the statistics with each other.
        with_degrees: (persons × sides, p + 1) of each degree with each statistic, and last with itself.
    """

    information: np.ndarray
    with_degrees: np.ndarray


class Networks:
    """Chains of networks from a model. Where dyads are unobserved, as many more fill those in.

    Arrays that it returns have a first axis of *kinds*: the model's chains, and any that fill in.

    Attributes:
        size: About how many ties the observed network has, with its unobserved dyads.
        interval: The steps between two samples.
    """

    def __init__(self, sampler: Sampler, seed: int, ranks: Ranks = ALONE) -> None:
        network = sampler.network
        rng = np.random.default_rng(seed)
        hidden = network.unobserved
        if network.directed:
            hidden = np.concatenate([hidden, hidden[:, ::-1]])
        possible = int(network.partners.sum()) // (2 - network.directed)
        self.sampler = sampler
        self.size = round(network.n_edges * possible / (possible - len(hidden)))
        self.interval = max(2 * self.size, 32)
        self.n_hidden = len(hidden)
        self._kinds = [Chains(sampler, network.ties, min(possible, 3 * self.size + 100), rng, ranks=ranks)]
        if len(hidden):
            self._kinds.append(Chains(sampler, network.ties, 0, rng, hidden, ranks=ranks))
        self._sides = len(network.roles)
        self.observed_degrees = self._degrees_of(sampler.ordered(network.ties))

    @property
    def steps(self) -> int:
        """How many the model's chains have made together."""
        return self._kinds[0].steps

    def observed(self, target: Target) -> np.ndarray:
        """(p,) the statistics of the observed ties."""
        return self.sampler.statistics(target, self.sampler.network.ties)

    def draw(self, target: Target, samples: int) -> np.ndarray:
        """(kinds, chains, samples, p) statistics. Raises ``Exploded``."""
        # An odd number of steps, as a lone dyad at even odds would be back after every two.
        filling = self.n_hidden * self.interval // self.size // 2 | 1
        intervals = zip(self._kinds, (self.interval, filling), strict=False)
        return np.array([chains.run(target, samples, interval) for chains, interval in intervals])

    def gaps(self, target: Target) -> np.ndarray:
        """(chains, p) the statistics that the model's chains now have, less the observed ones."""
        statistics = self._kinds[0].read(lambda ties: self.sampler.statistics(target, ties), self.size)
        return np.array(statistics) - self.observed(target)

    def degrees(self) -> np.ndarray:
        """(kinds, chains, persons × sides): the ties that each person now sends and receives."""
        return np.array([chains.read(self._degrees_of) for chains in self._kinds])

    def observed_shares(self, target: Target) -> Shares:
        return self._shares_of(target, self.sampler.ordered(self.sampler.network.ties))

    def drawn_shares(self, target: Target) -> np.ndarray:
        """The mean of ``Shares.with_degrees`` over the model's chains, as they are now."""
        shares = self._kinds[0].read(lambda ties: self._shares_of(target, ties).with_degrees, self.size)
        return np.mean(shares, 0)

    def _ends(self, ties: np.ndarray) -> np.ndarray:
        """(m, 2): the places of each tie's two ends among the degrees."""
        return self.sampler.network.person[ties] * self._sides + (0, self._sides - 1)

    def _degrees_of(self, ties: np.ndarray) -> np.ndarray:
        n_degrees = self.sampler.network.persons.n_nodes * self._sides
        return np.bincount(self._ends(ties).ravel(), minlength=n_degrees)

    def _shares_of(self, target: Target, ties: np.ndarray) -> Shares:
        """A sum of p(1 − p) over all pairs is estimated by that of 1 − p over the ties."""
        changes, chances = self.sampler.changes(target, ties)
        weighted = np.column_stack([changes, np.ones(len(ties))]) * (1 - chances)[:, None]
        incidence = sparse.csc_array(
            (np.ones(ties.size), self._ends(ties).ravel(), np.arange(0, ties.size + 1, 2)),
            shape=(len(self.observed_degrees), len(ties)),
        )
        return Shares(changes.T @ weighted[:, :-1], incidence @ weighted)

    def saved(self) -> dict[str, Any]:
        """All that ``restore`` needs."""
        return {"interval": self.interval, "kinds": [chains.saved() for chains in self._kinds]}

    def restore(self, saved: dict[str, Any]) -> None:
        self.interval = saved["interval"]
        for chains, state in zip(self._kinds, saved["kinds"], strict=True):
            chains.restore(state)
