"""A chain of effects that follows their posterior, while chains of networks follow the model given them."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from torchdyad.engine.mcmc.langevin import DegreeSpread, Langevin
from torchdyad.engine.mcmc.networks import Networks
from torchdyad.engine.mcmc.pace import Pace
from torchdyad.engine.mcmc.sample import Round
from torchdyad.engine.mcmc.sampler import Target
from torchdyad.engine.mcmc.stack import Stack
from torchdyad.engine.mcmc.variances import EffectScore, VarianceScores

POSTERIOR_DRAWS = 48
# How often in a round each node's share of the statistics is read from the chains.
_READINGS = 8
# What was known before a round counts as at most so many iterations, unless the round was at the same point.
_MEMORY = 10


@dataclass(frozen=True, kw_only=True, eq=False)
class Posterior:
    """What is known of the effects r given the ties.

    Attributes:
        current, mean, variances: (len(r),). The variances are those at known parameters.
        pulls: (len(r),) Λ times the mean, which stays finite as a covariance goes to zero.
        draws: (draws, len(r)) the latest.
    """

    current: np.ndarray
    mean: np.ndarray
    variances: np.ndarray
    pulls: np.ndarray
    draws: np.ndarray


@dataclass(frozen=True, kw_only=True, eq=False)
class Tuning:
    """Rough covariances. They decide how noisy the scores are, and not their means.

    Attributes:
        shares: ``Shares.with_degrees``, as a mean over many networks.
        guesses, pull_guesses: (len(r), d) those of B and of ΛB in the last round.
        shifts: (len(r), d) how the prior alone would have moved r with φ in that round.
    """

    spread: DegreeSpread
    shares: np.ndarray
    guesses: np.ndarray
    pull_guesses: np.ndarray
    shifts: np.ndarray


class EffectChain:
    """Runs rounds in which the networks and the effects take turns.

    Args:
        known: (persons, sides) what is added to the nodes' ties besides J r.
        start, sigma: A first guess of r, and the σ that goes with it.
        shares: ``Shares.with_degrees`` of the observed network.
    """

    def __init__(
        self,
        networks: Networks,
        stack: Stack,
        known: np.ndarray,
        start: np.ndarray,
        sigma: np.ndarray,
        shares: np.ndarray,
    ) -> None:
        network = networks.sampler.network
        self.networks = networks
        self.stack = stack
        self._known = known
        self._blocks = network.persons.block_codes
        self._to_statistics = sparse.csr_array(stack.matrix.T)
        self._density = network.n_edges / (network.n_dyads * (1 + network.directed))
        self.posterior = Posterior(
            current=start,
            mean=start,
            variances=np.zeros(len(start)),
            pulls=stack.precision(sigma) @ start,
            draws=np.empty((0, len(start)), np.float32),
        )
        # Too much spread only slows the first round, where too little would make it unstable.
        degrees = networks.observed_degrees.reshape(known.shape)
        own = (degrees + degrees.mean(0))[:, :, None] * np.eye(known.shape[1])
        spread = DegreeSpread(own, 6 * np.bincount(self._blocks, own.sum((1, 2))))
        unknown = np.zeros((len(start), 0))
        self.tuning = Tuning(
            spread=spread, shares=shares, guesses=unknown, pull_guesses=unknown, shifts=unknown
        )

    def added(self, values: np.ndarray) -> np.ndarray:
        """(persons, sides): all that is added to the nodes' ties at these values of r."""
        return self._known + (self.stack.matrix @ values).reshape(self._known.shape)

    def response(self, mix: np.ndarray) -> np.ndarray:
        """(len(r), d) how the posterior mean moves with φ, given ``Sample.mix``."""
        return self.tuning.shifts - self.tuning.guesses @ mix

    def follow(self, step: np.ndarray, mix: np.ndarray) -> None:
        """Move the effects as their posterior does with a (d,) step of φ."""
        before = self.posterior
        move = self.response(mix) @ step
        self.posterior = replace(
            before,
            current=before.current + move,
            mean=before.mean + move,
            pulls=before.pulls - self.tuning.pull_guesses @ (mix @ step),
            draws=before.draws + move.astype(np.float32),
        )

    def run(
        self,
        point: np.ndarray,
        theta: np.ndarray,
        tracked: np.ndarray,
        pace: Pace,
        earlier: int,
        rng: np.random.Generator,
    ) -> Round:
        """One round at φ. If it raises ``Exploded``, the effects are as they were.

        Args:
            theta: (p,) the sampler's coefficients at that ``point``.
            tracked: (p, k), which takes the sampler's statistics to those of φ's terms.
            earlier: How many iterations have been run at about this point.
        """
        networks = self.networks
        stack = self.stack
        before = self.posterior
        sigma = point[tracked.shape[1] :]
        length = pace.length
        rate = pace.rate
        langevin = Langevin(stack, sigma, self.tuning.spread.root(self._blocks), rate)
        variance_scores = VarianceScores(stack, sigma, langevin)
        scores = variance_scores.effects
        shifts, covariates = self._covariates_of_sigma(scores)
        # Each statistic moves with a node's degree by about the mean change of that node's ties.
        changes = self.tuning.shares[:, :-1] @ tracked
        weights = self.tuning.shares[:, -1:]
        mean_changes = (changes + 0.02 * changes.mean(0)) / (weights + 0.02 * weights.mean())
        with_degrees = langevin.with_degrees(np.hstack([mean_changes, covariates]))
        guesses = langevin.solve(self._to_statistics @ with_degrees)
        at_mean = networks.sampler.at(theta, self.added(before.mean))
        observed = networks.observed(at_mean)

        tally = _Tally(self._blocks, self._known.shape[1])
        statistics = []
        controls = []
        sigma_scores = []
        draws = []
        readings = np.linspace(0, length - 1, _READINGS).astype(int)
        shares = np.zeros_like(self.tuning.shares)
        values = before.current
        for iteration in range(-pace.burn_in, length):
            target = self._moved(at_mean, values - before.mean)
            drawn = networks.draw(target, 1)[:, :, 0] - observed
            degrees = (networks.degrees() - networks.observed_degrees).astype(float)
            excess = np.array([(self._to_statistics @ kind.T).T for kind in degrees])
            downhill = excess.copy()
            downhill[0] += langevin.precision @ values
            gradient = downhill[1:].sum(0).mean(0) - downhill[0].mean(0)
            if iteration >= 0:
                statistics.append(np.concatenate([drawn @ tracked, degrees @ covariates], 2))
                controls.append(downhill @ guesses)
                sigma_scores.append(variance_scores.add(excess, values, rng))
                tally.add(degrees, values, gradient)
                if iteration % max(length // POSTERIOR_DRAWS, round(0.5 / rate)) == 0:
                    draws.append(values.astype(np.float32))
                if pace.tunes and iteration in readings:
                    shares += networks.drawn_shares(target) / _READINGS
            values = values + langevin.step(gradient, rng)

        share = length / (length + max(earlier, _MEMORY)) if pace.tunes else 0.0
        self.tuning = Tuning(
            spread=self.tuning.spread.blended(tally.spread, share),
            shares=self.tuning.shares + share * (shares - self.tuning.shares),
            guesses=guesses,
            pull_guesses=langevin.precision @ guesses,
            shifts=np.hstack([np.zeros((len(values), tracked.shape[1])), shifts]),
        )
        # A Newton step takes most of the noise out of the mean, and adds no bias.
        mean = tally.values / length + langevin.solve(tally.gradients / length)
        self.posterior = self._updated(values, mean, scores, np.array(draws), length / (length + earlier))
        return Round(
            point=point,
            statistics=np.stack(statistics, 2),
            controls=np.stack(controls, 2),
            prior=guesses.T @ self.tuning.pull_guesses,
            sigma_scores=np.array(sigma_scores),
            sigma_information=linalg.block_diag(np.empty((0, 0)), *(s.expected_information for s in scores)),
            lag=tally.lag,
            relaxations=rate * length,
        )

    def _moved(self, target: Target, change: np.ndarray) -> Target:
        return self.networks.sampler.shifted(target, (self.stack.matrix @ change).reshape(self._known.shape))

    def _covariates_of_sigma(self, scores: list[EffectScore]) -> tuple[np.ndarray, np.ndarray]:
        """What a change in each entry of σ does, if the ties stay as they are.

        Returns:
            (len(r), a) the shift of the effects; and (persons × sides, a) that of the nodes' logits, which
            also has what a wider posterior adds to the mean of a rare tie.
        """
        matrix = self.stack.matrix
        n_sigma = sum(len(score.part.effect.entries) for score in scores)
        shifts = np.zeros((matrix.shape[1], n_sigma))
        widenings = np.zeros_like(shifts)
        for score in scores:
            part = score.part
            shrinkage = score.shrinkage
            pulls = part.by_unit(self.posterior.pulls)
            for k, direction in enumerate(part.effect.directions, part.entries.start):
                shifts[part.values, k] = (pulls @ direction).ravel()
                widenings[part.values, k] = np.einsum(
                    "uba,bc,uca->ua", shrinkage, direction, shrinkage
                ).ravel()
        skewness = 1 - 2 * self._density
        return shifts, matrix @ shifts + skewness / 2 * (matrix.power(2) @ widenings)

    def _updated(
        self,
        current: np.ndarray,
        mean: np.ndarray,
        scores: list[EffectScore],
        draws: np.ndarray,
        share: float,
    ) -> Posterior:
        """The posterior after a round, which counts for a ``share`` of all that is known."""
        before = self.posterior
        variances = np.zeros(len(mean))
        pulls = np.zeros(len(mean))
        for score in scores:
            variances[score.part.values] = score.posterior_variances.ravel()
            pulls[score.part.values] = score.pulls.ravel()
        if share < 1:
            draws = np.concatenate([before.draws, draws])
        return Posterior(
            current=current,
            mean=before.mean + share * (mean - before.mean),
            variances=before.variances + share * (variances - before.variances),
            pulls=before.pulls + share * (pulls - before.pulls),
            draws=draws[-POSTERIOR_DRAWS:],
        )

    def saved(self) -> dict[str, Any]:
        """All that ``restore`` needs."""
        return {"posterior": asdict(self.posterior), "tuning": asdict(self.tuning)}

    def restore(self, saved: dict[str, Any]) -> None:
        self.posterior = Posterior(**saved["posterior"])
        self.tuning = Tuning(**saved["tuning"] | {"spread": DegreeSpread(**saved["tuning"]["spread"])})


class _Tally:
    """Sums over the iterations of a round: of r, of its gradient, and of how the chains' degrees differ."""

    def __init__(self, blocks: np.ndarray, sides: int) -> None:
        self._blocks = blocks
        self._own = np.zeros((len(blocks), sides, sides))
        self._totals = np.zeros(blocks.max() + 1)
        self._count = 0
        self._last: np.ndarray | None = None
        self._products = np.zeros(len(blocks) * sides)
        self._squares = np.zeros(len(blocks) * sides)
        self.values: Any = 0.0
        self.gradients: Any = 0.0

    def add(self, degrees: np.ndarray, values: np.ndarray, gradient: np.ndarray) -> None:
        """Count an iteration with these (kinds, chains, persons × sides) degrees."""
        self.values += values
        self.gradients += gradient
        centred = degrees - degrees.mean(1, keepdims=True)
        self._count += degrees.shape[1] - 1
        for sign, kind in zip((1, -1), centred, strict=False):
            by_person = kind.reshape(len(kind), len(self._blocks), -1)
            self._own += sign * np.einsum("cia,cib->iab", by_person, by_person)
            for chain in by_person.sum(2):
                self._totals += sign * np.bincount(self._blocks, chain) ** 2
        if self._last is not None:
            self._products += (self._last * centred[0]).sum(0)
            self._squares += (centred[0] ** 2).sum(0)
        self._last = centred[0]

    @property
    def spread(self) -> DegreeSpread:
        return DegreeSpread(self._own / self._count, self._totals / self._count)

    @property
    def lag(self) -> float:
        """The correlation of a chain's degrees from one iteration to the next.

        A hub counts for at most twice as much as an average node, as it does in the score of a variance.
        """
        if not self._squares.any():
            return 0.0
        weights = 1 / (self._squares + self._squares.mean())
        return float(weights @ self._products / (weights @ self._squares))
