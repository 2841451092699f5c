"""The estimator: optimality, invariance, weights, criteria and choices."""

import re
from math import comb, log, sqrt

import numpy as np
import pytest
from pytest import approx
from scipy import special

import torchdyad as td
from tests.support import networks
from tests.support.dense import Dense
from tests.support.notices import raising

LAMBDAS = [30, 3, 0.3]


@pytest.mark.parametrize("solver", ["newton", "minibatch"])
@pytest.mark.parametrize("seed", range(4))
def test_every_point_is_optimal(solver, seed):
    network = networks.mixed(seed % 2 == 0, n=40, seed=seed)
    fit = td.fit(network, solver=solver, n_lambdas=8)
    dense, weights = Dense(network, list(fit.params.index)), fit.weights.clip(upper=1e100).to_numpy()
    assert fit.path["converged"].all()
    assert fit.path["df"][0] == 1 < fit.path["df"][1]
    for lam, loglik, theta in zip(
        fit.path["lambda"], fit.path["loglik"], fit.path_params.to_numpy(), strict=True
    ):
        assert dense.kkt(theta, lam * weights) < 1e-4
        assert loglik == approx(float(dense.loglik(theta.copy())))


@pytest.mark.parametrize("change", ["order", "tiles", "merge", "solver"])
@pytest.mark.slow
def test_results_do_not_depend_on_the_arrangement(change):
    network = networks.mixed(n=40, covariate=False, unobserved=False)
    options = {"tiles": {"tile_size": 7}, "merge": {"merge": False}, "solver": {"solver": "minibatch"}}.get(
        change, {}
    )
    shuffled = td.read_network(
        network.edges.sample(frac=1, random_state=0), network.nodes.sample(frac=1, random_state=0)
    )
    found = td.fit(shuffled if change == "order" else network, lambdas=LAMBDAS, **options).path_params
    right = td.fit(network, lambdas=LAMBDAS).path_params
    assert found.to_numpy() == approx(right.to_numpy(), abs=1e-6)
    assert (found == 0).equals(right == 0)


@pytest.mark.parametrize("solver", ["newton", "minibatch"])
@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1e-6, 0), (1, 2000)])
def test_results_do_not_depend_on_units(office, solver, scale, shift):
    other = td.read_network(office.edges, office.nodes.assign(age=office.nodes["age"] * scale + shift))
    right, found = (
        td.fit(network, lambdas=[*LAMBDAS, 0], solver=solver).select(0) for network in (office, other)
    )
    units = np.where(right.params.index.isin(["sender(age)", "receiver(age)"]), scale, 1)
    assert found.path["loglik"].to_numpy() == approx(right.path["loglik"].to_numpy(), abs=1e-5)
    assert (found.path_params * units).drop(columns="edges").to_numpy() == approx(
        right.path_params.drop(columns="edges").to_numpy(), abs=1e-6
    )
    assert (found.bse * units).drop("edges").to_numpy() == approx(
        right.bse.drop("edges").to_numpy(), rel=1e-5
    )


def test_erdos_renyi_has_a_closed_form(office):
    fit = td.fit(office, reciprocity=False, homophily=[], sender=False, receiver=[])
    density = office.n_edges / (2 * office.n_dyads)
    assert dict(fit.params) == approx({"edges": special.logit(density)})
    assert fit.bse["edges"] == approx((office.n_edges * (1 - density)) ** -0.5)


def test_criteria_follow_their_formulas(fitted, office):
    n, p = office.n_dyads, len(fitted.params)
    for row in fitted.path.itertuples():
        assert row.df == np.count_nonzero(fitted.path_params.loc[row.Index])
        assert row.nbic == approx(-row.loglik / sqrt(n) + row.df * log(n))
        assert row.bic == approx(-2 * row.loglik + row.df * log(n))
        assert row.ebic == approx(row.bic + log(comb(p, row.df)))
        assert row.aic == approx(-2 * row.loglik + 2 * row.df)


def test_select_equals_a_new_fit(fitted, office):
    chosen, again = (
        fitted.select("aic", refit=True),
        td.fit(office, n_lambdas=20, criterion="aic", refit=True),
    )
    assert chosen.lam == chosen.path["lambda"][chosen.path["aic"].idxmin()] == again.lam
    assert chosen.params.to_numpy() == approx(again.params.to_numpy())
    assert fitted.criterion == "bic"
    assert set(networks.TRUTH) <= set(fitted.selected)


def test_refit_is_the_mle_on_the_selected_terms(fitted, office):
    refit, dense = fitted.select(refit=True), Dense(office, fitted.selected)
    theta = refit.params[fitted.selected].to_numpy()
    assert refit.cov_params().to_numpy() @ dense.gradient(theta) == approx(0, abs=1e-6)
    assert refit.cov_params().to_numpy() == approx(np.linalg.inv(dense.information(theta)))
    assert refit.bse.drop(fitted.selected).isna().all()


def test_weights(office):
    mle = td.fit(office, lambdas=[0]).params
    fit = td.fit(
        office,
        lambdas=[1e4],
        power=2,
        unpenalized=["reciprocity", "sender(team)"],
        weights={"homophily(age)": 7},
    )
    right = mle.abs() ** -2
    right[["reciprocity", "sender(team=green)", "sender(team=red)"]], right["homophily(age)"] = 0, 7
    assert fit.weights.to_numpy() == approx(right.to_numpy(), rel=1e-5)
    assert fit.selected == ["reciprocity", "sender(team=green)", "sender(team=red)"]


def test_an_unconverged_point_is_flagged_and_never_chosen(office):
    with raising("not_converged") as raised:
        fit = td.fit(office, lambdas=[1e5, 3], max_iter=3, reciprocity=False)
    assert re.search("did not converge at λ = 3", raised[0])
    assert list(fit.path["converged"]) == [True, False]
    assert fit.path["bic"][1] < fit.path["bic"][0]
    assert fit.lam == 1e5
    with pytest.raises(td.InputError, match="did not converge"):
        fit.select(3)


def test_cross_validation_chooses_its_least_deviance(office):
    fit = td.fit(office, criterion="cv", folds=3, lambdas=[1e4, 30, 3])
    assert fit.lam == fit.path["lambda"][fit.path["cv"].idxmin()] < 1e4
    # With edges alone, held-out and fitted deviance all but agree, and the held-out one is the larger.
    assert 0 < fit.path["cv"][0] + 2 * fit.path["loglik"][0] < 20


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"critrion": "bic"}, "Did you mean 'criterion'"),
        ({"criterion": "nbc"}, "Did you mean 'nbic'"),
        ({"homophily": ["agee"]}, "Did you mean 'age'"),
        ({"homophily": {"age": "gausian"}}, "Did you mean 'gaussian'"),
        ({"activity": ["age"]}, "Use `sender` and `receiver`"),
        ({"lambdas": [-1]}, "none negative"),
        ({"precision": 16}, "64 or 32"),
        ({"directed": False}, "read_network"),
        ({"unpenalized": ["edge"]}, "Did you mean 'edges'"),
        ({"trainer": {"max_epoch": 1}}, "Did you mean 'max_epochs'"),
    ],
)
def test_bad_options_name_their_remedy(office, options, message):
    with pytest.raises(td.InputError, match=message):
        td.fit(office, **options)
