"""The maximum of the quadratic that a sample gives for L, with each covariance kept semidefinite."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from torchdyad.engine.mcmc.sample import Sample, at_least, solve_scaled
from torchdyad.engine.mcmc.stack import LEAST_VARIANCE, Part

# With less than this share of the information of independent ties, a direction has not varied in the chains.
_UNSEEN = 1e-7


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution:
    """The maximum over the free entries of φ = (θ, σ). The other terms are zero.

    Attributes:
        gradient, information: (d,) and (d, d), those of L at the ``point``. A variance at zero counts as
            known.
        covariance: (d, d), zero for the terms that are not free.
        sigma_covariance: (a, a) that of σ, also where it is at a bound.
        errors: (d,) the Monte Carlo errors.
        identified: Whether every free statistic has varied in the chains.
    """

    point: np.ndarray
    free: np.ndarray
    gradient: np.ndarray
    information: np.ndarray
    covariance: np.ndarray
    sigma_covariance: np.ndarray
    errors: np.ndarray
    identified: bool
    sample: Sample

    @property
    def scales(self) -> np.ndarray:
        """(d,) the standard errors; for a term that is not free, that with all else known."""
        variances = np.where(self.free, self.covariance.diagonal(), 1 / self.information.diagonal())
        variances[self.sample.n_terms :] = self.sigma_covariance.diagonal()
        return np.sqrt(variances)

    def distance(self, point: np.ndarray) -> float:
        """How far another φ is, in standard errors: in its worst entry, or on average over all directions."""
        return max(float(np.abs((point - self.point) / self.scales).max()), self.mean_distance(point))

    def mean_distance(self, point: np.ndarray) -> float:
        """The same on average over all directions."""
        move = point - self.point
        return float(np.sqrt(max(move @ self.sample.information @ move, 0) / max(self.free.sum(), 1)))

    def profile(self) -> tuple[np.ndarray, np.ndarray]:
        """The (k,) gradient and (k, k) information of all terms, with σ at its best for each θ."""
        k = self.sample.n_terms
        cross = self.information[:k, k:]
        information = self.information[:k, :k] - cross @ solve_scaled(self.information[k:, k:], cross.T)
        return np.where(self.free, 0, self.gradient)[:k], information


def solve(sample: Sample, free_terms: np.ndarray, guess: np.ndarray, normal: list[Part]) -> Solution:
    """One Newton step from the sample's centre.

    Args:
        guess: (k, k) a rough information of the terms.
        normal: The effects whose covariances σ holds.
    """
    k = sample.n_terms
    free = np.r_[free_terms, np.ones(sample.n_sigma, bool)]
    block = np.ix_(free, free)
    floor = np.diag(_UNSEEN * np.r_[guess.diagonal(), sample.information.diagonal()[k:] + 1])
    information = at_least(sample.information, floor)
    inverse = _inverse(information, free)

    point = np.where(free, sample.centre, 0)
    point += inverse @ (sample.gradient - information @ (point - sample.centre))
    sigma_covariance = inverse[k:, k:]
    sigma = _nearest_semidefinite(point[k:], sigma_covariance, normal)
    point += inverse[:, k:] @ np.linalg.solve(sigma_covariance, sigma - point[k:])
    point[k:] = sigma
    gradient = sample.gradient - information @ (point - sample.centre)

    identified = np.allclose(
        at_least(sample.information[block], 2 * floor[block]).diagonal(),
        sample.information[block].diagonal(),
        rtol=1e-9,
        atol=0,
    )
    for bound in _bounds(sigma, normal):
        information[k:, k:] += 1e6 * np.outer(bound, bound) / (bound @ sigma_covariance @ bound)
    covariance = _inverse(information, free)
    return Solution(
        point=point,
        free=free,
        gradient=gradient,
        information=information,
        covariance=covariance,
        sigma_covariance=sigma_covariance,
        errors=sample.errors(covariance),
        identified=identified,
        sample=sample,
    )


def _inverse(information: np.ndarray, free: np.ndarray) -> np.ndarray:
    inverse = np.zeros_like(information)
    block = np.ix_(free, free)
    inverse[block] = solve_scaled(information[block], np.eye(free.sum()))
    return inverse


def _nearest_semidefinite(sigma: np.ndarray, covariance: np.ndarray, normal: list[Part]) -> np.ndarray:
    """The σ of semidefinite matrices that is nearest, in the metric of its ``covariance``."""
    if all(np.linalg.eigvalsh(part.covariance(sigma))[0] >= 0 for part in normal):
        return sigma
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))

    def squared(roots: np.ndarray) -> np.ndarray:
        matrices = [np.triu(part.covariance(roots)) for part in normal]
        pairs = zip(normal, matrices, strict=True)
        return np.concatenate([part.effect.entries_of(root.T @ root) for part, root in pairs])

    sizes = np.sqrt(np.abs(sigma) + np.sqrt(covariance.diagonal()))
    on_diagonal = np.array([row == column for part in normal for row, column in part.effect.entries])
    fit = optimize.least_squares(
        lambda roots: whiten @ (squared(roots) - sigma),
        sizes * on_diagonal,
        ftol=1e-14,
        xtol=1e-10,
        gtol=1e-10,
    )
    nearest = squared(fit.x)
    for part in normal:
        variances, axes = np.linalg.eigh(part.covariance(nearest))
        # The search only comes close to a bound.
        slight = variances < 1e-3 * np.sqrt(covariance.diagonal()[part.entries].min())
        nearest[part.entries] = part.effect.entries_of(axes * np.where(slight, 0, variances) @ axes.T)
    return nearest


def _bounds(sigma: np.ndarray, normal: list[Part]) -> list[np.ndarray]:
    """Each sum of σ's entries that is held at zero, as the (a,) weights of that sum."""
    bounds = []
    for part in normal:
        variances, axes = np.linalg.eigh(part.covariance(sigma))
        null = axes.T[variances < LEAST_VARIANCE]
        for k, one in enumerate(null):
            for other in null[k:]:
                bound = np.zeros(len(sigma))
                bound[part.entries] = part.effect.directions @ one @ other
                if np.abs(bound).max() > 1e-9:
                    bounds.append(bound)
    return bounds
