"""For a reader who is new to the method: the criteria, the checks of fit, and a methods paragraph."""

import math
from collections.abc import Iterable

import pandas as pd

from torchdyad import __version__
from torchdyad.inference.estimates import Estimates
from torchdyad.inference.review import Review
from torchdyad.messages import count, listing
from torchdyad.terms import similarity

_CRITERIA = {
    "bic": (
        "BIC keeps a term if it raises the log-likelihood by more than {bic:.1f}. It aims at the terms that "
        "are really there."
    ),
    "ebic": "EBIC is BIC with a further charge for choosing among many candidates.",
    "aic": "AIC asks only for a rise of 1. It aims at prediction, and keeps some idle terms.",
    "nbic": "NBIC, the criterion of the method's paper, asks for a rise of {nbic:,.0f}.",
    "cv": "CV, cross-validation, keeps what best predicts dyads that were left out.",
}
_REFERENCES = {
    "model": (
        "Xing, Wang, Wood and Zou. Regularization and selection in a directed network model with nodal "
        "homophily and nodal effects."
    ),
    "lasso": (
        "Zou, H. (2006). The adaptive lasso and its oracle properties. Journal of the American Statistical "
        "Association, 101(476), 1418–1429."
    ),
    "bic": (
        "Schwarz, G. (1978). Estimating the dimension of a model. The Annals of Statistics, 6(2), 461–464."
    ),
    "ebic": (
        "Chen, J., and Chen, Z. (2008). Extended Bayesian information criteria for model selection with "
        "large model spaces. Biometrika, 95(3), 759–771."
    ),
    "aic": (
        "Akaike, H. (1974). A new look at the statistical model identification. IEEE Transactions on "
        "Automatic Control, 19(6), 716–723."
    ),
    "p2": (
        "van Duijn, M. A. J., Snijders, T. A. B., and Zijlstra, B. J. H. (2004). p2: a random effects model "
        "with covariates for directed graphs. Statistica Neerlandica, 58(2), 234–254."
    ),
    "dyadic": (
        "Aronow, P. M., Samii, C., and Assenova, V. A. (2015). Cluster-robust variance estimation for "
        "dyadic data. Political Analysis, 23(4), 564–577."
    ),
}
_CITED = {"bic": " (Schwarz, 1978)", "ebic": " (Chen and Chen, 2008)", "aic": " (Akaike, 1974)"}


def criteria(fit: Estimates) -> list[str]:
    """A sentence on each criterion, and on what NBIC did."""
    dyads, path = fit.dyads["selection"], fit._path
    prices = {"bic": math.log(dyads) / 2, "nbic": math.sqrt(dyads) * math.log(dyads)}
    sentences = [text.format(**prices) for name, text in _CRITERIA.items() if name in path.criteria]
    strict, usual = (path.table["df"][path.best_row(name)] for name in ("nbic", "bic"))
    if strict < usual:
        sentences.append(
            f"NBIC chose {count(strict, 'term')} where BIC chose {usual}, because its price grows with the "
            "number of pairs, and the evidence for a term only with the number of ties. Here all candidates "
            "together raise the log-likelihood by "
            f"{path.table['loglik'].max() - path.table['loglik'].min():,.0f}."
        )
    return sentences


def bandwidths(fit: Estimates) -> dict[str, float]:
    """For each column under a Gaussian similarity of its own, the bandwidth in its unit."""
    return {
        feature.columns[0]: float(module.scale.mean())
        for feature, module in fit._model.terms.similarities
        if isinstance(module, similarity.Gaussian) and len(feature.columns) == module.centre.numel() == 1
    }


def check(table: pd.DataFrame, name: str, mixed: bool) -> str:
    """A verdict on one statistic of ``Fit.gof``, and what to do about a misfit."""
    rows = table.loc[name]
    # Chance alone puts about one count in twenty outside its range, and only by a little.
    beyond = (rows["observed"] - rows["observed"].clip(rows["low"], rows["high"])).abs()
    clear = beyond > 0.25 * (rows["high"] - rows["low"]) + 2
    if not clear.any() and (beyond > 0).sum() <= 1 + len(rows) / 5:
        return "Fits: the network's counts are like those of the simulated ones."
    if name == "shared partners":
        means = [
            rows[column] @ rows.index.astype(float) / max(rows[column].sum(), 1)
            for column in ("observed", "mean")
        ]
        who = "sources with a target in common" if "degree of sources" in table.index else "tied nodes"
        found = f"Misfit: {who} share {means[0]:.1f} partners on average, against {means[1]:.1f}"
        if means[0] > means[1]:
            return (
                f"{found} in the model, which has no transitivity. A homophily effect may then include some "
                "closing of triangles. To tell the two apart, carry the fit's formula to ergm and add gwesp."
            )
        return f"{found} in the model. Check whether some pairs could not have tied."
    if "degree" in name:
        advice = (
            "Check for a limit on nominations, or for nonrespondents"
            if mixed
            else "Fit with random_effects=True"
        )
        return f"Misfit: the numbers of ties are spread otherwise than in the model. {advice}."
    if name.startswith("mixing"):
        cells = listing((rows["observed"] - rows["mean"])[beyond > 0].abs().nlargest(3).index)
        column = f"bins({name[7:-1]})" if name[7:-1] in table.attrs.get("thirds", ()) else name[7:-1]
        return (
            f"Misfit, most of all for {cells}. A term for each pair of levels mends that: set "
            f"mixing=[{column!r}]."
        )
    if name == "distance":
        return (
            "Misfit: paths have other lengths than in the model. That usually follows from groups that no "
            "attribute records, and needs no action unless paths matter to your question."
        )
    return "Misfit: ties are returned more or less often than in the model. Make reciprocity a candidate."


def methods(review: Review) -> tuple[str, list[str]]:
    """The paragraph, and its references."""
    fit, lead, network = review.fit, review.lead, review.fit.network
    settings, terms, cited = fit.settings, fit._model.terms, ["model"]
    pairs = "pairs across the two modes" if network.two_mode else "pairs of nodes"
    text = [
        f"We analysed a network of {' and '.join(network.size.rsplit(', ', 1))}, with a model in which the "
        f"{network.n_dyads:,} observed {pairs}{' within blocks' * bool(network.blocks)} are independent "
        "given their attributes (Xing, Wang, Wood and Zou)."
    ]
    kinds = {"skew": "difference", "product": "interaction", "dyadic": "dyadic covariate"}
    roles = dict.fromkeys(
        kinds.get(term.role, term.role)
        for term in terms.entries
        if term.role != "edges" and term.fixed is None
    )
    if roles:
        size = f"{int((~terms.offsets).sum())}{' candidate' * (fit.lam > 0)}"
        text.append(f"Its {size} terms covered density, {_joined(roles)} effects.")
    if widths := bandwidths(fit):
        scales = _joined(f"{width:.3g} for {name}" for name, width in widths.items())
        text.append(f"Similarity in a number was exp(−(difference / s)²), with s = {scales}.")
    if offsets := [f"{term.free_name} at {term.fixed:g}" for term in terms.entries if term.fixed is not None]:
        text.append(f"We fixed {_joined(offsets)}.")
    text += [
        f"We left out {fact.value} with missing attributes."
        for fact in network.facts
        if (fact.topic, fact.options) == ("left out", ("missing",))
    ]
    if fit._path.learned:
        rest = "the same" if settings["learn_share"] == 1 else "the other"
        text.append(
            f"We learned {_joined(fit._path.learned)} on {fit.dyads['learning']:,} dyads, and fitted the "
            f"model on {rest} dyads."
        )
    if fit.held_out:
        text.append(f"We held out {fit.dyads['holdout']:,} dyads.")
    if fit.lam == 0:
        text.append("We estimated the terms by maximum likelihood.")
    else:
        penalty = {"lasso": "lasso", "group_lasso": "group lasso"}.get(
            str(settings["penalty"]), "lasso with a penalty of our own"
        )
        adaptive = "weighted" if settings["weights"] is not None or not settings["power"] else "adaptive"
        by = (
            f"{settings['folds']}-fold cross-validation"
            if fit.criterion == "cv"
            else fit.criterion.upper() + _CITED.get(fit.criterion, "")
        )
        chosen = f"chosen by {by}" if fit.criterion and len(fit.path) > 1 else f"set to {fit.lam:.4g}"
        parents = ", kept each interaction only with its main effects" * (settings["products"] is True)
        refit = ", and estimated the selected terms again without the penalty" * lead._choice.refit
        text.append(
            f"We selected terms by the {adaptive} {penalty} (Zou, 2006), with the penalty "
            f"{chosen}{parents}{refit}."
        )
        cited += ["lasso", *[fit.criterion] * (fit.criterion in _CITED and len(fit.path) > 1)]
    if review.second or lead._choice.effects:
        how = (
            "normal random node effects (van Duijn, Snijders and Zijlstra, 2004), using Laplace's "
            "approximation and REML"
        )
        reported = ", and report that model" * (lead is review.second)
        text.append(
            f"We repeated the analysis with {how}{reported}." if review.second else f"The model had {how}."
        )
        cited.append("p2")
    if review.first._choice.cov_type != "model":
        errors = (
            "were clustered by block"
            if review.first._choice.cov_type == "block"
            else "allowed for dyads that share a node (Aronow, Samii and Assenova, 2015)"
        )
        text.append(
            f"Standard errors{' without random effects' * bool(review.second and 'Aronow' in errors)} "
            f"{errors}."
        )
        cited += ["dyadic"] * ("Aronow" in errors)
    if fit._choice.mc_error is not None:
        text.append(
            f"The sum over dyads was estimated from about {settings['partners']:,} partners for each node, "
            "and the standard errors include that sampling error."
        )
    text.append(
        f"{'Intervals take the selected terms as given. ' * (fit.lam > 0)}We used torchdyad {__version__}."
    )
    return " ".join(text), sorted(
        (_REFERENCES[key] for key in cited), key=lambda line: line.removeprefix("van ").casefold()
    )


def _joined(words: Iterable[str]) -> str:
    *most, last = words
    return f"{', '.join(most)} and {last}" if most else last
