"""The tables of a fit, and the table that compares fits."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from torchdyad.inference.estimates import Estimates
from torchdyad.report.grid import Grid
from torchdyad.training.criteria import CRITERIA


def number(value: float) -> str:
    """Three decimals, or three digits where that would show too few or too many."""
    if np.isnan(value):
        return ""
    return f"{value:.3f}" if value == 0 or 0.01 <= abs(value) < 1e4 else f"{value:#.3g}"


def effects(fit: Estimates, every: bool = False) -> Grid:
    """The selected terms, or every candidate with its weight."""
    table = fit.table() if every else fit.table().loc[fit.selected]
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

    The result prints as text and shows in notebooks; it has ``frame``, ``to_markdown()`` and ``to_latex()``.
    """
    named = dict(fits) if isinstance(fits, Mapping) else {f"Model {k + 1}": fit for k, fit in enumerate(fits)}
    estimates, measures = {}, {}
    for name, fit in named.items():
        estimates[name] = {
            term: number(fit.params[term]) + (f" ({number(fit.bse[term])})" if fit.bse[term] > 0 else "")
            for term in fit.selected
        }
        scores = {key.upper(): f"{fit._score(key):,.2f}" for key in CRITERIA}
        measures[name] = {
            "dyads": f"{fit.dyads['selection']:,}",
            "log-likelihood": f"{fit.llf:,.2f}",
            **scores,
        }
        if fit.held_out:
            measures[name]["held-out log-likelihood"] = f"{fit.held_out['loglik']:,.2f}"
    return Grid(pd.concat([pd.DataFrame(estimates), pd.DataFrame(measures)]).fillna("").rename_axis("term"))
