"""One run of the chains for a request: from a first estimate to the numbers of the MLE."""

import hashlib
import math
import sys
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from torchdyad.dependence.compiler import is_compiled
from torchdyad.engine.mcmc.bridge import loglik_bound, loglik_difference
from torchdyad.engine.mcmc.chains import Ranks
from torchdyad.engine.mcmc.extrapolation import NEAR, ExtrapolatingSearch
from torchdyad.engine.mcmc.kernel.steps import advance
from torchdyad.engine.mcmc.likelihood import NotConverged, SimulatedLikelihood
from torchdyad.engine.mcmc.networks import Networks
from torchdyad.engine.mcmc.newton import Solution
from torchdyad.engine.mcmc.progress import Goal
from torchdyad.engine.mcmc.sampler import Sampler
from torchdyad.engine.mcmc.search import Search
from torchdyad.estimators.base import Estimate, Request
from torchdyad.estimators.sampled_effects import first_effects, fitted_effects
from torchdyad.support import thresholds
from torchdyad.training.simulation import OneRound, SaveEachRound, SimulationModule

_PATH_POINTS = 10
_TRACE = 250
# In standard errors.
_NEAR = 4.0

# Enough to take any degree below 1e-20.
_MOST_HALVINGS = 120


class Simulation:
    """Chains that start at an estimate, and find the MLE of any of the ``candidates``.

    Any other term of that estimate is held. The methods raise ``NotConverged``.

    Attributes:
        scored: (p,) the candidates but for those whose estimate is infinite. Those stay as they are.
    """

    def __init__(self, request: Request, start: Estimate, candidates: np.ndarray) -> None:
        self._problem = problem = request.problem
        self._checkpoints = request.checkpoints
        self._start = start
        self._stages = 0
        self._terms = terms = request.model.at(start.parameters).terms
        self.scored = candidates & (start.infinite == 0)
        self._sampled = candidates | start.support | terms.offsets | (terms.intercepts != 0)
        self._theta = start.theta.copy()
        self._theta[list(terms.decays)] = list(terms.decays.values())

        if problem.options.progress and problem.runner.rank == 0 and not is_compiled(advance):
            print("Compiling the sampler. That takes some seconds, and is then kept.", file=sys.stderr)
        seed = problem.options.seed
        sampler = Sampler(terms.subset(self._sampled), problem.network)
        networks = Networks(sampler, seed, Ranks(problem.runner.rank, problem.runner.ranks))
        effects = first_effects(request.model, problem.network.persons, start)
        sampled = self._sampled
        infinite = (start.infinite != 0) & (self._theta != 0)
        self._likelihood = SimulatedLikelihood(
            networks, self._theta[sampled], self.scored[sampled], infinite[sampled], effects, seed
        )
        safe = np.where(terms.dependent, 0, self._theta) if effects else self._independent[0].copy()
        safe[list(terms.decays)] = list(terms.decays.values())
        kind = ExtrapolatingSearch if self._has_many_effects else Search
        self._search = kind(
            self._likelihood, safe[self.scored], problem.spreads[self.scored], problem.options.mc_tolerance
        )

    @property
    def has_effects(self) -> bool:
        return self._likelihood.effects is not None

    @property
    def _has_many_effects(self) -> bool:
        """Whether there are so many random effects that the bias of their chain is measured."""
        return any(part.effect.n_units > thresholds.MANY_EFFECTS for part in self._likelihood.normal)

    def maximum(
        self, support: np.ndarray, tolerance: float, is_final: bool = False, within: float = 0.0
    ) -> Solution:
        """The MLE of the (p,) terms in ``support``, as one more stage under the Trainer. See ``Goal``."""
        self._stages += 1
        module = SimulationModule(self._search, Goal(support[self.scored], tolerance, is_final, within))
        callbacks = []
        if self._checkpoints:
            # A resumed run may have selected other terms.
            terms = hashlib.sha256(np.packbits([support, self.scored]).tobytes()).hexdigest()[:8]
            callbacks.append(SaveEachRound(self._checkpoints, f"mcmc-{self._stages}-{terms}"))
            callbacks[0].restore(self._search)
        module.assess()
        if not module.finished:
            runner = self._problem.runner
            runner.train("MCMC", module, OneRound(), callbacks, alone=True, logger=runner.own_loggers)
        assert module.solution is not None and module.finished
        return module.solution

    def theta_of(self, solution: Solution) -> np.ndarray:
        """(p,) all terms at a solution, with the decays as entries."""
        theta = self._theta.copy()
        theta[self.scored] = solution.point[: self.scored.sum()]
        return theta

    def approach(self) -> Estimate:
        """The first estimate, with its parameters and effects moved near to the MLE of all candidates."""
        within = NEAR if self._has_many_effects else _NEAR
        return self._moved_to(self.maximum(self.scored, 1.0, within=within))

    def _moved_to(self, solution: Solution) -> Estimate:
        """The first estimate, with the parameters and the effects of a solution."""
        self._search.finish(solution)
        theta = self.theta_of(solution)
        places = list(self._terms.decays)
        decays = dict(zip(self._start.parameters.decays, theta[places].tolist(), strict=True))
        theta[places] = 0
        effects = fitted_effects(self._problem.model, self._start, self._likelihood.effects, solution)
        variances = {each.effect.name: each.covariance for each in effects if each.covariance is not None}
        parameters = replace(self._start.parameters, theta=theta, variances=variances, decays=decays)
        return replace(self._start, parameters=parameters, effects=effects)

    def estimate(self, support: np.ndarray, with_loglik: bool) -> Estimate:
        """The first estimate, with the numbers of the MLE of the terms in ``support``."""
        solution = self.maximum(support, self._problem.options.mc_tolerance, is_final=True)
        moved = self._moved_to(solution)
        k = solution.sample.n_terms
        free = support & self.scored
        own = solution.free[:k]
        errors = np.full(len(support), np.nan)
        errors[free] = solution.errors[:k][own]
        covariance = np.full((len(support),) * 2, np.nan)
        covariance[np.ix_(free, free)] = solution.covariance[:k, :k][np.ix_(own, own)] + np.diag(
            errors[free] ** 2
        )
        loglik, loglik_error = self._loglik(solution, with_loglik)
        drawn = np.concatenate([each.statistics[0] for each in solution.sample.rounds], 1)[..., :k]
        return replace(
            moved,
            support=support,
            covariance=covariance,
            cov_type="model",
            loglik=loglik,
            loglik_error=loglik_error,
            mc_error=errors,
            sampled=False,
            trace=drawn[:, :: math.ceil(drawn.shape[1] / _TRACE), own].astype(np.float32),
        )

    def _loglik(self, solution: Solution, wanted: bool) -> tuple[float, float]:
        """L and its Monte Carlo error. They are NaN with effects, and if not wanted or needed for a check."""
        networks = self._likelihood.networks
        terms = networks.sampler.terms
        if self.has_effects or not (wanted or any(not term.bounded for term in terms.dependence)):
            return math.nan, math.nan
        base, base_loglik = self._independent
        theta = self._likelihood.natural(solution.point)
        points = 3 * _PATH_POINTS if terms.cap else _PATH_POINTS
        samples = 2 * solution.sample.length
        burn_in = math.ceil(solution.sample.time)
        change, error = loglik_difference(networks, base[self._sampled], theta, points, samples, burn_in)
        if base_loglik + change > loglik_bound(networks, theta) + 5 * error + 1:
            raise NotConverged("nearly all of its probability lies on networks that are almost complete")
        return base_loglik + change, error

    @cached_property
    def _independent(self) -> tuple[np.ndarray, float]:
        """A (p,) θ under which the dyads are independent, and its exact L."""
        problem = self._problem
        terms = self._terms
        kept = (self._start.support | terms.offsets | (terms.intercepts != 0)) & ~terms.dependent
        plain = problem.with_terms(terms.subset(kept, capped=False), "independent")
        free = self._start.support[kept]
        own = plain.ties.null
        if free.any():
            own = plain.optimum("base", np.where(free, 0, np.inf), {}, tol=0.1).theta
        if terms.cap:
            # So sparse that, with the limit or without, hardly a node would pass it.
            degrees = problem.ties.degrees[0] + 1
            for _ in range(_MOST_HALVINGS):
                if special.pdtrc(terms.cap.size, degrees).sum() <= 0.02:
                    break
                degrees = degrees / math.exp(0.5)
                own = own - 0.5 * plain.terms.intercepts
        theta = np.zeros(len(terms))
        theta[kept] = own
        return theta, -plain.objective({}).evaluate(own)[0]
