"""The MLE beside so many random effects that the bias of their chain is measured and taken off."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import torchdyad as td
from tests.dependence.test_joint import CLOSURE, clustered
from tests.support.notices import with_code
from torchdyad.engine.mcmc import search
from torchdyad.engine.mcmc.effects import EffectChain
from torchdyad.engine.mcmc.sample import Round, Sample
from torchdyad.engine.mcmc.slow_sample import SlowSample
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


@pytest.mark.slow
def test_a_bias_in_proportion_to_the_rate_is_taken_off(monkeypatch):
    """Left in, the planted bias would move gwesp by a standard error."""
    network = clustered()
    options = {"formula": CLOSURE, "lambdas": [0], "random_effects": True, "mc_tolerance": 0.2}
    right = [td.fit(network, seed=seed, **options) for seed in range(3)]
    std_error = right[0].bse.iloc[1]
    run = EffectChain.run

    def biased(self, point, theta, tracked, pace, earlier, rng):
        result = run(self, point, theta, tracked, pace, earlier, rng)
        bias = np.array([0, 1 / std_error, 0]) * pace.rate / 0.075
        return replace(result, statistics=result.statistics + bias)

    monkeypatch.setattr(EffectChain, "run", biased)
    corrected = [td.fit(network, seed=seed, **options) for seed in range(3)]
    assert {fit.method for fit in corrected} == {"mcmc"}
    assert np.mean([fit.params.iloc[1] for fit in corrected]) == approx(
        np.mean([fit.params.iloc[1] for fit in right]), abs=0.5 * std_error
    )


def test_few_draws_of_many_terms_give_an_information_that_does_not_overshoot():
    """Each score is its chain's own noise, and a twentieth as much that follows the slow effects."""
    rng = np.random.default_rng(0)
    terms, length, rate = 50, 150, 0.07
    shared = np.zeros((length, terms))
    shared[0] = rng.normal(size=terms)
    for step in range(1, length):
        shared[step] = (1 - rate) * shared[step - 1] + np.sqrt(rate * (2 - rate)) * rng.normal(size=terms)
    controls = rng.normal(size=(1, 4, length, terms))
    statistics = controls + rng.normal(size=controls.shape) + np.sqrt(0.05) * shared
    slow = Round(
        point=np.zeros(terms),
        statistics=statistics,
        controls=controls,
        prior=np.zeros((terms, terms)),
        relaxations=rate * length,
    )
    sample = SlowSample([slow])
    assert np.linalg.eigvalsh(Sample([slow]).information)[0] < 0.3
    assert np.linalg.eigvalsh(sample.information)[0] > 0.35  # 450 independent draws would give 0.42
    assert np.trace(sample.information) / terms == approx(0.95, rel=0.1)
    # The true gradient is zero. Its errors may be somewhat too large, but not too small.
    assert 0.3 < np.mean((sample.gradient / sample.errors(np.eye(terms))) ** 2) < 1.2


def test_it_selects_the_true_terms_and_resumes_with_the_bias_that_it_has_measured(tmp_path, monkeypatch):
    network = clustered(90)
    options = {"closure": True, "random_effects": True, "exclude": ["room"], "estimate": "mle"}
    whole = td.fit(network, mc_tolerance=0.2, **options)
    assert (whole.method, whole.selected) == ("mcmc", ["edges", "homophily(team)", "gwesp(0.5)"])
    assert with_code(whole.simulate(0), "many_effects_draws")
    assert not with_code(whole.simulate(0, effects="new"), "many_effects_draws")
    assert "too many ties" in whole.gof(2).attrs["caveat"]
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
