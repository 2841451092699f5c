"""Standard errors, tests, predictions and checks, against the dense model."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from pytest import approx
from scipy import stats

import torchdyad as td
from tests.support import networks
from tests.support.dense import Dense
from tests.support.notices import raising, with_code
from torchdyad.engine.sums.partition import Partition


@pytest.fixture(scope="module", params=[(True, True), (True, False), (False, True), (False, False)], ids=str)
def case(request):
    directed, covariate = request.param
    network = networks.mixed(directed, n=40, covariate=covariate)
    fit = td.fit(network, lambdas=[0], tile_size=9, exclude=["senior"])
    return fit, Dense(network, fit.selected), fit.params[fit.selected].to_numpy().copy()


def test_dyadic_covariance(case):
    fit, dense, theta = case
    scores = torch.func.jacfwd(dense.logliks)(torch.tensor(theta)).numpy()
    at_nodes = np.array([scores[(dense.i == k) | (dense.j == k)].sum(0) for k in range(40)])
    bread = np.linalg.inv(dense.information(theta))
    variances = (bread @ (at_nodes.T @ at_nodes - scores.T @ scores) @ bread).diagonal()
    robust = fit.select(cov_type="dyadic")
    assert robust.bse[fit.selected].to_numpy() ** 2 == approx(
        np.where(variances > 0, variances, np.nan), nan_ok=True, rel=1e-5
    )
    assert bool(with_code(robust, "negative_variance")) == (variances < 0).any()


def test_a_negative_variance_gets_a_notice():
    with raising("negative_variance"):
        fit = td.fit(networks.office(12), lambdas=[0], cov_type="dyadic")
    assert fit.bse.isna().any()


def test_marginal_effects(case):
    fit, dense, theta = case

    def effects(theta):
        chances = dense.probabilities(theta)
        ties = chances[:, 1:3] + chances[:, 3:] if fit.network.directed else chances[:, 1]
        return theta * (ties * (1 - ties)).mean()

    jacobian = torch.func.jacrev(effects)(torch.tensor(theta)).numpy()
    errors = np.sqrt((jacobian @ fit.cov_params().to_numpy() @ jacobian.T).diagonal())
    found, skipped = fit.marginal_effects(), 1 + fit.network.directed
    assert found["estimate"].to_numpy() == approx(effects(torch.tensor(theta)).numpy()[skipped:])
    assert found["std_error"].to_numpy() == approx(errors[skipped:])


def test_predictions(case):
    fit, dense, theta = case
    found, right = fit.predict(np.c_[dense.i, dense.j]), dense.probabilities(theta).numpy()
    assert found["probability"].to_numpy() == approx(right[:, 1::2].sum(1))
    if fit.network.directed:
        assert found[["neither", "source_only", "target_only", "mutual"]].to_numpy() == approx(right)


def test_likeliest_absent_ties(case):
    network = case[0].network
    absent = (network.adjacency().toarray() == 0) & ~np.eye(40, dtype=bool)
    right = (
        case[0]
        .predict(np.argwhere(absent if network.directed else np.triu(absent)))["probability"]
        .nlargest(15)
    )
    found = case[0].top_ties(15)
    assert found["probability"].to_numpy() == approx(right.to_numpy())
    assert case[0].predict(found)["probability"].to_numpy() == approx(right.to_numpy())


def test_a_new_node_is_predicted_as_its_twin(fitted):
    twin = networks.staff().iloc[:1].assign(id="new")
    found = fitted.predict([("new", "n07"), ("n00", "n07")], nodes=twin)
    assert found["probability"][0] == approx(found["probability"][1])
    with pytest.raises(td.InputError, match="level 'mauve'"):
        fitted.predict([("new", "n07")], nodes=twin.assign(team="mauve"))
    with pytest.raises(td.InputError, match="unknown id 'new'"):
        fitted.predict([("new", "n07")])


def test_wald_test_odds_ratios_and_comparison(office, fitted):
    fit, names = td.fit(office, lambdas=[0]), ["sender(team=green)", "sender(team=red)"]
    theta = fit.params[names].to_numpy()
    statistic = theta @ np.linalg.solve(fit.cov_params().loc[names, names], theta)
    assert dict(fit.wald_test("sender(team)")) == approx(
        {"chi2": statistic, "df": 2, "p_value": stats.chi2.sf(statistic, 2)}
    )
    assert fit.odds_ratios()["ci_high"].to_numpy() == approx(
        np.exp(fit.params + 1.959964 * fit.bse).to_numpy()
    )
    table = td.compare({"full": fit, "selected": fitted}).frame
    assert table.loc["sender(age)", "selected"] == ""
    assert table.loc["BIC", "selected"] == f"{fitted.path['bic'].min():,.2f}"


def test_held_out_scores(office):
    fit, share = td.fit(office, lambdas=[0], holdout=0.3, seed=4), Partition(4).split(0, 0.3)[0]
    keys = share.keys(office)
    held = share.holds(keys[:, None], keys).numpy()
    unseen, seen = (Dense(office, fit.selected, keep) for keep in (held, ~held))
    theta = fit.params.to_numpy().copy()
    assert seen.gradient(theta) == approx(0, abs=1e-4)
    assert fit.held_out["loglik"] == approx(float(unseen.loglik(theta)))
    assert fit.dyads == {"selection": len(seen.i), "holdout": len(unseen.i)}
    pairs = np.argwhere(held & ~np.eye(50, dtype=bool))
    chances = fit.predict(office.ids.to_numpy()[pairs])["probability"].to_numpy().round(12)
    tied = office.adjacency().toarray()[tuple(pairs.T)]
    assert fit.held_out["average_precision"] == approx(
        np.mean([tied[chances >= p].mean() for p in chances[tied == 1]])
    )


def test_goodness_of_fit_counts_as_networkx_does(fitted, office):
    table, graph = fitted.gof(30), nx.DiGraph(office.ties.tolist())

    def observed(name):
        return {value: times for value, times in table.loc[name, "observed"].items() if times}

    def tally(values):
        return dict(pd.Series(list(values)).value_counts())

    assert observed("out-degree") == tally(degree for _, degree in graph.out_degree)
    assert observed("in-degree") == tally(degree for _, degree in graph.in_degree)
    assert observed("shared partners") == tally(
        len(set(graph.succ[a]) & set(graph.pred[b])) for a, b in graph.edges
    )
    assert observed("distance") == tally(
        str(d) for _, row in nx.shortest_path_length(graph) for d in row.values() if d
    )
    assert observed("tied pairs")["mutual"] == round(nx.reciprocity(graph) * office.n_edges / 2)
    assert observed("mixing(team)") == tally(map(" → ".join, office.nodes["team"].to_numpy()[office.ties]))
    assert table.loc["tied pairs", "p_value"].min() > 0.05


def test_dyadic_intervals_survive_unobserved_differences():
    from experiments.coverage import coverage

    rates = (
        coverage(n=80, replications=20)
        .query("term.str.contains('sender|receiver')")
        .groupby("cov_type")["coverage"]
        .mean()
    )
    assert rates["dyadic"] > 0.8 > rates["model"]
