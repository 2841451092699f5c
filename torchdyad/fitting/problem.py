"""One model on one share of a network's dyads, and the one way in which it is optimised."""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from scipy import linalg

from torchdyad.data.graph import Graph
from torchdyad.engine.latent.blocks import BlockEffects
from torchdyad.engine.latent.effects import KnownEffects
from torchdyad.engine.latent.fixed import FixedEffects
from torchdyad.engine.latent.random import RandomEffects
from torchdyad.engine.loss import Loss
from torchdyad.engine.objective import LossObjective
from torchdyad.engine.sums.dyads import DyadSum, Placement
from torchdyad.engine.sums.observed import Observed
from torchdyad.engine.sums.partition import Partition
from torchdyad.engine.sums.regions import Sample
from torchdyad.fitting.identification import (
    Separation,
    find_aliases,
    find_separation,
    separation_by_counts,
)
from torchdyad.messages import InputError
from torchdyad.model.module import DyadModel
from torchdyad.optim import Penalty
from torchdyad.optim.penalty import Ridge
from torchdyad.optim.sketched import Surrogate
from torchdyad.support import thresholds
from torchdyad.terms import Terms
from torchdyad.training import DyadModule, LambdaPath
from torchdyad.training.checkpoints import Checkpoints, SaveEachLambda
from torchdyad.training.runner import Runner
from torchdyad.training.variance import EstimateCovariance

# Near enough to a maximum to tell whether it is finite.
ROUGH = 1e-4
# A sketch has about this many times fewer dyads than a pass.
_SKETCH_SHARE = 12


@dataclass(frozen=True)
class Optimum:
    """The end of one optimisation.

    Under separation, θ is a finite point at which L is all but its supremum. ``covariance`` is that of the
    random effects, if they were fitted.
    """

    theta: np.ndarray
    loglik: float
    kkt: float
    converged: bool
    separation: Separation
    covariance: np.ndarray | None = None
    gradient: np.ndarray | None = None


class Problem:
    """A likelihood, with the hardware and the settings to optimise it.

    Args:
        name: Tells its stages from those of other problems, in progress bars and checkpoints.
        mixed: Whether nodes or blocks have random effects. By default as the options say.
    """

    def __init__(
        self,
        model: DyadModel,
        network: Graph,
        partition: Partition,
        runner: Runner,
        checkpoints: Checkpoints | None = None,
        name: str = "",
        mixed: bool | None = None,
    ) -> None:
        self.model, self.network, self.partition, self.runner = model, network, partition, runner
        self.checkpoints, self.name, self.options = checkpoints, name, runner.options
        self.chain_checkpoints = checkpoints
        self.names = np.array(model.terms.names)
        self.spreads = np.array([term.spread for term in model.terms.entries])
        self.solver: Any = "minibatch" if self.options.solver == "minibatch" else "newton"
        batches = self.options.minibatches if self.solver == "minibatch" else 1
        self.mixed, options = self.options.mixed if mixed is None else mixed, self.options
        self.fixed = bool(model.terms.absorbed)
        self.dyads = DyadSum(
            model,
            network,
            partition,
            Sample(options.partners, options.seed) if options.partners else None,
            options.merge,
            batches,
            options.tile_size,
            placement=Placement(runner.device, torch.float64, runner.rank, runner.ranks),
        )
        self._maxima: dict[bytes, Optimum] = {}
        self._examined: set[bytes] = set()

    @cached_property
    def ties(self) -> Observed:
        return Observed(self.dyads)

    @cached_property
    def likelihood(self) -> LossObjective:
        if self.fixed:
            absorbed = [role in self.model.terms.absorbed for role in self.network.roles]
            return LossObjective(Loss(self.ties, FixedEffects.of(absorbed)))
        if not self.mixed:
            # With a sketch, the minibatches are those of the sketch.
            whole = self.dyads.batches > 1 and self._sketch_partners
            return LossObjective(Loss.of(replace(self.dyads, batches=1)) if whole else Loss(self.ties))
        sides, nodes = len(self.network.roles), self.options.random_effects
        effects = RandomEffects(np.eye(sides), self._metric_sample)
        if self.options.block_effects:
            effects = BlockEffects(np.diag([float(nodes)] * sides + [0.25]), self._metric_sample, nodes)
        return LossObjective(Loss(self.ties, effects))

    @cached_property
    def _metric_sample(self) -> Sample | None:
        """For a costly fit with random effects, the fewest partners that see every term about rightly."""
        if self.dyads.sample or self.dyads.batches > 1 or not self.costly:
            return None
        block, partners = np.ix_(self.usable, self.usable), 2 * thresholds.FEWEST_PARTNERS
        while 2 * partners * self.network.n_nodes < self.size:
            sampled = Loss.of(self.dyads.sampled(Sample(partners))).reference
            ratios = linalg.eigvalsh(sampled[block], self.reference[block])
            if ratios[0] > 0.3 and ratios[-1] < 3:
                return Sample(partners)
            partners *= 2
        return None

    @cached_property
    def surrogate(self) -> Surrogate | None:
        """For a costly exact fit, a sample of its dyads on which to find the steps."""
        if (partners := self._sketch_partners) is None:
            return None
        exact = self.likelihood.loss.dyads
        sketch = LossObjective(Loss.of(replace(self.dyads, sample=Sample(partners))))
        return Surrogate(
            sketch,
            self.reference,
            sketch.curvature(self.likelihood.null),
            lambda theta: exact.merged(theta != 0).size < 3 * sketch.loss.dyads.size,
        )

    @cached_property
    def _sketch_partners(self) -> int | None:
        if self.mixed or self.fixed or self.dyads.sample or self.runner.spawns or not self.costly:
            return None
        partners = min(self.size // (_SKETCH_SHARE * self.network.n_nodes), 512)
        enough = partners >= thresholds.FEWEST_PARTNERS and Sample(partners).thins(self.network)
        return partners if enough else None

    def on(self, partition: Partition, name: str = "") -> "Problem":
        """The same model on other dyads."""
        return Problem(self.model, self.network, partition, self.runner, self.checkpoints, name, self.mixed)

    def of(self, terms: Terms, name: str, network: Graph | None = None) -> "Problem":
        """Other terms on the same dyads, or on those of a ``network`` with other positions."""
        name = f"{self.name} {name}".strip()
        found = Problem(
            DyadModel(terms),
            network or self.network,
            self.partition,
            self.runner,
            self.checkpoints,
            name,
            self.mixed,
        )
        found.chain_checkpoints = self.chain_checkpoints
        return found

    @cached_property
    def plain(self) -> "Problem":
        """The same without random effects. It has the same aliased and separated terms."""
        if not self.mixed:
            return self
        name = f"{self.name} plain".strip()
        plain = Problem(self.model, self.network, self.partition, self.runner, self.checkpoints, name, False)
        plain.dyads, plain.ties = self.dyads, self.ties
        return plain

    def given(self, effects: np.ndarray | None, partition: Partition | None = None) -> Loss:
        """The loss of some dyads, by default these, with the (n, sides) node effects held fixed."""
        ties = self.plain.likelihood.loss.ties
        if partition is not None:
            ties = Observed(replace(self.dyads, partition=partition))
        return Loss(ties, KnownEffects(effects))

    def use(self, covariance: np.ndarray | None) -> None:
        """Set the covariance of the random effects, if there are any."""
        effects = self.likelihood.loss.effects
        if (
            isinstance(effects, RandomEffects)
            and covariance is not None
            and (covariance != effects.covariance).any()
        ):
            self.likelihood.use(replace(effects, covariance=covariance))

    def modes(self, theta: np.ndarray, accuracy: float = 0.0) -> np.ndarray | None:
        """(n, sides): the likeliest random effects, if there are any. ``accuracy`` 0 is the finest."""
        loss = self.likelihood.loss
        if not isinstance(loss.effects, RandomEffects):
            return None
        return loss.effects.modes(loss.ties, self.likelihood.state_at(theta), accuracy or loss.tolerance)

    @cached_property
    def reference(self) -> np.ndarray:
        return self.plain.likelihood.reference

    @cached_property
    def aliases(self) -> dict[int, list[int]]:
        terms = self.model.terms
        edges = [term.role for term in terms.entries].index("edges")
        whole = self.given(None).reference if self.fixed else None
        return find_aliases(self.reference, self.spreads, edges, terms.offsets, whole)

    @cached_property
    def aliased(self) -> np.ndarray:
        return np.isin(np.arange(len(self.names)), list(self.aliases))

    @cached_property
    def parents(self) -> np.ndarray | None:
        """(k, 2): with all products as candidates, each and its parents."""
        if self.options.products is not True:
            return None
        places = {name: k for k, name in enumerate(self.names) if self.usable[k]}
        found = [
            (k, places[factor.name])
            for k, term in enumerate(self.model.terms.entries)
            for factor in term.factors * (term.role == "product")
            if factor.name in places
        ]
        return np.array(found, int).reshape(-1, 2)

    @cached_property
    def size(self) -> int:
        """How many pairs of profiles a pass visits."""
        return self.dyads.merged(None, self.ties.marks if self.mixed or self.fixed else None).size

    @cached_property
    def costly(self) -> bool:
        """Whether a pass takes so long that only what is reported is worth every digit."""
        return self.size >= thresholds.COSTLY_DYADS

    @cached_property
    def usable(self) -> np.ndarray:
        """(p,) whether each term is estimated: not aliased, an offset or a decay."""
        decays = np.isin(np.arange(len(self.names)), list(self.model.terms.decays))
        return ~self.aliased & ~self.model.terms.offsets & ~decays

    def solve(
        self,
        stage: str,
        callbacks: Sequence[pl.Callback],
        main: bool = False,
        known: tuple[list, list] | None = None,
        **settings: Any,
    ) -> DyadModule:
        """Run a stage, or take it up from its checkpoint. ``settings`` are those of ``DyadModule``.

        Args:
            known: The records and gradients of a path that the stage goes on from.
        """
        stage = f"{self.name} {stage}".strip()
        module = DyadModule(self.model, self.solver, surrogate=self.surrogate, **settings)
        if known:
            module.path, module.gradients = known
            module.grid = [record["lambda"] for record in module.path]
        elif self.checkpoints:
            saved = self.checkpoints.load(stage.replace(" ", "-"))
            if saved:
                module.set_extra_state(saved["module"])
                if len(module.path) == len(module.grid):
                    return module
            callbacks = [*callbacks, SaveEachLambda(self.checkpoints, stage.replace(" ", "-"), saved)]
        objective = self.likelihood
        if main and self.runner.dtype != torch.float64:
            narrow = objective.loss.placed(self.dyads.placement._replace(dtype=self.runner.dtype))
            objective = LossObjective(narrow, objective.state)
        self.runner.solve(stage, module, objective, callbacks, main)
        return module

    @property
    def tolerance(self) -> float:
        return self.options.tol or self.likelihood.tolerance

    def optimum(
        self,
        stage: str,
        weights: np.ndarray,
        penalty: Penalty | None = None,
        start: np.ndarray | None = None,
        tol: float | None = None,
        covariance: np.ndarray | None = None,
    ) -> Optimum:
        """The solution at λ = 1, in float64. Σ is the given ``covariance``, or else estimated."""
        most, tol = max(self.options.max_iter, 200), tol or self.tolerance
        callbacks: list[pl.Callback] = [LambdaPath([1.0])]
        self.use(covariance)
        if self.mixed and covariance is None:
            callbacks.insert(
                0, EstimateCovariance(np.where(np.isfinite(weights), weights, 0) * isinstance(penalty, Ridge))
            )
        module = self.solve(
            stage, callbacks, weights=weights, penalty=penalty, start=start, tol=tol, max_iter=most
        )
        (record,), (gradient,) = module.path, module.gradients
        converged = record["kkt"] <= max(tol, self.likelihood.tolerance)
        return Optimum(
            np.array(record["theta"]),
            record["loglik"],
            record["kkt"],
            converged,
            Separation.none(len(weights)),
            np.array(record["covariance"]) if "covariance" in record else covariance,
            None if gradient is None else np.array(gradient),
        )

    def maximum_likelihood(
        self,
        stage: str,
        free: np.ndarray,
        start: np.ndarray | None = None,
        limit: bool = True,
        polish: bool = True,
    ) -> Optimum:
        """The MLE over the terms in ``free``.

        Args:
            limit: Whether, under separation, to go on until the terms with finite estimates have converged.
                Otherwise such a fit has no random effects.
            polish: Whether to go on at all once it is known whether the MLE is finite.
        """
        free = free & ~self.model.terms.offsets
        weights, found = np.where(free, 0.0, np.inf), self._maxima.get(free.tobytes())
        if (
            stage == "pilot"
            and not limit
            and self.costly
            and not self.fixed
            and (plain := separation_by_counts(self.plain.likelihood.loss.ties, free, self.spreads))
        ):
            return Optimum(self.likelihood.null, math.nan, math.inf, False, plain)
        if self.mixed:
            if found is None:
                found = self.plain.maximum_likelihood(stage, free, start, limit=False, polish=False)
                if found.separation and not limit:
                    return found
                start = found.theta if start is None or found.separation else start
                found = replace(self.optimum(stage, weights, start=start), separation=found.separation)
        elif found is None:
            found = self.optimum(stage, weights, start=start, tol=ROUGH)
            separation = find_separation(
                found.theta,
                self.likelihood.evaluate(found.theta)[1] if found.gradient is None else found.gradient,
                partial(self.likelihood.information_of, support=free)
                if self.surrogate
                else self.likelihood.metric,
                self.reference,
                free,
                self.spreads,
            )
            found = replace(found, separation=separation)
        if polish and not self.mixed and found.kkt > self.tolerance and (limit or not found.separation):
            found = replace(
                self.optimum(f"{stage} polish", weights, start=found.theta), separation=found.separation
            )
        if limit and found.separation.entangled.any() and free.tobytes() not in self._examined:
            self._examined.add(free.tobytes())
            found = replace(found, separation=self.plain._with_open_terms(stage, free, found.separation))
        self._maxima[free.tobytes()] = found
        return found

    def _with_open_terms(self, stage: str, free: np.ndarray, separation: Separation) -> Separation:
        """A term is not infinite but open, if L rises as high with that term held at zero."""
        stages = (f"{stage} open {k}" for k in itertools.count())

        def height(held: list[int]) -> float:
            weights = np.where(free, 0.0, np.inf)
            weights[held] = np.inf
            return self.optimum(next(stages), weights, tol=ROUGH / 10).loglik

        # A height falls short of its supremum by about the ties still expected in the separated dyads.
        top = height([]) - min(0.05, 1e-3 + 3 * ROUGH * self.likelihood.n_edges**0.5)
        signs, sets = separation.signs.copy(), defaultdict(list)
        for k in np.flatnonzero(separation.entangled).tolist():
            sets[self.model.terms.groups[k]].append(k)
        for members in sets.values():
            if height(members) > top:
                signs[members] = np.nan
            elif len(members) > 1:
                signs[[k for k in members if height([k]) > top]] = np.nan
        return replace(separation, signs=signs)

    def require_variation(self, dyads: str = "The network") -> None:
        """Refuse a share of dyads in which no pair is tied, or every pair."""
        ties, possible = self.ties.n_edges, self.ties.n_possible
        if not ties:
            raise InputError(
                f"{dyads} is empty: it has no ties, so there is nothing to explain. Check the edge list, "
                "`weight` and `threshold`."
            )
        if ties == possible and self.dyads.family.binary:
            raise InputError(
                f"{dyads} is complete: every pair is tied, so there is nothing to explain. "
                "List only the ties that exist, set `threshold`, or for their sizes family='poisson'."
            )
