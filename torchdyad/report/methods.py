"""A methods paragraph for a paper, with its references."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from torchdyad import __version__
from torchdyad.checks.review import Review
from torchdyad.data.graph import Graph
from torchdyad.messages import count
from torchdyad.report.explanations import bandwidths
from torchdyad.results import labels
from torchdyad.terms.terms import LAGGED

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
    "gwesp": (
        "Hunter, D. R., and Handcock, M. S. (2006). Inference in curved exponential family models for "
        "networks. Journal of Computational and Graphical Statistics, 15(3), 565–583."
    ),
    "tergm": (
        "Krivitsky, P. N., and Handcock, M. S. (2014). A separable model for dynamic networks. Journal of "
        "the Royal Statistical Society B, 76(1), 29–46."
    ),
    "pseudo": (
        "Strauss, D., and Ikeda, M. (1990). Pseudolikelihood estimation for social networks. Journal of the "
        "American Statistical Association, 85(409), 204–212."
    ),
    "latent": (
        "Hoff, P. D. (2005). Bilinear mixed-effects models for dyadic data. Journal of the American "
        "Statistical Association, 100(469), 286–295."
    ),
    "poisson": (
        "Santos Silva, J. M. C., and Tenreyro, S. (2006). The log of gravity. The Review of Economics and "
        "Statistics, 88(4), 641–658."
    ),
    "dyadic": (
        "Aronow, P. M., Samii, C., and Assenova, V. A. (2015). Cluster-robust variance estimation for "
        "dyadic data. Political Analysis, 23(4), 564–577."
    ),
}
_CITED = {"bic": " (Schwarz, 1978)", "ebic": " (Chen and Chen, 2008)", "aic": " (Akaike, 1974)"}


def methods(review: Review) -> tuple[str, list[str]]:
    """The paragraph, and its references."""
    fit, lead, network = review.fit, review.lead, review.fit.network
    settings, terms, cited = fit.settings, fit._model.terms, ["model"]
    pairs = "pairs across the two modes" if network.two_mode else "pairs of nodes"
    relation = "may depend on each other, and on" if terms.couples() else "are independent given"
    text = [
        f"We analysed a network of {' and '.join(network.size.rsplit(', ', 1))}, with a model in which the "
        f"{fit._network.n_dyads:,} observed "
        f"{pairs}{', counted at each step,' * bool(network.panel)}{' within blocks' * bool(network.blocks)} "
        f"{relation} their attributes (Xing, Wang, Wood and Zou).",
        *dict.fromkeys(_preparation(network, settings["missing"])),
    ]
    if network.panel:
        how = (
            "with separate terms for formation and persistence (Krivitsky and Handcock, 2014)"
            if fit._network.separated
            else "as in a temporal ERGM"
        )
        text.append(f"Each wave was modelled given the one before and the attributes at that time, {how}.")
        cited += ["tergm"] * fit._network.separated
    if not fit._model.family.binary:
        text.append(
            "The log of a tie's expected size was linear in the terms, with Poisson's likelihood (Santos "
            f"Silva and Tenreyro, 2006) divided by a dispersion of {lead.dispersion:.3g}."
        )
        cited.append("poisson")
    text += [f"Each node had a fixed {_joined(terms.absorbed or [''])} effect."] * bool(terms.absorbed)
    text += [f"No node could send more than {settings['max_ties']} ties."] * bool(terms.cap)
    kinds = {"skew": "difference", "product": "interaction", "dyadic": "dyadic covariate"}
    roles = dict.fromkeys(
        replace(term, part="").name
        if term.role == "dependence" or term.word in LAGGED
        else kinds.get(term.role, term.role)
        for term in terms.entries
        if term.role not in ("edges", "decay") and term.fixed is None
    )
    if roles:
        size = f"{int((~terms.offsets).sum())}{' candidate' * (fit.lam > 0)}"
        text.append(f"Its {size} terms covered density, {_joined(roles)} effects.")
    if widths := bandwidths(fit):
        scales = _joined(f"{width:.3g} for {name}" for name, width in widths.items())
        text.append(f"Similarity in a number was exp(−(difference / s)²), with s = {scales}.")
    if offsets := [f"{term.free_name} at {term.fixed:g}" for term in terms.entries if term.fixed is not None]:
        text.append(f"We fixed {_joined(offsets)}.")
    if fit._path.learned:
        rest = "the same" if settings["learn_share"] == 1 else "the other"
        text.append(
            f"We learned {_joined(fit._path.learned)} on {fit.dyads['learning']:,} dyads, and fitted the "
            f"model on {rest} dyads."
        )
    if fit.held_out:
        text.append(f"We held out {fit.dyads['holdout']:,} dyads.")
    if fit.lam == 0:
        text.append(f"We estimated the terms by {labels.estimator(review.first).partition(',')[0]}.")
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
    if review.second or lead.settings["random_effects"]:
        how = (
            "normal random node effects (van Duijn, Snijders and Zijlstra, 2004), using Laplace's "
            "approximation and REML"
        )
        reported = ", and report that model" * (lead is review.second)
        text.append(
            f"We repeated the analysis with {how}{reported}." if review.second else f"The model had {how}."
        )
        cited.append("p2")
    if lead._choice.blocks:
        text.append(
            f"In the reported model each block had a normal random intercept (SD {lead.block_sd:.2f}, by "
            "REML)."
        )
    if lead.network.latent is not None:
        text.append(
            "In the reported model the inner product of two nodes' latent positions (Hoff, 2005) added to "
            f"each tie, in {count(lead.network.latent.shape[1], 'dimension')}. We fitted them "
            "variationally, and the standard errors allow for that."
        )
        cited.append("latent")
    if labels.has_closure(lead) and not labels.has_closure(fit):
        text.append(
            "To allow for closure, we repeated it with geometrically weighted edgewise shared partners, at a "
            "decay of 0.5, as a further term, and report that model."
        )
    if lead._model.terms.couples():
        selection = (
            "Selection used the pseudo-likelihood, with the effective number of terms in the criterion. "
        )
        sources = {"pseudo-likelihood": " (Strauss and Ikeda, 1990)", "mcmc": " (Hunter and Handcock, 2006)"}
        text.append(
            f"{selection * (fit.lam > 0)}The reported estimates are by "
            f"{labels.estimator(lead)}{sources.get(lead.method, '')}."
        )
        cited += {"pseudo-likelihood": ["pseudo"], "mcmc": ["gwesp"]}.get(lead.method, [])
    if lead._choice.cov_type == "block":
        text.append("Standard errors were clustered by block.")
    elif lead._choice.cov_type in ("robust", "pair"):
        text.append(f"Standard errors were {labels.errors(lead)}.")
    elif lead._choice.cov_type == "dyadic":
        text.append("Standard errors allowed for dyads that share a node (Aronow, Samii and Assenova, 2015).")
        cited.append("dyadic")
    if labels.is_sampled(lead):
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


def _preparation(network: Graph, missing: str) -> Iterator[str]:
    """What was done to the data, from the record of their reading."""
    for _, topic, value, options in network.facts:
        if options == ("threshold",):
            yield f"We cut the weights: {value.replace(' are ties', ' counted as ties')}, and others did not."
        elif topic == "direction" and value == "undirected, as asked":
            yield "We ignored direction, and counted a pair as tied if a tie ran either way."
        elif topic == "direction" and value.endswith("both directions"):
            yield f"The {value}."
        elif topic == "relation":
            yield f"Of several relations we used one ({value})."
        elif topic == "left out" and value[:1].isdigit():
            yield f"We left out {value}{' with missing attributes' * (options == ('missing',))}."
        elif options == ("missing_values",):
            yield f"We treated {value.replace(' in ', ' values in ', 1)} as missing."
        elif topic == "missing" and missing == "level":
            yield "A missing category counted as a level of its own."
        elif topic == "structural":
            yield f"By design, {value}."
        elif topic == "dates":
            yield f"We took the dates in {value}."


def _joined(words: Iterable[str]) -> str:
    *most, last = words
    return f"{', '.join(most)} and {last}" if most else last
