"""The walk along the λ path, with each point scored."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytorch_lightning as pl

from torchdyad.data.withheld import VALIDATION
from torchdyad.engine.latent.effects import KnownEffects
from torchdyad.engine.loss import Loss
from torchdyad.fitting.pilot import Pilot, fit_pilot
from torchdyad.fitting.problem import Problem
from torchdyad.messages import InputError, Message, listing, serious
from torchdyad.model.parameters import decays_of
from torchdyad.optim.penalty import Penalty
from torchdyad.selection.path import Path
from torchdyad.selection.search import Rules, with_search
from torchdyad.selection.stages import Prepared
from torchdyad.selection.validation import validation_deviance
from torchdyad.training import DyadModule, LambdaPath
from torchdyad.training.choice import ChooseLambda, Search

# In standard errors. It serves the points of a costly default path, as the chosen one is polished.
_ROUGH = 0.01
_LAST_COLUMNS = ("kkt", "converged", "effective_df")


def fit_path(prepared: Prepared, rules: Rules) -> Path:
    """Solve the penalised problem at each λ, score each solution, and search for the criterion's minimum."""
    problem = prepared.problem
    pilot = prepared.pilot
    options = problem.options
    criterion = rules.criterion.name if rules.criterion else str(options.criterion).lower()
    search = rules.search(problem, criterion) if options.lambdas is None else Search(criterion)
    callbacks = [
        rules.scores(log=bool(problem.runner.loggers or problem.runner.callbacks)),
        ChooseLambda(search, options.lambdas, options.n_lambdas, last_lambda(pilot.theta, pilot.weights)),
    ]
    module = _walk(problem, pilot, rules.penalty, callbacks, main=True)
    records = grid_records(module)
    table = table_of(records)
    thetas = np.array([record["theta"] for record in records])
    if options.cross_validates:
        deviances = _cross_validate(problem, rules.penalty, table["lambda"].to_numpy())
        table.insert(table.columns.get_loc("kkt"), "cv", deviances)
    if VALIDATION in problem.network.kept_out:
        table.insert(
            table.columns.get_loc("kkt"), VALIDATION, validation_deviance(problem, thetas, pilot.variances)
        )
    gradients = None
    if options.lambdas is None:
        # Checkpoints of the first format have no gradients.
        objective = problem.objective(pilot.variances)
        known = zip(thetas, module.gradients, strict=False)
        gradients = np.array([gradient or objective.evaluate(theta)[1] for theta, gradient in known])
    path = Path(
        table=table,
        thetas=thetas,
        gradients=gradients,
        weights=pilot.weights,
        aliased=problem.aliased,
        separation=pilot.mle.separation,
        parents=problem.parents,
        sandwich=pilot.sandwich,
        criterion=criterion,
        dyads=prepared.dyads,
        learned=prepared.learned,
        notices=prepared.notices + _convergence_notices(module, table),
        variances=pilot.variances,
        decays=decays_of(problem.terms),
        dispersion=problem.terms.dispersion,
    )
    return with_search(path, module, search)


def last_lambda(pilot: np.ndarray, weights: np.ndarray) -> float:
    """Where the default grid ends: at the λ at which a typical term with z² = 0.1 would enter."""
    # A term enters near λ = z² / (weight · |θ|), which is z² with the default weights.
    sizes = np.abs(pilot) * np.where(np.isfinite(weights), weights, 0)
    return 0.1 / float(np.median(sizes[sizes > 0])) if sizes.any() else 0.1


def grid_records(module: DyadModule) -> list[dict[str, Any]]:
    """The records of the grid's own points, without those of the search between them."""
    return [record for record in module.path if "search" not in record]


def table_of(records: list[dict[str, Any]]) -> pd.DataFrame:
    """A row for each record, as in ``Path.table``."""
    keys = dict.fromkeys(key for record in records for key in record)
    first = [key for key in keys if key not in ("theta", "iterations", "chosen", *_LAST_COLUMNS)]
    return pd.DataFrame(records, columns=[*first, *(key for key in _LAST_COLUMNS if key in keys)])


def _convergence_notices(module: DyadModule, table: pd.DataFrame) -> list[Message]:
    notices = []
    searched = len(module.path) > len(table)
    if not searched and len(table) < len(module.grid):
        text = f"The Trainer stopped after {len(table)} of {len(module.grid)} values of λ."
        notices.append(serious("trainer_stopped", text))
    failed = [f"{lam:.4g}" for lam in table["lambda"][~table["converged"]]]
    if failed:
        text = (
            f"The fit did not converge at λ = {listing(failed)}, and those points cannot be chosen. "
            "Raise max_iter or tol."
        )
        notices.append(serious("not_converged", text, failed))
    return notices


def _walk(
    problem: Problem, pilot: Pilot, penalty: Penalty, callbacks: Sequence[pl.Callback], main: bool
) -> DyadModule:
    """Run the stage whose ``callbacks`` set each λ in turn."""
    options = problem.options
    tol = options.tol
    if not tol and options.lambdas is None and (problem.mixed or problem.fixed or problem.costly):
        tol = _ROUGH
    module = problem.solve(
        "path",
        callbacks,
        pilot.variances,
        main,
        penalty=penalty,
        weights=pilot.weights,
        start=pilot.mle.theta if options.lambdas == [0] else None,
        tol=tol,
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
    folds = problem.options.folds
    deviance = np.zeros(len(lambdas))
    for k in range(folds):
        held_out, kept = problem.partition.split(k / folds, (k + 1) / folds)
        training = problem.on(kept, f"fold {k + 1}")
        training.require_variation("What one fold leaves of the network")
        pilot = fit_pilot(training, {})
        # L is a sum, so λ shrinks with the number of dyads.
        grid = LambdaPath(list(lambdas * (1 - 1 / folds)))
        held_out_ties = problem.given(None, held_out).ties
        for row, record in enumerate(_walk(training, pilot, penalty, [grid], main=False).path):
            if not record["converged"]:
                deviance[row] = np.nan
                continue
            theta = np.array(record["theta"])
            effects = KnownEffects(training.modes(theta, pilot.variances))
            deviance[row] += 2 * Loss(held_out_ties, effects).evaluate(theta).values.sum()
    return deviance
