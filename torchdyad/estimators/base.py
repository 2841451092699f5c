"""The interface of an estimator: what it is asked, and what it answers."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from torchdyad.data.graph import Graph
from torchdyad.fitting.problem import Problem
from torchdyad.messages import Message
from torchdyad.model.effects.base import Effect, FittedEffect, total_added
from torchdyad.model.model import Model
from torchdyad.model.parameters import Parameters
from torchdyad.selection.path import Path
from torchdyad.selection.search import Rules
from torchdyad.training.checkpoints import Checkpoints


@dataclass(frozen=True, kw_only=True)
class Method:
    """How an estimate was made, in the words that stand beside each of its figures. It is plain data.

    Attributes:
        key: What ``Fit.method`` says, such as ``mcmc``.
        name: As in "the estimates are by maximum likelihood".
        penalised: The same for estimates that a penalty has shrunk.
        qualifiers: Further clauses on the estimates, such as "with Laplace's approximation".
        error_kind: A word on the standard errors, such as "sandwich".
        error_qualifiers: Further clauses on them.
        has_likelihood: Whether the estimate's ``loglik`` is a log-likelihood.
        no_ratio: Why its L may not be compared with that of another fit, if so.
        sentence, references: What a methods paragraph says of it, and the works that this cites.
    """

    key: str
    name: str
    penalised: str = "penalised likelihood"
    qualifiers: tuple[str, ...] = ()
    error_kind: str = ""
    error_qualifiers: tuple[str, ...] = ()
    has_likelihood: bool = True
    no_ratio: str = ""
    sentence: str = ""
    references: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True, eq=False)
class Estimate:
    """Every fitted number of one model, and how it was found. A report reads nothing else of a fit.

    Attributes:
        path, row: The scored path from which the terms were selected, and the row that selected them.
        criterion: What chose that row. Empty if the user named λ.
        refit: Whether a refit without the penalty was asked for.
        support: (p,) the selected terms.
        infinite: (p,) ±1 where the estimate is infinite, NaN where separation leaves it open, and else 0.
        covariance: (p, p), NaN for the terms without a standard error.
        cov_type: The kind of those errors.
        loglik, loglik_error: The value of what was maximised, and its Monte Carlo error.
        effects: What was learned of each effect of the model, in its order.
        mc_error: (p,) the part of the standard errors that MCMC adds, or a sample of dyads, if any.
        sampled: Whether a sample of dyads stood in for all.
        held_out: Scores on the dyads that were kept out, if any.
        trace: (chains, draws, k) simulated statistics of the k terms with errors, less the observed ones.
    """

    method: Method
    path: Path
    row: int
    criterion: str
    refit: bool
    support: np.ndarray
    parameters: Parameters
    infinite: np.ndarray
    covariance: np.ndarray
    cov_type: str
    loglik: float
    loglik_error: float = 0.0
    effects: tuple[FittedEffect, ...] = ()
    mc_error: np.ndarray | None = None
    sampled: bool = False
    held_out: dict[str, float] | None = None
    trace: np.ndarray | None = None
    notices: list[Message] = field(default_factory=list)

    @property
    def theta(self) -> np.ndarray:
        return self.parameters.theta

    def effect(self, *kinds: type[Effect]) -> FittedEffect | None:
        """The fitted effect of one of these kinds, if the model has one."""
        return next((fitted for fitted in self.effects if isinstance(fitted.effect, kinds)), None)

    def added(self, network: Graph) -> np.ndarray | None:
        """(n, sides): the best guess of what the effects add to each node's ties, if they add anything."""
        return total_added(network.persons, ((fitted.effect, fitted.values) for fitted in self.effects))

    def posterior_added(self, network: Graph) -> list[np.ndarray | None]:
        """The same for each stored draw of the effects given the ties. Without draws, just ``added``."""
        drawn = [fitted.posterior for fitted in self.effects if fitted.posterior is not None]
        if not drawn:
            return [self.added(network)]

        def values(fitted: FittedEffect, draw: int) -> np.ndarray:
            if fitted.posterior is None:
                return fitted.values
            return fitted.posterior[draw].astype(float)

        return [
            total_added(network.persons, ((fitted.effect, values(fitted, draw)) for fitted in self.effects))
            for draw in range(len(drawn[0]))
        ]


@dataclass(frozen=True, kw_only=True)
class Request:
    """What an estimator is asked for.

    Attributes:
        criterion: The name of the criterion that chooses a row of the ``path``, or that row's λ.
        refit: Whether to estimate the selected terms again without the penalty.
        rules: The criterion and the penalty that made the path. None if a saved fit does not hold them.
        terms: (p,) the terms to refit, if not those of that row.
        with_loglik: Whether L is wanted even if it takes long.
        checkpoints: Where a long estimator saves its state.
    """

    problem: Problem
    path: Path
    criterion: str | float
    refit: bool
    cov_type: str
    rules: Rules | None = None
    terms: np.ndarray | None = None
    with_loglik: bool = True
    checkpoints: Checkpoints | None = None

    @property
    def model(self) -> Model:
        return self.problem.model

    @cached_property
    def row(self) -> int:
        return self.path.best_row(self.criterion)

    @property
    def lam(self) -> float:
        return float(self.path.table["lambda"][self.row])

    @property
    def support(self) -> np.ndarray:
        """(p,) the terms to estimate."""
        return self.path.support(self.row) if self.terms is None else self.terms

    @property
    def unpenalised(self) -> bool:
        """Whether the estimates are to be free of the penalty."""
        return self.refit or self.lam == 0

    @property
    def dyad_dependent(self) -> bool:
        """Whether, with the terms to estimate, a tie's chance depends on other dyads."""
        return self.model.terms.couples(self.support)


class Estimator:
    """One way from selected terms to an ``Estimate``. It keeps nothing between calls.

    The estimators are asked in turn, and the first that does not refuse makes the estimate. Its ``Method``
    then says what its L may be compared with.
    """

    def refusal(self, request: Request) -> Message | None:
        """Why it will not fit this, if so. Unless that is a mere note, the user is told."""
        raise NotImplementedError

    def seconds(self, request: Request) -> float:
        """About how long ``fit`` takes on two cores. By default nothing, beside the time of the path."""
        return 0.0

    def fit(self, request: Request) -> Estimate:
        raise NotImplementedError
