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

from torchdyad.data.graph import Graph
from torchdyad.estimation.identification import (
    Separation,
    find_aliases,
    find_separation,
    separation_by_counts,
)
from torchdyad.messages import InputError
from torchdyad.model import DyadModel, Likelihood
from torchdyad.model.mixed import MixedLikelihood
from torchdyad.model.regions import Sample
from torchdyad.model.share import Share
from torchdyad.optim import Penalty
from torchdyad.optim.penalty import Ridge
from torchdyad.optim.sketched import Surrogate
from torchdyad.training import DyadModule, LambdaPath
from torchdyad.training.checkpoints import Checkpoints, SaveEachLambda
from torchdyad.training.runner import Runner
from torchdyad.training.variance import EstimateCovariance

# Near enough to a maximum to tell whether it is finite.
ROUGH = 1e-4
_COSTLY = 10_000_000
# A sketch has about this many times fewer dyads than a pass.
_SKETCH_SHARE, _FEWEST_PARTNERS = 12, 100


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
        mixed: Whether the nodes have random effects. By default as the options say.
    """

    def __init__(
        self,
        model: DyadModel,
        network: Graph,
        share: Share,
        runner: Runner,
        checkpoints: Checkpoints | None = None,
        name: str = "",
        mixed: bool | None = None,
    ) -> None:
        self.model, self.network, self.share, self.runner = model, network, share, runner
        self.checkpoints, self.name, self.options = checkpoints, name, runner.options
        self.names = np.array(model.terms.names)
        self.spreads = np.array([term.spread for term in model.terms.entries])
        self.solver: Any = "minibatch" if self.options.solver == "minibatch" else "newton"
        batches = self.options.minibatches if self.solver == "minibatch" else 1
        self.sample = Sample(self.options.partners, self.options.seed) if self.options.partners else None
        self.mixed = self.options.random_effects if mixed is None else mixed
        self.likelihood = (MixedLikelihood if self.mixed else Likelihood)(
            model,
            network,
            batches,
            tile_size=self.options.tile_size,
            merge=self.options.merge,
            share=share,
            sample=self.sample,
        )
        self.likelihood.frozen = True
        self.likelihood.place(runner.device, None, runner.rank, runner.ranks)
        if batches > 1 and self._sketch_partners:
            # The minibatches are then those of the sketch.
            self.likelihood.batches = 1
        self._maxima: dict[bytes, Optimum] = {}
        self._examined: set[bytes] = set()

    @cached_property
    def surrogate(self) -> Surrogate | None:
        """For a costly exact fit, a sample of its dyads on which to find the steps."""
        if (partners := self._sketch_partners) is None:
            return None
        exact, batches = self.likelihood, self.options.minibatches if self.solver == "minibatch" else 1
        sketch = Likelihood(
            self.model,
            self.network,
            batches,
            tile_size=self.options.tile_size,
            share=self.share,
            sample=Sample(partners),
        )
        sketch.frozen = True
        sketch.place(exact.device, None, exact.rank, exact.ranks)
        return Surrogate(
            sketch,
            self.reference,
            sketch.curvature(exact.null),
            lambda theta: exact.merged_by(theta != 0).size < 3 * sketch.size,
        )

    @cached_property
    def _sketch_partners(self) -> int | None:
        if self.mixed or self.likelihood.sample or self.runner.spawns or not self.costly:
            return None
        partners = min(self.likelihood.size // (_SKETCH_SHARE * self.network.n_nodes), 512)
        return partners if partners >= _FEWEST_PARTNERS and Sample(partners).thins(self.network) else None

    def metric(self, theta: np.ndarray) -> np.ndarray:
        """The information, as exactly as an optimizer needs it."""
        return self.surrogate.hessian(theta) if self.surrogate else self.likelihood.metric(theta)

    def _place(self, dtype: torch.dtype) -> None:
        self.likelihood.place(self.runner.device, dtype, self.runner.rank, self.runner.ranks)

    def on(self, share: Share, name: str = "") -> "Problem":
        """The same model on other dyads."""
        return Problem(self.model, self.network, share, self.runner, self.checkpoints, name, self.mixed)

    @cached_property
    def plain(self) -> "Problem":
        """The same without random effects. It has the same aliased and separated terms."""
        if not self.mixed:
            return self
        name = f"{self.name} plain".strip()
        plain = Problem(self.model, self.network, self.share, self.runner, self.checkpoints, name, False)
        # It makes few passes, and a cache of its own would double the memory of the fit.
        plain.likelihood.caches = False
        return plain

    def given(self, effects: np.ndarray | None, share: Share | None = None) -> Likelihood:
        """The likelihood of a share of dyads, by default this one, with the node effects held fixed."""
        if effects is None:
            return self.plain.likelihood if share is None else self.on(share).plain.likelihood
        likelihood = Likelihood(
            self.model,
            self.network,
            tile_size=self.options.tile_size,
            share=share or self.share,
            effects=effects,
            sample=self.sample,
        )
        likelihood.place(self.runner.device, None, self.runner.rank, self.runner.ranks)
        return likelihood

    def use(self, covariance: np.ndarray | None) -> None:
        """Set the covariance of the random effects, if there are any."""
        if isinstance(self.likelihood, MixedLikelihood) and covariance is not None:
            self.likelihood.covariance = covariance

    def modes(self, theta: np.ndarray) -> np.ndarray | None:
        """(n, sides): the likeliest random effects, if there are any."""
        return self.likelihood.modes(theta) if isinstance(self.likelihood, MixedLikelihood) else None

    @cached_property
    def reference(self) -> np.ndarray:
        return self.plain.likelihood.reference

    @cached_property
    def aliases(self) -> dict[int, list[int]]:
        terms = self.model.terms
        edges = [term.role for term in terms.entries].index("edges")
        return find_aliases(self.reference, self.spreads, edges, terms.offsets)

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
    def costly(self) -> bool:
        """Whether a pass takes so long that only what is reported is worth every digit."""
        return self.likelihood.size >= _COSTLY

    @cached_property
    def usable(self) -> np.ndarray:
        """(p,) whether each term is estimated: neither aliased nor an offset."""
        return ~self.aliased & ~self.model.terms.offsets

    def solve(
        self, stage: str, callbacks: Sequence[pl.Callback], main: bool = False, **settings: Any
    ) -> DyadModule:
        """Run a stage, or take it up from its checkpoint. ``settings`` are those of ``DyadModule``."""
        stage = f"{self.name} {stage}".strip()
        module = DyadModule(self.model, self.solver, surrogate=self.surrogate, **settings)
        if self.checkpoints:
            saved = self.checkpoints.load(stage.replace(" ", "-"))
            if saved:
                module.set_extra_state(saved["module"])
                if len(module.path) == len(module.grid):
                    return module
            callbacks = [*callbacks, SaveEachLambda(self.checkpoints, stage.replace(" ", "-"), saved)]
        self._place(self.runner.dtype if main else torch.float64)
        try:
            self.runner.solve(stage, module, self.likelihood, callbacks, main)
        finally:
            self._place(torch.float64)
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
            and (plain := separation_by_counts(self.plain.likelihood, free, self.spreads))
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
        ties, possible = self.likelihood.n_edges, self.likelihood.n_dyads * (1 + self.network.directed)
        if not ties:
            raise InputError(
                f"{dyads} is empty: it has no ties, so there is nothing to explain. Check the edge list, "
                "`weight` and `threshold`."
            )
        if ties == possible:
            raise InputError(
                f"{dyads} is complete: every pair is tied, so there is nothing to explain. "
                "List only the ties that exist, or set `threshold`."
            )
