"""One model on one share of a network's dyads, and the one way in which it is optimised."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch

from torchdyad.data.graph import Graph
from torchdyad.engine.latent.blocks import BlockEffects
from torchdyad.engine.latent.effects import KnownEffects
from torchdyad.engine.latent.fixed import FixedEffects
from torchdyad.engine.latent.random import RandomEffects
from torchdyad.engine.latent.unknown import UnknownEffects
from torchdyad.engine.loss import Loss
from torchdyad.engine.objective import LossObjective
from torchdyad.engine.sums.dyads import DyadSum, Placement
from torchdyad.engine.sums.observed import Observed
from torchdyad.engine.sums.partition import Partition
from torchdyad.engine.sums.regions import Sample
from torchdyad.fitting import shortcuts
from torchdyad.fitting.identification import Separation, find_aliases
from torchdyad.messages import InputError
from torchdyad.model.effects.blocks import BlockIntercepts
from torchdyad.model.effects.fixed import FixedNodeEffects
from torchdyad.model.effects.nodes import RandomNodeEffects
from torchdyad.model.model import Model
from torchdyad.model.module import DyadModel
from torchdyad.model.parameters import Variances
from torchdyad.optim import Penalty
from torchdyad.optim.penalty import Ridge
from torchdyad.optim.sketched import Surrogate
from torchdyad.support import thresholds
from torchdyad.terms import Terms
from torchdyad.training import DyadModule, LambdaPath
from torchdyad.training.checkpoints import Checkpoints, SaveEachLambda
from torchdyad.training.runner import Runner
from torchdyad.training.variance import WIDEST_SD, EstimateCovariance

# Where the estimate of τ², the variance of the blocks' intercepts, starts.
_FIRST_BLOCK_VARIANCE = 0.25


@dataclass(frozen=True, kw_only=True)
class Optimum:
    """The end of one optimisation. Under separation, θ is a finite point at which L is all but its supremum.

    Attributes:
        kkt: How far θ may be from the solution, in standard errors.
        variances: Those of the random effects. Empty if none were fitted.
        gradient: (p,) that of −L, if it is known.
    """

    theta: np.ndarray
    loglik: float
    kkt: float
    converged: bool
    separation: Separation
    variances: Variances
    gradient: np.ndarray | None = None


class Problem:
    """A likelihood, with the hardware and the settings to optimise it.

    It holds no estimate: θ and the variances are passed to each method. What it keeps from one call to the
    next changes the time that a call takes, and not its result. Where ties depend on each other, the
    likelihood is that of each dyad given all others.

    Args:
        name: Tells its stages from those of other problems, in progress bars and checkpoints.
        module: The module of these terms, if another problem has already made it.

    Attributes:
        mixed: Whether the likelihood integrates over random effects of nodes or blocks.
        fixed: Whether it is maximised over fixed node effects.
        maxima: The MLEs found so far, by the terms that were free.
    """

    def __init__(
        self,
        model: Model,
        network: Graph,
        partition: Partition,
        runner: Runner,
        checkpoints: Checkpoints | None = None,
        name: str = "",
        module: DyadModel | None = None,
    ) -> None:
        self.model = model
        self.terms = model.terms
        self.module = module or DyadModel(model.terms)
        self.network = network
        self.partition = partition
        self.runner = runner
        self.options = options = runner.options
        self.checkpoints = checkpoints
        self.name = name
        self.names = np.array(model.terms.names)
        self.spreads = model.terms.spreads
        self.mixed = model.has(RandomNodeEffects) or model.has(BlockIntercepts)
        self.fixed = model.has(FixedNodeEffects)
        has_node_effects = self.fixed or model.has(RandomNodeEffects)
        self.dyads = DyadSum(
            self.module,
            network,
            partition,
            Sample(options.partners, options.seed, has_node_effects) if options.partners else None,
            options.merge,
            options.minibatches if options.solver == "minibatch" else 1,
            options.tile_size,
            placement=Placement(runner.device, torch.float64, runner.rank, runner.ranks),
        )
        self.maxima: dict[bytes, Any] = {}
        self._latest: LossObjective | None = None

    def on(self, partition: Partition, name: str = "") -> "Problem":
        """The same model on other dyads."""
        return Problem(self.model, self.network, partition, self.runner, self.checkpoints, name, self.module)

    def with_model(self, model: Model, name: str, network: Graph | None = None) -> "Problem":
        """Another model on the same dyads, or on those of another ``network`` among the same nodes."""
        name = f"{self.name} {name}".strip()
        return Problem(model, network or self.network, self.partition, self.runner, self.checkpoints, name)

    def with_terms(self, terms: Terms, name: str) -> "Problem":
        """Other terms beside the same effects."""
        return self.with_model(self.model.with_terms(terms), name)

    def in_units_of(self, dispersion: float, name: str) -> "Problem":
        """The same model of counts under another dispersion, which makes no term an alias."""
        model = self.model.in_units_of(dispersion)
        other = Problem(model, self.network, self.partition, self.runner, self.checkpoints, name)
        other.aliases = self.aliases
        return other

    def unsaved(self, runner: Runner | None = None) -> "Problem":
        """The same problem, with all that it has computed, but without checkpoints; perhaps on another
        runner.
        """
        other = copy.copy(self)
        other.checkpoints = None
        other.runner = runner or self.runner
        if self.mixed:
            other._plain = self._plain.unsaved(runner)
        return other

    @property
    def plain(self) -> "Problem":
        """The same without random effects. It has the same aliased and separated terms."""
        return self._plain if self.mixed else self

    @cached_property
    def _plain(self) -> "Problem":
        name = f"{self.name} plain".strip()
        plain = Problem(
            Model(self.terms), self.network, self.partition, self.runner, self.checkpoints, name, self.module
        )
        plain.dyads = self.dyads
        plain.ties = self.ties
        return plain

    @cached_property
    def ties(self) -> Observed:
        return Observed(self.dyads)

    def objective(self, variances: Variances) -> LossObjective:
        """−L as a function of θ, with the random effects at these ``variances``; if empty, at a guess."""
        latest = self._latest or LossObjective(self._first_loss)
        effects = latest.loss.effects
        if self.mixed:
            assert isinstance(effects, UnknownEffects) and isinstance(
                self._first_loss.effects, UnknownEffects
            )
            wanted = variances or self._first_loss.effects.priors
            if any((wanted[name] != value).any() for name, value in effects.priors.items()):
                latest = LossObjective(
                    replace(latest.loss, effects=effects.with_priors(wanted)), latest.state
                )
        self._latest = latest
        return latest

    @cached_property
    def _first_loss(self) -> Loss:
        """−L with the solver that the model's effects need, at a first guess of their variances."""
        roles = self.network.roles
        if self.fixed:
            return Loss(self.ties, FixedEffects(tuple(role in self.terms.absorbed for role in roles)))
        if self.mixed:
            with_nodes = self.model.has(RandomNodeEffects)
            sample = shortcuts.metric_sample(self.dyads, self.size, self.usable, self.reference)
            nodes = RandomEffects(np.eye(len(roles)) * with_nodes, sample)
            if self.model.has(BlockIntercepts):
                return Loss(self.ties, BlockEffects(nodes, _FIRST_BLOCK_VARIANCE, with_nodes))
            return Loss(self.ties, nodes)
        if self.dyads.batches > 1 and self._sketch:
            # The minibatches are then those of the sketch.
            return Loss.of(replace(self.dyads, batches=1))
        return Loss(self.ties)

    @cached_property
    def _sketch(self) -> Sample | None:
        if self.mixed or self.fixed or self.runner.spawns:
            return None
        return shortcuts.sketch(self.dyads, self.size)

    @cached_property
    def surrogate(self) -> Surrogate | None:
        """For a costly exact fit, a sample of its dyads on which to find the steps."""
        if self._sketch is None:
            return None
        return shortcuts.surrogate(replace(self.dyads, sample=self._sketch), self.objective({}))

    def given(self, added: np.ndarray | None, partition: Partition | None = None) -> Loss:
        """−L of some dyads, by default these, with known (n, sides) amounts ``added`` by the nodes."""
        ties = self.plain.objective({}).loss.ties
        if partition is not None:
            ties = Observed(replace(self.dyads, partition=partition))
        return Loss(ties, KnownEffects(added))

    def modes(self, theta: np.ndarray, variances: Variances, accuracy: float = 0.0) -> np.ndarray | None:
        """(n, sides): the likeliest amounts that any effects add. ``accuracy`` 0 is the finest."""
        objective = self.objective(variances)
        loss = objective.loss
        if not isinstance(loss.effects, UnknownEffects):
            return None
        return loss.effects.modes(loss.ties, objective.state_at(theta), accuracy or loss.tolerance)

    @cached_property
    def reference(self) -> np.ndarray:
        """(p, p) the information at the model with edges alone, and without random effects."""
        return self.plain.objective({}).reference

    @cached_property
    def aliases(self) -> dict[int, list[int]]:
        """By position, each term that is a combination of earlier ones, with those."""
        edges = [term.role for term in self.terms.entries].index("edges")
        without_effects = self.given(None).reference if self.fixed else None
        return find_aliases(self.reference, self.spreads, edges, self.terms.offsets, without_effects)

    @cached_property
    def aliased(self) -> np.ndarray:
        return np.isin(np.arange(len(self.names)), list(self.aliases))

    @cached_property
    def usable(self) -> np.ndarray:
        """(p,) whether each term is estimated: not aliased, an offset or a decay."""
        decays = np.isin(np.arange(len(self.names)), list(self.terms.decays))
        return ~self.aliased & ~self.terms.offsets & ~decays

    @cached_property
    def parents(self) -> np.ndarray | None:
        """(k, 2): with all products as candidates, the position of each and of its parents."""
        if self.options.products is not True:
            return None
        places = {name: k for k, name in enumerate(self.names) if self.usable[k]}
        pairs = [
            (k, places[factor.name])
            for k, term in enumerate(self.terms.entries)
            if term.role == "product"
            for factor in term.factors
            if factor.name in places
        ]
        return np.array(pairs, int).reshape(-1, 2)

    @cached_property
    def size(self) -> int:
        """How many pairs of profiles a pass visits."""
        return self.dyads.merged(None, self.ties.marks if self.mixed or self.fixed else None).size

    @property
    def costly(self) -> bool:
        """Whether a step takes so long that only what is reported is worth every digit."""
        cells = self.size + thresholds.LISTED_COST * self.dyads.exceptional.size
        return cells >= thresholds.COSTLY_DYADS or len(self.terms) >= thresholds.COSTLY_TERMS

    @property
    def path_dtype(self) -> torch.dtype:
        """That of the path's tiles. Fixed effects have flat directions, in which float32's rounding would
        pass for long steps.
        """
        return torch.float64 if self.fixed else self.runner.dtype

    @property
    def tolerance(self) -> float:
        """The KKT residual that a reported estimate must reach."""
        return self.options.tol or self._first_loss.tolerance

    def solve(
        self,
        stage: str,
        callbacks: Sequence[pl.Callback],
        variances: Variances,
        main: bool = False,
        known: tuple[list, list] | None = None,
        **settings: Any,
    ) -> DyadModule:
        """Run a stage, or take it up from its checkpoint. ``settings`` are those of ``DyadModule``.

        Args:
            main: Whether this is the path, which gets the user's callbacks, loggers and precision.
            known: The records and gradients of a path that the stage goes on from.
        """
        stage = f"{self.name} {stage}".strip()
        solver: Any = "minibatch" if self.options.solver == "minibatch" else "newton"
        module = DyadModule(self.module, solver, surrogate=self.surrogate, **settings)
        if known:
            module.path, module.gradients = known
            module.grid = [record["lambda"] for record in module.path]
        elif self.checkpoints:
            key = stage.replace(" ", "-")
            saved = self.checkpoints.load(key)
            if saved:
                module.set_extra_state(saved["module"])
                if len(module.path) == len(module.grid):
                    return module
            callbacks = [*callbacks, SaveEachLambda(self.checkpoints, key, saved)]
        objective = self.objective(variances)
        if main and self.path_dtype != torch.float64:
            narrow = objective.loss.placed(self.dyads.placement._replace(dtype=self.path_dtype))
            objective = LossObjective(narrow, objective.state)
        self.runner.solve(stage, module, objective, callbacks, main)
        return module

    def optimum(
        self,
        stage: str,
        weights: np.ndarray,
        variances: Variances,
        penalty: Penalty | None = None,
        start: np.ndarray | None = None,
        tol: float | None = None,
        hold_variances: bool = False,
        widest_sd: float = WIDEST_SD,
    ) -> Optimum:
        """The penalised fit at λ = 1, in float64.

        Args:
            weights: (p,) those of the penalty: 0 leaves a term free, and inf holds it.
            variances: Where those of the random effects start; with ``hold_variances``, where they stay.
            widest_sd: Their estimation gives up past this SD, and has then not converged.
        """
        tol = tol or self.tolerance
        callbacks: list[pl.Callback] = [LambdaPath([1.0])]
        if self.mixed and not hold_variances:
            is_ridge = np.isfinite(weights) & isinstance(penalty, Ridge)
            callbacks.insert(0, EstimateCovariance(np.where(is_ridge, weights, 0), widest_sd))
        max_iter = max(self.options.max_iter, 200)
        module = self.solve(
            stage,
            callbacks,
            variances,
            weights=weights,
            penalty=penalty,
            start=start,
            tol=tol,
            max_iter=max_iter,
        )
        (record,) = module.path
        (gradient,) = module.gradients
        return Optimum(
            theta=np.array(record["theta"]),
            loglik=record["loglik"],
            kkt=record["kkt"],
            converged=record["kkt"] <= max(tol, self._first_loss.tolerance),
            separation=Separation.none(len(weights)),
            variances={name: np.array(value) for name, value in record.get("variances", variances).items()},
            gradient=None if gradient is None else np.array(gradient),
        )

    def require_variation(self, dyads: str = "The network") -> None:
        """Refuse a share of dyads in which no pair is tied, or every pair. ``dyads`` is what to call it."""
        if not self.ties.n_edges:
            raise empty_network(dyads)
        if self.terms.forbidding.any():
            for name in self.names[self.terms.forbidding & (np.abs(self.ties.statistics) > 0.5)]:
                raise InputError(
                    f"{name} is −inf, which rules out ties that the network has. Remove those, or the offset."
                )
        if self.ties.n_edges == self.ties.n_possible and self.dyads.family.binary:
            raise InputError(
                f"{dyads} is complete: every pair is tied, so there is nothing to explain. "
                "List only the ties that exist, set `threshold`, or for their sizes family='poisson'."
            )


def empty_network(dyads: str = "The network") -> InputError:
    return InputError(
        f"{dyads} is empty: it has no ties, so there is nothing to explain. Check the edge list, "
        "`weight` and `threshold`."
    )
