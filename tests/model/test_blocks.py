"""Many networks, and two modes."""

from pathlib import Path

import igraph
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from pytest import approx
from scipy import sparse

import torchdyad as td
from tests.support import networks
from tests.support.dense import Dense
from tests.support.notices import raising, with_code

FEW = {"homophily": ["team"], "sender": ["senior"], "receiver": [], "lambdas": [0]}


@pytest.fixture(scope="module")
def rooms():
    return {f"7{letter}": networks.office(12 + k, seed=k) for k, letter in enumerate("abcde")}


def test_blocks_are_one_logistic_regression_with_clustered_errors(rooms):
    teachers = pd.DataFrame({"years": [3, 9, 1, 20, 12]}, list(rooms))
    network = td.Network.stack(rooms, attributes=teachers)
    fit = td.fit(
        network, block_terms=["years"], products=["block(years):homophily(team)"], cov_type="block", **FEW
    )
    dense, theta = Dense(network, fit.selected), fit.params.to_numpy().copy()
    assert network.n_dyads == sum(room.n_dyads for room in rooms.values())
    assert (fit.llf, dense.gradient(theta)) == (approx(float(dense.loglik(theta))), approx(0, abs=1e-4))
    scores = pd.DataFrame(torch.func.jacfwd(dense.logliks)(torch.tensor(theta)).numpy())
    sums = scores.groupby(network.nodes["block"].to_numpy()[dense.i]).sum().to_numpy()
    bread = np.linalg.inv(dense.information(theta))
    assert fit.cov_params().to_numpy() == approx(bread @ sums.T @ sums @ bread * 5 / 4, rel=1e-4, abs=1e-9)
    assert with_code(fit, "few_clusters")
    assert "block(years)" in td.terms.build_terms(network)[0].names


def test_nothing_crosses_blocks(rooms):
    fit = td.fit(td.Network.stack(rooms), block_terms=["block"], **FEW)
    for pairs in (fit.simulate(0).edges, fit.top_ties(50)):
        assert (pairs["source"].str[:2] == pairs["target"].str[:2]).all()
    assert fit.gof(2).loc["distance", "observed"].sum() == 2 * fit.network.n_dyads
    with pytest.raises(td.InputError, match="different blocks"):
        fit.predict([("7a:n00", "7b:n01")])
    twin = networks.staff(12).iloc[:1].assign(id="new", block="7a")
    assert fit.predict([("new", "7a:n01"), ("7a:n00", "7a:n01")], twin)["probability"].nunique() == 1


def test_a_tie_across_blocks_is_counted(office):
    with raising("across_blocks"):
        network = td.read_network(office.edges, office.nodes, blocks="team")
    assert network.n_dyads == 2 * 17 * 8 + 16 * 15 // 2


def test_a_folder_and_a_column_of_networks(rooms, tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    for part in ("edges", "nodes"):
        tables = {name: getattr(room, part).reset_index(drop=part == "edges") for name, room in rooms.items()}
        pd.concat(tables, names=["room"]).reset_index(0).to_csv(f"{part}.csv", index=False)
        Path(part).mkdir()
        for name, table in tables.items():
            table.to_csv(f"{part}/{name}.csv", index=False)
    right = td.fit(td.Network.stack(rooms), **FEW).params
    for edges, nodes in (("edges.csv", "nodes.csv"), ("edges", "nodes"), ("edges", "nodes.csv")):
        assert dict(td.fit(td.read_network(edges, nodes, blocks="room"), **FEW).params) == approx(dict(right))
    status, output, _ = cli("inspect", "--edges=edges", "--nodes=nodes")
    assert (status, "70 nodes in 5 blocks" in output) == (0, True)


@pytest.fixture(scope="module")
def clubs():
    rng = np.random.default_rng(0)
    pupils = pd.DataFrame(
        {"id": range(1, 31), "sex": rng.choice([*"fm"], 30), "town": rng.choice([*"ab"], 30)}
    )
    clubs = pd.DataFrame({"id": range(1, 9), "fee": rng.normal(size=8), "town": [*"ab"] * 4})
    ties = rng.random((30, 8)) < 0.2 + 0.4 * (pupils["town"].to_numpy()[:, None] == clubs["town"].to_numpy())
    return ties.astype(int), pupils, clubs


def test_two_modes_are_a_logistic_regression_over_the_pairs_across(clubs, tmp_path):
    ties, *tables = clubs
    network = td.read_network(
        pd.DataFrame(np.argwhere(ties) + 1, columns=["pupil", "club"]), tables, two_mode=True
    )
    fit = td.fit(network, products=["sender(sex):receiver(fee)"], lambdas=[0])
    assert fit.selected == [
        *("edges", "homophily(town)", "sender(sex=m)", "sender(town=b)", "receiver(town=b)", "receiver(fee)"),
        "sender(sex=m):receiver(fee)",
    ]
    dense, theta = Dense(network, fit.selected), fit.params.to_numpy().copy()
    assert (len(dense.i), dense.gradient(theta)) == (240, approx(0, abs=1e-6))
    assert fit.cov_params().to_numpy() == approx(np.linalg.inv(dense.information(theta)))
    assert fit.predict([(1, 1)])["probability"][0] == approx(float(dense.probabilities(theta)[0, 1]))
    again = td.fit(network, formula=fit.formula, lambdas=[0])
    assert ("b2cov" in fit.formula, again.llf) == (True, approx(fit.llf))
    new = fit.predict([(1, "new"), (1, 1)], tables[1][:1].assign(id="new"))["probability"]
    assert new[0] == approx(new[1])
    fit.save(tmp_path / "fit.zip")
    drawn = td.load(tmp_path / "fit.zip").simulate(0)
    assert (drawn.second[drawn.ties] == [False, True]).all()


def test_each_mode_has_its_own_random_effects():
    rng = np.random.default_rng(0)
    ties = rng.logistic(size=(150, 60)) < -1.5 + 0.5 * rng.normal(size=(150, 1)) + 1.5 * rng.normal(size=60)
    fit = td.fit(td.read_network(ties, two_mode=True), random_effects=True)
    assert fit.cov_re.to_numpy() ** 0.5 == approx(np.diag([0.5, 1.5]), rel=0.25)
    assert list(fit.random_effects.count()) == [150, 60, 150, 60]


@pytest.mark.parametrize("form", ["array", "frame", "csv", "bare", "networkx", "igraph", "konect", "dl"])
def test_two_modes_in_every_form(clubs, form, tmp_path):
    ties, path = clubs[0], tmp_path / "ties.txt"
    frame, pairs = pd.DataFrame(ties).add_prefix("club").add_prefix("p", axis=0), np.argwhere(ties)
    texts = {
        "csv": frame.to_csv(),
        "bare": frame.to_csv(header=False, index=False, sep=" "),
        "konect": f"% bip unweighted\n% {len(pairs)} 30 8\n"
        + pd.DataFrame(pairs + 1).to_csv(header=False, index=False, sep=" "),
        "dl": "dl nr=30 nc=8\ndata:\n" + frame.to_csv(header=False, index=False),
    }
    path.write_text(texts.get(form, ""))
    graph = igraph.Graph.Biadjacency(ties.tolist())
    objects = {
        "array": ties,
        "frame": frame,
        "igraph": graph,
        "networkx": nx.bipartite.from_biadjacency_matrix(sparse.csr_array(ties)),
    }
    declared = form in ("networkx", "igraph", "konect", "dl")
    network = td.read_network(objects.get(form, path), two_mode=None if declared else True)
    assert (network.adjacency().toarray()[:30, 30:] == ties).all()
    if not declared:
        with pytest.raises(td.InputError, match="two_mode=True"):
            td.read_network(objects.get(form, path))


def test_one_table_for_both_modes():
    nodes = {"id": [*"abcXY"], "kind": ["pupil"] * 3 + ["club"] * 2}
    assert (
        list(td.read_network([("a", "X"), ("b", "X")], nodes, two_mode=True).second)
        == [False] * 3 + [True] * 2
    )
    with pytest.raises(td.InputError, match="their mode is unclear"):
        td.read_network([("a", "X"), ("b", "X")], {"id": nodes["id"]}, two_mode=True)
