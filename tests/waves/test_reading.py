import json
import re

import numpy as np
import pandas as pd
import pytest

import torchdyad as td
from tests.support.notices import raising, with_code
from tests.waves import panels


@pytest.fixture(scope="module")
def made():
    people, waves = panels.matrices(n=14)
    return people, waves, td.read_network(waves, people, waves=True)


def rows(network):
    return set(network.edges.astype(str).itertuples(index=False, name=None))


@pytest.mark.parametrize("form", ["column", "detected", "lists", "folder", "mapping", "array", "no nodes"])
def test_every_form_gives_the_same_waves(made, form, tmp_path):
    people, waves, right = made
    lists = [part.drop(columns="wave") for _, part in right.edges.groupby("wave")]
    for k, wave in enumerate(waves):
        wave.to_csv(tmp_path / f"friends_{k + 1}.csv")
    edges, option = {
        "column": (right.edges.rename(columns={"wave": "when"}).iloc[::-1], "when"),
        "detected": (right.edges, True),
        "lists": (lists, True),
        "folder": (tmp_path, True),
        "mapping": (dict(zip((1, 2, 3), lists, strict=True)), True),
        "array": (np.array(waves), True),
        "no nodes": (lists, True),
    }[form]
    network = td.read_network(edges, None if form == "no nodes" else people, waves=option)
    assert rows(network) == rows(right)
    assert (network.n_nodes, list(network.waves)) == (14, ["1", "2", "3"])


def test_people_join_and_leave(made):
    people, waves, _ = made
    parts = [waves[0].iloc[2:, 2:], waves[1], waves[2].iloc[:-3, :-3]]
    table = pd.concat(
        [people.loc[part.index].assign(wave=k + 1) for k, part in enumerate(parts)]
    ).reset_index()
    by_matrix = td.read_network(parts, people, waves=True)
    by_rows = td.read_network(by_matrix.edges, table, waves="wave")
    fits = [
        td.fit(each, formula="Form(~edges) + Persist(~edges)", lambdas=[0]) for each in (by_matrix, by_rows)
    ]
    steps = [(waves[0].iloc[2:, 2:], waves[1].iloc[2:, 2:]), (waves[1].iloc[:-3, :-3], parts[2])]
    kept, lost = (
        sum((old * each(new)).sum().sum() for old, new in steps) for each in (lambda x: x, lambda x: 1 - x)
    )
    for fit in fits:
        assert [wave.n_nodes for wave in fit.network.waves.values()] == [12, 14, 11]
        assert fit.dyads["selection"] == 66 + 55
        assert fit.params["persist:edges"] == pytest.approx(np.log(kept / lost))
    with raising("no_forecast") as raised:
        assert fits[0].predict([people.index[[0, -1]], people.index[:2]])["probability"].isna().tolist() == [
            True,
            False,
        ]
    assert re.search("no forecast for 1 pair", raised[0])
    with pytest.raises(td.InputError, match="no row for it"):
        td.read_network(made[2].edges, table, waves="wave")


def test_columns_for_each_wave_become_one(made):
    people, waves, _ = made
    wide = people.assign(**{f"mood.t{k}": people["age"] + k for k in (1, 2, 3)}, x1=1.0, x2=2.0, x3=3.0)
    network = td.read_network(waves, wide, waves=True)
    assert {"mood", "x1"} <= {*network.nodes}
    assert network.waves["2"].nodes["mood"].equals(network.nodes["age"] + 2)


def test_blocks_and_two_modes_have_waves(made):
    people, _, right = made
    formula = "Form(~edges) + Persist(~edges)"
    classes = td.read_network(right.edges, people, waves="wave", blocks="senior")
    assert td.fit(classes, formula=formula, lambdas=[0]).dyads["selection"] == 2 * classes.n_dyads
    fit = td.fit(
        td.read_network(right.edges, [people] * 2, waves="wave", two_mode=True), formula=formula, lambdas=[0]
    )
    one_mode = td.fit(right, formula=formula, lambdas=[0])
    assert fit.dyads["selection"] == 2 * 14**2
    assert fit.params["persist:edges"] == pytest.approx(one_mode.params["persist:edges"])


@pytest.mark.parametrize(
    ("names", "order"),
    [
        (["10", "9", "8"], ["8", "9", "10"]),
        (["w2", "w10", "w1"], ["w1", "w2", "w10"]),
        (["fall", "spring", "x"], None),
        (["1/2/2020", "2/1/2020", "3/1/2020"], None),
    ],
)
def test_the_order_of_waves_is_never_guessed(made, names, order):
    edges = made[2].edges.replace({"wave": dict(zip("123", names, strict=True))})
    if order:
        assert list(td.read_network(edges, waves="wave").waves) == order
    else:
        with pytest.raises(td.InputError, match="cannot be told from their names"):
            td.read_network(edges, waves="wave")


def test_stacked_waves_get_a_notice(made):
    assert with_code(td.Network.stack(made[2].waves, "wave"), "blocks_or_waves")


@pytest.mark.slow
def test_the_command_runs_on_knechts_waves_as_published(shared, cli, tmp_path):
    folder = shared / "data/knecht"
    status, out, _ = cli(
        "fit",
        "--edges",
        folder,
        "--nodes",
        folder / "pupils.csv",
        "--waves",
        "--out",
        tmp_path,
        "--second_model",
        "false",
    )
    assert status == 0
    assert "26 nodes in 4 waves" in out
    assert "form:reciprocity" in json.loads((tmp_path / "summary.json").read_text("utf-8"))["selected"]
    assert "form:sender(delinquency)" in td.load(tmp_path / "fit.zip").params
    assert cli("simulate", "--fit", tmp_path, "--out", tmp_path / "next")[0] == 0
    assert set(pd.read_csv(tmp_path / "next/edges.csv")["wave"]) == {4, 5}
