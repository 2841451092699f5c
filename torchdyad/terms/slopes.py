"""Terms whose coefficient differs by block or by wave.

Such a term keeps its own coefficient, which is the mean. An offset beside it holds the term times each
group's departure from that mean. The departures are zero until an estimator has found them.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from torchdyad.data.columns import Columns
from torchdyad.data.graph import STEP, Graph
from torchdyad.messages import InputError, count
from torchdyad.support import limits
from torchdyad.terms.builder import product
from torchdyad.terms.effects import ByLevel, Value
from torchdyad.terms.features import Feature
from torchdyad.terms.terms import DEPARTURE, Term, Terms

_FEWEST_GROUPS = 3
_MOST_SLOPES = 1000


def with_departures(terms: Terms, network: Graph, varying: Mapping[str, str]) -> Terms:
    """The terms with an offset for each one that is ``varying``."""
    entries = list(terms.entries)
    effects = list(terms.effects)
    n_slopes = 0
    seen = np.zeros(len(terms), bool)
    for name, unit in varying.items():
        feature = _groups(network, name, unit)
        meant = terms.meant_by([name], "varying")
        if (meant & seen).any():
            raise InputError(f"varying: {name} is named twice. A term can differ by block or by wave.")
        seen |= meant
        for term in (entries[k] for k in np.flatnonzero(meant)):
            if term.role in ("dependence", "decay"):
                raise InputError(
                    f"varying: {term.name} depends on other ties, and such a term cannot differ by {unit}. "
                    "Fit each on its own."
                )
            if unit == "block" and term.role in ("edges", "block"):
                raise InputError(
                    f"varying: {term.name} is the same throughout a block. Set block_effects=True."
                )
            departure = Term("block", unit, term.name, slot=len(effects), word=DEPARTURE)
            effects.append((feature, ByLevel([0.0] * len(feature.levels[0]))))
            entries.append(replace(_times(term, departure), fixed=1.0))
            n_slopes += len(feature.levels[0])
    limits.check(
        n_slopes, _MOST_SLOPES, "Slopes that `varying` asks for", "Name fewer terms, or merge blocks."
    )
    return terms.but(terms=entries, effects=effects)


def at_departures(terms: Terms, departures: Mapping[str, np.ndarray]) -> Terms:
    """The terms with these (groups,) departures, by the name of the term that varies; by default zero."""
    effects = list(terms.effects)
    for name, factor in terms.departures.items():
        values = departures.get(name, np.zeros(len(groups_of(terms, name))))
        effects[factor.slot] = effects[factor.slot][0], ByLevel(values.tolist())
    return terms.but(effects=effects)


def with_each_slope(terms: Terms, names: list[str]) -> tuple[Terms, list[slice]]:
    """The terms without departures, and one for each group of each of ``names``; and where those are."""
    terms = at_departures(terms, {})
    entries = list(terms.entries)
    effects = list(terms.effects)
    places = []
    for name in names:
        term = entries[terms.names.index(name)]
        (column,) = effects[terms.departures[name].slot][0].columns
        start = len(entries)
        for level in groups_of(terms, name):
            entries.append(_times(term, Term("block", column, level, slot=len(effects))))
            effects.append((Feature("indicator", (column,), ((level,),)), Value()))
        places.append(slice(start, len(entries)))
    return terms.but(terms=entries, effects=effects), places


def groups_of(terms: Terms, name: str) -> tuple[str, ...]:
    """The blocks or waves among which a term varies."""
    return terms.effects[terms.departures[name].slot][0].levels[0]


def _times(term: Term, factor: Term) -> Term:
    return replace(product([replace(term, part=""), factor]), part=term.part)


def _groups(network: Graph, name: str, unit: str) -> Feature:
    """The indicators of the blocks or the waves."""
    if unit == "wave" and not network.actors:
        raise InputError(f"varying: {name} can differ by wave only if the network is read with `waves`.")
    column = STEP if unit == "wave" else network.persons.blocks
    if column is None:
        raise InputError(f"varying: {name} can differ by block only if the network is read with `blocks`.")
    levels = tuple(Columns(network.nodes).members(column))
    if len(levels) < _FEWEST_GROUPS:
        raise InputError(
            f"varying: {count(len(levels), 'step' if unit == 'wave' else unit)} cannot tell the SD of "
            f"{name}. Fit each on its own, or add a product."
        )
    return Feature("indicator", (column,), (levels,))
