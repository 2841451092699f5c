"""The tables of a fit."""

from collections import Counter

import numpy as np
import pandas as pd

from torchdyad.checks.review import Review
from torchdyad.data.panel import turnover
from torchdyad.data.sample import in_words
from torchdyad.model.effects.base import Figure
from torchdyad.report.grid import Grid
from torchdyad.results import labels
from torchdyad.results.estimates import Estimates

_MOST_SAMPLE_ROWS = 24


def number(value: float) -> str:
    """Three decimals, or three digits where that would show too few or too many."""
    if np.isnan(value):
        return ""
    return f"{value:.3f}" if value == 0 or 0.01 <= abs(value) < 1e4 else f"{value:#.3g}"


def shown(fit: Estimates) -> list[str]:
    """The selected terms and the offsets."""
    selected = set(fit.selected)
    return [
        term.name
        for term in fit.terms.entries
        if term.name in selected or (term.fixed and not term.is_departure)
    ]


def standing(review: Review) -> dict[str, str]:
    """For each term of either model: yes or unclear, by its checked interval; reversed; or no, if it went."""
    first = review.first
    lead = review.lead
    kept = set(lead.selected)
    before = set(first.selected)
    clear = lead.pvalues < 0.05
    turned = np.sign(lead.params) * np.sign(first.params).reindex(lead.names) < 0

    def word(name: str) -> str:
        if name not in kept:
            return "no"
        if not clear[name]:
            return "unclear"
        return "reversed" if turned[name] else "yes"

    return {name: word(name) for name in review.checked.names if name in kept or name in before}


def side_by_side(review: Review) -> Grid:
    """The main table: the checked model, and before it the refit if that is another."""
    if not review.compares:
        return effects(review.lead)
    first = review.first
    lead = review.lead
    in_either = {*shown(first), *shown(lead)}
    names = [name for name in review.checked.names if name in in_either]
    both = dict(zip(review.titles, (first, lead), strict=True))
    columns = {
        review.titles[0]: _column(first, names, first.names),
        review.titles[1]: _column(lead, names, review.checked.names),
    }
    columns["holds up"] = standing(review)
    columns["p"] = dict(lead.pvalues.reindex(names).map(p_value))
    rows = pd.Index([*names, *spreads(lead)], name="term")
    table = pd.DataFrame(columns, rows, dtype=object).fillna("")
    # The criteria do not count the parameters of random effects.
    same_effects = first.estimate.parameters.variances.keys() == lead.estimate.parameters.variances.keys()
    made = " ".join(
        f"{title[0].upper()}{title[1:]}: {labels.provenance(fit, same_effects)}"
        for title, fit in both.items()
    )
    sample = in_words(lead.graph)
    if lead is not review.checked:
        sample = f"the first model's sample is {in_words(first.graph)}, and the second's {sample}"
    return Grid(
        table,
        f"{labels.words(lead).scale.capitalize()}, with standard errors in brackets; {sample}. "
        f"{made} A term holds up if the second model's 95% interval excludes zero, and p is of that model.",
    )


def spreads(fit: Estimates) -> dict[str, Figure]:
    """The SDs and correlations of a fit's random effects, by the labels of their rows."""
    return {
        label: figure for each in fit.estimate.effects for label, figure in each.effect.summary(each).items()
    }


def _column(fit: Estimates, names: list[str], candidates: pd.Index) -> dict[str, str]:
    """One model's cells in the main table, for those of the ``names`` that were its ``candidates``."""
    own = set(shown(fit))
    cells = {
        name: with_error(fit, name) if name in own else "not selected" for name in names if name in candidates
    }
    return cells | {label: str(figure) for label, figure in spreads(fit).items()}


def with_error(fit: Estimates, term: str) -> str:
    return number(fit.params[term]) + (f" ({number(fit.bse[term])})" if fit.bse[term] > 0 else "")


def p_value(p: float) -> str:
    if np.isnan(p):
        return ""
    return "<0.001" if p < 0.001 else f"{p:.3f}"


def effects(fit: Estimates, every: bool = False) -> Grid:
    """The selected terms, or every candidate with its weight."""
    table = fit.own_table() if every else fit.own_table().loc[shown(fit)]
    known = table["std_error"].notna()
    with np.errstate(over="ignore"):
        ratios = np.exp(table["estimate"]).where(
            known
            & table.index.isin(fit.odds_ratios().index)
            & ~table.index.isin(fit.names[fit.terms.intercepts != 0])
        )
    cells = {
        "estimate": table["estimate"].map(number),
        "std. error": table["std_error"].map(number),
        "95% interval": [
            f"[{number(low)}, {number(high)}]" if sure else ""
            for low, high, sure in zip(table["ci_low"], table["ci_high"], known, strict=True)
        ],
        "p": table["p_value"].map(p_value),
        labels.words(fit).ratio: ratios.map(number),
    }
    if every:
        cells["weight"] = table["weight"].map(number)
    if fit.estimate.trace is not None:
        cells["MC error"] = fit.mc_error[table.index].map(number)
    note = f"{labels.words(fit).scale.capitalize()}; {in_words(fit.graph)}. "
    note += f"{labels.model(fit).capitalize()}: {labels.provenance(fit)}"
    return Grid(pd.DataFrame(cells, table.index), note)


def sample(fit: Estimates) -> Grid:
    """Who is listed, who answered and who is analysed. Many blocks are added up."""
    table = fit.sample
    if len(table) > _MOST_SAMPLE_ROWS:
        numbers = table.drop(columns="why").groupby(level="wave", sort=False).sum()
        why = table["why"].groupby(level="wave", sort=False).agg(_added_reasons)
        table = pd.concat({"all": numbers.assign(why=why)}, names=["block"])
    levels = [level for level in ("block", "wave") if (table.index.get_level_values(level) != "all").any()]
    rows = [
        ", ".join(key[table.index.names.index(level)] for level in levels) or "all" for key in table.index
    ]
    titles = {"nodes": "listed", "answered": "answered", "nodes_used": "analysed", "ties_used": "their ties"}
    cells = table[list(titles)].map("{:,}".format).rename(columns=titles)
    if table["why"].any():
        cells["left out"] = table["why"]
    note = "A wave is analysed given the one before, so a person needs both." if fit.network.panel else ""
    return Grid(cells.set_axis(pd.Index(rows, name=", ".join(levels) or "nodes")), note)


def _added_reasons(cells: pd.Series) -> str:
    counts: Counter[str] = Counter()
    for reason in (each for cell in cells for each in cell.split("; ") if each):
        number, _, what = reason.partition(" ")
        counts[what] += int(number.replace(",", ""))
    return "; ".join(f"{number:,} {what}" for what, number in counts.most_common())


def changes(fit: Estimates) -> Grid:
    """The ties made, kept and lost in each step between waves."""
    counts = turnover(fit.graph)
    names = list(fit.network.panel)
    steps = [f"{names[names.index(wave) - 1]} to {wave}" for wave in counts.index]
    jaccard = (counts["kept"] / counts.sum(axis=1)).map(number)
    table = counts.map("{:,}".format).assign(Jaccard=jaccard).set_axis(pd.Index(steps, name="waves"))
    return Grid(
        table,
        "Among the pairs that both waves observed. Jaccard's index is the share of kept ties among all "
        "three.",
    )


def choices(fit: Estimates) -> Grid:
    """What each criterion chooses."""
    path = fit.estimate.path
    is_pseudo = path.sandwich is not None
    measure = "log-pseudo-likelihood" if is_pseudo else "log-likelihood"
    if path.relative:
        measure += ", less a constant"
    rows = {}
    for name in path.criteria:
        row = path.table.iloc[path.best_row(name)]
        cells = {
            "λ": f"{row['lambda']:.4g}",
            "terms": row["df"],
            measure: f"{row['loglik']:,.2f}",
            "score": f"{row[name]:,.2f}",
        }
        if is_pseudo:
            cells["effective terms"] = f"{row['effective_df']:.1f}"
        rows[f"{name.upper()} (used)" if name == fit.criterion else name.upper()] = cells
    note = "These criteria charge for the effective number of terms. Compare them only with each other."
    return Grid(
        pd.DataFrame.from_dict(rows, orient="index").rename_axis("criterion"), note if is_pseudo else ""
    )
