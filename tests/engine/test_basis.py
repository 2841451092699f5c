"""The basis holds nothing twice, and its sums are still those of the dense model."""

import numpy as np
import pytest
import torch
from pytest import approx

import torchdyad as td
from tests.support import networks
from tests.support.dense import Dense
from torchdyad.engine.design import covariates
from torchdyad.engine.families.family import exp_
from torchdyad.engine.loss import Loss
from torchdyad.engine.objective import LossObjective
from torchdyad.engine.sums.dyads import DyadSum


def checked_basis(network, **options):
    """The basis, once the value, the gradient and the information have matched autograd's."""
    terms, network = td.terms.build_terms(network, **options)
    theta = np.random.default_rng(1).normal(0, 0.2, len(terms))
    dense = Dense(network, terms.names)
    objective = LossObjective(Loss.of(DyadSum(td.model.DyadModel(terms), network, tile_size=8)))
    value, gradient = objective.evaluate(theta)
    assert -value == approx(float(dense.loglik(theta)), rel=1e-12)
    assert -gradient == approx(dense.gradient(theta), abs=1e-9)
    assert objective.curvature(theta) == approx(dense.information(theta), abs=1e-8)
    return objective.loss.dyads.basis


@pytest.mark.parametrize("form", ["array", "cells", "listed"])
@pytest.mark.parametrize("symmetry", ["exact", "but for one pair", "none"])
def test_only_a_symmetric_covariate_has_one_layer(form, symmetry, monkeypatch):
    if form == "cells":
        monkeypatch.setattr(covariates, "_CELLS_A_VALUE_IF_SMALL", 0)
    rng, n = np.random.default_rng(0), 30
    gap = rng.random((n, n)) * (rng.random((n, n)) < (0.01 if form == "listed" else 0.8))
    if symmetry != "none":
        gap = gap + gap.T
    if symmetry == "but for one pair":
        gap[3, 7] += 0.5
    ties = (rng.random((n, n)) < 0.2) & ~np.eye(n, dtype=bool)
    network = td.read_network(ties, networks.staff(n).assign(id=range(n)), dyadic={"gap": gap})
    basis = checked_basis(network, homophily=["team"], sender=["senior"], receiver=[])
    assert basis.n_layers == (1 if symmetry == "exact" else 2)
    assert (bool(basis.sparse), basis.covariates[0].is_array) == (form == "listed", form == "array")


@pytest.mark.parametrize("directed", [True, False])
def test_the_effect_of_a_tag_shares_the_column_of_its_match(directed):
    network = networks.mixed(directed, covariate=False)
    roles = dict.fromkeys(["sender", "receiver"] if directed else ["activity"], ("tags", "age"))
    basis = checked_basis(network, homophily=["tags"], **roles)
    tags = network.nodes["tags"].explode().value_counts()
    # A match is made of the rarer of having a tag and lacking it.
    n_common = (tags > network.n_nodes / 2).sum()
    assert basis.n_factors == 3 > n_common
    assert basis.n_own == basis.x.shape[1] == 1 + 3 + n_common + 1


@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 2e-14), (torch.float32, 1e-5)])
@pytest.mark.parametrize("is_amd", [True, False])
def test_the_exponential_is_exact_but_for_rounding(dtype, error, is_amd, monkeypatch):
    monkeypatch.setattr("torchdyad.engine.families.family._is_amd", lambda: is_amd)
    logits = torch.linspace(-80, 80, 1001, dtype=dtype)
    assert exp_(logits.clone()).numpy() == approx(np.exp(logits.double().numpy()), rel=error, abs=0)
    assert exp_(torch.tensor([0, -np.inf, 1e4], dtype=dtype)).tolist() == [1, 0, np.inf]
