"""The MLE beside so many random effects that the bias of their chain is measured and taken off."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import torchdyad as td
from tests.dependence.test_joint import CLOSURE, clustered
from torchdyad.engine.mcmc import search
from torchdyad.support import thresholds


@pytest.fixture(autouse=True)
def few_count_as_many(monkeypatch):
    monkeypatch.setattr(thresholds, "MANY_EFFECTS", 0)


@pytest.mark.slow
def test_lazega_equals_the_long_runs_of_an_independent_program(shared):
    right = (
        pd.read_csv(shared / "reference/lazega_joint.csv").query("network == 'undirected'").set_index("term")
    )
    files = (shared / f"data/lazega/{name}.csv" for name in ("friendship", "nodes"))
    matches = " + ".join(f'nodematch("{name}")' for name in ("status", "office", "practice", "gender"))
    options = {"formula": f"{CLOSURE} + {matches}", "lambdas": [0], "random_effects": True}
    fit = td.fit(td.read_network(*files, directed=False), mc_tolerance=0.1, **options)
    terms = right.loc[fit.params.index]
    assert ((fit.params - terms["estimate"]).abs() < 0.3 * terms["std_error"]).all()
    assert list(fit.bse) == approx(list(terms["std_error"]), rel=0.2)
    assert np.sqrt(fit.cov_re.iloc[0, 0]) == approx(
        right.filter(like="SD", axis=0)["estimate"].item(), rel=0.1
    )


def test_it_selects_the_true_terms_and_resumes_with_the_bias_that_it_has_measured(tmp_path, monkeypatch):
    network = clustered(90)
    options = {"closure": True, "random_effects": True, "exclude": ["room"], "estimate": "mle"}
    whole = td.fit(network, mc_tolerance=0.2, **options)
    assert (whole.method, whole.selected) == ("mcmc", ["edges", "homophily(team)", "gwesp(0.5)"])
    advance = search.Search.advance

    def interrupted(self, *arguments):
        if self.progress.bias:
            raise KeyboardInterrupt
        advance(self, *arguments)

    options |= {"mc_tolerance": 0.2, "checkpoint": str(tmp_path)}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(search.Search, "advance", interrupted)
        td.fit(network, **options)
    assert list(td.fit(network, resume=True, **options).params) == approx(list(whole.params), abs=1e-6)
