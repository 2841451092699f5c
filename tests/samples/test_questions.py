"""`focus`, `varying` and timecov."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import torchdyad as td
from tests.samples.test_sample import read
from tests.support.notices import notice, with_code
from torchdyad.report import answer


@pytest.fixture(scope="module")
def correlated():
    rng = np.random.default_rng(0)
    x, noise, idle = rng.normal(size=(3, 200))
    people = pd.DataFrame({"id": range(200), "x": x, "z": 0.8 * x + 0.6 * noise, "idle": idle})
    return td.simulate(people, {"edges": -4, "reciprocity": 1}, seed=0)


def test_focus_is_estimated_beside_what_predicts_it(correlated):
    options = {"homophily": [], "receiver": [], "n_lambdas": 10, "refit": True}
    assert td.fit(correlated, **options).selected == ["edges"]
    fit = td.fit(correlated, focus=["x"], **options)
    assert fit.selected == ["edges", "sender(x)", "sender(z)"]
    assert notice(fit, "focus_controls").subjects == ("sender(z)",)
    (sentence,) = answer.focus(fit.review(False))
    assert sentence.startswith("sender(x): An increase of 1 in x has no clear effect")
    with pytest.raises(td.InputError, match="focus: unknown term or column with a term 'idel'"):
        td.fit(correlated, focus="idel")


def test_focus_is_given_under_each_check(correlated):
    fit = td.fit(correlated, focus=["sender(x)"], homophily=[], receiver=[], n_lambdas=5, estimate="pseudo")
    (sentence,) = answer.focus(fit.review(True))
    assert "with attributes alone, " in sentence
    assert "with random node effects, " in sentence


def classes(sd, seed, n_classes=12, size=20):
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"id": range(n_classes * size)})
    people = people.assign(room=people["id"] // size, sex=rng.choice([*"fm"], len(people)))
    pairs = people.merge(people, on="room").query("id_x != id_y")
    pairs["same"] = pairs["sex_x"] == pairs["sex_y"]
    slopes = 1 + sd * rng.normal(size=n_classes)
    pairs["tie"] = rng.random(len(pairs)) < special.expit(-2 + slopes[pairs["room"]] * pairs["same"])
    network = td.read_network(pairs.loc[pairs["tie"], ["id_x", "id_y"]], people, blocks="room")
    return network, pairs


SEX = {"homophily": ["sex"], "sender": [], "receiver": [], "varying": {"homophily(sex)": "block"}}


def by_quadrature(pairs):
    """The mean slope and its SD that maximise the exact marginal likelihood."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    alike = pairs[pairs["same"]].groupby("room")["tie"].agg(["sum", "size"]).to_numpy()

    def loss(values):
        logits = values[0] + values[1] * nodes
        logliks = alike[:, :1] * logits - alike[:, 1:] * np.logaddexp(0, logits)
        return -special.logsumexp(logliks, 1, weights).sum()

    level, sd = optimize.minimize(loss, [-1, 0.3]).x
    return level - special.logit(pairs.loc[~pairs["same"], "tie"].mean()), abs(sd)


def test_a_random_slope_agrees_with_quadrature(tmp_path):
    network, pairs = classes(0.4, 0, n_classes=30)
    fit = td.fit(network, reciprocity=False, n_lambdas=5, **SEX)
    table, (mean, sd) = fit.varying.loc["homophily(sex)"], by_quadrature(pairs)
    assert fit.params["homophily(sex)"] == pytest.approx(mean, abs=0.02)
    assert table["sd"].iloc[0] == pytest.approx(sd, rel=0.06)
    assert table["sd_low"].iloc[0] < sd < table["sd_high"].iloc[0]
    assert table["p_value"].iloc[0] < 0.001
    alone = td.fit(network, reciprocity=False, lambdas=[0], **SEX | {"varying": {}})
    assert fit.bse["homophily(sex)"] ** 2 == pytest.approx(alone.bse.iloc[1] ** 2 + sd**2 / 30, rel=0.1)

    alike = pairs[pairs["same"]].groupby("room").first()[["id_x", "id_y"]]
    expected = special.expit(fit.params["edges"] + table["estimate"][alike.index.astype(str)].to_numpy())
    fit.save(tmp_path / "fit.zip")
    for each in (fit, td.load(tmp_path / "fit.zip")):
        assert each.predict(alike.to_numpy())["probability"].to_numpy() == pytest.approx(expected)
        assert each.varying.equals(fit.varying)
    assert "departure" not in str(fit.summary()) + fit.to_markdown()
    assert len(td.plots.varying(fit).get_yticklabels()) == 30


@pytest.mark.parametrize(
    "options",
    [
        {"block_effects": True},
        {"random_effects": True},
        {"fixed_effects": True},
        {"family": "poisson"},
        {"holdout": 0.2},
        {"varying": {"reciprocity": "block", "homophily(sex)": "block"}},
        pytest.param({"closure": True, "lambdas": [0], "mc_tolerance": 0.2}, marks=pytest.mark.slow),
    ],
    ids=lambda options: next(iter(options)),
)
def test_a_slope_varies_beside_other_options(options):
    fit = td.fit(classes(0.6, 1)[0], **{"n_lambdas": 3, **SEX, **options})
    row = fit.varying.loc["homophily(sex)"].iloc[0]
    assert 0.15 < row["sd"] < 1.1
    assert 0.08 < fit.bse["homophily(sex)"] < 0.35
    assert fit.select("aic").varying["sd"].iloc[-1] == pytest.approx(row["sd"], rel=0.2)
    assert fit.simulate(seed=0).n_edges == pytest.approx(fit.network.n_edges, rel=0.2)


def test_slopes_by_wave_are_forecast_at_their_mean(tmp_path):
    fit = td.fit(read("sample-size-in-table"), exclude=["idle"], varying={"edges": "wave"}, n_lambdas=5)
    assert list(fit.varying.index.unique("term")) == ["form:edges", "persist:edges"]
    assert len(with_code(fit, "few_groups")) == 2
    assert 0 < fit.predict([("p0", "p1")])["probability"].item() < 1
    fit.report(tmp_path / "report.html", gof=2, second_model=False)
    assert "A forest plot of form:edges" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("varying", "reason"),
    [({"edges": "block"}, "block_effects"), ({"edges": "wave"}, "`waves`"), ({"sex": "room"}, "'block' or")],
)
def test_what_cannot_vary_is_refused(varying, reason):
    with pytest.raises(td.InputError, match=reason):
        td.fit(classes(0, 0, 3)[0], varying=varying)


def test_timecov_is_a_function_of_the_waves_number(tmp_path):
    network = read("changing-covariates-lagged", "pairs.csv", weight="tie", dyadic=["seat"])
    ties = network.sample["ties"].to_numpy()[1:]
    t = np.arange(len(ties)) + 2
    formula = "timecov + timecov(transform = function(t) 1 + t^2 / 2, minimum = 3) + edges"
    assert td.statistics(network, formula).tolist() == pytest.approx(
        [ties.sum(), ties @ t, ties @ ((1 + t**2 / 2) * (t >= 3))]
    )
    fit = td.fit(network, formula="edges + memory() + timecov() + timecov(seat)", lambdas=[0])
    assert fit.bse.notna().all()
    with pytest.raises(td.InputError, match="timecov"):
        fit.simulate(steps=2)
    fit.save(tmp_path / "fit.zip")
    assert td.load(tmp_path / "fit.zip").top_ties().equals(fit.top_ties())
