"""The information of the variances σ, measured by running the chains on both sides of the maximum.

A sample gives that information only as it would be if each unit's ties were normal. Closure and the nodes'
differences can explain much the same ties, and then little is left of it, so a small error matters. The
direction in which most is lost to θ is therefore measured.
"""

import math

import numpy as np
from scipy import linalg

from torchdyad.engine.mcmc.likelihood import SimulatedLikelihood
from torchdyad.engine.mcmc.newton import Solution
from torchdyad.engine.mcmc.pace import Pace
from torchdyad.engine.mcmc.sample import Sample, Secant, solve_scaled, through_theta
from torchdyad.engine.mcmc.stack import Part

# A step tells of σ if this share of its squared length lies there, and its relative error is below that.
_MAINLY = 0.3
_CLEAR = 0.3


def measure(likelihood: SimulatedLikelihood, solution: Solution, pace: Pace) -> Secant:
    """From a round at a standard error on either side of the solution."""
    mix = solution.sample.mix
    free = solution.free
    first, second = (_point_beside(solution, sign, likelihood.normal) for sign in (-1, 1))
    samples = [Sample([likelihood.visit(point, free, mix, pace)], mix=mix) for point in (first, second)]
    move = second - first
    variances = sum(_error_variances(sample, solution.sample.information, free, move) for sample in samples)
    fall = samples[0].gradient - samples[1].gradient
    return _secant(free, first, second, fall, np.asarray(variances), pace.length)


def on_the_way(start: np.ndarray, slope: np.ndarray, length: int, sample: Sample) -> Secant | None:
    """The secant that a step of the search has given for nothing, if it was mainly in σ and is clear.

    Args:
        start, slope, length: The φ before the step, the gradient there, and the iterations behind that.
    """
    free = sample.rounds[-1].free
    k = sample.n_terms
    information = sample.information
    assert free is not None
    move = sample.centre - start
    if move[~free].any():
        return None
    own = information[np.ix_(free, free)]
    of_sigma = information[k:, k:] - through_theta(own, len(own) - sample.n_sigma)
    if move[k:] @ of_sigma @ move[k:] <= _MAINLY * move @ information @ move:
        return None
    variances = _error_variances(sample, information, free, move) * (1 + sample.length / length)
    secant = _secant(free, start, sample.centre, slope - sample.gradient, variances, 0)
    return secant if secant.error < _CLEAR * secant.move @ secant.fall else None


def pooled(earlier: Secant, later: Secant, n_sigma: int) -> Secant:
    """Two secants in about one direction, each weighted by its precision. It is as long as the later."""
    first = earlier.move[-n_sigma:]
    second = later.move[-n_sigma:]
    overlap = first @ second
    if overlap**2 <= 0.5 * (first @ first) * (second @ second):
        return later
    stretch = second @ second / overlap
    # The error of move · fall grows with the square of the stretch.
    variances = np.array([earlier.error * stretch**2, later.error]) ** 2
    share = variances[1] / variances.sum()
    return Secant(
        free=later.free,
        centre=share * earlier.centre + (1 - share) * later.centre,
        move=share * stretch * earlier.move + (1 - share) * later.move,
        fall=share * stretch * earlier.fall + (1 - share) * later.fall,
        noise=(share * stretch) ** 2 * earlier.noise + (1 - share) ** 2 * later.noise,
        error=math.sqrt(variances.prod() / variances.sum()),
        length=max(later.length, earlier.length),
    )


def _error_variances(
    sample: Sample, information: np.ndarray, free: np.ndarray, move: np.ndarray
) -> np.ndarray:
    """Those of the gradient along the ``move``; and then of its entries for θ, in θ's own metric."""
    terms = np.flatnonzero(free[: sample.n_terms])
    information = information[np.ix_(terms, terms)]
    scales = np.sqrt(information.diagonal())
    whiten = np.zeros((len(terms), len(move)))
    whiten[:, terms] = np.linalg.inv(np.linalg.cholesky(information / np.outer(scales, scales))) / scales
    return sample.errors(np.vstack([move, whiten])) ** 2


def _secant(
    free: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    fall: np.ndarray,
    variances: np.ndarray,
    length: int,
) -> Secant:
    return Secant(
        free=free,
        centre=(first + second)[free] / 2,
        move=(second - first)[free],
        fall=fall[free],
        noise=float(variances[1:].sum()),
        error=math.sqrt(variances[0]),
        length=length,
    )


def relative_error(secant: Secant) -> float:
    """That of the information along it. Where L is all but flat, the error is set against a fall of 1."""
    return secant.error / max(float(secant.move @ secant.fall), 1.0)


def _point_beside(solution: Solution, sign: int, normal: list[Part]) -> np.ndarray:
    """φ with σ a standard error away, where θ takes most of its information, and with θ at its best."""
    k = solution.sample.n_terms
    information = solution.sample.information
    _, directions = linalg.eigh(np.linalg.inv(solution.sigma_covariance), information[k:, k:])
    direction = directions[:, 0]
    direction /= math.sqrt(direction @ np.linalg.solve(solution.sigma_covariance, direction))
    point = solution.point.copy()
    for part in normal:
        # A quadratic does not hold over a step that is long against the variance itself.
        most = 0.7 * part.covariance(point[k:]).diagonal().max() + 0.1
        direction /= max(1, np.abs(direction[part.entries]).max() / most)
    sigma = point[k:] + sign * direction
    for part in normal:
        variances, axes = np.linalg.eigh(part.covariance(sigma))
        sigma[part.entries] = part.effect.entries_of(axes * np.maximum(variances, 0) @ axes.T)
    free = np.flatnonzero(solution.free[:k])
    pushed = information[free, k:] @ (sigma - point[k:])
    point[free] -= solve_scaled(information[np.ix_(free, free)], pushed[:, None])[:, 0]
    point[k:] = sigma
    return point
