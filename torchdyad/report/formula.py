"""A model in ergm's syntax."""

import itertools
import re
from collections.abc import Collection

from torchdyad.data.graph import Graph
from torchdyad.formula.ordering import in_r_order
from torchdyad.formula.screening import tables_of
from torchdyad.formula.writing import r_levels, r_text
from torchdyad.terms import Terms, effects, similarity
from torchdyad.terms.terms import LAGGED, Term


def formula_of(
    terms: Terms, selected: Collection[str], network: Graph, constraints: str | None = None
) -> tuple[str, list[str]]:
    """The formula of the ``selected`` terms and the offsets, and the terms that it cannot hold.

    ``constraints`` are those that the fit was given in ergm's syntax.
    """
    writer = _Writer(terms, network)
    lacking = [f"the variation of {name}" for name in terms.departures]
    parts: dict[str, list[str]] = {}
    shown = [term for term in terms.entries if _is_shown(term, selected, bool(terms.absorbed))]
    shown.sort(key=lambda term: (term.part not in ("", "form"), term.role != "edges"))
    for _, run in itertools.groupby(
        shown, lambda term: term.name if term.role == "product" or term.fixed else term.family
    ):
        group = list(run)
        if (text := writer.call(group)) is None:
            lacking += [term.name for term in group]
        else:
            parts.setdefault(group[0].part, []).append(f"offset({text})" if group[0].fixed else text)
    if terms.absorbed and network.actors:
        lacking.append("fixed node effects that all waves share")
    elif terms.absorbed and network.two_mode:
        parts.setdefault("", []).extend(f"b{1 + (role == 'receiver')}sociality" for role in terms.absorbed)
    elif terms.absorbed:
        parts.setdefault("", []).extend(role.replace("activity", "sociality") for role in terms.absorbed)
    comment = "  # not in ergm: " + " ".join(", ".join(lacking).split()) if lacking else ""
    if constraints := constraints or _constraints_of(terms, network):
        comment += f"  # constraints=~{' '.join(constraints.split()).removeprefix('~')}"
    sums = {part: " + ".join(texts) for part, texts in parts.items()}
    text = " + ".join(f"{part.title()}(~{text})" if part else text for part, text in sums.items())
    return text + comment, lacking


def _is_shown(term: Term, selected: Collection[str], has_fixed_effects: bool) -> bool:
    if term.role == "decay" or term.is_departure:
        return False
    # ergm's effects of nodes leave out the first node, and so need the constant.
    return term.name in selected or bool(term.fixed) or (has_fixed_effects and term.role == "edges")


def _constraints_of(terms: Terms, network: Graph) -> str:
    """ergm's constraints for ``max_ties`` and for blocks."""
    constraints = []
    if terms.cap and network.second is not None:
        n_second = int(network.second.sum())
        bounds = f"c(rep({terms.cap.size}, {network.n_nodes - n_second}), rep(NA, {n_second}))"
        constraints.append(f"bd(maxout={bounds})")
    elif terms.cap:
        constraints.append(f"bd(maxout={terms.cap.size})")
    if network.persons.blocks:
        constraints.append(f"blockdiag({r_text(network.persons.blocks)})")
    return " + ".join(constraints)


def _of_similarity(module: object, column: str, levels: str) -> str | None:
    """The ergm term for a similarity of one column, if it has one."""
    if type(module) is similarity.Match:
        return f"nodematch({column})"
    if type(module) is similarity.MatchLevel:
        return f"nodematch({column}, diff=TRUE, levels={levels})"
    if isinstance(module, similarity.AbsoluteDifference):
        if module.power == 1:
            return f"absdiff({column})"
        return f"absdiff({column}, pow={module.power:g})"
    if isinstance(module, similarity.Gap):
        return f"absdiffcat({column}, levels={levels})"
    if isinstance(module, similarity.Signed):
        way = "t-h" if module.sign > 0 else "h-t"
        return f'diff({column}, pow={module.power:g}, dir="{way}", sign.action="{module.action}")'
    return None


class _Writer:
    def __init__(self, terms: Terms, network: Graph) -> None:
        self.terms = terms
        self.network = network
        self.tables = tables_of(network)

    def call(self, group: list[Term]) -> str | None:
        """The ergm term for the levels of one of ours."""
        term = group[0]
        match term.role:
            case "edges":
                return "edges" if self.terms.dispersion is None else "sum"
            case "reciprocity":
                return "mutual"
            case "asymmetric":
                return "asymmetric"
            case "dependence":
                return getattr(self.terms.dependence[term.slot], "ergm", "") or None
            case _ if term.word in LAGGED:
                text = re.sub(r"\((\w+)\)", r'(type="\1")', term.word)
                return text.replace('type="mutuality"', "mutuality=TRUE")
            case "dyadic":
                derived = re.fullmatch(r"(log|log1p|sqrt)\([^\W\d_][\w.]*\)", term.subject)
                return f"edgecov({term.subject if derived else r_text(term.subject)})"
            case "product":
                return self._product(term)
            case "mixing":
                return self._mixing(group)
        return self._of_attribute(group)

    def _of_attribute(self, group: list[Term]) -> str | None:
        """The same for a similarity or a node effect."""
        term = group[0]
        feature, module = self.terms.part(term) or (None, None)
        if feature is None or feature.kind not in ("number", "code", "indicator") or term.role == "block":
            return None
        columns = feature.columns
        if any(self.tables[None].is_tags(name) or re.match(r"(bins|cut)\(", name) for name in columns):
            return None
        if len(columns) > 1:
            is_match = type(module) is similarity.Match
            return f"nodematch(c({', '.join(map(r_text, columns))}))" if is_match else None
        column = self._column(columns[0])
        levels = r_levels([str(each.level) for each in group])
        if type(module) is effects.Value:
            return self._of_value(term, column, levels)
        if type(module) is similarity.MatchLevel and term.level is None:
            return f"nodematch({column}, levels={r_levels(list(feature.levels[0]))})"
        return _of_similarity(module, column, levels)

    def _of_value(self, term: Term, column: str, levels: str) -> str:
        if term.role == "difference":
            return f"diff({column})"
        sender, receiver = ("b1", "b2") if self.network.two_mode else ("nodeo", "nodei")
        side = {"activity": "node", "sender": sender}.get(term.role, receiver)
        if term.level is None:
            return f"{side}cov({column})"
        return f"{side}factor({column}, levels={levels})"

    def _column(self, name: str) -> str:
        call = re.fullmatch(r"(log|log1p|sqrt|square)\(([^\W\d_][\w.]*)\)", name)
        if call and call[2] in self.network.nodes:
            return f"~{call[2]}^2" if call[1] == "square" else f"~{name}"
        return r_text(name)

    def _mixing(self, group: list[Term]) -> str | None:
        names = {factor.subject for factor in group[0].factors}
        if len(names) > 1:
            return None
        name = group[0].subject
        rows, columns = (
            in_r_order(self.network, name, list(self.tables[end].members(name))) for end in (0, 1)
        )
        # R's order of text depends on its locale, so where that could matter the levels are named.
        plain = rows == sorted(rows) == list(self.tables[0].members(name)) or r_levels(rows).startswith("I(")
        if plain and name not in self.network.orders or self.network.two_mode:
            named = ""
        else:
            named = f"levels={r_levels(rows)}, "
        ordered = len(self.network.roles) > 1
        cells = [(a, b) for j, b in enumerate(columns) for i, a in enumerate(rows) if ordered or i <= j]
        places = []
        for term in group:
            cell = str(term.factors[0].level), str(term.factors[1].level)
            places.append(1 + cells.index(cell if cell in cells else cell[::-1]))
        return f"nodemix({self._column(name)}, {named}levels2=c({', '.join(map(str, places))}))"

    def _product(self, term: Term) -> str | None:
        parts = [self.call([factor]) for factor in term.factors]
        if None in parts:
            return None
        if parts[0] == "asymmetric":
            matched = len(parts) == 2 and str(parts[1]).startswith("nodematch(")
            return str(parts[1]).replace("nodematch", "asymmetric", 1) if matched else None
        if not term.mutual:
            return ":".join(map(str, parts))
        # ergm multiplies no term by mutual, but has these two cases.
        match = re.fullmatch(r"node(match|factor)\((.*)\)", str(parts[1])) if len(parts) == 2 else None
        return match and f"mutual({'same' if match[1] == 'match' else 'by'}={match[2]})"
