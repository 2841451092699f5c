"""The MLE by MCMC: rounds of the chains and damped Newton steps, until the Monte Carlo error is small."""

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from scipy import linalg

from torchdyad.engine.mcmc.chains import CHAINS, Exploded
from torchdyad.engine.mcmc.likelihood import NotConverged, SimulatedLikelihood
from torchdyad.engine.mcmc.newton import Solution, solve
from torchdyad.engine.mcmc.pace import Pace, slowing
from torchdyad.engine.mcmc.progress import FIRST_LENGTH, LAG_SLACK, ROUGH_LAG, Goal, Progress
from torchdyad.engine.mcmc.sample import Round, Sample, Secant
from torchdyad.engine.mcmc.secants import measure, on_the_way, pooled, relative_error
from torchdyad.engine.mcmc.slow_sample import LagBias

_MOST_ROUNDS = 80
_MOST_EXPLOSIONS = 6
# At the default tolerance, all chains together make at most this many steps, or that many for each tie.
_STEPS = 1e8
_STEPS_A_TIE = 3e4
_MORE_WITH_EFFECTS = 7
# Once half of those are made, twice the tolerance will do, up to this many standard errors.
_ROUGHEST = 0.25
_DECAY_STEP = 0.25
# In standard errors.
_VERY_FAR = 3
# The information along a secant may have this relative error, which is half of it in an SD's interval.
_SECANT_ERROR = 0.22
_USELESS = 0.4
# A short sample does not show how slowly the effects move, and so understates its errors. In the last one
# they must forget themselves this often over the tolerance, or run for that many iterations over it.
_RELAXATIONS = 5
_ITERATIONS_FOR_EFFECTS = 55
# For that reason a secant takes at least this share of the sample's iterations, or that many.
_LEAST_FOR_SECANT = 0.3
_ENOUGH_FOR_SECANT = 150


class Search:
    """The search for the MLE. Call ``solution``; and until that ``is_precise``, call ``advance``.

    The goal may change on the way, and the rounds that are still near then serve the new one.

    Args:
        safe: (k,) terms under which the ties are independent, to fall back on.
        spreads: (k,) a typical difference in each term.
        tolerance: That of the last goal, which decides how many steps the chains may make.
    """

    def __init__(
        self, likelihood: SimulatedLikelihood, safe: np.ndarray, spreads: np.ndarray, tolerance: float
    ) -> None:
        size = likelihood.networks.size
        self.likelihood = likelihood
        self._safe = np.r_[safe, likelihood.point[len(safe) :]]
        self._spreads = spreads
        self._budget = max(_STEPS, _STEPS_A_TIE * size) * max(1, (0.05 / tolerance) ** 2)
        self._widest = max(1.0, 0.4 * math.sqrt(size))
        self._shortest = FIRST_LENGTH + 2 * len(safe)
        if likelihood.effects:
            self._budget *= _MORE_WITH_EFFECTS
            likelihood.networks.interval *= 6 if likelihood.networks.sampler.network.directed else 4
        self.progress = Progress(self._widest, length=self._shortest)

    def solution(self, goal: Goal) -> Solution | None:
        """The best guess of the MLE. None before the first round, and after one that failed."""
        if not self.progress.is_new:
            return None
        secant = self.progress.secant
        if secant and relative_error(secant) >= _USELESS:
            secant = None
        return solve(self._sample(secant), goal.free, self.likelihood.guess, self.likelihood.normal)

    def _sample(self, secant: Secant | None = None) -> Sample:
        """The rounds that are near."""
        return Sample(self.progress.rounds, secant)

    def is_precise(self, solution: Solution, goal: Goal) -> bool:
        """Whether the search may stop. Raises ``NotConverged`` if it has settled at a decay below zero."""
        sample = solution.sample
        goal = self._eased(goal)
        near = solution.distance(sample.centre) <= goal.last_step
        if not (near and solution.identified and all(map(goal.accepts, sample.rounds))):
            return False
        if (solution.point[self.likelihood.decays] < 0).any():
            raise _decay_at_zero()
        if goal.within:
            return True
        return self._shortfall(solution, goal) <= 1 and not self._needs_secant(solution, goal)

    def advance(self, solution: Solution | None, goal: Goal) -> None:
        """Run a round nearer to the ``solution``, or measure a secant there. Raises ``NotConverged``."""
        self.progress.count += 1
        if self.progress.count > _MOST_ROUNDS:
            raise NotConverged("its simulated networks never settled around the observed one")
        try:
            self._advance(solution, self._eased(goal))
        except Exploded:
            self._retreat()

    def _advance(self, solution: Solution | None, goal: Goal) -> None:
        if solution and self._is_time_for_secant(solution, goal):
            self._measure_secant(solution)
            return
        if solution:
            self._step(solution, goal)
        self._run_round(goal)

    def _run_round(self, goal: Goal) -> None:
        progress = self.progress
        progress.is_new = False
        progress.length = min(progress.length, max(self._shortest, self._iterations_left() // 2))
        self._afford(progress.length)
        free = np.r_[goal.free, np.ones(len(self._safe) - len(goal.free), bool)]
        earlier = sum(each.length for each in progress.rounds)
        progress.rounds.append(self.likelihood.run(free, self._pace(), earlier))
        progress.is_new = True
        self._learn_from_step()

    def _pace(self) -> Pace:
        """That of the next round."""
        return slowing(self.progress.length, self.progress.burn_in, self.likelihood.n_units)

    def _learn_from_step(self) -> None:
        """Where σ's information is too low, each step overshoots. The gradients at its two ends show that."""
        progress = self.progress
        if len(progress.rounds) > 1 or progress.accepted is None or not self.likelihood.normal:
            return
        assert progress.slope is not None
        if progress.rounds[0].lag <= LAG_SLACK * ROUGH_LAG:
            secant = on_the_way(progress.accepted, progress.slope, progress.behind, self._sample())
            progress.secant = secant or progress.secant

    def _eased(self, goal: Goal) -> Goal:
        """An MLE with a larger Monte Carlo error is worth more than none, so a slow search settles for it."""
        if self.likelihood.networks.steps < self._budget / 2:
            return goal
        return replace(goal, tolerance=max(goal.tolerance, min(2 * goal.tolerance, _ROUGHEST)))

    def _iterations_left(self) -> int:
        networks = self.likelihood.networks
        return int((self._budget - networks.steps) / (CHAINS * networks.interval))

    def _afford(self, iterations: int) -> None:
        if iterations > self._iterations_left():
            raise NotConverged("its chains move too slowly between very different networks")

    def _needs_secant(self, solution: Solution, goal: Goal) -> bool:
        """Whether σ's information rests on an approximation, or on a chance, noisy or distant secant."""
        secant = self.progress.secant
        k = solution.sample.n_terms
        if not goal.is_final or not solution.point[k:].any():
            return False
        if secant is None or not secant.length or not _is_near(secant, solution):
            return True
        # A long secant is costly to repeat, and counts for less if it is noisy.
        allowed = _SECANT_ERROR * (1.6 if secant.length > solution.sample.length / 8 else 1)
        return relative_error(secant) > allowed

    def _is_time_for_secant(self, solution: Solution, goal: Goal) -> bool:
        """Once the search is near, and its sample is about as long as a secant will be."""
        sample = solution.sample
        is_near = solution.distance(sample.centre) < 1 and goal.accepts(sample.rounds[-1])
        is_long = self._shortfall(solution, goal) < 2
        is_current = bool(np.all(sample.rounds[-1].free == solution.free))
        return is_near and is_long and is_current and self._needs_secant(solution, goal)

    def _pace_of_secant(self, solution: Solution) -> Pace:
        """That of the round at each of its ends."""
        progress = self.progress
        sample = solution.sample
        error = float((solution.errors / solution.scales)[sample.n_terms :].max())
        # Two points that are two standard errors apart have a relative error of 1/√2 of one's own.
        length = sample.length * min((error / _SECANT_ERROR) ** 2, 0.6)
        length = max(length, min(_LEAST_FOR_SECANT * sample.length, _ENOUGH_FOR_SECANT))
        if progress.secant and relative_error(progress.secant) > _SECANT_ERROR:
            length = max(length, 1.5 * progress.secant.length)
        return slowing(max(math.ceil(length), FIRST_LENGTH), progress.burn_in, self.likelihood.n_units)

    def _measure_secant(self, solution: Solution) -> None:
        progress = self.progress
        pace = self._pace_of_secant(solution)
        self._afford(2 * pace.length)
        secant = measure(self.likelihood, solution, pace)
        if progress.secant and progress.secant.length and _is_near(progress.secant, solution):
            secant = pooled(progress.secant, secant, solution.sample.n_sigma)
        progress.secant = secant

    def finish(self, solution: Solution) -> None:
        """Carry the effects to the MLE itself."""
        sample = solution.sample
        self.likelihood.move_to(solution.point, sample.mix if sample.has_effects else None)

    def _shortfall(self, solution: Solution, goal: Goal) -> float:
        """How many times as long the sample must be."""
        sample = solution.sample
        errors = solution.errors / solution.scales
        errors[sample.n_terms :] /= 2
        for_errors = (errors.max() / goal.tolerance) ** 2
        draws = 50 + 5 * len(errors)
        if goal.is_final:
            draws = max(draws, 100 + 10 * solution.free.sum())
        return max(for_errors, draws / sample.draws, self._shortfall_of_mixing(sample, goal))

    def _shortfall_of_mixing(self, sample: Sample, goal: Goal) -> float:
        """How many times as long the sample must be for its errors to be believed."""
        if not goal.is_final:
            return 12 * sample.time / sample.length
        for_effects = 0.0
        if sample.n_sigma:
            relaxations = sum(each.relaxations for each in sample.rounds)
            for_effects = min(_RELAXATIONS / relaxations, _ITERATIONS_FOR_EFFECTS / sample.length)
        return max(20 * sample.time / sample.length, for_effects / goal.tolerance)

    def _step(self, solution: Solution, goal: Goal) -> None:
        """Move the chains, keep the rounds that are still near, and plan the next."""
        progress = self.progress
        likelihood = self.likelihood
        sample = solution.sample
        here = likelihood.point
        noise = float((solution.errors / solution.scales).max())
        is_far = solution.distance(sample.centre) > max(1, 4 * noise)
        is_very_far = is_far and solution.distance(sample.centre) > _VERY_FAR
        progress.mix = sample.mix if sample.has_effects else None
        point = self._back_from(here, solution) if is_far else None
        if point is None:
            progress.accepted = sample.centre
            progress.slope = sample.gradient
            progress.behind = sample.length
            point = self._towards(solution)
            progress.radius = min(2 * progress.radius, self._widest)
        likelihood.move_to(point, progress.mix)

        # A shorter round would undo with its noise what this one has found, unless that is still far off.
        wanted = sample.length
        if not is_far and goal.accepts(sample.rounds[-1]):
            wanted = math.ceil(sample.length * np.clip(1.1 * self._shortfall(solution, goal), 1.25, 3.5))
        elif is_very_far:
            wanted = min(progress.length, math.ceil(4 * sample.time))
        progress.rounds = [
            each
            for each in progress.rounds
            if goal.accepts(each)
            and not is_far
            and solution.distance(each.point) ** 2 <= min(1, goal.tolerance * wanted / each.length)
        ]
        progress.length = max(self._shortest, wanted - sum(each.length for each in progress.rounds))
        progress.burn_in = math.ceil(np.clip(sample.time, 6, progress.length / 2))
        self._set_interval(sample, ROUGH_LAG if is_very_far else goal.lag)

    def _set_interval(self, sample: Sample, wanted_lag: float) -> None:
        """Make enough steps in an iteration for the networks to follow the effects, or to save memory."""
        progress = self.progress
        networks = self.likelihood.networks
        if sample.has_effects:
            lag = np.clip(sample.rounds[-1].lag, 0.01, 0.99)
            if not 0.8 * wanted_lag < lag < 1.2 * wanted_lag:
                factor = np.clip((math.log(wanted_lag) / math.log(lag)) ** 1.3, 0.6, 4)
                networks.interval = max(round(networks.interval * factor), 32)
        elif sample.time > 8 and progress.length > 256 and len(progress.rounds) <= 1:
            networks.interval *= 2
            progress.length //= 2

    def _back_from(self, here: np.ndarray, solution: Solution) -> np.ndarray | None:
        """A point on the way back, if L fell in the last step, to judge by its slopes at both ends."""
        progress = self.progress
        if progress.accepted is None or progress.accepted[~solution.free].any():
            return None
        move = here - progress.accepted
        before = move @ progress.slope
        after = move @ solution.sample.gradient
        (error,) = solution.sample.errors(move[None])
        if not before + after + 2 * error < 0 < before:
            return None
        share = max(before / (before - after), 0.2)
        progress.radius *= share
        return progress.accepted + share * move

    def _towards(self, solution: Solution) -> np.ndarray:
        """The solution, or a point on the way to it if the quadratic cannot be trusted so far."""
        likelihood = self.likelihood
        sample = solution.sample
        centre = sample.centre
        k = sample.n_terms
        decays = likelihood.decays
        step = solution.point - centre
        length = math.sqrt(max(step @ sample.information @ step, step[:k] @ likelihood.guess @ step[:k], 0))
        excesses = [1, length / self.progress.radius, *np.abs(step[:k]) * self._spreads / 1.5]
        excesses += [*np.abs(step[decays]) / _DECAY_STEP]
        for part in likelihood.normal:
            room = 0.5 * part.covariance(centre[k:]) + 0.05 * np.eye(part.effect.width)
            excesses += [*np.abs(linalg.eigvalsh(part.covariance(step[k:]), room))]
        point = centre + step / max(excesses)
        if (point[decays] < -_DECAY_STEP / 2).any() and not centre[decays].all():
            raise _decay_at_zero()
        point[decays] = np.maximum(point[decays], 0)
        return point

    def _retreat(self) -> None:
        """After an explosion, go half of the way back to where the chains last held."""
        progress = self.progress
        likelihood = self.likelihood
        progress.explosions += 1
        if progress.explosions > _MOST_EXPLOSIONS:
            raise NotConverged("its simulated networks fill up with far more ties than were observed")
        last = self._safe if progress.accepted is None else progress.accepted
        likelihood.move_to((last + likelihood.point) / 2, progress.mix)
        progress.radius /= 2
        progress.rounds = []
        progress.is_new = False

    def saved(self) -> dict[str, Any]:
        """All that ``restore`` needs."""
        return {"progress": asdict(self.progress), "likelihood": self.likelihood.saved()}

    def restore(self, saved: dict[str, Any]) -> None:
        rounds = [Round(**each) for each in saved["progress"]["rounds"]]
        secant = saved["progress"]["secant"] and Secant(**saved["progress"]["secant"])
        bias = saved["progress"].get("bias") and LagBias(**saved["progress"]["bias"])
        self.progress = Progress(**saved["progress"] | {"rounds": rounds, "secant": secant, "bias": bias})
        self.likelihood.restore(saved["likelihood"])


def _is_near(secant: Secant, solution: Solution) -> bool:
    """Whether a secant is of the same terms, lies within a standard error, and spans at most four."""
    if (secant.free != solution.free).any():
        return False
    k = solution.sample.n_terms
    gaps = secant.centre[-solution.sample.n_sigma :] - solution.point[k:]
    return bool((np.abs(gaps) <= solution.scales[k:]).all() and secant.move @ secant.fall <= 4**2)


def _decay_at_zero() -> NotConverged:
    return NotConverged(
        "the likelihood is highest at a decay of 0, which is its bound", "Give the decay 0, with fixed=TRUE."
    )
