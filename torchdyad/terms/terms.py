"""The terms of a model: named similarities, node effects and their products, in the order of θ."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor, nn

from torchdyad.data.changes import Changes
from torchdyad.data.columns import Columns
from torchdyad.data.graph import Graph
from torchdyad.terms.effects import NodeEffect
from torchdyad.terms.encoders import is_learned
from torchdyad.terms.features import Feature
from torchdyad.terms.similarity import Similarity

ENDS = {"sender": (1, 0), "receiver": (0, 1), "activity": (1, 1), "block": (0.5, 0.5), "difference": (1, -1)}
"""For each nodal role, how often the sender's and the receiver's node effect count."""


@dataclass(frozen=True)
class Term:
    """One entry of θ, or a factor of one.

    Attributes:
        role: ``reciprocity``, ``edges``, ``homophily``, ``dyadic``, one of ``ENDS``, ``skew`` for a function
            of two nodes that is not symmetric, ``mixing`` or ``product``.
        subject: The column, group or covariate that it speaks of.
        level: The level or tag, if the subject gives several terms.
        slot: Which of the similarities, covariates or node effects it multiplies.
        spread: A typical difference between two of its values. It makes ridge penalties free of units.
        reference: The level that ``level`` is compared with. Levels that share one form a group.
        word: What its name begins with, if not its role.
        factors: The terms that a product or a cell of mixing multiplies.
        mirrored: Whether the same product with the ends exchanged is added.
        fixed: An offset's coefficient.
    """

    role: str
    subject: str = ""
    level: str | None = None
    slot: int = 0
    spread: float = 1.0
    reference: str | None = None
    word: str = ""
    factors: tuple["Term", ...] = ()
    mirrored: bool = False
    fixed: float | None = None

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> "Term":
        return cls(**{**saved, "factors": tuple(map(cls.restored, saved.get("factors", ())))})

    @property
    def name(self) -> str:
        # A model without `edges` holds that term at zero.
        return (
            self.free_name
            if self.fixed is None or (self.role, self.fixed) == ("edges", 0)
            else f"offset({self.free_name})"
        )

    @property
    def free_name(self) -> str:
        if self.role == "product":
            return ":".join(factor.name for factor in self.factors)
        if not self.subject:
            return self.word or self.role
        return f"{self.word or self.role}({self.subject}{'' if self.level is None else '=' + self.level})"

    @property
    def family(self) -> str:
        """The name that stands for all its levels."""
        if self.role == "product":
            return ":".join(factor.family for factor in self.factors)
        return f"{self.word or self.role}({self.subject})" if self.subject else self.name

    @property
    def step(self) -> float:
        """A round number near ``spread``, so that incomes are not reported by the cent."""
        return 10.0 ** math.floor(math.log10(self.spread) + 1e-9)

    @property
    def mutual(self) -> bool:
        """Whether it acts on mutual dyads alone."""
        return any(part.role == "reciprocity" for part in self.simple())

    @property
    def symmetric(self) -> bool:
        """Whether, by its form, it is the same for i → j and j → i."""
        if self.role == "mixing":
            return self.mirrored or self.factors[0].slot == self.factors[1].slot
        if self.factors:
            return all(factor.symmetric for factor in self.factors)
        return self.role in ("reciprocity", "edges", "homophily", "activity", "block")

    def simple(self) -> Iterator["Term"]:
        """Itself, or the simplest terms that it multiplies."""
        if self.factors:
            for factor in self.factors:
                yield from factor.simple()
        else:
            yield self


class Terms(nn.Module):
    """The terms of a model, and the modules that compute their values from node attributes.

    Attributes:
        pairs: The terms that have a place of their own in the loading: products, mixing and skew ones.
        offsets, fixed: (p,) which terms have a fixed coefficient; and that, or else 0.
        restricted: Whether some ties must exist, or cannot.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        similarities: Sequence[tuple[Feature, Similarity]],
        effects: Sequence[tuple[Feature, NodeEffect]],
        directed: bool,
        restricted: bool = False,
    ) -> None:
        super().__init__()
        self.entries = list(terms)
        self.names = [term.name for term in terms]
        self.similarities = list(similarities)
        self.effects = list(effects)
        covariates = {
            part.slot: part.subject for term in terms for part in term.simple() if part.role == "dyadic"
        }
        self.covariates = [covariates[slot] for slot in sorted(covariates)]
        self.pairs = [term for term in terms if term.factors or term.role == "skew"]
        self.offsets = np.array([term.fixed is not None for term in terms])
        self.fixed = np.array([term.fixed or 0.0 for term in terms])
        self.directed, self.restricted = directed, restricted
        self.parts = nn.ModuleList([module for _, module in (*similarities, *effects)])
        self._inputs: tuple[pd.DataFrame, dict[Feature, Tensor]] | None = None

    def __len__(self) -> int:
        return len(self.entries)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_inputs": None}

    @property
    def groups(self) -> list[int]:
        """A number for each term, shared by the levels of one factor in one role."""
        seen: dict[object, int] = {}
        levelled = (
            any(part.reference is not None for part in (term, *term.factors)) for term in self.entries
        )
        keys = (
            term.family if shared else (term.name,)
            for term, shared in zip(self.entries, levelled, strict=True)
        )
        return [seen.setdefault(key, len(seen)) for key in keys]

    @property
    def learned(self) -> list[Term]:
        """The terms, or factors of them, whose module has weights to train."""
        parts = {part.name: part for term in self.entries for part in term.simple()}
        return [term for term in parts.values() if (part := self.part(term)) and is_learned(part[1])]

    @property
    def columns(self) -> list[str]:
        """The attribute columns that the terms read."""
        features = (feature for feature, _ in (*self.similarities, *self.effects))
        return list(dict.fromkeys(column for feature in features for column in feature.columns))

    def part(self, term: Term) -> tuple[Feature, Similarity | NodeEffect] | None:
        """The feature and the module behind a term, if it has them."""
        if term.role in ("homophily", "skew"):
            return self.similarities[term.slot]
        return self.effects[term.slot] if term.role in ENDS else None

    def changes(self, network: Graph) -> list[Changes]:
        """If ``restricted``: 1 for a tie that must exist, and −1 for one that cannot."""
        none = sparse.csr_array((network.n_nodes,) * 2)
        return [Changes.listed(none if network.structural is None else network.structural)] * self.restricted

    def inputs(self, nodes: pd.DataFrame) -> dict[Feature, Tensor]:
        """The (n, d) array of each feature. Those of the last table are kept, and must not be changed."""
        table = Columns(nodes)
        used = pd.DataFrame({name: table[name] for name in self.columns}, nodes.index)
        if self._inputs is None or not used.equals(self._inputs[0]):
            features = dict.fromkeys(feature for feature, _ in (*self.similarities, *self.effects))
            with torch.inference_mode(False):
                self._inputs = (
                    used,
                    {feature: torch.from_numpy(feature.values(table)) for feature in features},
                )
        return self._inputs[1]
