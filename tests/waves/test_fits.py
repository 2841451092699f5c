import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special

import torchdyad as td
from tests.waves import panels

TERMS = 'edges + mutual + nodematch("team") + nodeocov("age")'
BOTH = f"Form(~{TERMS}) + Persist(~{TERMS})"
SAMPSON = {
    "independent": 'edges + nodematch("group")',
    "mutual, exact": 'edges + mutual + nodematch("group")',
    "closure": "edges + mutual + gwesp(0.5, fixed=TRUE)",
}


@pytest.fixture(scope="module")
def panel():
    return panels.panel()


@pytest.fixture(scope="module")
def mle(panel):
    return td.fit(panel, formula=BOTH, lambdas=[0])


def assert_is_mle(fit, network):
    loglik, theta = panels.loglik(network, fit.selected), torch.tensor(fit.params[fit.selected].to_numpy())
    assert fit.llf == pytest.approx(float(loglik(theta)))
    assert torch.func.grad(loglik)(theta).abs().max() < 1e-4
    information = -torch.autograd.functional.hessian(loglik, theta)
    np.testing.assert_allclose(fit.bse[fit.selected], information.inverse().diagonal().sqrt(), rtol=1e-6)


@pytest.mark.parametrize("model", SAMPSON)
def test_sampsons_waves_agree_with_tergm(shared, model):
    network = td.read_network(
        shared / "data/sampson/waves.csv", shared / "data/sampson/wave_nodes.csv", waves="wave"
    )
    fit = td.fit(network, formula=f"Form(~{SAMPSON[model]}) + Persist(~{SAMPSON[model]})", lambdas=[0])
    right = pd.read_csv(shared / "reference/sampson_waves.csv").query("model == @model")
    names = {
        "mutual": "reciprocity",
        "nodematch.group": "homophily(group)",
        "gwesp.OTP.fixed.0.5": "gwesp(0.5)",
    }
    order = [f"{part.lower()}:{names.get(name, name)}" for part, name in right["term"].str.split(r"\(1\)~")]
    gaps = abs(fit.params[order].to_numpy() - right["estimate"])
    assert (gaps < (0.25 * right["std_error"] if model == "closure" else 1e-5)).all()
    np.testing.assert_allclose(fit.bse[order], right["std_error"], rtol=0.15 if model == "closure" else 1e-3)


def test_the_mle_is_that_of_the_definition(mle, panel):
    assert_is_mle(mle, panel)
    assert (mle.network.n_nodes, mle.dyads["selection"]) == (20, 2 * 190)
    assert float(mle.model.log_prob(panel).detach()) == pytest.approx(mle.llf)
    assert td.fit(panel, formula=mle.formula, lambdas=[0]).params.equals(mle.params)


@pytest.mark.parametrize("directed", [True, False])
def test_each_candidate_gets_two_forms(directed):
    network = panels.panel(n=24, directed=directed)
    # With equal attributes in each wave, the bandwidth would be that of their copies.
    fit = td.fit(network, exclude=["age"], lambdas=[0])
    assert {"form:edges", "persist:edges", "form:homophily(team)", "persist:homophily(team)"} <= {
        *fit.params.index
    }
    assert_is_mle(fit, network)


def test_the_lasso_tells_what_makes_ties_from_what_keeps_them():
    people, (first, *_) = panels.matrices(n=80, seed=1)
    rng, team, x = np.random.default_rng(0), people["team"].to_numpy(), first.to_numpy()
    second = rng.logistic(size=x.shape) < np.where(x > 0, 0.3, -3.5 + 1.5 * (team[:, None] == team))
    waves = [first, pd.DataFrame(second * (1 - np.eye(80)), first.index, first.index)]
    fit = td.fit(td.read_network(waves, people, waves=True))
    assert fit.selected == ["form:edges", "form:homophily(team)", "persist:edges"]
    assert (fit.weights[["form:edges", "persist:edges"]] == 0).all()


def test_missing_and_structural_values_restrict_the_outcomes():
    people, waves = panels.matrices(seed=2)
    waves[1].iloc[0, 1:6], waves[1].iloc[2, 3:12], waves[2].iloc[4, 5:15] = np.nan, 10, 11
    network = td.read_network(waves, people, waves=True, structural={10: 0, 11: 1})
    assert_is_mle(td.fit(network, formula=BOTH, lambdas=[0]), network)


def test_diss_is_persist_reversed(panel, mle):
    fit = td.fit(panel, formula=BOTH.replace("Persist", "Diss"), lambdas=[0])
    np.testing.assert_allclose(
        fit.params.filter(like="diss:"), -mle.params.filter(like="persist:"), atol=1e-6
    )
    assert "Diss(~edges" in fit.formula


def test_the_earlier_waves_attributes_explain_a_step():
    people, waves = panels.matrices(seed=3)
    tables = [people.assign(team=np.roll(people["team"], k)) for k in range(3)]
    network = td.read_network(waves, tables, waves=True)
    assert [list(wave.nodes["team"]) for wave in network.waves.values()] == [
        list(each["team"]) for each in tables
    ]
    assert_is_mle(td.fit(network, formula=BOTH, lambdas=[0]), network)


@pytest.mark.parametrize(
    ("term", "value"),
    [
        ("memory", lambda old: 2 * old - 1),
        ('memory(type="autoregression")', lambda old: old),
        ('memory(type="innovation")', lambda old: 1 - old),
        ('memory(type="loss")', lambda old: -old),
        ("delrecip", lambda old: old.T),
        ("delrecip(mutuality=TRUE)", lambda old: 2 * old.T - 1),
        ('memory:nodematch("team")', None),
    ],
)
def test_btergms_terms_are_covariates_of_the_wave_before(term, value):
    people, (old, new) = panels.matrices(waves=2)
    fit = td.fit(
        td.read_network([old, new], people, waves=True), formula=f"edges + mutual + {term}", lambdas=[0]
    )
    alone = td.read_network(new, people, dyadic={"c": (value or (lambda old: 2 * old - 1))(old)})
    right = td.fit(
        alone, formula='edges + mutual + edgecov("c")' + ':nodematch("team")' * (not value), lambdas=[0]
    )
    np.testing.assert_allclose(fit.params, right.params, atol=1e-6)
    assert fit.formula == f"edges + mutual + {term}"


@pytest.mark.slow
def test_a_person_keeps_one_random_effect():
    """Without memory, the likelihood is that of one network with twice the dyads."""
    people, waves = panels.matrices(n=32, waves=6, sd=0.9, memory=0)
    network = td.read_network(waves, people, waves=True)
    fit = td.fit(
        network,
        formula='Form(~edges + nodematch("team")) + Persist(~edges + nodematch("team"))',
        random_effects=True,
        lambdas=[0],
    )
    assert fit.random_effects.index.equals(network.ids)
    sent = np.random.default_rng(0).normal(size=(2, 32))[0] * 0.9
    assert np.corrcoef(fit.random_effects["sender"], sent)[0, 1] > 0.93
    assert abs(np.sqrt(fit.cov_re.iloc[0, 0]) - sent.std()) < 0.12
    assert td.fit(network, exclude=["age", "senior"]).checked().settings["random_effects"]


def test_predict_forecasts_the_next_wave(mle, panel):
    pairs, last = list(itertools.permutations(range(9), 2)), panel.waves["3"]
    table = mle.predict([panel.ids[[i, j]] for i, j in pairs])
    right = [
        special.softmax(np.array([*panels.outcomes(last, mle.selected, *pair).values()]) @ mle.params)
        for pair in pairs
    ]
    np.testing.assert_allclose(table[["neither", "target_only", "source_only", "mutual"]], right, atol=1e-12)
    top = mle.top_ties(5)
    assert not {*zip(top["source"], top["target"], strict=True)} & {
        *last.edges.itertuples(index=False, name=None)
    }
    np.testing.assert_allclose(mle.predict(top)["probability"], top["probability"])


@pytest.mark.parametrize("more", ["", " + gwesp(0.5, fixed=TRUE)"])
def test_simulate_runs_forward(panel, more):
    fit = td.fit(
        panel, formula=f"Form(~edges + mutual{more}) + Persist(~edges)", lambdas=[0], estimate="pseudo"
    )
    assert list(fit.simulate(0, steps=2).waves) == ["3", "4", "5"]
    old = panel.adjacency().toarray()
    drawn = np.mean([fit.simulate(seed).waves["4"].adjacency().toarray() for seed in range(25)], 0)
    pairs = np.argwhere(np.eye(20) == 0)
    forecast = fit.predict(panel.ids.to_numpy()[pairs])["probability"]
    for tied in (0, 1):
        some = old[tuple(pairs.T)] == tied
        assert drawn[tuple(pairs[some].T)].mean() == pytest.approx(forecast[some].mean(), abs=0.035)


def test_goodness_of_fit_and_the_report_show_the_changes(mle, panel, tmp_path):
    a, b, _ = (wave.adjacency().toarray() for wave in panel.waves.values())
    counts = [int(each.sum()) for each in (b > a, a * b, a > b)]
    table = mle.gof(20).loc["changes"]
    assert table["observed"][["made by 2", "kept by 2", "lost by 2"]].tolist() == counts
    assert table["mean"].sum() == pytest.approx(table["observed"].sum(), rel=0.05)
    mle.report(tmp_path / "report.html", gof=5, second_model=False)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "From wave to wave" in page
    assert all(f">{each}<" in page for each in counts)


def test_a_saved_fit_keeps_its_waves(mle, panel, tmp_path):
    mle.save(tmp_path / "fit.zip")
    again = td.load(tmp_path / "fit.zip")
    assert again.network.edges.equals(panel.edges)
    assert again.predict([panel.ids[:2]]).equals(mle.predict([panel.ids[:2]]))
    assert str(again.summary()) == str(mle.summary())


def test_statistics_are_those_of_the_union_and_the_intersection(panel):
    x = [wave.adjacency().toarray() for wave in panel.waves.values()]
    found = td.statistics(panel, "Form(~edges + ttriple) + Diss(~edges + ttriple)")
    for part, join, sign in (("form", np.maximum, 1), ("diss", np.minimum, -1)):
        joined = [join(*pair) for pair in itertools.pairwise(x)]
        assert found[f"{part}:edges"] == sign * np.sum(joined)
        assert found[f"{part}:ttriple"] == sign * sum((y @ y * y).sum() for y in joined)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"formula": "edges + Form(~edges)"}, "every term must stand in one"),
        ({"formula": "Form(~edges + memory)"}, "already take the wave before"),
        ({"formula": "Persist(~edges) + Diss(~edges)"}, "signs reversed"),
        ({"formula": "Form(edges)"}, "takes one formula"),
        ({"formula": "edges + memory(lag=2)"}, "lag must be 1"),
        ({"max_ties": 19}, "cannot be told apart"),
        ({"holdout": 0.2, "holdout_wave": True}, "Use one"),
    ],
)
def test_refusals(panel, options, reason):
    with pytest.raises(td.InputError, match=reason):
        td.fit(panel, **options)


def test_terms_of_waves_need_waves(office):
    with pytest.raises(td.InputError, match="needs several waves"):
        td.fit(office, formula="Form(~edges)")


def test_a_name_without_its_part_means_both(panel):
    fit = td.fit(
        panel, n_lambdas=2, unpenalized=["edges", "sender(age)"], offsets={"size": -1, "form:size": -2}
    )
    assert list(fit.weights[["form:sender(age)", "persist:sender(age)"]]) == [0, 0]
    assert list(fit.params.filter(like="size")) == [-2, -1]
