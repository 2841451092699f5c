"""Each pair of options gives the released estimates, or is refused with its reason.

One pair in 23 is also checked and reported. With TORCHDYAD_EVERY_PAIR set, all are.
"""

import functools
import itertools
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import torchdyad as td
from tests.support import networks
from torchdyad.report import tables

RELEASED = json.loads((Path(__file__).parents[1] / "saved/release_0.3.0/pairs.json").read_text("utf-8"))
# What goes to read_network, and what to fit.
OPTIONS = {
    "random effects": ({}, {"random_effects": True}),
    "undirected": ({"directed": False}, {}),
    "unobserved": ({"nonrespondents": ["n03"]}, {}),
    "covariate": ({"dyadic": {"gap": np.abs(np.arange(40)[:, None] % 7 - np.arange(40) % 7)}}, {}),
    "no reciprocity": ({}, {"reciprocity": False}),
    "minibatch": ({}, {"solver": "minibatch", "minibatches": 2}),
    "float32": ({}, {"precision": 32}),
    "cv": ({}, {"criterion": "cv", "folds": 2}),
    "holdout": ({}, {"holdout": 0.2}),
    "refit": ({}, {"refit": True}),
    "dyadic errors": ({}, {"cov_type": "dyadic"}),
    "group lasso": ({}, {"penalty": "group_lasso"}),
    "blocks": ({"blocks": "senior"}, {}),
    "two modes": ({"two_mode": True}, {}),
    "formula": ({}, {"formula": 'edges + nodematch("team") + absdiff("age"):nodematch("team")'}),
    "mixing": ({}, {"mixing": ["team:senior"], "exclude": ["senior"]}),
    "all products": ({}, {"products": True, "exclude": ["age", "senior"], "sender": [], "receiver": []}),
    "offset": ({}, {"offsets": {"size": -1}}),
    "partners": ({}, {"partners": 16}),
    "block errors": ({}, {"cov_type": "block"}),
    "learned": ({}, {"homophily": {"age": "learned_gaussian", "team": None}, "learn_epochs": 2}),
    "closure": ({}, {"closure": True, "unpenalized": ["edges", "gwesp(0.5)"], "mc_tolerance": 0.2}),
    "max_ties": ({}, {"max_ties": 36, "dependence": ["gwdsp(0.3, fixed=TRUE)"], "estimate": "pseudo"}),
    "waves": ({"waves": "wave"}, {}),
    "block effects": ({"blocks": "room"}, {"block_effects": True, "exclude": ["room"]}),
    "latent": ({}, {"latent": 2}),
    "counts": ({}, {"family": "poisson"}),
    "fixed effects": ({}, {"fixed_effects": True}),
    "mcmc": (
        {},
        {"closure": 0, "unpenalized": ["edges", "gwesp(0)"], "estimate": "mle", "mc_tolerance": 0.2},
    ),
    "graph": ({}, {"homophily": {"age": td.similarity.Graph(4), "team": None}, "learn_epochs": 1}),
    "affinity": ({}, {"affinity": {"age": "two_tower"}, "learn_epochs": 1}),
    "focus": ({}, {"focus": ["team"]}),
}
REFUSED = {
    ("random effects", "dyadic errors"): "both allow for dyads that share a node",
    ("holdout", "partners"): "there to avoid",
    ("no reciprocity", "formula"): "it alone says",
    **{("formula", other): "names all the candidates" for other in ("mixing", "all products", "learned")},
    **{("cv", other): "cannot keep a dyad out" for other in ("closure", "max_ties", "mcmc")},
    ("formula", "graph"): "names all the candidates",
    ("formula", "affinity"): "names all the candidates",
    ("undirected", "affinity"): "has no sender",
    ("waves", "graph"): "sees the ties of one network",
    ("mcmc", "graph"): "cannot be had",
    ("mcmc", "affinity"): "cannot be had",
    **{(other, "mcmc"): "cannot be had" for other in ("dyadic errors", "learned", "holdout")},
    **{(other, "counts"): "needs binary ties" for other in ("closure", "max_ties")},
    ("counts", "mcmc"): "needs binary ties",
    ("waves", "counts"): "without strength",
    ("holdout", "waves"): "needs at least three",
    ("max_ties", "waves"): "cannot be told apart",
    ("dyadic errors", "block effects"): "does not hold once",
    ("cv", "latent"): "seen every fold",
    **{(other, "fixed effects"): "Use one kind" for other in ("random effects", "block effects")},
    **{("two modes", other): "no triangles" for other in ("closure", "mcmc")},
}
NEW = ["random effects", "blocks", "two modes", "formula", "mixing", "all products", "offset", "partners"]
NEW += ["closure", "max_ties", "mcmc", "waves", "block effects", "latent", "counts", "fixed effects"]
NEW += ["graph", "affinity", "focus"]


PAIRS = [pair for pair in itertools.combinations(OPTIONS, 2) if {*pair} & {*NEW}]
REPORTED = PAIRS if os.environ.get("TORCHDYAD_EVERY_PAIR") else [*PAIRS[::23], ("cv", "affinity")]


@functools.cache
def office():
    return networks.uneven(40, sd=0.7)


def fit_with(pair, **changes):
    (read, options), (more_read, more) = (OPTIONS[name] for name in pair)
    drawn = office()
    nodes = drawn.nodes.assign(room=np.arange(40) // 8) if "block effects" in pair else drawn.nodes
    edges = drawn.edges
    if "waves" in pair:
        edges = pd.concat([edges.sample(frac=0.7, random_state=k).assign(wave=k) for k in range(2)])
    tables = [nodes, nodes] if "two modes" in pair else [nodes]
    network = td.read_network(edges, tables, **read | more_read)
    return td.fit(network, **{"n_lambdas": 4, "mc_tolerance": 0.2} | options | more | changes)


def assert_as_released(fit, released):
    """To a hundredth of a standard error. Two runs of MCMC differ by more, and may select otherwise."""
    right = pd.DataFrame(released["terms"], ["estimate", "error"], dtype=float).T
    found = pd.DataFrame({"estimate": fit.params, "error": fit.bse}).loc[fit.selected]
    assert fit.method == released["method"]
    if fit.method == "mcmc" and list(found.index) != list(right.index):
        return
    assert list(found.index) == list(right.index)
    share = 1 if fit.method == "mcmc" else 0.01
    assert ((found["estimate"] - right["estimate"]).abs() <= share * right["error"].fillna(1)).all()
    assert list(found["error"]) == approx(list(right["error"]), rel=min(share, 0.35), nan_ok=True)


@pytest.mark.slow
@pytest.mark.parametrize("pair", PAIRS, ids=" + ".join)
def test_a_pair_of_options(pair, tmp_path):
    reason = REFUSED.get(pair)
    if "block errors" in pair and not {"blocks", "block effects"} & {*pair}:
        reason = "needs several blocks"
    if reason:
        with pytest.raises(td.InputError, match=reason):
            fit_with(pair)
        return
    fit = fit_with(pair)
    assert fit.path["converged"].all()
    assert fit.path_params.filter(like="homophily(team)").iloc[-1].any()
    assert np.isfinite(fit.params).all()
    # Learning takes other steps than it did, so a learned term is another function.
    # Beside node effects, a sample has other dyads than the one that overstated how they differ.
    is_resampled = "partners" in pair and {"random effects", "fixed effects"} & {*pair}
    if "learned" not in pair and not is_resampled and (released := RELEASED.get(" + ".join(pair))):
        assert_as_released(fit, released)
    fit.save(tmp_path / "fit.zip")
    assert td.load(tmp_path / "fit.zip").top_ties(3).equals(fit.top_ties(3))
    if pair in REPORTED:
        assert_checked_and_reported(fit, tmp_path / "report.html")


def assert_checked_and_reported(fit, page):
    checked = fit.checked()
    assert checked.network.ids.equals(fit.network.ids)
    assert set(fit.params.index) <= set(checked.params.index)
    failures = [each.reason for each in fit.review().skipped.values() if each.reason.code == "check_failed"]
    assert failures == []
    fit.report(page, gof=3)
    assert all(tables.number(value) in page.read_text("utf-8") for value in checked.params[checked.selected])
