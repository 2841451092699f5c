"""The tables of a fit, and the table that compares fits."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from torchdyad.inference.estimates import Estimates
from torchdyad.inference.review import Review
from torchdyad.report.grid import Grid
from torchdyad.training.criteria import CRITERIA


def number(value: float) -> str:
    """Three decimals, or three digits where that would show too few or too many."""
    if np.isnan(value):
        return ""
    return f"{value:.3f}" if value == 0 or 0.01 <= abs(value) < 1e4 else f"{value:#.3g}"


def shown(fit: Estimates) -> list[str]:
    """The selected terms and the offsets."""
    selected = set(fit.selected)
    return [term.name for term in fit._model.terms.entries if term.name in selected or term.fixed]


def side_by_side(review: Review) -> Grid:
    """The main table: the refit, and beside it the model with random node effects."""
    if review.second is None:
        return effects(review.first)
    fits = {"without": review.first, "random node effects": review.second}
    names = [name for name in review.first.params.index if any(name in shown(fit) for fit in fits.values())]
    cells = {
        title: [_with_error(fit, name) if name in shown(fit) else "not selected" for name in names]
        for title, fit in fits.items()
    }
    held = review.fit._choice.holds_up or {}
    cells["holds up"] = [{True: "yes", False: "no", None: ""}[held.get(name)] for name in names]
    table = pd.DataFrame(cells, pd.Index(names, name="term")).rename(columns={"without": "attributes alone"})
    if found := review.second._choice.effects:
        for role, sd in zip(found.roles, found.spread, strict=True):
            table.loc[f"SD of {role} effects"] = ["", number(sd), ""]
        if found.correlation is not None:
            table.loc["their correlation"] = ["", number(found.correlation), ""]
    return Grid(table)


def _with_error(fit: Estimates, term: str) -> str:
    return number(fit.params[term]) + (f" ({number(fit.bse[term])})" if fit.bse[term] > 0 else "")


def effects(fit: Estimates, every: bool = False) -> Grid:
    """The selected terms, or every candidate with its weight."""
    table = fit._table() if every else fit._table().loc[shown(fit)]
    known = table["std_error"].notna()
    with np.errstate(over="ignore"):
        ratios = np.exp(table["estimate"]).where(known & (table.index != "edges"))
    cells = {
        "estimate": table["estimate"].map(number),
        "std. error": table["std_error"].map(number),
        "95% interval": [
            f"[{number(low)}, {number(high)}]" if sure else ""
            for low, high, sure in zip(table["ci_low"], table["ci_high"], known, strict=True)
        ],
        "p": table["p_value"].map(lambda p: "" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"),
        "odds ratio": ratios.map(number),
    }
    return Grid(pd.DataFrame(cells | ({"weight": table["weight"].map(number)} if every else {}), table.index))


def choices(fit: Estimates) -> Grid:
    """What each criterion chooses."""
    rows = {}
    for name in fit._path.criteria:
        row = fit.path.iloc[fit._path.best_row(name)]
        mark = " (used)" if name == fit.criterion else ""
        rows[name.upper() + mark] = {
            "λ": f"{row['lambda']:.4g}",
            "terms": row["df"],
            "log-likelihood": f"{row['loglik']:,.2f}",
            "score": f"{row[name]:,.2f}",
        }
    return Grid(pd.DataFrame.from_dict(rows, orient="index").rename_axis("criterion"))


def compare(fits: Mapping[str, Estimates] | Sequence[Estimates]) -> Grid:
    """Fits side by side: estimates with standard errors, then measures of fit.

    The result prints as text and shows in notebooks; it has ``frame``, ``to_markdown``, ``to_latex`` and
    ``to_word``.
    """
    named = dict(fits) if isinstance(fits, Mapping) else {f"Model {k + 1}": fit for k, fit in enumerate(fits)}
    estimates, measures = {}, {}
    for name, fit in named.items():
        estimates[name] = {term: _with_error(fit, term) for term in shown(fit)}
        scores = {key.upper(): f"{fit._score(key):,.2f}" for key in CRITERIA}
        measures[name] = {
            "dyads": f"{fit.dyads['selection']:,}",
            "log-likelihood": f"{fit.llf:,.2f}",
            **scores,
        }
        if fit.held_out:
            measures[name]["held-out log-likelihood"] = f"{fit.held_out['loglik']:,.2f}"
    return Grid(pd.concat([pd.DataFrame(estimates), pd.DataFrame(measures)]).fillna("").rename_axis("term"))
