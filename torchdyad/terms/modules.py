"""The built-in similarities and node effects by name, and the modules that a model's terms share."""

import copy
import pkgutil
from dataclasses import replace
from typing import Any

from torchdyad.data.columns import Columns
from torchdyad.formula.specification import Made
from torchdyad.messages import InputError, first_line
from torchdyad.support.plugins import resolve
from torchdyad.terms import effects, learned, links, similarity
from torchdyad.terms.checks import is_symmetric, mixes_nodes, not_symmetric, require_effect
from torchdyad.terms.effects import NodeEffect
from torchdyad.terms.features import Feature
from torchdyad.terms.similarity import Similarity
from torchdyad.terms.terms import AFFINITY, Term
from torchdyad.terms.text import Text

SIMILARITIES: dict[str, type[Similarity]] = {
    "gaussian": similarity.Gaussian,
    "match": similarity.Match,
    "match_level": similarity.MatchLevel,
    "absdiff": similarity.AbsoluteDifference,
    "cosine": similarity.Cosine,
    "jaccard": similarity.Jaccard,
    "learned_gaussian": learned.LearnedGaussian,
    "mahalanobis": learned.Mahalanobis,
    "neural": learned.Neural,
    "text": Text,
    "graph": links.Graph,
    "two_tower": links.TwoTower,
}
EFFECTS: dict[str, type[NodeEffect]] = {
    "value": effects.Value,
    "norm": effects.Norm,
    "neural": effects.Neural,
}
# Those that only a formula asks for, and a saved fit names.
ALL_EFFECTS = EFFECTS | {"by_level": effects.ByLevel}
ALL_SIMILARITIES = SIMILARITIES | {"gap": similarity.Gap, "signed": similarity.Signed}
_TRUSTED = (similarity.Match, similarity.MatchLevel, similarity.Gaussian, similarity.Gap, similarity.Signed)


def similarity_of(spec: Any) -> Similarity:
    if isinstance(spec, Made):
        return ALL_SIMILARITIES[spec.name](**dict(spec.arguments))
    return resolve(spec, Similarity, SIMILARITIES, "similarity")


def node_effect(spec: Any) -> NodeEffect:
    if isinstance(spec, str) and "." in spec:
        try:
            spec = pkgutil.resolve_name(spec)
        except (ImportError, AttributeError, ValueError) as error:
            raise InputError(f"Cannot import the node effect {spec}: {first_line(error)}.") from error
    if callable(spec) and not isinstance(spec, NodeEffect | type):
        return effects.Function(spec)
    return resolve(spec, NodeEffect, EFFECTS, "node effect")


class Modules:
    """Gives each term its slot. A term and a product with it share one module, and so its learned weights."""

    def __init__(self) -> None:
        self.similarities: list[tuple[Feature, Similarity]] = []
        self.effects: list[tuple[Feature, NodeEffect]] = []
        self._slots: dict[tuple, tuple[int, float]] = {}

    def similar(self, term: Term, feature: Feature, module: Similarity, spec: Any, table: Columns) -> Term:
        """The term with the slot of its similarity. A homophily that is not symmetric is refused."""
        if module.takes_sparse and feature.kind == "indicator":
            feature = replace(feature, is_sparse=True)
        identity: Any = id(spec)
        if isinstance(spec, Made):
            identity = spec
        elif isinstance(spec, str | None):
            identity = None
        key = (feature, type(module), identity, term.word == AFFINITY)
        if key not in self._slots:
            module = copy.deepcopy(module)
            x = prepared(feature, module, table)
            if (
                type(module) not in _TRUSTED
                and not is_symmetric(module, x, term.name)
                and term.role != "skew"
            ):
                raise not_symmetric(module, term.name)
            self._slots[key] = len(self.similarities), module.spread(x)
            self.similarities.append((feature, module))
        return replace(term, slot=self._slots[key][0], spread=self._slots[key][1])

    def effect(self, term: Term, feature: Feature, module: NodeEffect, table: Columns) -> Term:
        fixed = type(module) in (effects.Value, effects.Norm)
        key = feature, type(module), "effect", getattr(module, "origin", None) if fixed else term.name
        if key not in self._slots:
            module = copy.deepcopy(module)
            values = require_effect(module, prepared(feature, module, table), term.name)
            two_valued = ((values == values.min()) | (values == values.max())).all()
            spread = float(values.max() - values.min() if two_valued else 2 * values.std())
            self._slots[key] = len(self.effects), 1.0 if list(module.parameters()) else spread or 1.0
            self.effects.append((feature, module))
        return replace(term, slot=self._slots[key][0], spread=self._slots[key][1])


def prepared(feature: Feature, module: Similarity | NodeEffect, table: Columns) -> Any:
    """Show a module all nodes' features, as it needs before its first use. Returns those."""
    x: Any = feature.inputs(table)
    module.prepare(x)
    module.double().eval()
    if isinstance(module, Similarity) and type(module) not in _TRUSTED:
        module.needs_all_nodes = mixes_nodes(module, x)
    return x
