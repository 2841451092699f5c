"""A methods paragraph for a paper, with its references."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from torchdyad import __version__
from torchdyad.checks.review import Review
from torchdyad.data.graph import Graph
from torchdyad.data.sample import analysed_in_words
from torchdyad.messages import joined
from torchdyad.report.explanations import bandwidths
from torchdyad.results import labels
from torchdyad.results.estimates import Estimates
from torchdyad.terms.terms import LAGGED, Term

_REFERENCES = {
    "model": (
        "Xing, Wang, Wood and Zou. Regularization and selection in a directed network model with nodal "
        "homophily and nodal effects."
    ),
    "lasso": (
        "Zou, H. (2006). The adaptive lasso and its oracle properties. Journal of the American Statistical "
        "Association, 101(476), 1418–1429."
    ),
    "quadratic": (
        "Wang, H., and Leng, C. (2007). Unified LASSO estimation by least squares approximation. Journal of "
        "the American Statistical Association, 102(479), 1039–1048."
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
    "tergm": (
        "Krivitsky, P. N., and Handcock, M. S. (2014). A separable model for dynamic networks. Journal of "
        "the Royal Statistical Society B, 76(1), 29–46."
    ),
    "focus": (
        "Belloni, A., Chernozhukov, V., and Hansen, C. (2014). Inference on treatment effects after "
        "selection among high-dimensional controls. The Review of Economic Studies, 81(2), 608–650."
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
_PENALTIES = {"lasso": "lasso", "group_lasso": "group lasso"}
_CITED = {"bic": " (Schwarz, 1978)", "ebic": " (Chen and Chen, 2008)", "aic": " (Akaike, 1974)"}


class Passage(NamedTuple):
    """Some sentences, and the works that they cite."""

    text: str
    references: tuple[str, ...] = ()


def methods(review: Review) -> tuple[str, list[str]]:
    """The paragraph, and its references."""
    fit = review.fit
    lead = review.lead
    passages = [
        *_data(fit),
        *_sample(review),
        *_model(fit, lead),
        *_splits(fit),
        _selection(review),
        *(Passage(check.sentence(wider)) for check, wider in review.made),
        *(Passage(each.effect.methods(each), each.effect.references) for each in lead.estimate.effects),
        *_estimation(lead, review.checked),
    ]
    if fit.lam > 0:
        passages.append(Passage("Intervals take the selected terms as given."))
    passages.append(Passage(f"We used torchdyad {__version__}."))
    references = {reference for passage in passages for reference in passage.references}
    in_order = sorted(references, key=lambda line: line.removeprefix("van ").casefold())
    return " ".join(passage.text for passage in passages if passage.text), in_order


def _citing(text: str, *keys: str) -> Passage:
    return Passage(text, tuple(_REFERENCES[key] for key in keys))


def _data(fit: Estimates) -> Iterator[Passage]:
    """The network, and what was done to it before the fit."""
    network = fit.network
    pairs = "pairs across the two modes" if network.two_mode else "pairs of nodes"
    if network.panel:
        pairs += ", counted at each step,"
    if network.blocks:
        pairs += " within blocks"
    relation = "may depend on each other, and on" if fit.terms.couples() else "are independent given"
    yield _citing(
        f"We analysed a network of {' and '.join(network.size.rsplit(', ', 1))}, with a model in which the "
        f"{fit.graph.n_dyads:,} observed {pairs} {relation} their attributes (Xing, Wang, Wood and Zou).",
        "model",
    )
    yield from map(Passage, dict.fromkeys(_preparation(network, fit.settings["missing"])))


def _sample(review: Review) -> Iterator[Passage]:
    """Who is in the reported model, unless that is plainly everyone."""
    table = review.lead.sample
    graph = review.lead.graph
    if review.lead is not review.checked:
        yield Passage(
            "We selected terms among those with all attributes, and estimated them on all with theirs."
        )
    if graph.actors or table["why"].any():
        unit = "person-waves" if graph.actors else "nodes"
        yield Passage(
            f"Of {table['nodes'].sum():,} {unit}, {table['answered'].sum():,} had answers. The reported "
            f"model rests on {analysed_in_words(graph)}."
        )


def _model(fit: Estimates, lead: Estimates) -> Iterator[Passage]:
    """The family, the constraints and the candidate terms."""
    terms = fit.terms
    by_wave = "Each wave was modelled given the one before and the attributes at that time"
    if fit.network.covariates_at == "later":
        by_wave = "Each wave was modelled given the one before and its own attributes"
    if fit.graph.separated:
        yield _citing(
            f"{by_wave}, with separate terms for formation and persistence (Krivitsky and Handcock, 2014).",
            "tergm",
        )
    elif fit.network.panel:
        yield Passage(f"{by_wave}, as in a temporal ERGM.")
    if not fit.family.binary:
        yield _citing(
            "The log of a tie's expected size was linear in the terms, with Poisson's likelihood (Santos "
            f"Silva and Tenreyro, 2006) divided by a dispersion of {lead.dispersion:.3g}.",
            "poisson",
        )
    if terms.cap:
        yield Passage(f"No node could send more than {fit.settings['max_ties']} ties.")
    free = [term for term in terms.entries if term.role not in ("edges", "decay") and term.fixed is None]
    if free:
        kind = "candidate terms" if fit.lam > 0 else "terms"
        roles = joined(dict.fromkeys(map(_role_in_words, free)))
        yield Passage(f"Its {int((~terms.offsets).sum())} {kind} covered density, {roles} effects.")
    if widths := bandwidths(fit):
        scales = joined(f"{width:.3g} for {name}" for name, width in widths.items())
        yield Passage(f"Similarity in a number was exp(−(difference / s)²), with s = {scales}.")
    if offsets := [
        f"{term.free_name} at {term.fixed:g}"
        for term in terms.entries
        if term.fixed is not None and not term.is_departure
    ]:
        yield Passage(f"We fixed {joined(offsets)}.")


def _role_in_words(term: Term) -> str:
    if term.role == "dependence" or term.word in LAGGED:
        return replace(term, part="").name
    words = {"skew": term.word, "product": "interaction", "dyadic": "dyadic covariate"}
    return words.get(term.role, term.role)


def _splits(fit: Estimates) -> Iterator[Passage]:
    """The dyads that were kept for learning, or held out."""
    if learned := fit.estimate.path.learned:
        rest = "the same" if fit.settings["learn_share"] == 1 else "the other"
        yield Passage(
            f"We learned {joined(learned)} on {fit.dyads['learning']:,} dyads, and fitted the model on "
            f"{rest} dyads."
        )
    if seeing := fit.terms.seeing_ties:
        yield Passage(f"The encoder of {joined(seeing)} was never given a tie of a dyad that it scored.")
    if "holdout" in fit.dyads:
        yield Passage(f"We held out {fit.dyads['holdout']:,} dyads.")
    for use, kept_out in fit.network.kept_out.items():
        what = "the last wave" if fit.network.panel else f"{len(kept_out.tied):,} pairs"
        yield Passage(f"We held out {what} for {'testing' if use == 'test' else use}.")


def _selection(review: Review) -> Passage:
    """The penalty, and what chose its strength."""
    fit = review.fit
    settings = review.fit.settings
    if fit.lam == 0:
        return Passage(f"We estimated the terms by {review.first.estimate.method.name}.")
    cited = ["lasso"]
    if not fit.criterion or len(fit.path) == 1:
        chosen = f"set to {fit.lam:.4g}"
    elif fit.criterion == "validation":
        chosen = "chosen on the validation pairs"
    elif fit.criterion == "cv":
        chosen = f"chosen by {settings['folds']}-fold cross-validation"
    else:
        chosen = f"chosen by {fit.criterion.upper()}"
        if fit.criterion in _CITED:
            chosen += _CITED[fit.criterion]
            cited.append(fit.criterion)
    weighting = "weighted" if settings["weights"] is not None or not settings["power"] else "adaptive"
    penalty = _PENALTIES.get(str(settings["penalty"]), "lasso with a penalty of our own")
    text = f"We selected terms by the {weighting} {penalty} (Zou, 2006), with the penalty {chosen}"
    if settings["products"] is True:
        text += ", kept each interaction only with its main effects"
    if review.checked.estimate.refit:
        text += ", and estimated the selected terms again without the penalty"
    if settings.get("focus"):
        text += (
            f". The terms of {joined(settings['focus'])}, and those that predict them, were never penalised "
            "(Belloni, Chernozhukov and Hansen, 2014)"
        )
        cited.append("focus")
    return _citing(f"{text}.", *cited)


def _estimation(lead: Estimates, selecting: Estimates) -> Iterator[Passage]:
    """The estimator of the reported model, and its errors. Its terms are those that ``selecting`` chose."""
    estimate = lead.estimate
    if selecting.estimate.path.relative:
        yield _citing(
            "The terms of the reported model were selected by its likelihood, in a quadratic approximation "
            "around the maximum (Wang and Leng, 2007).",
            "quadratic",
        )
    elif selecting.terms.couples() and selecting.lam > 0:
        yield Passage(
            "Selection used the pseudo-likelihood, with the effective number of terms in the criterion."
        )
    yield Passage(estimate.method.sentence, estimate.method.references)
    if estimate.cov_type == "dyadic":
        yield _citing(
            "Standard errors allowed for dyads that share a node (Aronow, Samii and Assenova, 2015).",
            "dyadic",
        )
    elif estimate.cov_type != "model":
        yield Passage(f"Standard errors were {labels.errors(lead)}.")
    if estimate.sampled:
        yield Passage(
            f"The sum over dyads was estimated from about {lead.settings['partners']:,} partners for each "
            "node, and the standard errors include that sampling error."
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
        elif topic == "left out" and options in (("missing",), ("drop_isolates",)):
            yield f"We left out {value}{' with missing attributes' if options == ('missing',) else ''}."
        elif topic == "left out" and "unobserved" in options and not network.panel:
            yield f"We left {value} out of the likelihood."
        elif topic == "filled":
            yield "Gaps in attributes that never changed were filled from the same person's other waves."
        elif topic == "missing" and missing == "level":
            yield "A missing category counted as a level of its own."
        elif topic == "structural":
            yield "Ties that had to exist, or could not, were held fixed."
        elif topic == "dates":
            yield f"We took the dates in {value}."
