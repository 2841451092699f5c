"""The estimator by MCMC: when it is used, which terms it selects, and what it says of itself."""

import time
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from torchdyad.estimators.alignment import alignment_notices
from torchdyad.estimators.analytic import PseudoLikelihood, Variational, given_positions
from torchdyad.estimators.base import Estimate, Estimator, Method, Request
from torchdyad.estimators.covariance import uncertainty
from torchdyad.estimators.leverage import narrow_notices
from torchdyad.fitting import cost
from torchdyad.messages import InputError, Message, listing, note, serious
from torchdyad.model.effects.base import Prior
from torchdyad.model.effects.fixed import FixedNodeEffects
from torchdyad.model.effects.positions import LatentPositions
from torchdyad.model.model import Model
from torchdyad.options.combinations import mcmc_conflicts
from torchdyad.selection.path import Path
from torchdyad.selection.quadratic import quadratic_path, screened
from torchdyad.selection.search import HELD_OUT
from torchdyad.support import thresholds
from torchdyad.training.runner import OutOfTime

if TYPE_CHECKING:
    from torchdyad.engine.mcmc.newton import Solution
    from torchdyad.estimators.simulation import Simulation

# Selection needs the scores to this many standard errors, and may change the terms so many times.
_SELECTION_TOLERANCE = 0.15
_MOST_SELECTIONS = 3
_FEW_TIES_A_NODE = 8
_FEW_TERMS = 6
# These notices of the pseudo-likelihood's fit are of the data, and hold for the MLE too.
_LASTING_NOTICES = ("infinite_refit", "degrees_vary", "blocks_differ", "decay_held")
_REFERENCE = (
    "Hunter, D. R., and Handcock, M. S. (2006). Inference in curved exponential family models for networks. "
    "Journal of Computational and Graphical Statistics, 15(3), 565–583."
)


class MonteCarlo(Estimator):
    """Maximum likelihood by MCMC, for ties that depend on each other, and for any effect that has a layout.

    It starts from the pseudo-likelihood's estimate, and returns that if the chains do not converge. If a
    criterion has chosen the terms, it chooses them again by the likelihood.
    """

    def seconds(self, request: Request) -> float:
        problem = request.problem
        scored = screened(problem, request.path, request.support) if _reselects(request) else request.support
        with_effects = any(effect.prior is not Prior.HELD for effect in request.model.effects)
        return cost.mcmc_seconds(
            problem.network, int(scored.sum()), with_effects, problem.options.mc_tolerance
        )

    def refusal(self, request: Request) -> Message | None:
        problem = request.problem
        is_wanted = request.unpenalised and _first_terms(request) is not None
        if not (is_wanted or _has_no_other_estimator(request)) or problem.options.estimate == "pseudo":
            return note("not_needed", "MCMC was not asked for.")
        if not request.model.family.binary:
            return note("counts", "MCMC needs binary ties.")
        for reason in mcmc_conflicts(request.cov_type, not problem.partition.whole):
            return _pseudo_kept(request, f"{reason}.")
        allowed: float = thresholds.MCMC_SECONDS
        if problem.runner.deadline is not None:
            allowed = min(allowed, problem.runner.deadline - time.monotonic())
        if problem.options.estimate == "auto" and (seconds := self.seconds(request)) > allowed:
            return _pseudo_kept(
                request, f"MCMC would take about {cost.in_words(seconds)}; to run it, set estimate='mle'."
            )
        return None

    def fit(self, request: Request) -> Estimate:
        # Importing these loads Numba.
        from torchdyad.engine.mcmc.likelihood import NotConverged

        try:
            return self._fit(request)
        except NotConverged as error:
            why = f"MCMC found no MLE, as {error}. {error.remedy}"
        except np.linalg.LinAlgError:
            why = "MCMC found no MLE, as some terms did not vary apart in its chains. Leave out the rarest."
        except OutOfTime:
            why = "MCMC was stopped at the time that a check may take; to finish it, fit with estimate='mle'."
        except InputError as error:
            if request.problem.options.estimate == "mle":
                raise
            why = str(error)
        if _has_no_other_estimator(request):
            raise InputError(why)
        runner = request.problem.runner.unwatched()
        fallback = _analytic(replace(request, problem=request.problem.unsaved(runner)))
        return replace(fallback, notices=[*fallback.notices, _pseudo_kept(request, why)])

    def _fit(self, request: Request) -> Estimate:
        from torchdyad.estimators.simulation import Simulation

        support = _first_terms(request)
        if support is None or (support == request.support).all():
            start = _analytic(replace(request, refit=True))
        else:
            start = _analytic(replace(request, terms=support))
        if _starts_far_off(request, start):
            terms = request.model.terms
            leading = start.support & (terms.dependent | (terms.intercepts != 0))
            start = Simulation(request, start, leading).approach()
        if not _reselects(request):
            simulation = Simulation(request, start, start.support)
            return _estimate(request, start, simulation, start.support, request.path)

        simulation = Simulation(request, start, screened(request.problem, request.path, start.support))
        path, notices = _selected_by_likelihood(request, simulation, start.support)
        support = path.support(path.best_row(request.criterion))
        if request.model.terms.couples(support) or _has_no_other_estimator(request):
            result = _estimate(request, start, simulation, support, path)
        elif (support == request.support).all():
            return _analytic(request)
        else:
            result = _analytic(replace(request, path=path))
        return replace(result, notices=[*result.notices, *notices, *_change_notices(request, support)])


def _analytic(request: Request) -> Estimate:
    """The estimate by a sum over dyads, which leaves out any effect that those do not know."""
    return (PseudoLikelihood() if request.dyad_dependent else Variational()).fit(request)


def _starts_far_off(request: Request, start: Estimate) -> bool:
    """Whether the dependent terms, the intercepts and the variances should first be fitted alone.

    Beside random effects, the pseudo-likelihood's bias in those is dozens of standard errors on a large
    network. A round for few terms is short, and the noise in their information throws no other term off.
    """
    is_large = request.problem.network.n_edges >= thresholds.APPROACH_TIES
    has_many_terms = start.support.sum() > _FEW_TERMS
    return bool(is_large and has_many_terms and request.model.random_effects and request.dyad_dependent)


def _has_no_other_estimator(request: Request) -> bool:
    return PseudoLikelihood().refusal(request) is not None


def _pseudo_kept(request: Request, why: str) -> Message:
    if request.dyad_dependent:
        return Message("no_mle", f"{why} These estimates are the pseudo-likelihood's.")
    return Message("selected_by_pseudo", f"{why} The terms were selected by the pseudo-likelihood.")


def _reselects(request: Request) -> bool:
    """Whether the terms are to be chosen again: if a criterion chose them, on a grid of our own."""
    by_criterion = (
        request.terms is None and isinstance(request.criterion, str) and request.criterion not in HELD_OUT
    )
    own_grid = request.problem.options.lambdas is None
    if request.rules is None or request.path.decays or _understates_dependence(request):
        return False
    return by_criterion and own_grid


def _understates_dependence(request: Request) -> bool:
    """Whether nodes have fixed effects and few ties each. The effects then take up much of any closure."""
    degrees = request.problem.network.degrees
    return request.model.has(FixedNodeEffects) and bool(np.median(degrees[degrees > 0]) < _FEW_TIES_A_NODE)


def _first_terms(request: Request) -> np.ndarray | None:
    """(p,) the terms to start from, or None if no dependence among them calls for chains.

    The pseudo-likelihood's errors are wide, so a dependent term that only AIC would select gets a second
    look.
    """
    if request.dyad_dependent:
        return request.support
    if not _reselects(request):
        return None
    hinted = request.path.support(request.path.best_row("aic")) & request.model.terms.dependent
    return request.support | hinted if hinted.any() else None


def _selected_by_likelihood(
    request: Request, simulation: "Simulation", support: np.ndarray
) -> tuple[Path, list[Message]]:
    """Fit some terms, choose by the quadratic around that fit, and repeat until that adds no term."""
    assert isinstance(request.criterion, str)
    problem = request.problem
    tolerance = max(_SELECTION_TOLERANCE, problem.options.mc_tolerance)
    chosen_on = None
    for _ in range(_MOST_SELECTIONS):
        path = _path_around(request, simulation, simulation.maximum(support, tolerance))
        best, *rivals = (path.support(row) for row in path.contenders(request.criterion))
        # Around the MLE of a model that holds the choice, this is Wang and Leng's own approximation.
        if not (best & ~support).any():
            return path, []
        # The Monte Carlo error of a criterion is about as large as the gap between rivals.
        if chosen_on and any((rival == support).all() for rival in rivals):
            return chosen_on, []
        names = problem.names[best != support]
        support = best
        chosen_on = path
    text = f"The choice of {listing(names)} did not settle: another seed may decide otherwise."
    return path, [Message("selection_unsettled", text, names)]


def _path_around(request: Request, simulation: "Simulation", solution: "Solution") -> Path:
    """The path of the quadratic that the chains give for L."""
    assert request.rules is not None and isinstance(request.criterion, str)
    return quadratic_path(
        request.problem,
        request.path,
        request.rules,
        request.criterion,
        simulation.theta_of(solution),
        simulation.scored,
        *solution.profile(),
    )


def _change_notices(request: Request, support: np.ndarray) -> list[Message]:
    names = request.problem.names
    changes = {"adds": names[support & ~request.support], "drops": names[request.support & ~support]}
    clauses = [f"{verb} {listing(terms)}" for verb, terms in changes.items() if len(terms)]
    if not clauses:
        return []
    text = f"Against the pseudo-likelihood's choice of terms, the likelihood {' and '.join(clauses)}."
    return [note("reselected", text, names[support != request.support])]


def _estimate(
    request: Request, start: Estimate, simulation: "Simulation", support: np.ndarray, path: Path
) -> Estimate:
    """The MLE of the terms in ``support``, which were selected on ``path``."""
    problem = request.problem
    network = problem.network
    result = simulation.estimate(support, request.with_loglik)
    covariance = result.covariance
    if request.model.has(LatentPositions):
        spread = uncertainty(problem, start.theta * support, start.parameters.variances, support, "dyadic")
        covariance = covariance + spread.from_positions

    notices = [notice for notice in start.notices if notice.code in _LASTING_NOTICES]
    notices += narrow_notices(problem.terms, network, support & (start.infinite == 0))
    for fitted in result.effects:
        notices += fitted.effect.notices(fitted, network.persons)
    notices += alignment_notices(problem.terms, network, support)
    notices += _rough_notices(result, problem.options.mc_tolerance)
    if _understates_dependence(request):
        text = (
            "With a fixed effect for each node and few ties for each, the MLE understates closure, often by "
            "more than half. The terms were selected by the pseudo-likelihood. Use random_effects=True."
        )
        notices.append(serious("closure_understated", text))
    if simulation.has_effects:
        text = "With effects, MCMC gives differences of the log-likelihood but not its value, so llf is NaN."
        notices.append(note("no_loglik", text))
    return replace(
        result,
        method=_method(request.model),
        path=path,
        row=path.best_row(request.criterion),
        covariance=covariance,
        notices=notices,
    )


def _rough_notices(result: Estimate, tolerance: float) -> list[Message]:
    """Says so if the search has settled for more than the ``tolerance``."""
    assert result.mc_error is not None
    largest = float(np.nanmax(result.mc_error / np.sqrt(result.covariance.diagonal()), initial=0))
    if largest <= tolerance:
        return []
    text = (
        f"The chains move slowly, so the Monte Carlo errors are up to {largest:.2f} standard errors, and not "
        f"the {tolerance:g} of mc_tolerance. The standard errors allow for that."
    )
    return [Message("rough_mle", text)]


def _method(model: Model) -> Method:
    sentence = "The reported estimates are by MCMC maximum likelihood (Hunter and Handcock, 2006)."
    method = Method(
        key="mcmc",
        name="maximum likelihood by MCMC",
        error_qualifiers=("with the Monte Carlo error",),
        sentence=sentence,
        references=(_REFERENCE,),
    )
    if any(effect.prior is not Prior.HELD for effect in model.effects):
        method = replace(method, no_ratio="With effects, MCMC gives no log-likelihood. Use a Wald test.")
    if model.random_effects:
        method = replace(
            method,
            error_qualifiers=(*method.error_qualifiers, "allowing for the variances being estimated"),
            sentence=f"{sentence} The random effects were integrated out by sampling them, and the standard "
            "errors allow for their variances being estimated.",
        )
    if model.has(LatentPositions):
        method = replace(method, qualifiers=("with the positions held at their means",))
    return given_positions(method, model)
