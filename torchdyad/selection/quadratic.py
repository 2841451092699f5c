"""Selection by a quadratic that stands in for L, with the optimizer and the callbacks of any other path.

This is the least squares approximation of Wang and Leng (2007). It serves a likelihood that only chains can
estimate, as they give the gradient and the information of all candidates at once.
"""

from dataclasses import dataclass, replace

import numpy as np

from torchdyad.fitting.pilot import adaptive_weights
from torchdyad.fitting.problem import Problem
from torchdyad.selection.path import Path
from torchdyad.selection.search import Rules, with_search
from torchdyad.selection.walk import grid_records, last_lambda, table_of
from torchdyad.training import DyadModule
from torchdyad.training.choice import ChooseLambda

# The chains score at most so many terms, or twice as many as the pseudo-likelihood has selected.
_SCORED = 40


@dataclass(frozen=True, eq=False)
class Quadratic:
    """−L near a ``centre``, where it is 0, in the form that ``DyadModule`` minimises.

    Attributes:
        score, reference: The (p,) gradient of L at the centre, and the (p, p) information.
    """

    centre: np.ndarray
    score: np.ndarray
    reference: np.ndarray
    n_dyads: int

    batches = 1
    rank = 0
    state = None
    tolerance = 1e-7
    resolution = 1e-13
    curvature_cost = 0.0

    @property
    def null(self) -> np.ndarray:
        """Where a path starts."""
        return self.centre

    def evaluate(self, theta: np.ndarray, batch: int | None = None) -> tuple[float, np.ndarray]:
        move = theta - self.centre
        change = self.reference @ move
        return float(move @ (change / 2 - self.score)), change - self.score

    def curvature(self, theta: np.ndarray, batch: int | None = None) -> np.ndarray:
        return self.reference

    def use_float64(self) -> None:
        """It has no other precision."""


def screened(problem: Problem, path: Path, support: np.ndarray) -> np.ndarray:
    """(p,) the candidates worth scoring: those in ``support``, and the first to enter a cheaper ``path``."""
    candidates = problem.usable & (path.separation.signs == 0)
    most = max(_SCORED, 2 * support.sum())
    if candidates.sum() <= most:
        return candidates | support
    entered = support | (candidates & problem.terms.dependent)
    for row in path.table.index:
        more = entered | (path.support(row) & candidates)
        if more.sum() > most:
            break
        entered = more
    return entered


def quadratic_path(
    problem: Problem,
    first: Path,
    rules: Rules,
    criterion: str,
    theta: np.ndarray,
    scored: np.ndarray,
    score: np.ndarray,
    information: np.ndarray,
) -> Path:
    """The path of a quadratic, with the exact choice of the ``criterion`` among its rows.

    Args:
        first: The path that screened the terms.
        theta: (p,) the quadratic's centre. A term that is not ``scored`` stays there.
        score, information: (k,) and (k, k), for the k terms that are ``scored``.
    """
    full_score = np.zeros(len(theta))
    full_score[scored] = score
    full_information = np.eye(len(theta))
    full_information[np.ix_(scored, scored)] = information
    scales = np.sqrt(full_information.diagonal())
    pilot = theta + np.linalg.solve(full_information / np.outer(scales, scales), full_score / scales) / scales
    weights = np.where(scored, adaptive_weights(problem, pilot), first.weights)
    weights[~scored & problem.usable & (theta != 0)] = 0

    search = replace(rules.search(problem, criterion), tol=Quadratic.tolerance)
    walk = ChooseLambda(search, None, problem.options.n_lambdas, last_lambda(pilot * scored, weights))
    module = DyadModule(problem.module, penalty=rules.penalty, weights=weights, parents=problem.parents)
    quadratic = Quadratic(theta, full_score, full_information, problem.dyads.n_dyads)
    module.run_without_trainer(quadratic, [rules.scores(), walk])
    records = grid_records(module)
    path = replace(
        first,
        table=table_of(records),
        thetas=np.array([record["theta"] for record in records]),
        gradients=np.array(module.gradients[: len(records)]),
        weights=weights,
        searched=[],
        sandwich=None,
        relative=True,
    )
    return with_search(path, module, search)
