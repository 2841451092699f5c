"""The likelihood of a model whose ties depend on each other, as chains estimate it point by point."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchdyad.engine.mcmc.draws import REMEDY
from torchdyad.engine.mcmc.effects import EffectChain
from torchdyad.engine.mcmc.networks import Networks
from torchdyad.engine.mcmc.pace import Pace
from torchdyad.engine.mcmc.sample import Round
from torchdyad.engine.mcmc.stack import Part, Stack


class NotConverged(Exception):
    """The chains give no MLE. It says why in a clause, and has a sentence with the ``remedy``."""

    def __init__(self, why: str, remedy: str = "") -> None:
        super().__init__(why if remedy else f"the model is degenerate, or nearly so: {why}")
        self.remedy = remedy or REMEDY


@dataclass(frozen=True, eq=False)
class FirstEffects:
    """The effects start at these ``values`` of r and this σ, beside (persons, sides) ``known`` ones."""

    stack: Stack
    known: np.ndarray
    values: np.ndarray
    sigma: np.ndarray


class SimulatedLikelihood:
    """Rounds of the chains at any φ = (θ, σ). Its θ has the tracked terms, with an estimated decay as itself.

    Args:
        theta: (p,) where all of the sampler's terms start.
        tracked: (p,) the terms whose scores are wanted. The others stay as they are.
        infinite: (p,) those others whose estimate is infinite, so that no draw may change their statistics.

    Attributes:
        point: The φ at which the chains are.
        n_units: Those of the effect that has most; or 1 without effects.
        decays: The places in φ of the estimated decays. Each follows its term.
        guess: (k, k) the information of the terms if the ties were independent.
    """

    def __init__(
        self,
        networks: Networks,
        theta: np.ndarray,
        tracked: np.ndarray,
        infinite: np.ndarray,
        effects: FirstEffects | None,
        seed: int,
    ) -> None:
        terms = networks.sampler.terms
        self.networks = networks
        self._theta = theta
        self._tracked = tracked
        self._seed = seed
        is_decay = np.isin(np.arange(len(terms)), list(terms.decays))
        self.decays = np.flatnonzero(is_decay[tracked])
        self._infinite = infinite
        self.point = np.r_[theta[tracked], effects.sigma if effects else []]
        self.normal: list[Part] = effects.stack.normal if effects else []
        self.n_units = max(part.effect.n_units for part in effects.stack.parts) if effects else 1

        added = None
        if effects:
            added = effects.known + (effects.stack.matrix @ effects.values).reshape(effects.known.shape)
        shares = networks.observed_shares(networks.sampler.at(self.natural(self.point), added))
        derivatives = self._derivatives()
        self.guess = derivatives.T @ shares.information @ derivatives
        self.guess += np.diag(1e-9 * self.guess.diagonal() + 1e-30)
        self.effects = None
        if effects:
            self.effects = EffectChain(
                networks, effects.stack, effects.known, effects.values, effects.sigma, shares.with_degrees
            )

    def theta_at(self, point: np.ndarray) -> np.ndarray:
        """(p,) all of the sampler's terms at φ, with the decays as entries."""
        theta = self._theta.copy()
        theta[self._tracked] = point[: self._tracked.sum()]
        return theta

    def natural(self, point: np.ndarray) -> np.ndarray:
        """Put the sampler at the decays of φ, and return its (p,) coefficients, with zeros in their place."""
        sampler = self.networks.sampler
        theta = self.theta_at(point)
        if places := list(sampler.terms.decays):
            sampler.use(sampler.terms.with_decays(theta[places].tolist()))
            theta[places] = 0
        return theta

    def _derivatives(self) -> np.ndarray:
        """(p, k): how the coefficient of each of the sampler's statistics moves with each term of φ."""
        derivatives = np.eye(len(self._theta))[:, self._tracked]
        derivatives[:, self.decays] *= self.point[self.decays - 1]
        return derivatives

    def move_to(self, point: np.ndarray, mix: np.ndarray | None) -> None:
        """Go to another φ. With a ``Sample.mix``, the effects go along as their posterior does."""
        if self.effects and mix is not None:
            self.effects.follow(point - self.point, mix)
        self.point = point

    def run(self, free: np.ndarray, pace: Pace, earlier: int) -> Round:
        """A round, after ``earlier`` iterations near this point. Raises ``Exploded`` or ``NotConverged``.

        Args:
            free: (d,) the entries of φ that have been brought near their maximum.
        """
        networks = self.networks
        theta = self.natural(self.point)
        if self.effects:
            rng = np.random.default_rng([self._seed, networks.steps])
            result = self.effects.run(self.point, theta, self._derivatives(), pace, earlier, rng)
        else:
            target = networks.sampler.at(theta)
            drawn = networks.draw(target, pace.burn_in + pace.length)[:, :, pace.burn_in :]
            drawn = drawn - networks.observed(target)
            result = Round(point=self.point, statistics=drawn @ self._derivatives())
        if self._infinite.any():
            gaps = networks.gaps(networks.sampler.at(theta))
            if np.abs(gaps[:, self._infinite]).max() > 1e-6:
                raise NotConverged("a term has no finite estimate to start from", "Leave that term out.")
        return replace(result, free=free)

    def visit(self, point: np.ndarray, free: np.ndarray, mix: np.ndarray, pace: Pace) -> Round:
        """A round at another φ, after which the effects are as they were."""
        assert self.effects is not None
        before = self.point, self.effects.posterior, self.effects.tuning
        try:
            self.move_to(point, mix)
            return self.run(free, pace, 0)
        finally:
            self.point, self.effects.posterior, self.effects.tuning = before

    def saved(self) -> dict[str, Any]:
        """All that ``restore`` needs."""
        effects = self.effects.saved() if self.effects else None
        return {"point": self.point, "networks": self.networks.saved(), "effects": effects}

    def restore(self, saved: dict[str, Any]) -> None:
        self.point = saved["point"]
        self.networks.restore(saved["networks"])
        if self.effects:
            self.effects.restore(saved["effects"])
