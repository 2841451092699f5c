"""For a reader who is new to the method: the criteria, and the checks of fit."""

import math

import pandas as pd

from torchdyad.messages import count, listing
from torchdyad.results.estimates import Estimates
from torchdyad.results.goodness import beyond_band, is_misfit
from torchdyad.terms import similarity

_CRITERIA = {
    "bic": (
        "BIC keeps a term if it raises the log-likelihood by more than {bic:.1f}. It aims at the terms that "
        "are really there."
    ),
    "ebic": "EBIC is BIC with a further charge for choosing among many candidates.",
    "aic": "AIC asks only for a rise of 1. It aims at prediction, and keeps some terms that have no effect.",
    "nbic": "NBIC, the criterion of the method's paper, asks for a rise of {nbic:,.0f}.",
    "cv": "CV, cross-validation, keeps what best predicts dyads that were left out.",
    "validation": "Validation keeps what best predicts the pairs that you gave for it.",
}


def criteria(fit: Estimates) -> list[str]:
    """A sentence on each criterion, and on what NBIC did."""
    dyads = fit.dyads["selection"]
    path = fit.estimate.path
    prices = {"bic": math.log(dyads) / 2, "nbic": math.sqrt(dyads) * math.log(dyads)}
    sentences = [text.format(**prices) for name, text in _CRITERIA.items() if name in path.criteria]
    if path.sandwich is not None:
        if fit.terms.couples():
            why = "As ties depend on each other, the path uses a pseudo-likelihood"
        else:
            why = (
                "The log-likelihood of the counts is divided by their dispersion"
                if path.dispersion
                else "The path holds the estimated positions fixed"
            )
        sentences.append(f"{why}, and each criterion charges for the effective number of terms.")
    if path.relative:
        sentences.append(
            "The path uses a quadratic approximation of the likelihood, which the chains give. Only "
            "differences of its criteria mean anything."
        )
    strict, usual = (path.table["df"][path.best_row(name)] for name in ("nbic", "bic"))
    if strict < usual:
        loglik = "log-likelihood" if path.sandwich is None else "log-pseudo-likelihood"
        sentences.append(
            f"NBIC chose {count(strict, 'term')} where BIC chose {usual}, because its price grows with the "
            "number of pairs, and the evidence for a term only with the number of ties. Here all candidates "
            f"together raise the {loglik} by "
            f"{path.table['loglik'].max() - path.table['loglik'].min():,.0f}."
        )
    return sentences


def bandwidths(fit: Estimates) -> dict[str, float]:
    """For each column under a Gaussian similarity of its own, the bandwidth in its unit."""
    return {
        feature.columns[0]: float(module.scale.mean())
        for feature, module in fit.terms.similarities
        if isinstance(module, similarity.Gaussian) and len(feature.columns) == module.centre.numel() == 1
    }


def check(table: pd.DataFrame, name: str, mixed: bool, closure: bool = False) -> str:
    """A verdict on one statistic of ``Fit.gof``, and what to do about a misfit."""
    rows = table.loc[name]
    beyond = beyond_band(rows)
    if not beyond.any():
        return "Fits: the network's counts are like those of the simulated ones."
    if not is_misfit(rows):
        return (
            f"Fits, but for {int((beyond > 0).sum())} of {count(len(rows), 'count')} just outside the band "
            f"(at {listing(rows.index[beyond > 0])}), as chance alone would give."
        )
    if "count" in table.index:
        return "Misfit, as the counts are not Poisson's. Estimates and robust errors need only their means."
    if name == "shared partners":
        means = [
            rows[column] @ rows.index.astype(float) / max(rows[column].sum(), 1)
            for column in ("observed", "mean")
        ]
        who = "sources with a target in common" if "degree of sources" in table.index else "tied nodes"
        sentence = f"Misfit: {who} share {means[0]:.1f} partners on average, against {means[1]:.1f}"
        if closure:
            return (
                f"{sentence} in the model. Try another decay, or estimate it with dependence=['gwesp(0.5)']."
            )
        if means[0] > means[1]:
            two = "degree of sources" in table.index
            remedy = "dependence=['gwb1dsp(0.5, fixed=TRUE)']" if two else "closure=True"
            return (
                f"{sentence} in the model, which has no transitivity. A homophily effect may then include "
                f"some closing of triangles. To tell the two apart, set {remedy}."
            )
        return f"{sentence} in the model. Check whether some pairs could not have tied."
    if "degree" in name:
        is_more_even = _spread(rows, "observed") < _spread(rows, "mean") / 2
        advice = "Fit with random_effects=True"
        if mixed or is_more_even:
            advice = "Check for a limit on nominations, or for nonrespondents"
        return f"Misfit: the numbers of ties are spread otherwise than in the model. {advice}."
    if name.startswith("mixing"):
        cells = listing((rows["observed"] - rows["mean"])[beyond > 0].abs().nlargest(3).index)
        column = f"bins({name[7:-1]})" if name[7:-1] in table.attrs.get("thirds", ()) else name[7:-1]
        return (
            f"Misfit, most of all for {cells}. A term for each pair of levels mends that: set "
            f"mixing=[{column!r}]."
        )
    if name == "changes":
        return "Misfit: some steps have more or fewer changes than others allow. Fit those waves apart."
    if name == "distance":
        return (
            "Misfit: paths have other lengths than in the model. That usually follows from groups that no "
            "attribute records, and needs no action unless paths matter to your question."
        )
    return "Misfit: ties are returned more or less often than in the model. Make reciprocity a candidate."


def _spread(rows: pd.DataFrame, column: str) -> float:
    """The variance of the degrees, from a ``column`` that counts the nodes of each."""
    degrees = rows.index.astype(float)
    shares = rows[column] / max(rows[column].sum(), 1)
    return float(shares @ degrees**2 - (shares @ degrees) ** 2)
