"""What a model is, before anything is fitted."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from torchdyad.data.graph import G
from torchdyad.engine.drawing import draws
from torchdyad.engine.families import Family, family_of
from torchdyad.messages import Degenerate, listing
from torchdyad.model.effects.base import Effect, Prior
from torchdyad.model.effects.blocks import BlockIntercepts
from torchdyad.model.effects.fixed import FixedNodeEffects
from torchdyad.model.effects.nodes import RandomNodeEffects
from torchdyad.model.effects.slopes import RandomSlope
from torchdyad.model.module import DyadModel
from torchdyad.model.parameters import Parameters, decays_of
from torchdyad.options import FitOptions
from torchdyad.terms import Terms
from torchdyad.terms.slopes import at_departures, groups_of


@dataclass(frozen=True, eq=False)
class Model:
    """Terms, a family of ties, effects and constraints. It holds no estimate, and never changes.

    With ``Parameters`` it is a distribution of networks, from which it can draw. The family and the
    constraints come with the terms, as the terms' matrices A_c depend on both.

    Attributes:
        terms: The candidate terms.
        effects: What nodes or groups of nodes add to their ties beyond the terms.
    """

    terms: Terms
    effects: tuple[Effect, ...] = ()

    @classmethod
    def of(cls, terms: Terms, options: FitOptions) -> "Model":
        """The model that the options ask for. Latent positions join it once the ties have shown some."""
        effects: list[Effect] = []
        if terms.absorbed:
            effects.append(FixedNodeEffects(tuple(terms.absorbed)))
        if options.random_effects:
            effects.append(RandomNodeEffects())
        if options.block_effects:
            effects.append(BlockIntercepts())
        for name, factor in terms.departures.items():
            effects.append(RandomSlope(name, factor.subject, groups_of(terms, name)))
        return cls(terms, tuple(effects))

    @property
    def family(self) -> Family:
        return family_of(self.terms.directed, self.terms.dispersion is None)

    @property
    def random_effects(self) -> list[Effect]:
        """The effects that have a normal prior, whose covariance is estimated."""
        return [effect for effect in self.effects if effect.prior is Prior.NORMAL]

    @property
    def has_closure(self) -> bool:
        """Whether a candidate term looks past the degrees of a pair."""
        return any(term.reach != 1 for term in self.terms.dependence)

    def has(self, kind: type[Effect]) -> bool:
        return any(isinstance(effect, kind) for effect in self.effects)

    def with_terms(self, terms: Terms) -> "Model":
        return replace(self, terms=terms)

    def with_effect(self, effect: Effect) -> "Model":
        return replace(self, effects=(*self.effects, effect))

    def with_departures(self, departures: Mapping[str, np.ndarray]) -> "Model":
        """With these departures of the groups' slopes, and zero for any others."""
        if self.terms.departures:
            return self.with_terms(at_departures(self.terms, departures))
        return self

    def at(self, parameters: Parameters) -> "Model":
        """The same model at the decays and slopes of ``parameters``, with any counts in their own unit."""
        terms = self.terms
        if decays_of(terms) != parameters.decays:
            terms = terms.with_decays(list(parameters.decays.values()))
        return self.with_terms(terms).with_departures(parameters.departures).in_units_of(1.0)

    def in_units_of(self, dispersion: float | None) -> "Model":
        """The model of counts that are divided by a ``dispersion``, as they are while it is fitted."""
        if self.terms.dispersion in (None, dispersion):
            return self
        return self.with_terms(self.terms.but(dispersion=dispersion))

    def describe(self) -> str:
        """What the model has besides attributes, as in "random node effects and closure"."""
        parts = [effect.title for effect in self.effects]
        if self.has_closure:
            parts.append("closure")
        elif self.terms.dependence:
            parts.append("degree terms")
        if self.terms.cap:
            parts.append("a limit on ties")
        return " and ".join(parts) or "attributes alone"

    def draws(
        self,
        network: G,
        parameters: Parameters,
        rng: np.random.Generator,
        added: Callable[[], np.ndarray | None],
    ) -> Iterator[G]:
        """Endless copies of ``network`` with new ties.

        Args:
            added: Is called for each copy, and gives the (n, sides) that effects add to the nodes' ties.
        """
        if names := self.terms.seeing_ties:
            raise Degenerate(
                f"{listing(names)} scores each dyad given other ties, which makes no distribution of whole "
                "networks to draw from. Judge the model on held-out dyads, with `holdout`."
            )
        return draws(DyadModel(self.at(parameters).terms), network, parameters.theta, rng, added)
