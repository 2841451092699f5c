"""The stage that takes a pseudo-likelihood's maximum to the MLE, by MCMC."""

import math
from dataclasses import asdict
from typing import NamedTuple

import numpy as np
from scipy import special

from torchdyad.engine.mcmc.likelihood import SimulatedLikelihood
from torchdyad.engine.mcmc.mle import Estimate, Maximization, NotConverged, Rounds
from torchdyad.engine.mcmc.sampler import Sampler
from torchdyad.fitting.problem import Problem
from torchdyad.messages import progress_bar
from torchdyad.terms import Terms
from torchdyad.training.checkpoints import Checkpoints

_PATH_POINTS = 10
_TRACE = 250


class Simulated(NamedTuple):
    """The MLE.

    Attributes:
        theta, errors: (p,), with any decays as entries; and the Monte Carlo errors.
        covariance: (p, p), without those.
        loglik: L, and its Monte Carlo error.
        trace: (chains, samples, k) some of the last draws of the estimated terms, less the observed values.
    """

    theta: np.ndarray
    errors: np.ndarray
    covariance: np.ndarray
    loglik: tuple[float, float]
    trace: np.ndarray


def simulated_mle(
    problem: Problem,
    start: np.ndarray,
    support: np.ndarray,
    free: np.ndarray,
    loglik: bool,
    checkpoints: Checkpoints | None,
) -> Simulated:
    """For the terms in ``support``, of which those not ``free`` stay at ``start``.

    Without ``loglik``, L is NaN unless the check for degeneracy needs it. Raises ``NotConverged``.
    """
    every, options = problem.terms, problem.options
    kept = support | every.offsets | (every.intercepts != 0)
    guess = problem.objective({}).information_of(start, support)[np.ix_(free, free)]
    theta = start.copy()
    theta[list(every.decays)] = list(every.decays.values())
    terms, theta = every.subset(kept), theta[kept]
    sampler = Sampler(terms, problem.network)
    base, base_loglik = _independent(problem, terms, support[kept])
    safe = np.where(np.isin(np.arange(len(terms)), list(terms.decays)) | ~free[kept], theta, base)

    with progress_bar(
        "MCMC", options.progress and problem.runner.rank == 0, unit=" steps", unit_scale=True
    ) as bar:
        likelihood = SimulatedLikelihood(sampler, options.seed, bar.update)
        search = Maximization(likelihood, free[kept], guess, safe, options.mc_tolerance)
        found = _resumable(
            checkpoints, search, Rounds(theta.tolist(), search.widest), np.packbits(support).tobytes()
        )
        natural, sample = search.natural(found.theta), found.sample
        bar.set_description("log-likelihood", refresh=False)
        points, change, error = _PATH_POINTS * (1 + 2 * bool(terms.cap)), math.nan, math.nan
        if loglik or not all(each.bounded for each in terms.dependence):
            change, error = likelihood.difference(
                base, natural, points, 2 * sample.length, math.ceil(sample.time)
            )
    if base_loglik + change > likelihood.upper_bound(natural) + 5 * error + 1:
        raise NotConverged("nearly all of its probability lies on networks that are almost complete")

    theta, errors, covariance = start.copy(), np.zeros(len(start)), np.zeros((len(start), len(start)))
    theta[kept], errors[free], covariance[np.ix_(free, free)] = found.theta, found.errors, found.covariance
    trace = sample.parts[0][:, :: -(-sample.length // _TRACE)].astype(np.float32)
    return Simulated(theta, errors, covariance, (base_loglik + change, error), trace)


def _independent(problem: Problem, terms: Terms, support: np.ndarray) -> tuple[np.ndarray, float]:
    """A θ without dependence, and its exact L."""
    plain, theta = (
        problem.with_terms(terms.subset(~terms.dependent, capped=False), "independent"),
        np.zeros(len(terms)),
    )
    free = support[~terms.dependent]
    own = (
        plain.optimum("base", np.where(free, 0, np.inf), {}, tol=0.1).theta if free.any() else plain.ties.null
    )
    if terms.cap:
        # So sparse that, with the limit or without, hardly a node would pass it.
        degrees = problem.ties.degrees[0] + 1
        while special.pdtrc(terms.cap.size, degrees).sum() > 0.02:
            degrees, own = (
                degrees / math.e**0.5,
                own - 0.5 * plain.terms.intercepts,
            )
    theta[~terms.dependent] = own
    return theta, -plain.objective({}).evaluate(own)[0]


def _resumable(
    checkpoints: Checkpoints | None, search: Maximization, rounds: Rounds, model: bytes
) -> Estimate:
    likelihood = search.likelihood
    if checkpoints and (saved := checkpoints.load("mcmc")) and saved["model"] == model.hex():
        rounds = Rounds(**saved["rounds"])
        likelihood.load_state_dict(saved["chains"])

    def save(rounds: Rounds) -> None:
        if checkpoints:
            checkpoints.save(
                "mcmc", {"model": model.hex(), "rounds": asdict(rounds), "chains": likelihood.state_dict()}
            )

    return search.run(rounds, save)
