"""Each effect as a sentence, and as a change in a typical pair's chance."""

import math
from dataclasses import replace

import pandas as pd
from scipy import special

from torchdyad.report.grid import Grid
from torchdyad.results import labels
from torchdyad.results.estimates import Estimates
from torchdyad.terms import effects, similarity
from torchdyad.terms.terms import LAGGED, Term

_CHANGES = {"form": "making", "persist": "keeping", "diss": "losing"}
_WHOSE = {"sending a tie": "a tie to another", "receiving a tie": "a tie from another"}


def by_support(fit: Estimates) -> list[Term]:
    """The selected effects, the best supported first."""
    sizes = (fit.params / fit.bse).abs().fillna(0)
    selected = set(fit.selected)
    return sorted(
        (term for term in fit.terms.entries if term.name in selected and term.role not in ("edges", "decay")),
        key=lambda term: -sizes[term.name],
    )


def findings(fit: Estimates) -> list[str]:
    """A sentence for each selected effect that is not in ``focus``."""
    in_focus = fit.names[fit.terms.meant_by(fit.settings.get("focus", ()), "focus")]
    table = fit.own_table()
    return [sentence(fit, term, table) for term in by_support(fit) if term.name not in in_focus]


def sentence(fit: Estimates, term: Term, table: pd.DataFrame | None = None) -> str:
    """What a term does to a tie, with its interval. ``table`` is the fit's own, if that is at hand."""
    row = (fit.own_table() if table is None else table).loc[term.name]
    _, ratio_name, odds = labels.words(fit)
    cause, outcome, step = _contrast(fit, term)
    if not fit.family.binary:
        outcome = _WHOSE.get(outcome, outcome)
    if math.isnan(row["estimate"]):
        return f"{cause} has an effect on the {odds} of {outcome} that the data do not tell."
    if math.isnan(row["std_error"]):
        way = "raises" if row["estimate"] > 0 else "lowers"
        return f"{cause} {way} the {odds} of {outcome}, but the data do not tell by how much."
    ratio, low, high = _ratios_of(row, step)
    if row["p_value"] >= 0.05:
        return (
            f"{cause} has no clear effect on the {odds} of {outcome}: the 95% interval of the "
            f"{ratio_name}, {low} to {high}, includes 1."
        )
    if is_elasticity(fit, term):
        return (
            f"The elasticity of {outcome} in {term.subject[4:-1]} is {row['estimate']:.2f} (95% interval "
            f"{row['ci_low']:.2f} to {row['ci_high']:.2f}): with 1% more of that, the expected size changes "
            f"by about {row['estimate']:+.2f}%."
        )
    text = f"{cause} multiplies the {odds} of {outcome} by {ratio} (95% interval {low} to {high})."
    is_distance = isinstance((fit.terms.part(term) or (None, None))[1], similarity.AbsoluteDifference)
    if is_distance and row["estimate"] < 0:
        text += " This term measures a difference, so its negative sign means homophily."
    return text


def interval(fit: Estimates, term: Term) -> str:
    """A term's ratio and its interval, in the unit of ``sentence``."""
    own = fit.terms.entries[fit.names.get_loc(term.name)]
    row = fit.own_table().loc[term.name]
    ratio, low, high = _ratios_of(row, _contrast(fit, own)[2])
    return f"{ratio} ({low} to {high}{'' if row['p_value'] < 0.05 else ', which includes 1'})"


def _ratios_of(row: pd.Series, step: float) -> list[str]:
    """The ratio for a change of ``step``, and its lower and upper bounds."""
    return _ratios([step * row["estimate"], *sorted((step * row["ci_low"], step * row["ci_high"]))])


def is_elasticity(fit: Estimates, term: Term) -> bool:
    linear = term.role in ("dyadic", "sender", "receiver", "activity") and term.level is None
    return linear and not fit.family.binary and term.subject.startswith("log(")


def _ratios(logits: list[float]) -> list[str]:
    """Odds ratios, all with the decimals that suit the first."""
    ratios = [math.exp(min(logit, 700)) for logit in logits]
    decimals = 0 if ratios[0] >= 10 else 1 if ratios[0] >= 2 else 2
    return [
        f"{ratio:,.{decimals}f}" if 5 * 0.1**decimals <= ratio < 1e9 else f"{ratio:#.2g}" for ratio in ratios
    ]


def _contrast(fit: Estimates, term: Term) -> tuple[str, str, float]:
    """The change that a sentence speaks of, what it acts on, and its size in the term's unit."""
    if term.part:
        cause, outcome, step = _contrast(fit, replace(term, part=""))
        return cause, f"{_CHANGES[term.part]} {_WHOSE.get(outcome, outcome)}", step
    if term.word in LAGGED:
        what = "A tie back" if term.word.startswith("delrecip") else "The same tie"
        return f"{what} in the wave before", "a tie", term.affine[1]
    if term.role == "reciprocity":
        return "A tie in one direction", "a tie back", 1
    if term.role == "dependence":
        what = {"gwesp": "Closure, or friends of friends becoming friends: each"}.get(
            term.name.split("(")[0], "Each"
        )
        return f"{what} unit that a tie adds to {term.name}", "that tie", 1
    if term.role == "asymmetric":
        return "Running one way only", "a tie", 1
    if term.role == "product":
        parts = [_phrase(fit, factor, True) for factor in term.factors if not factor.mutual]
        causes = [cause for cause, _ in parts]
        step = math.prod(step for _, step in parts)
        if term.mutual:
            return (
                f"Where a tie already runs one way, {' together with '.join(causes)} further",
                "a tie back",
                step,
            )
        return f"Beyond their own effects, {' together with '.join(causes)}", "a tie", step
    cause, step = _phrase(fit, term, fit.network.two_mode)
    outcomes = {"sender": "sending a tie", "receiver": "receiving a tie", "activity": "each of a node's ties"}
    return (
        cause[0].upper() + cause[1:],
        "a tie" if fit.network.two_mode else outcomes.get(term.role, "a tie"),
        step,
    )


def _phrase(fit: Estimates, term: Term, whose: bool) -> tuple[str, float]:
    """A change in one term, and its size. With ``whose``, it names the end of the tie."""
    subject = term.subject
    amount = f"{term.step:,.10g}"
    module = (fit.terms.part(term) or (None, None))[1]
    first, second = ("source", "target") if fit.network.two_mode else ("sender", "receiver")
    match term.role:
        case "asymmetric":
            return "running one way only", 1
        case "mixing":
            return _cell_phrase(fit, term), 1
        case "difference":
            return f"the {first}'s {subject} being higher than the {second}'s by {amount} more", term.step
        case "skew" if term.word == "difference":
            return f"an increase of {amount} in the directed difference in {subject}", term.step
        case "skew":
            score = f"the score of the {first}'s {subject} against the {second}'s"
            return f"an increase of {amount} in {score}", term.step
        case "dyadic":
            return f"an increase of {amount} in {term.word or subject}", term.step
        case "homophily" if isinstance(module, similarity.Match) and _is_indicator(fit, subject):
            return f"agreeing on '{subject}' (both have it, or neither)", 1
        case "homophily":
            return _likeness(term, module)
        case _ if term.word.startswith("timecov"):
            return f"an increase of {amount} in the function of time, {term.word},", term.step
        case "block" if term.level is None:
            return f"an increase of {amount} in the block's {subject or 'log size'}", term.step
        case "block":
            who = "" if subject == fit.network.blocks else "a block with "
            return f"being in {who}{subject} '{term.level}'{_rather_than(term)}", 1
    end = {"sender": f"the {first}", "receiver": f"the {second}"}.get(term.role, "one of the two")
    return _node_phrase(term, module, end if whose else "")


def _is_indicator(fit: Estimates, name: str) -> bool:
    column = fit.graph.nodes.get(name)
    return column is not None and column.dtype.kind in "biuf" and bool(column.isin([0, 1]).all())


def _rather_than(term: Term) -> str:
    return f" rather than '{term.reference}'" if term.reference else ""


def _cell_phrase(fit: Estimates, term: Term) -> str:
    """For one cell of a mixing matrix."""
    first, second = (f"{part.subject} '{part.level}'" for part in term.factors)
    pair = f"joining {first} and {second}"
    if len(fit.network.roles) > 1:
        pair = f"going from {first} to {second}"
    others = "in the pairs without a term"
    if term.reference:
        others = "for '" + term.reference.replace(",", "' and '") + "'"
    return f"{pair}, against the {labels.words(fit).measure} {others},"


def _node_phrase(term: Term, module: object, end: str) -> tuple[str, float]:
    """For an effect of one node, which is named as ``end`` unless that is empty."""
    if term.level is not None:
        what = f"'{term.level}'" if term.reference is None else f"{term.subject} '{term.level}'"
        return f"{end} having {what}{_rather_than(term)}".lstrip(), 1
    what = f"the score of {term.subject}"
    if isinstance(module, effects.Value):
        what = term.subject
    elif isinstance(module, effects.Norm):
        what = f"the norm of {term.subject}"
    if end:
        what += f" of {end}"
    return f"an increase of {term.step:,.10g} in {what}", term.step


def _likeness(term: Term, module: object) -> tuple[str, float]:
    subject = term.subject
    level = term.level
    amount = f"{term.step:,.10g}"
    if isinstance(module, similarity.Gap):
        return f"a gap of {level} in {subject}", 1
    if isinstance(module, similarity.MatchLevel) and level is not None:
        return f"both having {subject} '{level}'", 1
    if isinstance(module, similarity.Match | similarity.MatchLevel):
        return (
            f"sharing the same {subject}"
            if level is None
            else f"agreeing on '{level}' (both have it, or neither)",
            1,
        )
    if isinstance(module, similarity.AbsoluteDifference):
        powered = f", to the power {module.power:g}," if module.power != 1 else ""
        return f"a gap in {subject}{powered} that is wider by {amount}", term.step
    if isinstance(module, similarity.GaussianKernel | similarity.Jaccard):
        return f"being alike in {subject}, rather than far apart,", 1
    return f"an increase of {amount} in the similarity of {subject}", term.step


def typical_chance(fit: Estimates, part: str = "") -> float:
    """The share of possible ties that exist; with reciprocity, of those whose reverse does not."""
    if part:
        terms = fit.terms
        return float(
            special.expit(fit.null_theta @ [term.part == part and not term.fixed for term in terms.entries])
        )
    network = fit.graph
    tied = len(network.tied_dyads[0])
    if "reciprocity" not in fit.params:
        return network.n_edges / (network.n_dyads * (1 + network.directed))
    one_way = max(2 * tied - network.n_edges, 0.5)
    return one_way / (one_way + 2 * max(network.n_dyads - tied, 0.5))


def percent(chance: float) -> str:
    return f"{100 * chance:.{max(0, min(1 - math.floor(math.log10(max(100 * chance, 1e-9))), 8))}f}%"


def probabilities(fit: Estimates, most: int) -> Grid:
    """Where each of the ``most`` best supported effects takes the typical chance."""
    table = fit.own_table()
    rows = {}
    for term in by_support(fit)[: most * fit.family.binary]:
        if (row := table.loc[term.name])["p_value"] < 0.05 and term.role != "dependence":
            base = special.logit(typical_chance(fit, term.part))
            step = _contrast(fit, term)[2]
            chance, low, high = (
                percent(special.expit(base + step * row[name])) for name in ("estimate", "ci_low", "ci_high")
            )
            rows[term.name + (f", per {step:,.10g}" if step != 1 else "")] = chance, f"{low} to {high}"
    return Grid(pd.DataFrame(rows.values(), pd.Index(rows, name="term"), ["chance", "95% interval"]))
