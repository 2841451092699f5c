"""One replication: a network drawn from the design, and every estimator's answer on it."""

import math
import warnings
from dataclasses import fields, replace
from typing import Any

import numpy as np

from torchdyad.api.simulation import simulate, true_values
from torchdyad.estimators.choice import choose
from torchdyad.fitting.dependence import obstacle_to_mcmc
from torchdyad.fitting.problem import Problem
from torchdyad.messages import InputError, Notice, first_line, unknown
from torchdyad.network import Network
from torchdyad.options import FitOptions, StudyOptions, TermOptions
from torchdyad.selection.path import Path
from torchdyad.selection.search import Rules, refined
from torchdyad.selection.stages import fit_path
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
            nodes, study.theta_at(n), directed=study.directed, heterogeneity=study.heterogeneity, **terms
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
            problem, path = fit_path(network, replace(options, progress=False))
            truth = true_values(list(problem.names), study.theta_at(n))
            truth[problem.model.terms.offsets] = 0
            record |= {"ties": network.n_edges, "terms": problem.names.tolist(), "truth": truth.tolist()}
            return record | _answers(problem, path, truth != 0, study.estimates_by or [path.criterion])
    except (InputError, np.linalg.LinAlgError) as error:
        return record | {"failure": first_line(error)}


def _answers(problem: Problem, path: Path, true: np.ndarray, estimates_by: list[str]) -> dict[str, Any]:
    if not path.table["converged"].all():
        raise InputError("The path did not converge at every λ")
    rules = Rules.of(problem.options)
    for name in dict.fromkeys([path.criterion, *map(str.lower, estimates_by)]):
        path = refined(problem, path, name, rules)
    rows = {name: path.best_row(name) for name in path.criteria}
    selections = {name: (float(path.table["lambda"][row]), path.support(row)) for name, row in rows.items()}
    lam = math.log(problem.likelihood.n_dyads)
    reference = problem.optimum(
        "reference",
        path.weights * lam,
        rules.penalty,
        path.thetas[rows["bic"]],
        covariance=path.covariance,
    )
    if not reference.converged:
        raise InputError("The fit at λ = log N did not converge")
    selections[REFERENCE] = lam, path.support_of(reference.theta, lam)

    cov_type = problem.options.errors
    pseudo = problem.options.estimate == "pseudo" or obstacle_to_mcmc(
        problem.options, bool(path.learned), cov_type, problem.fixed
    )
    label = ", pseudo-likelihood" * bool(problem.model.terms.couples())
    refit_label = label * bool(pseudo)

    known: dict[bytes, list[np.ndarray]] = {}

    def unpenalized(support: np.ndarray, criterion: str) -> list[np.ndarray]:
        if support.tobytes() in known:
            return known[support.tobytes()]
        if not support.any():
            return [np.zeros(len(support)), np.full(len(support), np.nan)]
        choice = choose(problem, path, criterion, True, cov_type, support=support)
        if choice.method == "pseudo-likelihood" and not pseudo:
            raise InputError(choice.notices[-1])
        signs, errors = choice.infinite, np.sqrt(choice.covariance.diagonal())
        theta = np.where(signs == 0, choice.theta, np.where(signs == 0, 1, signs) * np.inf)
        return known.setdefault(support.tobytes(), [theta, errors])

    estimates = {}
    for name in estimates_by:
        choice = choose(problem, path, name.lower(), False, cov_type)
        estimates[f"regularised ({name}){label}"] = [choice.theta, np.sqrt(choice.covariance.diagonal())]
        estimates[f"refit ({name}){refit_label}"] = unpenalized(path.support(choice.row), name.lower())
    theta, errors = unpenalized(problem.usable, "aic")
    estimates[f"all terms{refit_label}" if refit_label else "mle"] = [
        np.where(path.aliased, np.nan, theta),
        errors,
    ]
    estimates[f"oracle{refit_label}"] = unpenalized(true & problem.usable, "bic")
    return {
        "selections": {name: [lam, chosen.tolist()] for name, (lam, chosen) in selections.items()},
        "estimates": {name: [part.tolist() for part in parts] for name, parts in estimates.items()},
    }
