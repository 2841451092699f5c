"""The tables of a fit."""

import numpy as np
import pandas as pd

from torchdyad.checks.review import Review
from torchdyad.data.panel import turnover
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
    return [term.name for term in fit._model.terms.entries if term.name in selected or term.fixed]


def standing(review: Review) -> dict[str, str]:
    """For each term of either model: yes or unclear, by its checked interval; reversed; or no, if it went."""
    first, lead = review.first, review.lead
    kept, clear = set(lead.selected), lead.pvalues < 0.05
    signs = np.sign(lead.params) * np.sign(first.params).reindex(lead.params.index)
    return {
        name: "no"
        if name not in kept
        else "unclear"
        if not clear[name]
        else "reversed"
        if signs[name] < 0
        else "yes"
        for name in lead.params.index
        if name in kept or name in first.selected
    }


def side_by_side(review: Review) -> Grid:
    """The main table: the checked model, and before it the refit if that is another."""
    if not review.compares:
        return effects(review.lead)
    first, lead, verdicts = review.first, review.lead, standing(review)
    fits = {labels.model(fit): (fit, set(shown(fit))) for fit in (first, lead)}
    names = [name for name in lead.params.index if any(name in own for _, own in fits.values())]
    cells = {
        title: [
            with_error(fit, name) if name in own else "not selected" * (name in fit.params) for name in names
        ]
        for title, (fit, own) in fits.items()
    }
    cells |= {
        "holds up": [verdicts.get(name, "") for name in names],
        "p": list(map(p_value, lead.pvalues[names])),
    }
    table = pd.DataFrame(cells, pd.Index(names, name="term"))
    if (found := lead._choice.effects) and not found.fixed:
        before = first._choice.effects
        for k, role in enumerate(found.roles):
            table.loc[f"SD of {role} effects"] = [
                number(before.spread[k]) if before else "",
                number(found.spread[k]),
                "",
                "",
            ]
        if found.shown_correlation is not None:
            table.loc["their correlation"] = ["", number(found.shown_correlation), "", ""]
    if blocks := lead._choice.blocks:
        earlier = first._choice.blocks
        table.loc["SD of block intercepts"] = [
            number(earlier.sd) if earlier else "",
            number(blocks.sd),
            "",
            "",
        ]
    # The criteria do not count the parameters of random effects.
    alike = (bool(first._choice.effects), bool(first._choice.blocks)) == (bool(found), bool(blocks))
    made = " ".join(
        f"{title.capitalize()}: {labels.provenance(fit, alike)}" for title, (fit, _) in fits.items()
    )
    return Grid(
        table,
        f"{labels.words(lead).scale.capitalize()}, with standard errors in brackets; {lead.network.size}. "
        f"{made} A term holds up if the second model's 95% interval excludes zero, and p is of that model.",
    )


def with_error(fit: Estimates, term: str) -> str:
    return number(fit.params[term]) + (f" ({number(fit.bse[term])})" if fit.bse[term] > 0 else "")


def p_value(p: float) -> str:
    return "" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"


def effects(fit: Estimates, every: bool = False) -> Grid:
    """The selected terms, or every candidate with its weight."""
    table = fit._table() if every else fit._table().loc[shown(fit)]
    known = table["std_error"].notna()
    with np.errstate(over="ignore"):
        ratios = np.exp(table["estimate"]).where(
            known
            & table.index.isin(fit.odds_ratios().index)
            & ~table.index.isin(fit._terms[fit._model.terms.intercepts != 0])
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
    cells |= {"weight": table["weight"].map(number)} if every else {}
    cells |= {"MC error": fit.mc_error[table.index].map(number)} if fit.method == "mcmc" else {}
    note = f"{labels.words(fit).scale.capitalize()}; {fit.network.size}. "
    note += f"{labels.model(fit).capitalize()}: {labels.provenance(fit)}"
    return Grid(pd.DataFrame(cells, table.index), note)


def changes(fit: Estimates) -> Grid:
    """The ties made, kept and lost in each step between waves."""
    counts, names = turnover(fit._network), list(fit.network.panel)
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
    rows, pseudo = {}, "pseudo_loglik" in fit.path
    for name in fit._path.criteria:
        row = fit._path.table.iloc[fit._path.best_row(name)]
        rows[name.upper() + " (used)" * (name == fit.criterion)] = {
            "λ": f"{row['lambda']:.4g}",
            "terms": row["df"],
            "log-pseudo-likelihood" if pseudo else "log-likelihood": f"{row['loglik']:,.2f}",
            "score": f"{row[name]:,.2f}",
        } | ({"effective terms": f"{row['effective_df']:.1f}"} if pseudo else {})
    note = "These criteria charge for the effective number of terms. Compare them only with each other."
    return Grid(pd.DataFrame.from_dict(rows, orient="index").rename_axis("criterion"), note * pseudo)
