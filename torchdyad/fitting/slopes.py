"""The departures of random slopes and their SDs, by Laplace's approximation and REML."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, stats

from torchdyad.fitting.problem import Problem
from torchdyad.fitting.sandwich import sandwich
from torchdyad.messages import InputError
from torchdyad.model.effects.base import FittedEffect
from torchdyad.model.effects.slopes import RandomSlope
from torchdyad.model.parameters import Variances
from torchdyad.optim.penalty import Ridge
from torchdyad.terms.slopes import with_each_slope

_MOST_ROUNDS = 30
# All SDs here are those of the effect of a typical difference in the term.
_FIRST_SD = 0.3
_LEAST_SD = 1e-3
_GREATEST_SD = 10.0
_SETTLED = 1e-3
_WEAK_RIDGE = 1e-4


@dataclass(frozen=True)
class Slopes:
    """The fitted ``effects``; and the (p, p) that not knowing them adds to the ``covariance`` of θ."""

    effects: list[FittedEffect]
    covariance: np.ndarray


@dataclass(frozen=True)
class _Quadratic:
    """L near a point, as score · β − ½ βᵀ information β. The ``groups`` are the departures of each slope."""

    information: np.ndarray
    score: np.ndarray
    groups: list[np.ndarray]
    spreads: np.ndarray

    def _scaled(self, sds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each coefficient's unit, and the precision of the posterior in those units. An SD may be zero."""
        unit = 1 / self.spreads
        prior = np.full(len(self.score), _WEAK_RIDGE)
        for group, sd in zip(self.groups, sds, strict=True):
            unit[group] *= sd
            prior[group] = 1
        return unit, self.information * np.outer(unit, unit) + np.diag(prior)

    def restricted_loglik(self, sds: np.ndarray) -> float:
        unit, precision = self._scaled(sds)
        factor = linalg.cholesky(precision, lower=True)
        whitened = linalg.solve_triangular(factor, unit * self.score, lower=True)
        return float(whitened @ whitened / 2 - np.log(factor.diagonal()).sum())

    def best_sds(self, start: np.ndarray) -> np.ndarray:
        """The search is in the variances, as the slope in an SD vanishes at zero."""
        best = optimize.minimize(
            lambda variances: -self.restricted_loglik(np.sqrt(variances)),
            start**2,
            bounds=[(0, _GREATEST_SD**2)] * len(start),
            method="L-BFGS-B",
            options={"eps": 1e-7, "ftol": 1e-13},
        )
        return np.sqrt(best.x)

    def covariance(self, sds: np.ndarray) -> np.ndarray:
        unit, precision = self._scaled(sds)
        return np.linalg.inv(precision) * np.outer(unit, unit)

    def profile(self, sds: np.ndarray, k: int) -> tuple[float, float, float]:
        """For the SD ``k``, with the others held: its 95% interval, and the p-value of its being zero."""
        top = self.restricted_loglik(sds)
        bound = stats.chi2.ppf(0.95, 1)

        def deviance(sd: float) -> float:
            return 2 * (top - self.restricted_loglik(np.where(np.arange(len(sds)) == k, sd, sds)))

        def end(outer: float, otherwise: float) -> float:
            if deviance(outer) <= bound:
                return otherwise
            return optimize.brentq(lambda sd: deviance(sd) - bound, outer, sds[k])

        # Zero is on the edge of the possible, so half of the statistic's distribution is at zero.
        p_value = stats.chi2.sf(deviance(0), 1) / 2 if deviance(0) > 1e-9 else 1.0
        return end(0, 0), end(_GREATEST_SD, math.inf), float(p_value)


def fit_slopes(
    problem: Problem, effects: list[RandomSlope], support: np.ndarray, theta: np.ndarray, variances: Variances
) -> Slopes:
    """Fit the (p,) terms in ``support`` with a slope for each group, from the given θ and ``variances``.

    It alternates between the mode at given SDs, and the SDs that are best in the quadratic around it.
    """
    terms, places = with_each_slope(problem.terms, [effect.term for effect in effects])
    wide = problem.with_terms(terms, "slopes").unsaved()
    free = np.r_[support & ~problem.terms.offsets, np.ones(len(terms) - len(support), bool)]
    groups = [np.cumsum(free)[place] - 1 for place in places]
    point = np.r_[theta, np.zeros(len(terms) - len(theta))]
    sds = np.full(len(effects), _FIRST_SD)
    for _ in range(_MOST_ROUNDS):
        weights = np.where(free, _WEAK_RIDGE * wide.spreads**2, np.inf)
        for place, sd in zip(places, sds, strict=True):
            weights[place] = (wide.spreads[place] / max(sd, _LEAST_SD)) ** 2
        mode = wide.optimum("mode", weights, variances, Ridge(), point, tol=1e-5)
        point = mode.theta
        variances = mode.variances
        information = sandwich(wide, point, variances, free, "model").information[np.ix_(free, free)]
        gradient = wide.objective(variances).evaluate(point)[1]
        quadratic = _Quadratic(
            information, information @ point[free] - gradient[free], groups, wide.spreads[free]
        )
        before = sds
        sds = quadratic.best_sds(sds)
        if mode.converged and np.abs(sds - before).max() < _SETTLED:
            break
    else:
        raise InputError(
            f"The SDs of the slopes did not settle in {_MOST_ROUNDS} rounds. Name fewer in `varying`."
        )

    covariance = quadratic.covariance(sds)
    centre = covariance @ quadratic.score
    fitted = []
    for k, (effect, group) in enumerate(zip(effects, groups, strict=True)):
        mean = int(free[: problem.terms.names.index(effect.term)].sum())
        errors = np.sqrt(covariance[mean, mean] + 2 * covariance[mean, group] + covariance[group, group])
        low, high, p_value = quadratic.profile(sds, k)
        spread = quadratic.spreads[group[0]]
        fitted.append(
            FittedEffect(
                effect,
                centre[group, None],
                errors[:, None],
                np.array([[(sds[k] / spread) ** 2]]),
                intervals=np.array([low, high]).reshape(2, 1, 1) / spread,
                p_value=p_value,
            )
        )
    own = free[: len(support)]
    added = np.zeros((len(support), len(support)))
    added[np.ix_(own, own)] = (covariance - quadratic.covariance(0 * sds))[: own.sum(), : own.sum()]
    return Slopes(fitted, added)
