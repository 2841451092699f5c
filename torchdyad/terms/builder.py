"""From one wish to its terms."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from torchdyad import limits
from torchdyad.messages import InputError, count, unknown
from torchdyad.network.columns import Columns
from torchdyad.network.labels import label
from torchdyad.network.screening import Screened, tables_of
from torchdyad.terms import effects, similarity
from torchdyad.terms.features import Feature
from torchdyad.terms.modules import Modules, node_effect, similarity_of
from torchdyad.terms.terms import Term
from torchdyad.terms.text import Text
from torchdyad.wishes.wish import Levels, Made, Wish

FEWER = "Name fewer columns, or merge rare levels."
# A mean of more than this many SDs is taken out of a column.
_FAR = 3e4


def product(factors: Sequence[Term]) -> Term:
    """The product of terms. Reciprocity stands first, and `edges`, which is 1, not at all."""
    parts = [
        part for factor in factors for part in (factor.factors if factor.role == "product" else [factor])
    ]
    parts = sorted((part for part in parts if part.role != "edges"), key=lambda part: not part.mutual)
    if len(parts) < 2:
        return parts[0] if parts else factors[0]
    return Term("product", factors=tuple(parts), spread=math.prod(part.spread for part in parts))


class Builder:
    """Makes the terms of one wish at a time, and collects their modules and notices."""

    def __init__(self, screened: Screened) -> None:
        self.network, self.options, self.levelled = screened.network, screened.options, screened.levelled
        self.tables, self.modules = tables_of(self.network), Modules()
        self.table = self.tables[None]
        self.notices: dict[str, None] = {}
        self._covariates: list[str] = []

    def terms(self, wish: Wish) -> list[Term]:
        if wish.role == "reciprocity" and not self.network.directed:
            raise InputError(f"{wish.place}: the network is not directed, so it has no reciprocity.")
        if wish.role in ("edges", "reciprocity"):
            return [Term(wish.role)]
        if wish.role in ("sender", "receiver", "difference") and len(self.network.roles) == 1:
            raise InputError(
                f"{wish.place}: an undirected tie has no sender, so there is no {wish.role} term."
            )
        special = {
            "homophily": self._homophily,
            "gap": self._gaps,
            "dyadic": self._dyadic,
            "mixing": self._mixing,
            "product": self._products,
            "size": self._size,
        }
        make = (
            self._skew if isinstance(wish.how, Made) and wish.role == "difference" else special.get(wish.role)
        )
        return list((make or self._nodal)(wish))

    def is_symmetric(self, term: Term) -> bool:
        if term.role == "dyadic":
            matrix = self.network.dyadic[term.subject]
            return not (matrix != matrix.T).nnz
        return all(map(self.is_symmetric, term.factors)) if term.role == "product" else term.symmetric

    def _homophily(self, wish: Wish) -> Iterator[Term]:
        subject, spec, columns, table = wish.subject, wish.how, self._columns(wish), self.table
        grouped, tags = subject in self.options.groups, any(map(table.is_tags, columns))
        if spec is None:
            kinds = {bool(wish.categories) or name in self.levelled for name in columns}
            if len(kinds) > 1 and not all(map(table.is_number, columns)):
                raise InputError(
                    f"The group '{subject}' mixes numbers and categories. Split it, or name its similarity."
                )
            spec = "gaussian" if kinds != {True} else "match_level" if wish.levels and not tags else "match"
        module, term = similarity_of(spec), Term("homophily", subject)
        if isinstance(module, similarity.MatchLevel) or (wish.how is None and tags and not grouped):
            if grouped:
                raise InputError(f"match_level needs one column, and '{subject}' is a group. Use 'match'.")
            for level in self._levels(wish, subject, table):
                each = replace(term, level=level, reference=None if tags else "")
                yield self.modules.similar(
                    each, Feature("indicator", columns, ((level,),)), module, None, table
                )
        elif wish.levels:
            # A match that counts on some levels alone.
            feature = Feature("indicator", columns, (tuple(self._levels(wish, subject, table)),))
            yield self.modules.similar(term, feature, similarity.MatchLevel(), None, table)
        elif isinstance(module, Text):
            yield self.modules.similar(
                term, Feature("text", columns, ((module.model,),)), module, None, table
            )
        else:
            coded = isinstance(module, similarity.Match) and not tags
            yield self.modules.similar(term, self._feature(wish, coded, table), module, spec, table)

    def _gaps(self, wish: Wish) -> Iterator[Term]:
        feature = self._feature(wish, False, self.table)
        values = np.unique(feature.values(self.table))
        limits.check(len(values), limits.TERMS, f"Distinct values of '{wish.subject}'", "Use absdiff.")
        sizes = sorted({float(f"{gap:.10g}") for gap in np.unique(np.abs(values[:, None] - values))} - {0})
        limits.check(len(sizes), limits.TERMS, f"Distinct differences in '{wish.subject}'", "Use absdiff.")
        for k in (wish.levels or Levels()).among(list(map(label, sizes)), wish.place):
            spec, term = (
                Made("gap", (("size", sizes[k]),)),
                Term("homophily", wish.subject, label(sizes[k]), reference="0", word="gap"),
            )
            yield self.modules.similar(term, feature, similarity_of(spec), spec, self.table)

    def _skew(self, wish: Wish) -> Iterator[Term]:
        term, feature = Term("skew", wish.subject, word="difference"), self._feature(wish, False, self.table)
        yield self.modules.similar(term, feature, similarity_of(wish.how), wish.how, self.table)

    def _dyadic(self, wish: Wish) -> Iterator[Term]:
        if wish.subject not in self.network.dyadic:
            raise unknown("dyadic covariate", wish.subject, self.network.dyadic, wish.place)
        self._covariates += [wish.subject] * (wish.subject not in self._covariates)
        values, cells = self.network.dyadic[wish.subject].data, self.network.partners.sum()
        deviation = np.sqrt(max((values**2).sum() / cells - (values.sum() / cells) ** 2, 0))
        spread = abs(values[0]) if len(np.unique(values)) == 1 else 2 * deviation
        yield Term(
            "dyadic", wish.subject, slot=self._covariates.index(wish.subject), spread=float(spread) or 1.0
        )

    def _size(self, wish: Wish) -> Iterator[Term]:
        feature = Feature("size", (self.network.blocks,) if self.network.blocks else ())
        yield self.modules.effect(Term("block", word="size"), feature, effects.Value(), self.table)

    def _nodal(self, wish: Wish) -> Iterator[Term]:
        role, subject, columns = wish.role, wish.subject, self._columns(wish)
        table, grouped = self.tables[wish.subjects()[0][1]], subject in self.options.groups
        if role == "block" and any(
            table[name].groupby(self.network.block_codes).nunique().max() > 1 for name in columns
        ):
            raise InputError(f"'{subject}' differs within a block, so it is no attribute of blocks.")
        categories = subject in self.levelled if wish.categories is None else wish.categories
        # R counts TRUE as 1.
        if (
            wish.categories is False
            and not table.is_number(columns[0])
            and {*table[columns[0]]} <= {"True", "False"}
        ):
            yield self._indicator(role, subject, "True", "False")
        elif wish.how is None and not grouped and categories:
            every = list(table.members(subject))
            if wish.levels or table.is_tags(subject):
                levels = self._levels(wish, subject, table)
            else:
                first = self._reference(subject, every)
                levels = [level for level in every if level != first]
            rest = [level for level in every if level not in levels]
            reference = None if table.is_tags(subject) else rest[0] if len(rest) == 1 else ""
            yield from (self._indicator(role, subject, level, reference) for level in levels)
        elif wish.how is None and grouped and not all(map(self._is_quantity, columns)):
            # Every node's indicators have the same norm, so categories keep their own effects.
            for name in columns:
                if name not in self.options.groups:
                    yield from self._nodal(replace(wish, subject=name))
        else:
            several = grouped or table.is_vector(subject)
            module = node_effect(("norm" if several else "value") if wish.how is None else wish.how)
            feature = self._feature(wish, False, table)
            if type(module) is effects.Value and not several and feature.kind == "number":
                module = self._centred(subject, module)
            yield self.modules.effect(Term(role, subject), feature, module, table)

    def _mixing(self, wish: Wish) -> Iterator[Term]:
        """The cells in ergm's order, the sender's level changing fastest. The first is the reference."""
        names, ordered = [name for name, _ in wish.subjects()], len(self.network.roles) > 1
        for name in names:
            if name in self.options.groups or self.table.is_tags(name) or self.table.is_vector(name):
                raise InputError(f"{wish.place}: '{name}' must be one column with one level for each node.")
        rows, columns = (self._levels(wish, name, self.tables[end]) for end, name in enumerate(names))
        limits.check(
            len(rows) * len(columns) // (2 - ordered), limits.TERMS, f"Cells of mixing({wish.subject})", FEWER
        )
        alike = not ordered and names[0] == names[1]
        square = [(a, b) for b in range(len(columns)) for a in range(len(rows))]
        cells = [(rows[a], columns[b]) for a, b in square if not alike or a <= b]
        labels = [",".join(cell) for cell in cells]
        if wish.cells is None:
            first = tuple(
                self._reference(name, levels) for name, levels in zip(names, (rows, columns), strict=True)
            )
            chosen = [k for k, cell in enumerate(cells) if cell != first]
        elif alike and len(wish.cells.items) == len(square) > len(cells):
            marks = np.reshape(wish.cells.items, (len(rows), -1))
            chosen = np.flatnonzero([marks[a, b] or marks[b, a] for a, b in square if a <= b]).tolist()
        else:
            dotted = dict(zip(map(".".join, cells), labels, strict=True))
            items = tuple(
                dotted.get(item, item) if isinstance(item, str) else item for item in wish.cells.items
            )
            chosen = replace(wish.cells, items=items).among(labels, wish.place)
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

    def _products(self, wish: Wish) -> Iterator[Term]:
        parts = [self.terms(factor) for factor in wish.factors]
        limits.check(math.prod(map(len, parts)), limits.TERMS, f"{wish.place}, products", FEWER)
        for factors in itertools.product(*parts[::-1]):
            term = product(factors[::-1])
            if term.mutual and (not self.is_symmetric(term) or sum(part.mutual for part in term.factors) > 1):
                raise InputError(
                    f"{wish.place}: {term.name} is not defined, as a mutual dyad has no sender. Reciprocity "
                    "can vary only with a term that is the same in both directions, such as homophily or "
                    "activity."
                )
            yield term

    def _indicator(self, role: str, name: str, level: str, reference: str | None = None) -> Term:
        term, feature = (
            Term(role, name, level, reference=reference),
            Feature("indicator", (name,), ((level,),)),
        )
        return self.modules.effect(term, feature, effects.Value(), self.table)

    def _levels(self, wish: Wish, name: str, table: Columns) -> list[str]:
        members = table.members(name)
        every = list(members)
        limits.check(len(every), limits.TERMS, f"Number of terms for the levels of '{name}'", FEWER)
        return [
            every[k]
            for k in (wish.levels or Levels()).among(every, wish.place, list(map(len, members.values())))
        ]

    def _reference(self, name: str, levels: list[str]) -> str:
        reference = label(given := self.options.reference.get(name, levels[0]))
        if isinstance(given, bool) and reference not in levels:
            # YAML has read the level's name as a truth value.
            words = ("true", "yes", "on") if given else ("false", "no", "off")
            reference = next((level for level in levels if level.lower() in words), reference)
        if reference not in levels:
            raise unknown(f"level of '{name}'", reference, levels, "reference")
        return reference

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

    def _columns(self, wish: Wish) -> tuple[str, ...]:
        return tuple(self.options.groups.get(wish.subject, [wish.subject]))

    def _is_quantity(self, name: str) -> bool:
        return self.table.is_vector(name) or (
            self.table.is_number(name) and name not in self.options.categorical
        )

    def _feature(self, wish: Wish, coded: bool, table: Columns) -> Feature:
        columns, partial = self._columns(wish), table is not self.table
        numbers = [
            table.is_number(name) if wish.categories is False else self._is_quantity(name) for name in columns
        ]
        levelled = [bool(wish.categories) or name in self.levelled for name in columns]
        if all(numbers) and not (coded and all(levelled)):
            return Feature("number", columns, partial=partial)
        if wish.categories is False:
            raise InputError(f"{wish.place}: '{wish.subject}' holds no numbers. Use a term for categories.")
        if not coded and any(number and not levels for number, levels in zip(numbers, levelled, strict=True)):
            raise InputError(
                f"The columns {', '.join(columns)} mix numbers and categories. Put them in separate groups."
            )
        levels = tuple(tuple(table.members(name)) for name in columns)
        if not coded:
            limits.check(
                sum(map(len, levels)), limits.TERMS, f"Levels of {count(len(columns), 'column')}", FEWER
            )
        return Feature("code" if coded else "indicator", columns, levels)
