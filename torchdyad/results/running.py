"""The one way from a network to an estimate, and from a path to another estimate on it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from torchdyad.data.graph import Graph
from torchdyad.estimators.base import Estimate, Estimator, Request
from torchdyad.estimators.registry import ESTIMATORS, estimate
from torchdyad.fitting.problem import Problem
from torchdyad.formula.constraints import constrained
from torchdyad.messages import InputError, Message
from torchdyad.model.effects.base import Effect
from torchdyad.model.model import Model
from torchdyad.options import FitOptions, keywords
from torchdyad.options.combinations import data_conflicts, refuse
from torchdyad.results.origin import Origin, lasting_options, unwatched
from torchdyad.selection.path import Path
from torchdyad.selection.search import Rules, refined
from torchdyad.selection.shares import explained, partitions, unexplained
from torchdyad.selection.stages import facts_of, prepare, problem_for
from torchdyad.selection.walk import fit_path
from torchdyad.support.plugins import describe
from torchdyad.terms import Terms
from torchdyad.training.runner import Runner, quietly


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """All that a fit consists of. ``Estimates`` says what each part is."""

    model: Model
    graph: Graph
    settings: dict[str, Any]
    path: Path
    estimate: Estimate
    origin: Origin

    def rebuilt_problem(self) -> Problem:
        """The problem that the path was walked on, on this machine's CPU."""
        options = lasting_options(self.settings)
        shares = partitions(options, bool(self.path.learned), bool(self.model.terms.seeing_ties))
        model = self.model.at(self.path.parameters(0)).in_units_of(self.path.dispersion)
        return Problem(
            model, explained(self.graph, model.terms, shares), shares["selection"], Runner(options)
        )


def run_fit(
    network: Graph,
    options: FitOptions,
    effects: tuple[Effect, ...] = (),
    estimators: Sequence[Estimator] = ESTIMATORS,
    deadline: float | None = None,
    terms: Terms | None = None,
    scores: Callable[[Outcome], dict[str, float]] | None = None,
) -> Outcome:
    """Build the model, walk the path, choose λ, and estimate.

    Args:
        effects: Those of the model beyond what the options ask for.
        estimators: Those to ask, in order.
        deadline: The ``time.monotonic()`` after which to raise ``OutOfTime``.
        terms: Those of the model, if they are not to be built from the options.
        scores: Gives what any loggers are told at the end.
    """
    rules = Rules.of(options)
    network, options = constrained(network, options)
    with quietly():
        prepared = prepare(problem_for(network, options, effects, deadline, terms))
        path = fit_path(prepared, rules)
        # What follows depends on the choice, which a resumed run may make otherwise. Only MCMC takes long.
        problem = prepared.problem.unsaved()
        path = refined(problem, path, path.criterion, rules)
        request = Request(
            problem=problem,
            path=path,
            criterion=path.criterion,
            refit=options.refit or options.estimate == "mle",
            cov_type=options.errors,
            rules=rules,
            checkpoints=prepared.problem.checkpoints,
        )
        result = estimate(request, estimators)
    runner = problem.runner
    stays_here = runner.ranks == 1 and runner.device.type == "cpu" and not runner.spawns
    origin = Origin(
        options=replace(options, **unwatched()),
        rules=rules,
        effects=effects,
        estimators=tuple(estimators),
        # Its tiles and its last information serve the refit that usually follows.
        problem=problem.unsaved(runner.unwatched()) if stays_here else None,
        device=runner.device,
    )
    outcome = Outcome(
        model=problem.model,
        graph=unexplained(problem.network),
        settings=describe(keywords(options)),
        path=path,
        estimate=result,
        origin=origin,
    )
    if runner.loggers and scores:
        runner.log_results(outcome.settings, scores(outcome))
    return outcome


def select_again(known: Outcome, wanted: str | float, refit: bool, cov_type: str) -> Outcome:
    """Another estimate from the same path, by the criterion or at the λ that is ``wanted``."""
    origin = known.origin
    problem = known.origin.problem
    assert problem is not None
    effects = {name: known.settings[name] for name in ("random_effects", "block_effects", "family")}
    options = FitOptions(refit=refit, cov_type=cast(Any, cov_type), **effects)
    refuse(data_conflicts(options, facts_of(problem.terms, problem.network)))
    if isinstance(wanted, str):
        wanted = wanted.lower()
    path = chosen_from = known.path
    with quietly():
        if _is_on_likelihood_path(known.estimate.path, wanted, refit):
            chosen_from = known.estimate.path
        elif origin.rules:
            path = chosen_from = refined(problem, path, wanted, origin.rules)
        request = Request(
            problem=problem,
            path=chosen_from,
            criterion=wanted,
            refit=refit,
            cov_type=options.errors,
            rules=origin.rules,
        )
        result = estimate(request, origin.estimators)
    if not origin.rules and path.gradients is not None and wanted not in path.searched:
        text = (
            "A saved fit does not hold your own penalty, so this choice is among the points of its "
            "path as they are. For the exact choice, fit again."
        )
        result = replace(result, notices=[*result.notices, Message("choice_on_grid", text)])

    changes: dict[str, Any] = {"refit": refit, "cov_type": options.errors}
    if result.criterion and result.criterion != known.estimate.criterion:
        changes["criterion"] = result.criterion
    if origin.options:
        origin = replace(origin, options=replace(origin.options, **changes))
    return replace(known, settings=known.settings | changes, path=path, estimate=result, origin=origin)


def _is_on_likelihood_path(path: Path, wanted: str | float, refit: bool) -> bool:
    """Whether ``wanted`` is a λ of a path that the MLE by MCMC has made. Such a λ gives only a refit."""
    if (
        not path.relative
        or isinstance(wanted, str)
        or not np.isclose(path.table["lambda"], wanted, 1e-9, 0).any()
    ):
        return False
    if not refit:
        raise InputError(
            "That λ is on the path of the likelihood by MCMC, which has no shrunken estimates. Set "
            "refit=True, or take a λ from select(refit=False).path."
        )
    return True
