"""The terms of a model: named similarities, node effects and their products, in the order of θ."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import nn

from torchdyad.data.changes import Changes
from torchdyad.data.columns import Columns
from torchdyad.data.derived import source_of
from torchdyad.data.graph import Graph
from torchdyad.data.panel import SIGNS, signs_of
from torchdyad.messages import unknown
from torchdyad.terms.effects import NodeEffect
from torchdyad.terms.encoders import is_learned
from torchdyad.terms.features import Feature
from torchdyad.terms.similarity import Similarity
from torchdyad.terms.sparse_rows import Inputs

ENDS = {"sender": (1, 0), "receiver": (0, 1), "activity": (1, 1), "block": (0.5, 0.5), "difference": (1, -1)}
"""For each nodal role, how often the sender's and the receiver's node effect count."""
AFFINITY = "affinity"
"""The word of a skew term whose score the user has named."""
DEPARTURE = "departure"
"""The word of the factor that holds how far each group's slope is from the mean: see ``terms.slopes``."""
LAGGED = {
    "memory": (-1, 2),
    "memory(autoregression)": (0, 1),
    "memory(innovation)": (1, -1),
    "memory(loss)": (0, -1),
    "delrecip": (0, 1),
    "delrecip(mutuality)": (-1, 2),
}
"""btergm's terms of the wave before, each as in ``Term.affine``."""


# What an offset of −inf adds to a logit. The odds of a tie are then below float64's rounding of 1.
_FORBIDDEN = -50.0


@dataclass(frozen=True)
class Term:
    """One entry of θ, or a factor of one.

    Attributes:
        role: ``reciprocity``, ``edges``, ``homophily``, ``dyadic``, one of ``ENDS``, ``skew`` for a function
            of two nodes that is not symmetric, ``mixing``, ``product``, ``asymmetric``, ``dependence`` for
            one that depends on other ties, or ``decay`` for the slope of the term before it in its decay.
        subject: The column, group or covariate that it speaks of.
        level: The level or tag, if the subject gives several terms.
        slot: Which of the similarities, covariates, node effects or dependences it multiplies.
        spread: A typical difference between two of its values. It makes ridge penalties free of units.
        reference: The level that ``level`` is compared with. Levels that share one form a group.
        word: What its name begins with, if not its role.
        factors: The terms that a product or a cell of mixing multiplies.
        mirrored: Whether the same product with the ends exchanged is added.
        fixed: An offset's coefficient.
        part: With waves: ``form``, ``persist`` or ``diss``, if it acts only on making or on keeping ties.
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
    part: str = ""

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> "Term":
        return cls(**{**saved, "factors": tuple(map(cls.restored, saved.get("factors", ())))})

    @property
    def name(self) -> str:
        # A model without `edges` holds that term at zero.
        if self.fixed is None or (self.role, self.fixed) == ("edges", 0):
            return self.free_name
        return f"offset({self.free_name})"

    @property
    def free_name(self) -> str:
        if self.part:
            return f"{self.part}:{replace(self, part='').free_name}"
        if self.role == "product":
            return ":".join(factor.name for factor in self.factors)
        if not self.subject or self.word in LAGGED:
            return self.word or self.role
        return f"{self.word or self.role}({self.subject}{'' if self.level is None else '=' + self.level})"

    @property
    def family(self) -> str:
        """The name that stands for all its levels."""
        if self.part:
            return f"{self.part}:{replace(self, part='').family}"
        if self.role == "product":
            return ":".join(factor.family for factor in self.factors)
        if self.subject and self.word not in LAGGED:
            return f"{self.word or self.role}({self.subject})"
        return self.name

    @property
    def called(self) -> list[str]:
        """The names by which options may mean it, the closest first. One without a part means each part."""
        names = [self.name, self.family]
        return names + replace(self, part="").called if self.part else names

    @property
    def paired(self) -> bool:
        """Whether it has a place of its own in the loading."""
        return bool(
            self.factors or self.role == "skew" or (self.part and self.role not in ("dependence", "decay"))
        )

    @property
    def affine(self) -> tuple[float, float]:
        """For a covariate c, the a and b of its value a + b·c."""
        return LAGGED.get(self.word, (0, 1))

    @property
    def step(self) -> float:
        """A round number near ``spread``, so that incomes are not reported by the cent."""
        if self.role in ("dependence", "decay"):
            return 1.0
        return 10.0 ** math.floor(math.log10(self.spread) + 1e-9)

    @property
    def mutual(self) -> bool:
        """Whether it acts on mutual dyads alone."""
        return any(part.role == "reciprocity" for part in self.simple())

    @property
    def asymmetric(self) -> bool:
        """Whether it acts on one-way dyads alone."""
        return any(part.role == "asymmetric" for part in self.simple())

    @property
    def is_departure(self) -> bool:
        """Whether it is the offset that makes another term's slope differ by group."""
        return any(part.word == DEPARTURE for part in self.simple())

    @property
    def symmetric(self) -> bool:
        """Whether, by its form, it is the same for i → j and j → i."""
        if self.role == "mixing":
            return self.mirrored or self.factors[0].slot == self.factors[1].slot
        if self.factors:
            return all(factor.symmetric for factor in self.factors)
        return self.role in ("reciprocity", "asymmetric", "edges", "homophily", "activity", "block")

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
        intercepts: (p,) the change in θ that adds 1 to the logit of every tie.
        spreads: (p,) a typical difference in each term.
        dependent: (p,) which depend on other ties.
        dependence, cap: By slot, the ``Dependence`` of those; and that of any ``max_ties``.
        structural, restricted: Whether some ties must exist, or cannot: by the network, or by any cause.
        dispersion: For counts, the φ by which they and their means are divided, and so L. None for binary
            ties.
        absorbed: The roles in which nodes have fixed effects.
        mutual_offset: What a mutual dyad adds to its logit because latent positions are uncertain. Their
            error is shared by both directions, and would otherwise pass for reciprocity.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        similarities: Sequence[tuple[Feature, Similarity]],
        effects: Sequence[tuple[Feature, NodeEffect]],
        directed: bool,
        structural: bool = False,
        dependence: Sequence[Any] = (),
        cap: Any = None,
        dispersion: float | None = None,
        absorbed: Sequence[str] = (),
        mutual_offset: float = 0.0,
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
        self.pairs = [term for term in terms if term.paired]
        self.offsets = np.array([term.fixed is not None for term in terms])
        self.fixed = np.array([term.fixed or 0.0 for term in terms])
        self.spreads = np.array([term.spread for term in terms])
        self.forbidding = np.isneginf(self.fixed)
        self.fixed[self.forbidding] = _FORBIDDEN
        self.intercepts = np.array(
            [sum(SIGNS.get(term.part, [1])) * (term.role == "edges") for term in terms], float
        )
        self.dependent = np.array([term.role in ("dependence", "decay") for term in terms])
        self.directed = directed
        self.structural = structural
        self.dependence = list(dependence)
        self.cap = cap
        self.dispersion = dispersion
        self.absorbed = list(absorbed)
        self.mutual_offset = mutual_offset
        self.restricted = structural or cap is not None
        self.parts = nn.ModuleList([module for _, module in (*similarities, *effects)])
        self._inputs: tuple[pd.DataFrame, dict[Feature, Inputs]] | None = None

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
        simple = (replace(part, part="") for term in self.entries for part in term.simple())
        parts = {part.name: part for part in simple}
        return [term for term in parts.values() if (part := self.part(term)) and is_learned(part[1])]

    @property
    def seeing_ties(self) -> list[str]:
        """The names of the terms, or factors of them, whose encoder is given ties."""
        slots = {slot for slot, (_, module) in enumerate(self.similarities) if module.sees_ties}
        simple = (part for term in self.entries for part in term.simple())
        names = (part.name for part in simple if part.role in ("homophily", "skew") and part.slot in slots)
        return list(dict.fromkeys(names))

    @property
    def columns(self) -> list[str]:
        """The attribute columns that the terms read."""
        features = (feature for feature, _ in (*self.similarities, *self.effects))
        return list(dict.fromkeys(column for feature in features for column in feature.columns))

    @property
    def departures(self) -> dict[str, Term]:
        """By the name of each term whose slope varies, the factor that holds the groups' departures."""
        factors = (part for term in self.entries for part in term.simple() if part.word == DEPARTURE)
        return {str(factor.level): factor for factor in factors}

    def meant_by(self, names: Iterable[str], option: str) -> np.ndarray:
        """(p,) the terms that go by one of these names, or read a column of that name. No offset is."""
        meant = np.zeros(len(self), bool)
        for name in names:
            own = [
                name in term.called or any(source_of(part.subject, [name]) == name for part in term.simple())
                for term in self.entries
            ]
            if not (own & ~self.offsets).any():
                subjects = (part.subject for term in self.entries for part in term.simple() if part.subject)
                raise unknown("term or column with a term", name, [*subjects, *self.names], option)
            meant |= own & ~self.offsets
        return meant

    def part(self, term: Term) -> tuple[Feature, Similarity | NodeEffect] | None:
        """The feature and the module behind a term, if it has them."""
        if term.role in ("homophily", "skew"):
            return self.similarities[term.slot]
        return self.effects[term.slot] if term.role in ENDS else None

    def changes(self, network: Graph) -> list[Changes]:
        """Those of each dependence.

        Then, if ``restricted``, 1 where a tie must exist and −1 where it cannot.
        """
        network = network.explaining
        parts = {term.slot: term.part for term in itertools.compress(self.entries, self.dependent)}
        each_term = [
            each._changes(network).times(signs_of(parts.get(k, ""), network))
            for k, each in enumerate(self.dependence)
        ]
        if not self.restricted:
            return each_term
        none = sparse.csr_array((network.n_nodes,) * 2)
        fixed = Changes(
            np.outer([-0.5, -0.5, 0], network.closed),
            none if network.structural is None else network.structural,
            none,
        )
        return [*each_term, fixed - self.cap._changes(network) if self.cap else fixed]

    def couples(self, support: np.ndarray | None = None) -> bool:
        """Whether dyads depend on each other, with all terms or with the offsets and those in ``support``."""
        return self.cap is not None or bool(
            (self.dependent & (True if support is None else support | self.offsets)).any()
        )

    @property
    def decays(self) -> dict[int, float]:
        """By position, the decays that are estimated. In θ each is the coefficient of a slope."""
        slopes = ((k, term) for k, term in enumerate(self.entries) if term.role == "decay")
        return {k: self.dependence[term.slot].size for k, term in slopes}

    def with_decays(self, decays: Sequence[float]) -> "Terms":
        dependence = list(self.dependence)
        for (k, old), decay in zip(self.decays.items(), decays, strict=True):
            for term in self.entries[k - 1 : k + 1] * (old != decay):
                dependence[term.slot] = replace(dependence[term.slot], size=float(decay))
        return self.but(dependence=dependence)

    def but(self, **changes: Any) -> "Terms":
        """The same with other arguments."""
        names = (
            "similarities",
            "effects",
            "directed",
            "structural",
            "dependence",
            "cap",
            "dispersion",
            "absorbed",
            "mutual_offset",
        )
        return Terms(
            **{"terms": self.entries, **{name: getattr(self, name) for name in names}} | changes
        ).eval()

    def subset(self, kept: np.ndarray, capped: bool = True) -> "Terms":
        """Some of the terms, with only the modules that they need. ``edges`` must be among them."""
        kinds = {"homophily": 0, "skew": 0, "dyadic": 2, "dependence": 3, "decay": 3} | dict.fromkeys(ENDS, 1)
        slots: list[dict[int, int]] = [{}, {}, {}, {}]

        def moved(term: Term) -> Term:
            if term.role not in kinds:
                return replace(term, factors=tuple(map(moved, term.factors)))
            used = slots[kinds[term.role]]
            return replace(term, slot=used.setdefault(term.slot, len(used)))

        entries = [moved(term) for term, wanted in zip(self.entries, kept, strict=True) if wanted]
        similarities = [self.similarities[k] for k in slots[0]]
        effects = [self.effects[k] for k in slots[1]]
        dependence = [self.dependence[k] for k in slots[3]]
        cap = self.cap if capped else None
        return self.but(
            terms=entries, similarities=similarities, effects=effects, dependence=dependence, cap=cap
        )

    def inputs(self, nodes: pd.DataFrame) -> dict[Feature, Inputs]:
        """The (n, d) array of each feature. Those of the last table are kept, and must not be changed."""
        table = Columns(nodes)
        used = pd.DataFrame({name: table[name] for name in self.columns}, nodes.index)
        if self._inputs is None or not used.equals(self._inputs[0]):
            features = dict.fromkeys(feature for feature, _ in (*self.similarities, *self.effects))
            with torch.inference_mode(False):
                self._inputs = used, {feature: feature.inputs(table) for feature in features}
        return self._inputs[1]
