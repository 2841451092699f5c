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
from torchdyad.engine.mcmc.sample import Sample, Secant, solve_scaled
from torchdyad.engine.mcmc.stack import Part


def measure(likelihood: SimulatedLikelihood, solution: Solution, length: int, burn_in: int) -> Secant:
    """From a round of this ``length`` at a standard error on either side of the solution."""
    mix, free = solution.sample.mix, solution.free
    first, second = (_point_beside(solution, sign, likelihood.normal) for sign in (-1, 1))
    samples = [
        Sample([likelihood.visit(point, free, mix, length, burn_in)], mix=mix) for point in (first, second)
    ]
    move = second - first

    terms = np.flatnonzero(free[: solution.sample.n_terms])
    information = solution.sample.information[np.ix_(terms, terms)]
    scales = np.sqrt(information.diagonal())
    whiten = np.zeros((len(terms), len(move)))
    whiten[:, terms] = np.linalg.inv(np.linalg.cholesky(information / np.outer(scales, scales))) / scales
    variances = np.square([sample.errors(np.vstack([move, whiten])) for sample in samples]).sum(0)
    return Secant(
        free=free,
        centre=(first + second)[free] / 2,
        move=move[free],
        fall=(samples[0].gradient - samples[1].gradient)[free],
        noise=float(variances[1:].sum()),
        error=math.sqrt(variances[0]),
        length=length,
    )


def relative_error(secant: Secant) -> float:
    """That of the information along it. Where L is all but flat, the error is set against a fall of 1."""
    return secant.error / max(float(secant.move @ secant.fall), 1.0)


def _point_beside(solution: Solution, sign: int, normal: list[Part]) -> np.ndarray:
    """φ with σ a standard error away, where θ takes most of its information, and with θ at its best."""
    k, information = solution.sample.n_terms, solution.sample.information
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
