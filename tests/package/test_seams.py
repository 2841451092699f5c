"""An effect, an estimator and a check that the package does not know are fitted, reported and saved."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import torchdyad as td
from torchdyad.checks.base import Check, Widening
from torchdyad.checks.review import review
from torchdyad.estimators.analytic import Exact
from torchdyad.estimators.base import Estimator, Method
from torchdyad.estimators.registry import ESTIMATORS
from torchdyad.messages import Message, note
from torchdyad.model.effects.base import Effect, Layout
from torchdyad.options import FitOptions
from torchdyad.report.page import Report
from torchdyad.results.running import run_fit

HOUSEHOLD = np.arange(120) // 3


class Households(Effect):
    """The three members of a household share one effect."""

    name = "households"
    title = "effects of households"

    def layout(self, network):
        return Layout(HOUSEHOLD, np.ones((1, 1)), pd.RangeIndex(40, name="household"), ["activity"])


class Cautious(Estimator):
    """The MLE, with twice its standard errors."""

    def refusal(self, request):
        return note("penalised", "It needs a refit.") if not request.unpenalised else None

    def fit(self, request):
        exact = Exact().fit(request)
        method = Method(key="cautious", name="cautious likelihood", sentence="We doubled every error.")
        notices = [*exact.notices, Message("doubled", "The errors are doubled.")]
        return replace(exact, method=method, covariance=4 * exact.covariance, notices=notices)


class HouseholdsDiffer(Check):
    name = "households"

    def is_called_for(self, fit):
        totals = np.bincount(HOUSEHOLD, fit.network.degrees)
        return totals.var() > 2 * totals.mean()

    def symptom(self, fit):
        return "Households differ."

    def wider(self, fit):
        return Widening(effects=(Households(),))


@pytest.fixture(scope="module")
def village():
    """A network, and the true effects of its households."""
    rng = np.random.default_rng(0)
    effects = 0.7 * rng.normal(size=40)
    team = rng.choice(2, 120)
    logits = -3 + (team[:, None] == team) + effects[HOUSEHOLD, None] + effects[HOUSEHOLD]
    ties = np.triu(rng.logistic(size=(120, 120)) < logits, 1)
    nodes = {"id": range(120), "team": np.array(["a", "b"])[team]}
    return td.read_network(np.argwhere(ties).tolist(), nodes, directed=False), effects


def reopened(fit, folder):
    fit.save(folder / "fit.zip")
    return td.load(folder / "fit.zip")


def test_an_effect_needs_only_its_layout(village, tmp_path):
    network, truth = village
    options = FitOptions(formula='edges + nodematch("team")', lambdas=[0], mc_tolerance=0.2, progress=False)
    fit = td.Fit.of(run_fit(network, options, effects=(Households(),)))
    fitted = fit.estimate.effect(Households)
    assert fitted.spread[0] == approx(truth.std(), abs=0.1)
    assert np.corrcoef(fit.effect_table(fitted)["activity"], truth)[0, 1] > 0.9
    assert abs(fit.params["homophily(team)"] - 1) < 2.5 * fit.bse["homophily(team)"]

    opened = reopened(fit, tmp_path)
    assert str(opened.summary()) == str(fit.summary())
    assert opened.predict([(0, 7)]).equals(fit.predict([(0, 7)]))
    assert np.array_equal(opened.simulate(1, "new").ties, fit.simulate(1, "new").ties)
    page = Report.of(review(opened, checks=()), 3).html()
    assert f"Effects of households, SD: {fitted.figure(0, 0)}" in page
    assert "The reported model had effects of households." in page


def test_an_estimator_is_asked_first_and_named_beside_its_figures(village, tmp_path):
    network, _ = village
    outcome = run_fit(network, FitOptions(n_lambdas=8, progress=False), estimators=(Cautious(), *ESTIMATORS))
    shrunken = td.Fit.of(outcome)
    fit = shrunken.select(refit=True)
    assert (shrunken.method, fit.method) == ("exact", "cautious")
    assert list(fit.bse.dropna()) == approx(list(2 * td.fit(network, n_lambdas=8, refit=True).bse.dropna()))

    opened = reopened(fit, tmp_path)
    assert opened.own_table().equals(fit.own_table())
    assert opened.notices[-1].code == "doubled"
    page = Report.of(review(opened, checks=()), 0).html()
    assert "autious likelihood" in page
    assert "We doubled every error." in page


def test_a_check_leads_to_its_wider_model(village, tmp_path):
    fit = td.fit(village[0], n_lambdas=8, mc_tolerance=0.2)
    reviewed = review(fit, checks=[HouseholdsDiffer()])
    assert reviewed.lead.specification.has(Households)
    assert "We repeated the analysis with effects of households." in Report.of(reviewed, 0).html()
    table = reopened(fit.with_checks(reviewed.summary()), tmp_path).table()
    assert table["checked_estimate"].equals(reviewed.lead.params.rename("checked_estimate"))
    skipped = review(fit, False, checks=[HouseholdsDiffer()]).skipped
    assert skipped["households"].notice.startswith("Households differ.")
