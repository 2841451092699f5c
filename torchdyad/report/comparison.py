"""The table that compares fits."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from torchdyad.data.panel import rejoined
from torchdyad.report.grid import Grid
from torchdyad.report.tables import p_value, shown, with_error
from torchdyad.results import labels
from torchdyad.results.estimates import Estimates
from torchdyad.support.plugins import describe
from torchdyad.terms import similarity
from torchdyad.terms.modules import ALL_SIMILARITIES, EFFECTS
from torchdyad.terms.terms import Term
from torchdyad.training.criteria import CRITERIA

_KINDS = {kind: name for name, kind in (ALL_SIMILARITIES | EFFECTS).items()}


def compare(fits: Mapping[str, Estimates] | Sequence[Estimates]) -> Grid:
    """Fits side by side: estimates with standard errors, then measures of fit; and at the right, p-values.

    A name that stands for different statistics gets a row for each. Measures that cannot be compared are left
    empty, and the note says why. The result prints as text and shows in notebooks; it has ``frame``,
    ``to_markdown``, ``to_latex`` and ``to_word``.
    """
    named = dict(fits) if isinstance(fits, Mapping) else {f"Model {k + 1}": fit for k, fit in enumerate(fits)}
    meanings = {name: _meanings(fit, name) for name, fit in named.items()}
    senses = defaultdict(set)
    for term, meaning in (item for each in meanings.values() for item in each.items()):
        senses[term].add(meaning)
    obstacle = _obstacle([fit for fit in named.values() if not math.isnan(fit.llf)])
    estimates = {}
    tests = {}
    measures = {}
    for name, fit in named.items():
        rows = {
            term: term + (f" [{how}]" if len(senses[term]) > 1 else "")
            for term, how in meanings[name].items()
        }
        estimates[name] = {row: with_error(fit, term) for term, row in rows.items()}
        tests[f"p ({name})"] = dict(zip(rows.values(), map(p_value, fit.pvalues[list(rows)]), strict=True))
        valid = not obstacle and not math.isnan(fit.llf)
        measures[name] = {
            "dyads": f"{fit.dyads['selection']:,}",
            "log-likelihood": labels.loglik(fit) if valid else "",
        }
        measures[name] |= {key.upper(): f"{fit.score(key):,.2f}" if valid else "" for key in CRITERIA}
        if fit.held_out:
            measures[name]["held-out log-likelihood"] = f"{fit.held_out['loglik']:,.2f}"
        measures[name] |= {"nodes": f"{fit.network.n_nodes:,}", "ties": f"{len(fit.network.edges):,}"}
    notes = [
        f"{name}: {labels.model(fit)}; {labels.estimator(fit)}; standard errors are {labels.errors(fit)}."
        for name, fit in named.items()
    ]
    if any(not fit.estimate.method.has_likelihood for fit in named.values()):
        notes.append("A pseudo-likelihood gives no log-likelihood, AIC or BIC.")
    if obstacle:
        notes.append(f"Log-likelihoods and criteria are left out, as {obstacle}.")
    table = (
        pd.concat([pd.DataFrame(estimates | tests), pd.DataFrame(measures)]).fillna("").rename_axis("term")
    )
    scales = " or ".join(dict.fromkeys(labels.words(fit).scale for fit in named.values())).capitalize()
    return Grid(table, " ".join([f"{scales}, with standard errors in brackets.", *notes]))


def _meanings(fit: Estimates, title: str) -> dict[str, str]:
    """For each term that is shown, what tells its statistic from others of that name."""

    def meaning(term: Term) -> str:
        feature, module = fit.terms.part(term) or (None, None)
        if feature is None:
            return ""
        if term.name in fit.estimate.path.learned:
            return f"learned in {title}"
        words = (
            [_KINDS.get(type(module), type(module).__name__)]
            if term.level is None or not term.reference
            else []
        )
        if isinstance(module, similarity.Gaussian):
            words.append("bandwidth " + " ".join(f"{width:.3g}" for width in module.scale.ravel()[:4]))
        else:
            arguments = describe(module)["init_args"].items()
            words += [f"{key} {value}" for key, value in arguments if value not in (None, 0, 1)]
        if term.reference:
            words.append(f"against {term.reference}")
        if feature.columns != (term.subject,):
            words.append("on " + " ".join(feature.columns))
        if isinstance(module, similarity.MatchLevel) and term.level is None:
            words.append("levels " + " ".join(feature.levels[0]))
        return ", ".join(words)

    names = set(shown(fit))
    return {
        term.name: "; ".join(
            [
                *filter(None, map(meaning, term.simple())),
                *([f"against {term.reference}"] if term.factors and term.reference else []),
            ]
        )
        for term in fit.terms.entries
        if term.name in names
    }


def _obstacle(fits: list[Estimates]) -> str:
    """Why the likelihoods of these fits cannot be compared, if so."""
    differences = {
        "the models were fitted to different nodes, ties or dyads": _data,
        "the models allow different networks": lambda fit: fit.settings["max_ties"],
        "the criteria do not count the parameters of random effects": lambda fit: frozenset(
            fit.estimate.parameters.variances
        ),
        "the criteria of counts hold only without overdispersion": lambda fit: (
            not fit.family.binary and id(fit)
        ),
        "latent positions have no number of parameters": lambda fit: (
            fit.network.latent is not None and id(fit)
        ),
        "the models rest on different samples of dyads": lambda fit: (
            fit.estimate.sampled and (fit.settings["partners"], fit.settings["seed"])
        ),
    }
    return next((why for why, trait in differences.items() if len(set(map(trait, fits))) > 1), "")


def _data(fit: Estimates) -> tuple:
    network = rejoined(fit.graph)
    split = fit.dyads["selection"] != fit.graph.n_dyads
    ranks = network.labels.argsort().argsort()
    digest = hashlib.sha256()
    for pairs, ordered in ((network.ties, network.directed), (network.unobserved, False)):
        ends = ranks[pairs] if ordered else np.sort(ranks[pairs], 1)
        digest.update(np.sort(ends @ (network.n_nodes, 1)).tobytes())
    return digest.digest(), network.directed, fit.dyads["selection"], split and fit.settings["seed"]
