"""The tables of a fit."""

import numpy as np
import pandas as pd

from torchdyad.checks.review import Review
from torchdyad.data.panel import turnover
from torchdyad.model.effects.base import Figure
from torchdyad.report.grid import Grid
from torchdyad.results import labels
from torchdyad.results.estimates import Estimates


def number(value: float) -> str:
    """Three decimals, or three digits where that would show too few or too many."""
    if np.isnan(value):
        return ""
    return f"{value:.3f}" if value == 0 or 0.01 <= abs(value) < 1e4 else f"{value:#.3g}"


def shown(fit: Estimates) -> list[str]:
    """The selected terms and the offsets."""
    selected = set(fit.selected)
    return [term.name for term in fit.terms.entries if term.name in selected or term.fixed]


def standing(review: Review) -> dict[str, str]:
    """For each term of either model: yes or unclear, by its checked interval; reversed; or no, if it went."""
    first, lead = review.first, review.lead
    kept, before = set(lead.selected), set(first.selected)
    clear = lead.pvalues < 0.05
    turned = np.sign(lead.params) * np.sign(first.params).reindex(lead.names) < 0

    def word(name: str) -> str:
        if name not in kept:
            return "no"
        if not clear[name]:
            return "unclear"
        return "reversed" if turned[name] else "yes"

    return {name: word(name) for name in lead.names if name in kept or name in before}


def side_by_side(review: Review) -> Grid:
    """The main table: the checked model, and before it the refit if that is another."""
    if not review.compares:
        return effects(review.lead)
    first, lead = review.first, review.lead
    in_either = {*shown(first), *shown(lead)}
    names = [name for name in lead.names if name in in_either]
    columns = {labels.model(fit): _column(fit, names) for fit in (first, lead)}
    columns["holds up"] = standing(review)
    columns["p"] = dict(lead.pvalues[names].map(p_value))
    rows = pd.Index([*names, *spreads(lead)], name="term")
    table = pd.DataFrame(columns, rows, dtype=object).fillna("")
    # The criteria do not count the parameters of random effects.
    same_effects = first.estimate.parameters.variances.keys() == lead.estimate.parameters.variances.keys()
    made = " ".join(
        f"{labels.model(fit).capitalize()}: {labels.provenance(fit, same_effects)}" for fit in (first, lead)
    )
    return Grid(
        table,
        f"{labels.words(lead).scale.capitalize()}, with standard errors in brackets; {lead.network.size}. "
        f"{made} A term holds up if the second model's 95% interval excludes zero, and p is of that model.",
    )


def spreads(fit: Estimates) -> dict[str, Figure]:
    """The SDs and correlations of a fit's random effects, by the labels of their rows."""
    return {
        label: figure for each in fit.estimate.effects for label, figure in each.effect.summary(each).items()
    }


def _column(fit: Estimates, names: list[str]) -> dict[str, str]:
    """One model's cells in the main table, for those of the ``names`` that were its candidates."""
    own = set(shown(fit))
    cells = {
        name: with_error(fit, name) if name in own else "not selected" for name in names if name in fit.names
    }
    return cells | {label: str(figure) for label, figure in spreads(fit).items()}


def with_error(fit: Estimates, term: str) -> str:
    return number(fit.params[term]) + (f" ({number(fit.bse[term])})" if fit.bse[term] > 0 else "")


def p_value(p: float) -> str:
    return "" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"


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
    note = f"{labels.words(fit).scale.capitalize()}; {fit.network.size}. "
    note += f"{labels.model(fit).capitalize()}: {labels.provenance(fit)}"
    return Grid(pd.DataFrame(cells, table.index), note)


def changes(fit: Estimates) -> Grid:
    """The ties made, kept and lost in each step between waves."""
    counts, names = turnover(fit.graph), list(fit.network.panel)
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
