"""From one specification to its terms."""

import copy
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchdyad.data.columns import Columns
from torchdyad.data.graph import PREVIOUS, RETURNED, STEP
from torchdyad.data.labels import label
from torchdyad.formula.screening import Screened, tables_of
from torchdyad.formula.specification import Levels, Made, TermSpec
from torchdyad.messages import InputError, Message, count, unknown
from torchdyad.support import limits
from torchdyad.terms import effects, similarity
from torchdyad.terms.checks import is_symmetric
from torchdyad.terms.features import Feature
from torchdyad.terms.levels import FEWER, LevelChoice
from torchdyad.terms.modules import Modules, node_effect, prepared, similarity_of
from torchdyad.terms.terms import AFFINITY, Term
from torchdyad.terms.text import Text

# A mean of more than this many SDs is taken out of a column.
_FAR = 3e4
_CERTAIN = 30.0


def product(factors: Sequence[Term]) -> Term:
    """The product of terms. Reciprocity stands first, and `edges`, which is 1, not at all."""
    parts = [
        part for factor in factors for part in (factor.factors if factor.role == "product" else [factor])
    ]
    parts = sorted(
        (part for part in parts if part.role != "edges"),
        key=lambda part: not (part.mutual or part.asymmetric),
    )
    if len(parts) < 2:
        return parts[0] if parts else factors[0]
    return Term("product", factors=tuple(parts), spread=math.prod(part.spread for part in parts))


def _uncentred(spec: TermSpec) -> TermSpec:
    return replace(spec, centred=False, factors=tuple(map(_uncentred, spec.factors)))


class Builder:
    """Makes the terms of one spec at a time, and collects their modules and notices."""

    def __init__(self, screened: Screened) -> None:
        self.network = screened.network
        self.options = screened.options
        self.levelled = screened.levelled
        self.tables = tables_of(self.network)
        self.modules = Modules()
        self.table = self.tables[None]
        self.notices: list[Message] = []
        self.levels = LevelChoice(self.network, self.options, self.notices)
        self._alone = {(spec.role, spec.subject) for spec in screened.specs}
        self._covariates: list[str] = []
        self._times: dict[tuple[float, ...], int] = {}
        self.dependence: list[Any] = []
        # Each part of a model of waves has dependences of its own.
        self._known: dict[str, list[Any]] = {}
        self._slots: dict[tuple[str, int], int] = {}

    def terms(self, spec: TermSpec) -> list[Term]:
        return [replace(term, part=spec.part) for term in self._terms(spec)]

    def _terms(self, spec: TermSpec) -> list[Term]:
        if spec.role in ("reciprocity", "asymmetric") and not self.network.directed:
            raise InputError(f"{spec.place}: the network is not directed, so it has no reciprocity.")
        if spec.role in ("edges", "reciprocity", "asymmetric"):
            return [Term(spec.role)]
        if spec.role in ("sender", "receiver", "difference", AFFINITY) and len(self.network.roles) == 1:
            raise InputError(
                f"{spec.place}: an undirected tie has no sender, so there is no {spec.role} term."
            )
        special = {
            "homophily": self._homophily,
            AFFINITY: self._affinity,
            "gap": self._gaps,
            "dyadic": self._dyadic,
            "lagged": self._lagged,
            "mixing": self._mixing,
            "product": self._products,
            "size": self._size,
            "time": self._time,
            "certain": self._certain,
            "dependence": self._dependent,
        }
        make = (
            self._skew if isinstance(spec.how, Made) and spec.role == "difference" else special.get(spec.role)
        )
        return list((make or self._nodal)(spec))

    def is_symmetric(self, term: Term) -> bool:
        if term.role == "dyadic":
            matrix = self.network.dyadic[term.subject]
            return abs(matrix - matrix.T).max() <= 1e-9 * abs(matrix).max()
        if term.role == "product":
            return all(map(self.is_symmetric, term.factors))
        return term.symmetric

    def _homophily(self, spec: TermSpec) -> Iterator[Term]:
        subject = spec.subject
        how = spec.how
        columns = self._columns(spec)
        table = self.table
        grouped = subject in self.options.groups
        tags = any(map(table.is_tags, columns))
        if how is None:
            kinds = {bool(spec.categories) or name in self.levelled for name in columns}
            if len(kinds) > 1 and not all(map(table.is_number, columns)):
                raise InputError(
                    f"The group '{subject}' mixes numbers and categories. Split it, or name its similarity."
                )
            how = "gaussian" if kinds != {True} else "match_level" if spec.levels and not tags else "match"
        module = similarity_of(how)
        term = Term("homophily", subject)
        if isinstance(module, similarity.MatchLevel) or (spec.how is None and tags and not grouped):
            if grouped:
                raise InputError(f"match_level needs one column, and '{subject}' is a group. Use 'match'.")
            for level in self.levels.chosen(spec, subject, table):
                each = replace(term, level=level, reference=None if tags else "")
                yield self.modules.similar(
                    each, Feature("indicator", columns, ((level,),)), module, None, table
                )
        elif spec.levels:
            # A match that counts on some levels alone.
            feature = Feature("indicator", columns, (tuple(self.levels.chosen(spec, subject, table)),))
            yield self.modules.similar(term, feature, similarity.MatchLevel(), None, table)
        elif isinstance(module, Text):
            yield self.modules.similar(
                term, Feature("text", columns, ((module.model,),)), module, None, table
            )
        else:
            coded = isinstance(module, similarity.Match) and not tags
            feature = self._feature(spec, coded, table)
            if self.network.two_mode and type(module).__module__ != similarity.__name__:
                # Between two modes a pair has one order, so a score need not be symmetric.
                term = self._ordered_if_needed(term, feature, module)
            yield self.modules.similar(term, feature, module, how, table)

    def _ordered_if_needed(self, term: Term, feature: Feature, module: similarity.Similarity) -> Term:
        if module.takes_sparse:
            return term
        trial = copy.deepcopy(module)
        with torch.random.fork_rng(devices=[]):
            symmetric = is_symmetric(trial, prepared(feature, trial, self.table), term.name)
        return term if symmetric else replace(term, role="skew", word="homophily")

    def _affinity(self, spec: TermSpec) -> Iterator[Term]:
        module = similarity_of("two_tower" if spec.how is None else spec.how)
        feature = self._feature(spec, False, self.table)
        # In two modes, each column may belong to one of them.
        feature = replace(feature, partial=self.network.two_mode)
        term = Term("skew", spec.subject, word=AFFINITY)
        yield self.modules.similar(term, feature, module, spec.how, self.table)

    def _gaps(self, spec: TermSpec) -> Iterator[Term]:
        feature = self._feature(spec, False, self.table)
        values = np.unique(feature.values(self.table))
        limits.check_terms(len(values), f"Distinct values of '{spec.subject}'", "Use absdiff.")
        sizes = sorted({float(f"{gap:.10g}") for gap in np.unique(np.abs(values[:, None] - values))} - {0})
        limits.check_terms(len(sizes), f"Distinct differences in '{spec.subject}'", "Use absdiff.")
        if len(exact := np.unique(np.abs(values[:, None] - values))) - 1 > len(sizes):
            self.notices.append(
                Message(
                    "gaps_differ",
                    f"absdiffcat finds {len(sizes)} distinct differences in '{spec.subject}'. R's ergm finds "
                    f"{len(exact) - 1}, as rounding splits equal ones, so its terms and the positions in its "
                    "`levels` differ from these. With whole numbers the two agree.",
                    [spec.subject],
                )
            )
        for k in (spec.levels or Levels()).among(list(map(label, sizes)), spec.place):
            how = Made("gap", (("size", sizes[k]),))
            term = Term("homophily", spec.subject, label(sizes[k]), reference="0", word="gap")
            yield self.modules.similar(term, feature, similarity_of(how), how, self.table)

    def _skew(self, spec: TermSpec) -> Iterator[Term]:
        term = Term("skew", spec.subject, word="difference")
        feature = self._feature(spec, False, self.table)
        yield self.modules.similar(term, feature, similarity_of(spec.how), spec.how, self.table)

    def _dyadic(self, spec: TermSpec) -> Iterator[Term]:
        if spec.subject not in self.network.dyadic and spec.other in self.network.dyadic:
            spec = replace(spec, subject=str(spec.other))
        if spec.subject not in self.network.dyadic:
            raise unknown("dyadic covariate", spec.subject, self.network.persons.dyadic, spec.place)
        if not self.network.directed and not self.is_symmetric(Term("dyadic", spec.subject)):
            raise InputError(
                f"Every tie is mirrored, and '{spec.subject}' differs between the two directions of a pair. "
                "An undirected network needs a symmetric covariate. For the ties' sizes, set "
                "family='poisson'."
            )
        if spec.subject not in self._covariates:
            self._covariates.append(spec.subject)
        values = self.network.dyadic[spec.subject].data
        cells = self.network.partners.sum()
        deviation = np.sqrt(max((values**2).sum() / cells - (values.sum() / cells) ** 2, 0))
        spread = abs(values[0]) if len(np.unique(values)) == 1 else 2 * deviation
        yield Term(
            "dyadic", spec.subject, slot=self._covariates.index(spec.subject), spread=float(spread) or 1.0
        )

    def _lagged(self, spec: TermSpec) -> Iterator[Term]:
        covariate = RETURNED if spec.subject.startswith("delrecip") else PREVIOUS
        for term in self._dyadic(replace(spec, subject=covariate)):
            yield replace(term, word=spec.subject, spread=1.0)

    def _dependent(self, spec: TermSpec) -> Iterator[Term]:
        from torchdyad.terms.dependent import dependent_terms

        def levels(spec: TermSpec, which: int) -> list[str]:
            name, end = spec.subjects()[which]
            return self.levels.chosen(spec, name, self.tables[end])

        for name, _ in spec.subjects():
            if name in self.options.groups or self.table.is_tags(name) or self.table.is_vector(name):
                raise InputError(f"{spec.place}: '{name}' must be one column with one level for each node.")
        known = self._known.setdefault(spec.part, [])
        for term in dependent_terms(spec, known, levels):
            slot = self._slots.setdefault((spec.part, term.slot), len(self.dependence))
            if slot == len(self.dependence):
                self.dependence.append(known[term.slot])
            yield replace(term, slot=slot)

    def _size(self, spec: TermSpec) -> Iterator[Term]:
        feature = Feature("size", (self.network.blocks,) if self.network.blocks else ())
        yield self.modules.effect(Term("block", word="size"), feature, effects.Value(), self.table)

    def _time(self, spec: TermSpec) -> Iterator[Term]:
        """The step after the last wave is no level of the fit, and gets the next number."""
        later_waves = tuple(self.network.persons.panel)[1:]
        values = [float(spec.how(k + 2)) for k in range(len(later_waves) + 1)]
        number = self._times.setdefault(tuple(values), len(self._times) + 1)
        term = Term("block", word="timecov" if number == 1 else f"timecov{number}")
        feature = Feature("indicator", (STEP,), (later_waves,))
        yield self.modules.effect(term, feature, effects.ByLevel(values[:-1], values[-1]), self.table)

    def _certain(self, spec: TermSpec) -> Iterator[Term]:
        """An offset with which every tie is kept, or none is made."""
        yield Term("edges", fixed=_CERTAIN if spec.part == "persist" else -_CERTAIN)

    def _nodal(self, spec: TermSpec) -> Iterator[Term]:
        role = spec.role
        subject = spec.subject
        columns = self._columns(spec)
        table = self.tables[spec.subjects()[0][1]]
        grouped = subject in self.options.groups
        if role == "block" and any(
            table[name].groupby(self.network.block_codes).nunique().max() > 1 for name in columns
        ):
            raise InputError(f"'{subject}' differs within a block, so it is no attribute of blocks.")
        categories = subject in self.levelled if spec.categories is None else spec.categories
        # R counts TRUE as 1.
        if (
            spec.categories is False
            and not table.is_number(columns[0])
            and {*table[columns[0]]} <= {"True", "False"}
        ):
            yield self._indicator(role, subject, "True", "False")
        elif spec.how is None and not grouped and categories:
            every = list(table.members(subject))
            if spec.levels or table.is_tags(subject):
                levels = self.levels.chosen(spec, subject, table)
            else:
                levels = self.levels.chosen(spec, subject, table)
                levels.remove(self.levels.reference(spec, subject, levels))
            rest = [level for level in every if level not in levels]
            reference = None if table.is_tags(subject) else rest[0] if len(rest) == 1 else ""
            yield from (self._indicator(role, subject, level, reference) for level in levels)
        elif spec.how is None and grouped and not all(map(self._is_quantity, columns)):
            # Every node's indicators have the same norm, so categories keep their own effects.
            for name in columns:
                if name not in self.options.groups:
                    yield from self._nodal(replace(spec, subject=name))
        else:
            several = grouped or table.is_vector(subject)
            module = node_effect(("norm" if several else "value") if spec.how is None else spec.how)
            feature = self._feature(spec, False, table)
            if type(module) is effects.Value and not several and feature.kind == "number" and spec.centred:
                module = self._centred(subject, module)
            yield self.modules.effect(Term(role, subject), feature, module, table)

    def _mixing(self, spec: TermSpec) -> Iterator[Term]:
        """The cells in ergm's order, the sender's level changing fastest. The first is the reference."""
        names = [name for name, _ in spec.subjects()]
        ordered = len(self.network.roles) > 1
        for name in names:
            if name in self.options.groups or self.table.is_tags(name) or self.table.is_vector(name):
                raise InputError(f"{spec.place}: '{name}' must be one column with one level for each node.")
        rows, columns = (self.levels.chosen(spec, name, self.tables[end]) for end, name in enumerate(names))
        limits.check_terms(
            len(rows) * len(columns) // (2 - ordered), f"Cells of mixing({spec.subject})", FEWER
        )
        alike = not ordered and names[0] == names[1]
        square = [(a, b) for b in range(len(columns)) for a in range(len(rows))]
        cells = [(rows[a], columns[b]) for a, b in square if not alike or a <= b]
        labels = [",".join(cell) for cell in cells]
        if spec.cells is None:
            first = tuple(
                self.levels.reference(spec, name, levels)
                for name, levels in zip(names, (rows, columns), strict=True)
            )
            chosen = [k for k, cell in enumerate(cells) if cell != first]
        elif alike and len(spec.cells.items) == len(square) > len(cells):
            marks = np.reshape(spec.cells.items, (len(rows), -1))
            chosen = np.flatnonzero([marks[a, b] or marks[b, a] for a, b in square if a <= b]).tolist()
        else:
            dotted = dict(zip(map(".".join, cells), labels, strict=True))
            items = tuple(
                dotted.get(item, item) if isinstance(item, str) else item for item in spec.cells.items
            )
            chosen = replace(spec.cells, items=items).among(labels, spec.place)
        rest = [name for k, name in enumerate(labels) if k not in chosen]
        for k in chosen:
            factors = tuple(map(self._indicator, ("sender", "receiver"), names, cells[k]))
            yield Term(
                "mixing",
                ",".join(dict.fromkeys(names)),
                labels[k],
                reference=rest[0] if len(rest) == 1 else "",
                factors=factors,
                mirrored=not ordered and factors[0].slot != factors[1].slot,
            )

    def _products(self, spec: TermSpec) -> Iterator[Term]:
        # Another origin for one factor makes the same model only beside the other factor's own term.
        beside = all(
            (factor.role, factor.subject) in self._alone and not factor.factors for factor in spec.factors
        )
        parts = [self.terms(factor if beside else _uncentred(factor)) for factor in spec.factors]
        limits.check_terms(math.prod(map(len, parts)), f"{spec.place}, products", FEWER)
        for factors in itertools.product(*parts[::-1]):
            term = product(factors[::-1])
            dyadic = sum(part.mutual or part.asymmetric for part in term.factors)
            if dyadic and (not self.is_symmetric(term) or dyadic > 1):
                raise InputError(
                    f"{spec.place}: {term.name} is not defined, as a mutual dyad has no sender. Reciprocity "
                    "can vary only with a term that is the same in both directions, such as homophily or "
                    "activity."
                )
            yield term

    def _indicator(self, role: str, name: str, level: str, reference: str | None = None) -> Term:
        term = Term(role, name, level, reference=reference)
        feature = Feature("indicator", (name,), ((level,),))
        return self.modules.effect(term, feature, effects.Value(), self.table)

    def _centred(self, name: str, module: effects.Value) -> effects.Value:
        """Beside a huge mean, rounding would make the column look like a constant."""
        mean = self.table[name].mean()
        spread = self.table[name].std()
        if module.origin or not abs(mean) > _FAR * spread > 0:
            return module
        origin = round(float(mean), -math.floor(math.log10(spread)))
        self.notices.append(
            Message(
                "centred",
                f"Column '{name}' varies little beside its mean, so its node effects are measured from "
                f"{label(origin)}. That changes only `edges`, and the other factor's own term in any "
                "product.",
                [name],
            )
        )
        return effects.Value(origin)

    def _columns(self, spec: TermSpec) -> tuple[str, ...]:
        return tuple(self.options.groups.get(spec.subject, [spec.subject]))

    def _is_quantity(self, name: str) -> bool:
        return self.table.is_vector(name) or (
            self.table.is_number(name) and name not in self.options.categorical
        )

    def _feature(self, spec: TermSpec, coded: bool, table: Columns) -> Feature:
        columns = self._columns(spec)
        partial = table is not self.table
        numbers = [
            table.is_number(name) if spec.categories is False else self._is_quantity(name) for name in columns
        ]
        levelled = [bool(spec.categories) or name in self.levelled for name in columns]
        if all(numbers) and not (coded and all(levelled)):
            return Feature("number", columns, partial=partial)
        if spec.categories is False:
            raise InputError(f"{spec.place}: '{spec.subject}' holds no numbers. Use a term for categories.")
        if not coded and any(number and not levels for number, levels in zip(numbers, levelled, strict=True)):
            raise InputError(
                f"The columns {', '.join(columns)} mix numbers and categories. Put them in separate groups."
            )
        levels = tuple(tuple(table.members(name)) for name in columns)
        if not coded:
            limits.check(
                sum(map(len, levels)), limits.TAGS, f"Levels of {count(len(columns), 'column')}", FEWER
            )
        return Feature("code" if coded else "indicator", columns, levels)
