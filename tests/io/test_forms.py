"""Any network, written in any supported form, reads back equal."""

import numpy as np
import pandas as pd
import pytest
import torch
from pytest import approx

import torchdyad as td
from tests.support.forms import FORMS

IDS = [
    [f"p{k}" for k in range(30)],
    [f"{k:03}" for k in range(30)],
    [str(9_007_199_254_740_993_001 + k) for k in range(30)],
    ["NA", "null", "Zoë", "van Dijk", "O'Neil", "a&b", *(f"José {k}" for k in range(24))],
]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_a_random_network_reads_back(form, seed, tmp_path):
    rng = np.random.default_rng(seed)
    n = rng.integers(8, 30)
    ids = rng.permutation(IDS[seed % 4][:n])
    nodes = pd.DataFrame(
        {
            "id": ids,
            "income": rng.normal(0, 900, n).round(2),
            "town": rng.choice(["Åre", "Le Mans", "Köln"], n),
        }
    )
    pairs = np.argwhere((rng.random((n, n)) < 0.25) & ~np.eye(n, dtype=bool))
    edges = pd.DataFrame(ids[rng.permutation(pairs)], columns=["source", "target"])
    network = td.read_network(*FORMS[form](edges, nodes, tmp_path))
    assert network.directed
    assert sorted(network.edges.to_numpy().tolist()) == sorted(edges.to_numpy().tolist())
    assert network.nodes.to_dict("index") == nodes.set_index("id").to_dict("index")


@pytest.fixture(scope="module")
def right(shared):
    return pd.read_csv(shared / "reference/lazega_mle.csv", index_col="term")["estimate"]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_lazega_gives_one_fit(shared, right, form, tmp_path):
    edges, nodes = (pd.read_csv(shared / f"data/lazega/{name}.csv") for name in ("friendship", "nodes"))
    fit = td.fit(td.read_network(*FORMS[form](edges, nodes, tmp_path)), lambdas=[0])
    assert dict(fit.params) == approx(dict(right), abs=1e-6)


def test_pytorch_geometric():
    from torch_geometric.data import Data

    data = Data(
        x=torch.tensor([[0.5, 1], [1.5, 2], [2.5, 4], [0, 0]]),
        edge_index=torch.tensor([[0, 1, 2], [1, 2, 1]]),
    )
    network = td.read_network(data)
    assert network.edges.to_numpy().tolist() == [[0, 1], [1, 2], [2, 1]]
    assert network.nodes.to_dict("list") == {"x0": [0.5, 1.5, 2.5, 0], "x1": [1, 2, 4, 0]}
