"""From a network's columns and the user's choices to named terms."""

import copy
import math
import pkgutil
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchdyad import limits
from torchdyad.messages import InputError, count, first_line, unknown
from torchdyad.network.columns import Columns
from torchdyad.network.labels import label
from torchdyad.network.screening import G, screen
from torchdyad.options import TermOptions, from_keywords
from torchdyad.plugins import resolve
from torchdyad.terms import effects, learned, similarity
from torchdyad.terms.checks import require_effect, require_similarity
from torchdyad.terms.effects import NodeEffect
from torchdyad.terms.features import Feature
from torchdyad.terms.similarity import Similarity
from torchdyad.terms.terms import Term, Terms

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
}
EFFECTS: dict[str, type[NodeEffect]] = {
    "value": effects.Value,
    "norm": effects.Norm,
    "neural": effects.Neural,
}
# A mean of more than this many SDs is taken out of a column.
_FAR = 3e4


def build_terms(network: G, **options: Any) -> tuple[Terms, G]:
    """The terms for a network, from the term options of ``fit``.

    Returns:
        The terms, and the network that they apply to: without the nodes that lack a needed attribute,
        and with the notices that arose.
    """
    return terms_for(network, from_keywords(TermOptions, options))


def terms_for(network: G, options: TermOptions) -> tuple[Terms, G]:
    """``build_terms``, for options that are already checked."""
    screened = screen(network, options)
    network, choices = screened.network, screened.choices
    builder = _Builder(Columns(network.nodes), options, screened.levelled)
    limits.check(
        builder.size(choices), limits.TERMS, "Number of terms", "Name fewer columns, or merge rare levels."
    )

    terms = [Term("reciprocity")] if network.directed and options.reciprocity else []
    terms.append(Term("edges"))
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(options.seed)
        for role, chosen in choices.items():
            for subject, spec in chosen:
                terms += (
                    builder.homophily(subject, spec)
                    if role == "homophily"
                    else builder.nodal(role, subject, spec)
                )
    for slot, (name, matrix) in enumerate(network.dyadic.items()):
        cells = network.n_nodes * (network.n_nodes - 1)
        deviation = np.sqrt(max((matrix.data**2).sum() / cells - (matrix.data.sum() / cells) ** 2, 0))
        spread = abs(matrix.data[0]) if len(np.unique(matrix.data)) == 1 else 2 * deviation
        terms.append(Term("dyadic", name, slot=slot, spread=float(spread) or 1.0))
    for name, times in Counter(term.name for term in terms).items():
        if times > 1:
            raise InputError(
                f"The term {name} is given twice. To use a column in two ways, name it again in `groups`."
            )
    built = Terms(terms, builder.similarities, builder.effects, network.directed).eval()
    return built, replace(network, notices=(*network.notices, *builder.notices))


class _Builder:
    """Makes the terms of one subject at a time, and collects their modules."""

    def __init__(self, table: Columns, options: TermOptions, levelled: list[str]) -> None:
        self.table, self.options, self.levelled = table, options, levelled
        self.notices: dict[str, None] = {}
        self.similarities: list[tuple[Feature, Similarity]] = []
        self.effects: list[tuple[Feature, NodeEffect]] = []
        self._fixed_effects: dict[tuple[Feature, type], tuple[int, float]] = {}

    def size(self, choices: dict[str, list[tuple[str, Any]]]) -> int:
        """About how many terms there will be, without making any."""
        total = 0
        for role, chosen in choices.items():
            for subject, spec in chosen:
                by_level = spec == "match_level" or isinstance(spec, similarity.MatchLevel)
                if subject in self.levelled and spec is None:
                    by_level = role != "homophily" or self.table.is_tags(subject)
                total += (
                    self.table[subject].explode().nunique()
                    if by_level and subject not in self.options.groups
                    else 1
                )
        return total

    def homophily(self, subject: str, spec: Any) -> Iterator[Term]:
        columns = self._columns(subject)
        grouped = subject in self.options.groups
        tags = any(self.table.is_tags(name) for name in columns)
        default = spec is None
        if default:
            kinds = {name in self.levelled for name in columns}
            if len(kinds) > 1 and not all(map(self.table.is_number, columns)):
                raise InputError(
                    f"The group '{subject}' mixes numbers and categories. Split it, or name its similarity."
                )
            spec = "match" if kinds == {True} else "gaussian"
        module = resolve(spec, Similarity, SIMILARITIES, "similarity")
        if isinstance(module, similarity.MatchLevel) or (default and tags and not grouped):
            if grouped:
                raise InputError(f"match_level needs one column, and '{subject}' is a group. Use 'match'.")
            levels = list(self.table.members(subject))
            for level in levels:
                feature = Feature("indicator", columns, ((level,),))
                yield self._similar(
                    Term("homophily", subject, level, reference=None if tags else ""), feature, type(module)()
                )
        else:
            coded = isinstance(module, similarity.Match) and not tags
            yield self._similar(
                Term("homophily", subject), self._feature(columns, coded), copy.deepcopy(module)
            )

    def nodal(self, role: str, subject: str, spec: Any) -> Iterator[Term]:
        columns = self._columns(subject)
        grouped = subject in self.options.groups
        if spec is None and not grouped and subject in self.levelled:
            levels = list(self.table.members(subject))
            reference = None
            if not self.table.is_tags(subject):
                reference = label(self.options.reference.get(subject, levels[0]))
                if reference not in levels:
                    raise unknown(f"level of '{subject}'", reference, levels, "reference")
                levels.remove(reference)
            for level in levels:
                term = Term(role, subject, level, reference=reference)
                yield self._effect(term, Feature("indicator", columns, ((level,),)), effects.Value())
        elif spec is None and grouped and not all(map(self._is_quantity, columns)):
            # Every node's indicators have the same norm, so categories keep their own effects.
            for name in columns:
                if name not in self.options.groups:
                    yield from self.nodal(role, name, None)
        else:
            several = grouped or self.table.is_vector(subject)
            module = node_effect(("norm" if several else "value") if spec is None else spec)
            if type(module) is effects.Value and not several and self._is_quantity(subject):
                module = self._centred(subject, module)
            yield self._effect(Term(role, subject), self._feature(columns, False), copy.deepcopy(module))

    def _centred(self, name: str, module: effects.Value) -> effects.Value:
        """Beside a huge mean, rounding would make the column look like a constant."""
        mean, spread = self.table[name].mean(), self.table[name].std()
        if module.origin or not abs(mean) > _FAR * spread > 0:
            return module
        origin = round(float(mean), -math.floor(math.log10(spread)))
        self.notices[
            f"Column '{name}' varies little beside its mean, so its node effects are measured from "
            f"{label(origin)}. That changes only `edges`."
        ] = None
        return effects.Value(origin)

    def _columns(self, subject: str) -> tuple[str, ...]:
        return tuple(self.options.groups.get(subject, [subject]))

    def _is_quantity(self, name: str) -> bool:
        return self.table.is_vector(name) or (
            self.table.is_number(name) and name not in self.options.categorical
        )

    def _feature(self, columns: tuple[str, ...], coded: bool) -> Feature:
        numbers = [self._is_quantity(name) for name in columns]
        if all(numbers) and not (coded and all(name in self.levelled for name in columns)):
            return Feature("number", columns)
        if not coded and any(
            number and name not in self.levelled for name, number in zip(columns, numbers, strict=True)
        ):
            raise InputError(
                f"The columns {', '.join(columns)} mix numbers and categories. Put them in separate groups."
            )
        levels = tuple(tuple(self.table.members(name)) for name in columns)
        if not coded:
            limits.check(
                sum(map(len, levels)),
                limits.TERMS,
                f"Levels of {count(len(columns), 'column')}",
                "Merge rare levels.",
            )
        return Feature("code" if coded else "indicator", columns, levels)

    def _prepared(self, feature: Feature, module: Similarity | NodeEffect) -> torch.Tensor:
        x = torch.from_numpy(feature.values(self.table))
        module.prepare(x)
        module.double().eval()
        return x

    def _similar(self, term: Term, feature: Feature, module: Similarity) -> Term:
        x = self._prepared(feature, module)
        if type(module) not in (similarity.Match, similarity.MatchLevel, similarity.Gaussian):
            require_similarity(module, x, term.name)
        self.similarities.append((feature, module))
        return replace(term, slot=len(self.similarities) - 1, spread=module.spread(x))

    def _effect(self, term: Term, feature: Feature, module: NodeEffect) -> Term:
        key = (feature, type(module))
        if key not in self._fixed_effects or type(module) not in (effects.Value, effects.Norm):
            values = require_effect(module, self._prepared(feature, module), term.name)
            two_valued = ((values == values.min()) | (values == values.max())).all()
            spread = float(values.max() - values.min() if two_valued else 2 * values.std())
            self._fixed_effects[key] = len(self.effects), 1.0 if list(module.parameters()) else spread or 1.0
            self.effects.append((feature, module))
        slot, spread = self._fixed_effects[key]
        return replace(term, slot=slot, spread=spread)


def node_effect(spec: Any) -> NodeEffect:
    if isinstance(spec, str) and "." in spec:
        try:
            spec = pkgutil.resolve_name(spec)
        except (ImportError, AttributeError, ValueError) as error:
            raise InputError(f"Cannot import the node effect {spec}: {first_line(error)}.") from error
    if callable(spec) and not isinstance(spec, NodeEffect | type):
        return effects.Function(spec)
    return resolve(spec, NodeEffect, EFFECTS, "node effect")
