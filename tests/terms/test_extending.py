"""Users' own similarities, node effects, penalties and criteria."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from pytest import approx

import torchdyad as td
from tests.support import plugins


def similarity(function):
    return type("Mine", (td.similarity.Similarity,), {"forward": lambda self, a, b: function(a, b)})()


def test_a_users_similarity_equals_its_matrix_as_a_covariate(office):
    age, options = office.nodes["age"].to_numpy(), {"sender": [], "receiver": [], "lambdas": [0]}
    network = td.read_network(
        office.edges, office.nodes, dyadic={"near": np.exp(-np.abs(age[:, None] - age) / 5)}
    )
    found = td.fit(office, homophily={"age": plugins.Laplace(5)}, tile_size=16, **options)
    assert found.params.to_numpy() == approx(td.fit(network, homophily=[], **options).params.to_numpy())


@pytest.mark.slow
def test_all_four_seams_work_from_python_and_from_yaml(office, files, cli):
    fit = td.fit(
        office,
        homophily={"age": plugins.Laplace(5), "team": None},
        sender={"age": plugins.Log()},
        penalty=plugins.Positive(),
        criterion=plugins.HQ(),
        n_lambdas=8,
    )
    assert fit.path_params.drop(columns="edges").min().min() == 0
    assert fit.lam == fit.path["lambda"][fit.path["hq"].idxmin()]
    Path("mine.yaml").write_text(
        "homophily:\n  age: {class_path: tests.support.plugins.Laplace, init_args: {scale: 5}}\n  team:\n"
        "sender: {age: {class_path: tests.support.plugins.Log}}\n"
        "penalty: {class_path: tests.support.plugins.Positive}\n"
        "criterion: {class_path: tests.support.plugins.HQ}\nn_lambdas: 8\ngof: 0\n"
    )
    assert cli("fit", *files, "--config", "mine.yaml", "--out", "first")[0] == 0
    assert cli("fit", "--config", "first/config.yaml", "--out", "again")[0] == 0
    assert pd.read_csv("again/coefficients.csv")["estimate"].to_numpy() == approx(fit.params.to_numpy())


def test_group_lasso_selects_the_levels_of_a_factor_together(office):
    def counts(penalty):
        path = td.fit(office, penalty=penalty, lambdas=np.geomspace(30, 0.01, 15)).path_params
        return {
            int(n)
            for role in ("sender", "receiver")
            for n in (path.filter(like=f"{role}(team") != 0).sum(axis=1)
        }

    assert counts("group_lasso") == {0, 2}
    assert 1 in counts("lasso")


@pytest.mark.parametrize(
    ("function", "fault"),
    [
        (lambda a, b: a - b.T, "not symmetric"),
        (lambda a, b: (a - b.T) / (a - b.T), "NaN"),
        (lambda a, b: a, "shape"),
    ],
)
def test_a_faulty_similarity_is_refused_by_name(office, function, fault):
    with pytest.raises(td.InputError, match=rf"homophily\(age\): Mine .*{fault}"):
        td.fit(office, homophily={"age": similarity(function)})


@pytest.mark.parametrize(
    ("function", "check"),
    [
        (lambda a, b: a[:, :1] - b[:, 0], "symmetry"),
        (lambda a, b: a @ b.T / (a @ b.T).max(), "whichever other nodes"),
        (lambda a, b: (a @ b.T).double(), "dtype"),
        (lambda a, b: a @ b.T + torch.ones(len(a), len(b), dtype=a.dtype), "another device"),
    ],
)
def test_the_checker_finds_faults(function, check):
    with pytest.raises(AssertionError, match=check):
        td.testing.check_similarity(similarity(function))


def test_the_checker_finds_a_gradient_that_is_nan_at_equal_nodes():
    class Root(td.similarity.LearnedGaussian):
        paired = td.similarity.Similarity.paired

        def compare(self, a, b):
            return torch.exp(-(a[:, None] - b).square().sum(2).sqrt())

    with pytest.raises(AssertionError, match="gradients"):
        td.testing.check_similarity(Root())
