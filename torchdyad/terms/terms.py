"""The terms of a model: named similarities and node effects, in the order of θ."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd
import torch
from torch import Tensor, nn

from torchdyad.network.columns import Columns
from torchdyad.terms.effects import NodeEffect
from torchdyad.terms.encoders import is_learned
from torchdyad.terms.features import Feature
from torchdyad.terms.similarity import Similarity


@dataclass(frozen=True)
class Term:
    """One entry of θ.

    Attributes:
        role: ``reciprocity``, ``edges``, ``homophily``, ``dyadic``, ``sender``, ``receiver`` or ``activity``.
        subject: The column, group or covariate that it speaks of.
        level: The level or tag, if the subject gives several terms.
        slot: Which of the similarities, covariates or node effects it multiplies.
        spread: A typical difference between two of its values. It makes ridge penalties free of units.
        reference: The level that ``level`` is compared with. Levels that share one form a group.
    """

    role: str
    subject: str = ""
    level: str | None = None
    slot: int = 0
    spread: float = 1.0
    reference: str | None = None

    @property
    def name(self) -> str:
        if self.role in ("reciprocity", "edges"):
            return self.role
        return f"{self.role}({self.subject}{'' if self.level is None else '=' + self.level})"

    @property
    def step(self) -> float:
        """A round number near ``spread``, so that incomes are not reported by the cent."""
        return 10.0 ** math.floor(math.log10(self.spread) + 1e-9)


class Terms(nn.Module):
    """The terms of a model, and the modules that compute their values from node attributes."""

    def __init__(
        self,
        terms: Sequence[Term],
        similarities: Sequence[tuple[Feature, Similarity]],
        effects: Sequence[tuple[Feature, NodeEffect]],
        directed: bool,
    ) -> None:
        super().__init__()
        self.entries = list(terms)
        self.names = [term.name for term in terms]
        self.similarities = list(similarities)
        self.effects = list(effects)
        self.covariates = [term.subject for term in terms if term.role == "dyadic"]
        self.directed = directed
        self.parts = nn.ModuleList([module for _, module in (*similarities, *effects)])

    def __len__(self) -> int:
        return len(self.entries)

    @property
    def groups(self) -> list[int]:
        """A number for each term, shared by the levels of one factor in one role."""
        seen: dict[object, int] = {}
        keys = (term.name if term.reference is None else (term.role, term.subject) for term in self.entries)
        return [seen.setdefault(key, len(seen)) for key in keys]

    @property
    def learned(self) -> list[Term]:
        """The terms whose module has weights to train."""
        return [term for term in self.entries if (part := self.part(term)) and is_learned(part[1])]

    @property
    def columns(self) -> list[str]:
        """The attribute columns that the terms read."""
        features = (feature for feature, _ in (*self.similarities, *self.effects))
        return list(dict.fromkeys(column for feature in features for column in feature.columns))

    def part(self, term: Term) -> tuple[Feature, Similarity | NodeEffect] | None:
        """The feature and the module behind a term, if it has them."""
        if term.role == "homophily":
            return self.similarities[term.slot]
        return self.effects[term.slot] if term.role in ("sender", "receiver", "activity") else None

    def inputs(self, nodes: pd.DataFrame) -> dict[Feature, Tensor]:
        """The (n, d) array of each feature."""
        table = Columns(nodes)
        features = dict.fromkeys(feature for feature, _ in (*self.similarities, *self.effects))
        return {feature: torch.from_numpy(feature.values(table)) for feature in features}
