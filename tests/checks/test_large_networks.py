"""A check that would take too long on all dyads is made on a sample, and says so."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import torchdyad as td
from tests.support.notices import notice, with_code
from torchdyad.checks import budget
from torchdyad.fitting import cost
from torchdyad.options import FitOptions
from torchdyad.results import labels


@pytest.fixture(scope="module")
def town():
    rng = np.random.default_rng(0)
    nodes = pd.DataFrame(rng.integers(2, size=(1000, 12))).add_prefix("b")
    return td.simulate(
        nodes, {"edges": -5.6, "homophily(b0)": 1.0}, directed=False, heterogeneity=0.7, seed=0
    )


@pytest.fixture
def exact_checks_are_slow(monkeypatch):
    monkeypatch.setattr(budget, "_THINNING", 1)
    monkeypatch.setattr(cost, "seconds", lambda ties, mixed, partners=None: 1e4 * (mixed and not partners))


@pytest.mark.slow
def test_a_sample_gives_the_exact_checks_answer_and_says_so(town, exact_checks_are_slow):
    fit = td.fit(town, n_lambdas=15)
    checked = fit.checked()
    exact = td.fit(town, n_lambdas=15, random_effects=True, refit=True)
    assert labels.model(checked) == "random node effects"
    assert "from sampled dyads" in labels.estimator(checked)
    assert f"left out {len(fit.names) - len(checked.names)} candidates" in notice(
        checked, "checked_on_sample"
    )
    assert {*fit.selected} <= {*checked.names} < {*fit.names}
    assert checked.selected == exact.selected
    assert list(checked.params[exact.selected]) == approx(list(exact.params[exact.selected]), rel=0.07)

    repeated = {name: checked.settings[name] for name in ("partners", "exclude", "random_effects", "refit")}
    assert list(td.fit(town, n_lambdas=15, **repeated).params) == approx(list(checked.params), abs=1e-6)


def test_a_small_network_is_not_sampled(office, exact_checks_are_slow):
    fit = td.fit(office, n_lambdas=5)
    assert budget.on_a_sample(fit, FitOptions(random_effects=True)) is None
    assert not with_code(fit.checked(), "checked_on_sample")


def test_only_the_default_tolerance_of_a_check_with_effects_is_coarser():
    both = {"closure": True, "random_effects": True}
    cases = [both, both | {"mc_tolerance": 0.02}, {"closure": True}]
    tolerances = [budget.with_check_tolerance(FitOptions(**each)).mc_tolerance for each in cases]
    assert tolerances == [0.1, 0.02, 0.05]


def test_exclude_leaves_out_single_terms(office):
    right = td.fit(office, homophily=["team"], sender=["age"], receiver=[], lambdas=[0])
    options = {"homophily": ["team", "age"], "sender": ["age"], "receiver": ["team"], "lambdas": [0]}
    fit = td.fit(office, exclude=["homophily(age)", "receiver(team)"], **options)
    assert fit.params.to_dict() == approx(right.params.to_dict())
    with pytest.raises(td.InputError, match=r"homophily\(age\)"):
        td.fit(office, exclude=["homophily(aeg)"], **options)
