"""From a network and options to a scored λ path."""

import sys

import numpy as np
import pandas as pd
import torch

from torchdyad.data.counts import as_counts
from torchdyad.data.graph import Graph
from torchdyad.engine.latent.effects import KnownEffects
from torchdyad.engine.loss import Loss
from torchdyad.engine.sums.partition import Partition
from torchdyad.fitting import cost
from torchdyad.fitting.decays import best_decays
from torchdyad.fitting.dependence import dependence_notices
from torchdyad.fitting.dispersion import null_dispersion, pilot_with_dispersion
from torchdyad.fitting.learning import learn
from torchdyad.fitting.pilot import Pilot, fit_pilot
from torchdyad.fitting.positions import with_learned_positions
from torchdyad.fitting.problem import Problem
from torchdyad.messages import InputError, count, listing, warn_now
from torchdyad.model.module import DyadModel
from torchdyad.optim.penalty import Penalty
from torchdyad.options import FitOptions
from torchdyad.selection.path import Path
from torchdyad.selection.search import Rules, with_search
from torchdyad.support import thresholds
from torchdyad.terms.build import terms_for
from torchdyad.training import DyadModule, InformationCriteria, LambdaPath
from torchdyad.training.checkpoints import Checkpoints
from torchdyad.training.choice import ChooseLambda, Search
from torchdyad.training.runner import Runner

# In standard errors. It serves the points of a costly default path, as the chosen one is polished.
_ROUGH = 0.01


def partitions(options: FitOptions, learning: bool) -> dict[str, Partition]:
    """The dyads for ``selection``, and for any ``learning`` and ``holdout``."""
    found, rest = {}, Partition(options.seed)
    if options.holdout:
        found["holdout"], rest = rest.split(0, options.holdout)
    if learning:
        found["learning"], rest = (
            (rest, rest) if options.learn_share == 1 else rest.split(0, options.learn_share)
        )
    return {"selection": rest, **found}


def fit_path(network: Graph, options: FitOptions) -> tuple[Problem, Path]:
    rules = Rules.of(options)
    criterion, penalty = rules.criterion, rules.penalty
    if options.resume and not options.checkpoint:
        raise InputError("`resume` needs `checkpoint`, the folder to go on from.")
    if (
        network.n_nodes < 2
        or not (
            as_counts(network) if options.family == "poisson" and not network.n_edges else network
        ).n_edges
    ):
        raise InputError(
            "The network is empty: it has no ties, so there is nothing to explain. Check the edge list, "
            "`weight` and `threshold`."
        )
    terms, network = terms_for(network, options)
    if terms.absorbed and options.mixed:
        raise InputError("Fixed effects leave nothing for random ones to explain. Use one kind.")
    terms = terms if terms.dispersion is None else terms.but(dispersion=null_dispersion(network))
    if options.holdout and network.separated:
        raise InputError(
            "`holdout` would rank the old ties, which formation takes as given. Use criterion='cv', or fit "
            "without the last wave and `predict` it."
        )
    runner, model, learned = Runner(options), DyadModel(terms), [term.name for term in terms.learned]
    checkpoints = Checkpoints(network, terms, options, runner.rank == 0) if options.checkpoint else None
    if learned and options.partners:
        raise InputError(
            f"Learning {listing(learned)} visits all dyads, which `partners` is there to avoid. Use one."
        )
    if options.cov_type == "block":
        require_blocks(network)
    notices = dependence_notices(terms, network, options)
    whole = Problem(model, network, Partition(options.seed), runner, checkpoints)
    whole.require_variation()
    parts = partitions(options, bool(learned))
    dyads = {use: whole.on(part).dyads.n_dyads for use, part in parts.items()}
    if learned:
        notices += learn(whole.on(parts["learning"]), learned)
    problem = whole.on(parts["selection"])
    if options.progress and runner.rank == 0 and network.n_dyads >= thresholds.ANNOUNCED_DYADS:
        print(f"Fitting {count(network.n_dyads, 'dyad')} and {count(len(terms), 'term')}.", file=sys.stderr)
    if network.n_dyads >= thresholds.ANNOUNCED_DYADS and not problem.dyads.sample and runner.rank == 0:
        _foretell(problem)
    if options.precision == 32 and runner.dtype != torch.float32:
        notices.append(
            "This device rounds float32 products to TF32 whatever is set, so the path ran in float64."
        )
    problem.require_variation("The share of dyads left for selection")

    if terms.decays:
        problem = whole.of(best_decays(problem, problem.usable).problem.model.terms, "").on(
            parts["selection"]
        )
    problem, pilot = pilot_with_dispersion(problem)
    if options.latent:
        placed, told = with_learned_positions(problem, pilot)
        problem, pilot = (problem, pilot) if placed is problem else pilot_with_dispersion(placed)
        notices += told
    name = criterion.name if criterion else "cv"
    search = rules.search(problem, name) if options.lambdas is None else Search(name)
    scores = rules.scores(bool(runner.loggers or runner.callbacks))
    module = _walk(problem, pilot, penalty, options.lambdas, scores, search)
    records = [record for record in module.path if "search" not in record]
    planned = len(records) if len(records) < len(module.path) else len(module.grid)
    thetas = np.array([record["theta"] for record in records])
    table = pd.DataFrame(records).drop(columns=["theta", "iterations", "chosen"], errors="ignore")
    if criterion is None:
        table["cv"] = _cross_validate(problem, penalty, table["lambda"].to_numpy())
    last = [column for column in ("kkt", "converged", "effective_df") if column in table]
    table = table[[*table.columns.drop(last), *last]]
    if len(table) < planned:
        notices.append(f"The Trainer stopped after {len(table)} of {planned} values of λ.")
    failed = table["lambda"][~table["converged"]]
    if len(failed):
        notices.append(
            f"The fit did not converge at λ = {listing(f'{lam:.4g}' for lam in failed)}, "
            "and those points cannot be chosen. Raise max_iter or tol."
        )
    # What follows depends on the choice, which a resumed run may make otherwise. It is short.
    problem.checkpoints = problem.plain.checkpoints = None
    gradients = [
        problem.likelihood.evaluate(theta)[1] if gradient is None else gradient
        for theta, gradient in zip(thetas, module.gradients, strict=False)
        if options.lambdas is None
    ]
    path = Path(
        table,
        thetas,
        pilot.weights,
        problem.aliased,
        pilot.mle.separation,
        name,
        dyads,
        learned,
        pilot.notices + notices,
        pilot.covariance,
        np.array(gradients) if gradients else None,
        parents=problem.parents,
        sandwich=pilot.sandwich,
        decays=list(problem.model.terms.decays.values()),
        dispersion=problem.model.terms.dispersion,
    )
    return problem, with_search(path, module, search)


def require_blocks(network: Graph) -> None:
    if network.persons.block_codes.max() < 1:
        raise InputError(
            "cov_type='block' needs several blocks. Read the network with `blocks`, or use cov_type='dyadic'."
        )


def _foretell(problem: Problem) -> None:
    time = cost.seconds(problem.ties, problem.mixed or problem.fixed)
    if time > thresholds.FORETOLD_SECONDS and problem.runner.device.type == "cpu":
        warn_now(
            f"An exact fit of {count(problem.network.n_dyads, 'dyad')} will take about {cost.in_words(time)} "
            "on two cores. With partners=512 it takes time linear in the nodes, for slightly larger "
            "standard errors."
        )


def _walk(
    problem: Problem,
    pilot: Pilot,
    penalty: Penalty,
    lambdas: list[float] | None,
    scores: InformationCriteria | None = None,
    search: Search | None = None,
) -> DyadModule:
    options, weights = problem.options, pilot.weights
    # A term enters near λ = z² / (weight · |θ|), which is z² with the default weights.
    sizes = np.abs(pilot.theta) * np.where(np.isfinite(weights), weights, 0)
    end = 0.1 / float(np.median(sizes[sizes > 0])) if sizes.any() else 0.1
    grid = lambdas, options.n_lambdas, end
    callbacks = [scores, ChooseLambda(search, *grid)] if scores and search else [LambdaPath(*grid)]
    start = pilot.mle.theta if lambdas == [0] else None
    problem.use(pilot.covariance)
    module = problem.solve(
        "path",
        callbacks,
        main=scores is not None,
        penalty=penalty,
        weights=weights,
        start=start,
        tol=options.tol
        or (
            _ROUGH if (problem.mixed or problem.fixed or problem.costly) and options.lambdas is None else None
        ),
        parents=problem.parents,
        max_iter=options.max_iter,
        sandwich=pilot.sandwich,
    )
    if not module.path:
        raise InputError("The Trainer stopped before the first λ was done. Allow it more epochs or steps.")
    return module


def _cross_validate(problem: Problem, penalty: Penalty, lambdas: np.ndarray) -> np.ndarray:
    """−2 × the held-out log-likelihood at each λ.

    Each fold has its own pilot and node effects, so that they see no held-out tie.
    """
    folds, deviance = problem.options.folds, np.zeros(len(lambdas))
    for k in range(folds):
        held_out, kept = problem.partition.split(k / folds, (k + 1) / folds)
        rest = problem.on(kept, f"fold {k + 1}")
        rest.require_variation("What one fold leaves of the network")
        # L is a sum, so λ shrinks with the number of dyads.
        records = _walk(rest, fit_pilot(rest), penalty, list(lambdas * (1 - 1 / folds))).path
        judge = problem.given(None, held_out).ties
        for row, record in enumerate(records):
            theta = np.array(record["theta"])
            if record["converged"]:
                deviance[row] += 2 * Loss(judge, KnownEffects(rest.modes(theta))).evaluate(theta).values.sum()
            else:
                deviance[row] = np.nan
    return deviance
