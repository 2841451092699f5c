"""Each pair of options gives a sound fit, or is refused with its reason."""

import itertools

import numpy as np
import pytest

import torchdyad as td
from tests import networks

# What goes to read_network, and what to fit.
OPTIONS = {
    "random effects": ({}, {"random_effects": True}),
    "undirected": ({"directed": False}, {}),
    "unobserved": ({"nonrespondents": ["n03"]}, {}),
    "covariate": ({"dyadic": {"gap": np.abs(np.arange(30)[:, None] % 7 - np.arange(30) % 7)}}, {}),
    "no reciprocity": ({}, {"reciprocity": False}),
    "minibatch": ({}, {"solver": "minibatch", "minibatches": 2}),
    "float32": ({}, {"precision": 32}),
    "cv": ({}, {"criterion": "cv", "folds": 2}),
    "holdout": ({}, {"holdout": 0.2}),
    "refit": ({}, {"refit": True}),
    "dyadic errors": ({}, {"cov_type": "dyadic"}),
    "group lasso": ({}, {"penalty": "group_lasso"}),
    "learned": ({}, {"homophily": {"age": "learned_gaussian", "team": None}, "learn_epochs": 2}),
}
REFUSED = {("random effects", "dyadic errors"): "both allow for dyads that share a node"}
NEW = ["random effects"]


@pytest.mark.parametrize(
    "pair", [pair for pair in itertools.combinations(OPTIONS, 2) if {*pair} & {*NEW}], ids=" + ".join
)
def test_a_pair_of_options(pair, tmp_path):
    (read, options), (more_read, more) = (OPTIONS[name] for name in pair)
    drawn = networks.uneven(30, sd=0.7)

    def run():
        network = td.read_network(drawn.edges, drawn.nodes, **read | more_read)
        return td.fit(network, n_lambdas=4, **options | more)

    if pair in REFUSED:
        with pytest.raises(td.InputError, match=REFUSED[pair]):
            run()
        return
    fit = run()
    assert fit.path["converged"].all()
    assert fit.path_params["homophily(team)"].iloc[-1] > 0
    assert np.isfinite(fit.params).all()
    fit.save(tmp_path / "fit.zip")
    assert td.load(tmp_path / "fit.zip").top_ties(3).equals(fit.top_ties(3))
