"""Several networks in one of R's files, or in one list, as waves or as blocks."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchdyad as td

CASES = Path(__file__).parents[1] / "cases" / "r"


def ties_by_wave(network):
    return [wave.n_edges for wave in network.waves.values()]


@pytest.mark.parametrize(
    ("file", "ties"),
    [
        ("array.rds", [5, 6, 7]),
        ("list.rds", [5, 6, 7]),
        ("siena.rda", [5, 6, 7]),
        ("r-list-of-networks/terms.rda", [11, 14, 13]),
    ],
)
def test_several_networks_are_waves(file, ties):
    network = td.read_network(CASES / file, waves=True)
    assert (network.n_nodes, ties_by_wave(network)) == (8, ties)
    with pytest.raises(td.InputError, match="set waves=True"):
        td.read_network(CASES / file)


def test_several_networks_are_blocks(cli):
    path = CASES / "r-list-of-networks/homes.rda"
    network = td.read_network(path, blocks=True)
    assert (network.n_nodes, network.n_edges, network.nodes["block"].nunique()) == (20, 25, 4)
    assert "20 nodes in 4 blocks" in cli("inspect", "--edges", str(path), "--blocks")[1]


def test_vectors_beside_unnamed_matrices_follow_their_rows():
    waves = td.read_network(CASES / "siena.rda", waves=True).waves
    assert [list(wave.nodes["drink"]) for wave in waves.values()] == np.arange(1, 25).reshape(3, 8).tolist()
    first = next(iter(waves.values()))
    assert (list(first.nodes["seat"]), first.ties[0].tolist()) == ([8, 7, 6, 5, 4, 3, 2, 1], [0, 1])


def test_a_workspace_of_named_vectors_is_a_node_table():
    folder = CASES / "rdata-waves"
    network = td.read_network(folder / "ties.RData", folder / "people.RData", waves=True)
    one = td.read_network(folder / "ties.RData", folder / "people.RData", relation="talk.2")
    assert (sorted(network.nodes), list(one.nodes)) == (["height", "mood"], ["height", "mood.t1", "mood.t2"])
    assert list(network.waves["2"].nodes["mood"]) == list(one.nodes["mood.t2"])
    assert network.waves["2"].edges.equals(one.edges)


def test_an_edge_list_keeps_its_size_and_direction():
    network = td.read_network(CASES / "edgelist.rds")
    assert (network.n_nodes, network.n_edges, network.directed) == (9, 5, False)


def test_a_list_of_networks_that_have_been_read():
    nodes = pd.DataFrame({"id": [*"abcde"], "room": pd.Categorical([*"21212"], [*"21"]), "age": range(5)})
    first = td.read_network([("a", "b"), ("b", "c")], nodes, unobserved=[("d", "e")])
    second = td.read_network([("a", "b"), ("c", "b"), ("d", "a")], nodes.assign(age=range(1, 6)))
    waves = td.read_network([first, second], waves=True).waves
    for wave, given in zip(waves.values(), (first, second), strict=True):
        assert wave.edges.equals(given.edges)
        assert wave.nodes.equals(given.nodes)
        assert (wave.n_dyads, wave.orders) == (given.n_dyads, given.orders)
    assert td.read_network([first, second], blocks=True).n_dyads == 19
    cube = np.dstack([each.adjacency().toarray() for each in (first, second)])
    assert ties_by_wave(td.read_network(cube, waves=True)) == [2, 3]
