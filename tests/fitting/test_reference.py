"""Real networks, against values from R and from closed forms."""

from math import log

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import torchdyad as td
from tests.support.notices import notice, with_code

solvers = pytest.mark.parametrize("solver", ["newton", "minibatch"])


def reference(shared, name):
    return pd.read_csv(shared / "reference" / f"lazega_{name}.csv", index_col="term")


@solvers
def test_lazega_mle(shared, lazega, solver):
    right, fit = reference(shared, "mle"), td.fit(lazega, lambdas=[0], solver=solver)
    assert list(fit.params.index) == list(right.index)
    assert fit.params.to_numpy() == approx(right["estimate"].to_numpy(), abs=1e-6)
    assert fit.bse.to_numpy() == approx(right["std_error"].to_numpy(), abs=1e-6)
    assert fit.select(cov_type="dyadic").bse.to_numpy() == approx(
        right["dyadic_std_error"].to_numpy(), abs=1e-6
    )
    assert fit.llf == approx(-1236.93675129, abs=1e-6)
    assert with_code(fit, "degrees_vary")


@solvers
@pytest.mark.parametrize("reciprocity", [True, False])
def test_lazega_lasso(shared, lazega, solver, reciprocity):
    right = reference(shared, "lasso" if reciprocity else "lasso_no_reciprocity")
    fit = td.fit(lazega, lambdas=[20, 5, 1, 0], reciprocity=reciprocity, solver=solver)
    for row, column in enumerate(["lambda_20", "lambda_5", "lambda_1", "mle"][: right.shape[1]]):
        found = fit.path_params.loc[row, right.index].to_numpy()
        assert found == approx(right[column].to_numpy(), abs=1e-6)
        assert list(found == 0) == list(right[column] == 0)
    assert fit.path["loglik"][3] == approx(-1236.93675129 if reciprocity else -1372.89787458, abs=1e-6)


def test_lazega_default_path(lazega):
    fit = td.fit(lazega)
    assert fit.path["lambda"][0] == approx(400.1447, abs=1e-4)
    assert fit.path["loglik"][0] == approx(-1780.538318, abs=1e-6)
    assert fit.path["lambda"].iloc[-1] == approx(0.1)
    assert fit.path["converged"].all()
    assert fit.select("nbic").selected == ["edges"]


@solvers
def test_sampson_closed_form(shared, solver):
    fit = td.fit(td.read_network(shared / "data/sampson/edges.csv"), lambdas=[0], solver=solver)
    assert dict(fit.params) == approx({"reciprocity": log(28 * 93 / 16**2), "edges": log(16 / 93)}, abs=1e-7)


@solvers
def test_email_as_published(shared, solver):
    folder = shared / "data/email-eu-core"
    network = td.read_network(folder / "email-Eu-core.txt", folder / "email-Eu-core-department-labels.txt")
    assert "642 self-loops" in notice(network, "self_loops")
    fit = td.fit(network, categorical=["attribute1"], sender=[], receiver=[], lambdas=[0], solver=solver)
    assert fit.params.to_numpy() == approx([5.53264222, -5.030552, 1.46675517], abs=1e-6)
    assert fit.llf == approx(-80457.800521, abs=1e-5)
    assert "categorical=['attribute1']" in notice(td.terms.build_terms(network)[1], "perhaps_categories")


def deezer(shared, sample, **options):
    return td.read_network(
        *(shared / f"data/deezer/{sample}_{name}" for name in ("edges.csv", "genres.json")), **options
    )


def test_deezer_sample_undirected(shared):
    network = deezer(shared, "RO500", directed=False)
    fit = td.fit(network)
    assert (len(fit.params), np.isfinite(fit.weights).sum()) == (113, 108)
    assert fit.path["converged"].all()
    assert fit.params.drop("edges").abs().max() < 10
    tags = network.nodes["tags"].to_numpy()
    barren = set().union(*tags) - {genre for i, j in network.ties for genre in set(tags[i]) & set(tags[j])}
    aliased, separated = (notice(fit, code) for code in ("aliased", "separation"))
    fans = network.nodes["tags"].explode().value_counts()
    assert len(barren) == 25
    assert all(f"tags={genre})" in separated + aliased for genre in barren if fans[genre] > 1)
    assert with_code(fit, "ridge_pilot")


@pytest.mark.slow
def test_deezer_sample_directed(shared):
    fit = td.fit(deezer(shared, "RO500"), n_lambdas=10)
    assert fit.path["converged"].all()
    assert "reciprocity has no finite estimate" in notice(fit, "none_mirrored")


@pytest.mark.parametrize("name", ["lazega", "RO2000"])
@pytest.mark.slow
def test_float32_selects_the_same(shared, lazega, name):
    network = lazega if name == "lazega" else deezer(shared, name, directed=False)
    wide, narrow = (td.fit(network, precision=bits, n_lambdas=20) for bits in (64, 32))
    assert narrow.path["converged"].all()
    assert narrow.selected == wide.selected
    assert 0 < (narrow.params - wide.params).abs().max() < 1e-3
