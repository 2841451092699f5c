"""One replication: a network drawn from the design, and every estimator's answer on it."""

import math
import warnings
from dataclasses import fields, replace
from typing import Any

import numpy as np

from torchdyad.api.simulation import simulate, true_values
from torchdyad.estimators.analytic import ANALYTIC
from torchdyad.estimators.base import Estimate, Request
from torchdyad.estimators.registry import estimate
from torchdyad.fitting.problem import Problem
from torchdyad.messages import InputError, Notice, first_line, unknown
from torchdyad.network import Network
from torchdyad.options import FitOptions, StudyOptions, TermOptions
from torchdyad.options.combinations import mcmc_conflicts
from torchdyad.selection.path import Path
from torchdyad.selection.search import Rules, refined
from torchdyad.selection.stages import prepare, problem_for
from torchdyad.selection.walk import fit_path
from torchdyad.studies.features import draw_nodes
from torchdyad.terms.build import terms_for
from torchdyad.training.criteria import CRITERIA
from torchdyad.training.runner import Runner, quietly

REFERENCE = "log N"


def draw(study: StudyOptions, options: TermOptions, n: int, replication: int) -> Network:
    """The network of one replication. It depends on the seed, n and the replication's number alone."""
    rng = np.random.default_rng([options.seed, n, replication])
    nodes = draw_nodes(study.features, n, rng)
    terms: dict[str, Any] = {option.name: getattr(options, option.name) for option in fields(TermOptions)} | {
        "seed": int(rng.integers(2**62))
    }
    with warnings.catch_warnings(action="ignore", category=Notice):
        return simulate(
            nodes,
            study.theta_at(n),
            directed=study.directed,
            heterogeneity=study.heterogeneity,
            correlation=study.correlation,
            **terms,
        )


def check_design(study: StudyOptions, options: FitOptions) -> None:
    """Refuse settings under which no replication could run."""
    criterion = Rules.of(options).criterion
    known = [*CRITERIA, criterion.name if criterion else "cv"]
    for name in study.estimates_by:
        if name.lower() not in known:
            raise unknown("criterion", name, known, "estimates_by")
    Runner(options)
    terms_for(draw(study, options, max(study.sizes), 0), options)


def replicate(study: StudyOptions, options: FitOptions, n: int, replication: int) -> dict[str, Any]:
    """A record of plain data. If the replication fails, ``failure`` says why."""
    record: dict[str, Any] = {"n": n, "replication": replication}
    try:
        with quietly():
            network = draw(study, options, n, replication)
            rules = Rules.of(options)
            prepared = prepare(problem_for(network, replace(options, progress=False)))
            problem = prepared.problem.unsaved()
            path = fit_path(prepared, rules)
            truth = true_values(list(problem.names), study.theta_at(n))
            truth[problem.terms.offsets] = 0
            record |= {"ties": network.n_edges, "terms": problem.names.tolist(), "truth": truth.tolist()}
            return record | _answers(problem, path, rules, truth != 0, study.estimates_by or [path.criterion])
    except (InputError, np.linalg.LinAlgError) as error:
        return record | {"failure": first_line(error)}


def _answers(
    problem: Problem, path: Path, rules: Rules, true: np.ndarray, estimates_by: list[str]
) -> dict[str, Any]:
    """What each criterion selects, and each estimator's answer, given the (p,) ``true`` terms."""
    if not path.table["converged"].all():
        raise InputError("The path did not converge at every λ")
    for name in dict.fromkeys([path.criterion, *map(str.lower, estimates_by)]):
        path = refined(problem, path, name, rules)
    request = Request(
        problem=problem,
        path=path,
        criterion=path.criterion,
        refit=True,
        cov_type=problem.options.errors,
        rules=rules,
        with_loglik=False,
    )
    estimates = _estimates(request, true, estimates_by)
    selections = _selections(request)
    if _uses_mcmc(problem) and problem.options.lambdas is None:
        for name in estimates_by:
            refit = estimates[f"refit ({name})"]
            lam = float(refit.path.table["lambda"][refit.row])
            selections[f"{name.lower()}, by likelihood"] = lam, refit.support
    return {
        "selections": {name: [lam, chosen.tolist()] for name, (lam, chosen) in selections.items()},
        "estimates": {name: _numbers(each) for name, each in estimates.items()},
    }


def _selections(request: Request) -> dict[str, tuple[float, np.ndarray]]:
    """The λ and the (p,) terms that each criterion chooses on the path, and the same at λ = log N."""
    problem = request.problem
    path = request.path
    rows = {name: path.best_row(name) for name in path.criteria}
    selections = {name: (float(path.table["lambda"][row]), path.support(row)) for name, row in rows.items()}
    lam = math.log(problem.dyads.n_dyads)
    penalty = request.rules.penalty if request.rules else None
    start = path.thetas[rows["bic"]]
    reference = problem.optimum(
        "reference", path.weights * lam, path.variances, penalty, start, hold_variances=True
    )
    if not reference.converged:
        raise InputError("The fit at λ = log N did not converge")
    return selections | {REFERENCE: (lam, path.support_of(reference.theta, lam))}


def _uses_mcmc(problem: Problem) -> bool:
    options = problem.options
    conflicts = mcmc_conflicts(options.errors, not problem.partition.whole)
    return problem.terms.couples() and options.estimate != "pseudo" and not any(conflicts)


def _estimates(request: Request, true: np.ndarray, estimates_by: list[str]) -> dict[str, Estimate]:
    """By its row in the tables: the shrunken fits, the refits, that of all terms, and the oracle."""
    problem = request.problem
    pseudo = ", pseudo-likelihood" if problem.terms.couples() else ""
    unpenalised = "" if _uses_mcmc(problem) else pseudo
    refits: dict[bytes, Estimate] = {}

    def refit(criterion: str, terms: np.ndarray | None) -> Estimate:
        """That of these terms; if None, of those that the estimator selects."""
        if terms is not None and terms.tobytes() in refits:
            return refits[terms.tobytes()]
        result = estimate(replace(request, criterion=criterion, terms=terms))
        for notice in result.notices:
            if notice.code == "no_mle" and _uses_mcmc(problem):
                raise InputError(notice)
        refits[(result.support if terms is None else terms).tobytes()] = result
        return result

    estimates = {}
    for name in estimates_by:
        shrunken = estimate(replace(request, criterion=name.lower(), refit=False), ANALYTIC)
        estimates[f"regularised ({name}){pseudo}"] = shrunken
        terms = None if _uses_mcmc(problem) else shrunken.support
        estimates[f"refit ({name}){unpenalised}"] = refit(name.lower(), terms)
    every_label = f"all terms{unpenalised}" if unpenalised else "mle"
    if problem.model.effects and pseudo and problem.usable.tobytes() not in refits:
        # Beside effects, MCMC on all terms would double the time of a study.
        every = estimate(replace(request, criterion="aic", terms=problem.usable), ANALYTIC)
        every_label = f"all terms{pseudo}"
    else:
        every = refit("aic", problem.usable)
    aliased_unknown = np.where(request.path.aliased, np.nan, every.infinite)
    estimates[every_label] = replace(every, infinite=aliased_unknown)
    estimates[f"oracle{unpenalised}"] = refit("bic", true & problem.usable)
    return estimates


def _numbers(result: Estimate) -> list[list[float]]:
    """The estimates, with those that are infinite or unknown, and their standard errors."""
    theta = result.theta.copy()
    theta[result.infinite != 0] = result.infinite[result.infinite != 0] * np.inf
    return [theta.tolist(), np.sqrt(result.covariance.diagonal()).tolist()]
