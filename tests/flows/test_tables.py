"""Tables of flows as they are published. The right values are those of a Poisson GLM with dummies."""

import io
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import torchdyad as td
from tests.io.test_exports import advice
from tests.support.notices import notice, raising, with_code
from torchdyad.data.record import Record
from torchdyad.io.tables import Table, frame_table

CASES = Path(__file__).parents[1] / "cases" / "flows"
GRAVITY = "sum + sender + receiver + edgecov(log(km))"


def gravity(network, more=""):
    return td.fit(network, family="poisson", lambdas=[0], formula=GRAVITY + more)


def test_the_notice_of_dropped_loops_leads_to_the_model_with_domestic_flows(tmp_path):
    path, options = CASES / "domestic-flows/trade.csv", {"weight": "flow", "dyadic": ["km", "abroad"]}
    without = td.read_network(path, **options)
    with raising("aliased") as told:
        assert np.isnan(gravity(without, " + edgecov(abroad)").params["dyadic(abroad)"])
    assert advice(told[0]) == advice(notice(without, "self_loops")) == [{"loops": True}]
    fit = gravity(td.read_network(path, loops=True, **options), " + edgecov(abroad)")
    assert list(fit.params[fit.selected]) == approx([-1.13491, -2.52058], abs=1e-5)
    assert list(fit.bse[fit.selected]) == approx([0.09166, 0.19855], abs=2e-5)
    flows = pd.read_csv(path)
    expected = fit.predict(flows[["origin", "destination"]])["expected"].groupby(flows["origin"]).sum()
    assert list(expected) == approx(list(flows.groupby("origin")["flow"].sum()))


def test_loops_are_kept_from_matrices_too_and_both_ends_have_the_attributes():
    flows = pd.read_csv(CASES / "domestic-flows/trade.csv")
    flow, km = (flows.pivot(index="origin", columns="destination", values=name) for name in ("flow", "km"))
    places = pd.DataFrame({"id": flow.index, "coast": np.resize(["no", "yes"], 14)})
    network = td.read_network(flow, places, loops=True, dyadic={"km": km})
    listed = td.read_network(flows, places, weight="flow", loops=True, dyadic=["km"])
    found, right = (gravity(each, ' + nodematch("coast")').params for each in (network, listed))
    assert (list(found), network.weights.sum()) == (approx(list(right), nan_ok=True), flows["flow"].sum())
    for other in ({"directed": False}, {"waves": True}, {"two_mode": True}):
        with pytest.raises(td.InputError, match="loops"):
            td.read_network(flow, loops=True, **other)


def forms_with_margins():
    table = pd.read_csv(CASES / "margins-read-as-node/moves.csv", index_col=0)
    renamed = table.rename(index={"Total": "Zz"}, columns={"Total": "Zz"})
    yield from (CASES / "margins-read-as-node" / name for name in ("moves.csv", "moves_net.csv"))
    yield from (renamed, renamed.iloc[::-1, ::-1], renamed.stack().rename("flow").reset_index())
    for part in (table.iloc[:-1], table.iloc[:, :-1], table.rename(index={"Total": "Sum"})):
        yield from (part, part.reset_index())


@pytest.mark.parametrize("source", forms_with_margins())
def test_margins_are_told_by_their_sums(source):
    network = td.read_network(source)
    assert (network.n_nodes, network.n_edges, network.weights.sum()) == (8, 47, 421)
    assert with_code(network, "margins")


def test_totals_may_be_rounded_or_count_further_partners():
    table = pd.read_csv(CASES / "margins-read-as-node/moves.csv", index_col=0)
    rounded = (table * 1.37).round(1).rename(index={"Total": "Zz"}, columns={"Total": "Zz"})
    larger = table.assign(Total=table["Total"] + 7)
    with_balance = table.iloc[:, ::-1].assign(Net=np.arange(9) - 4)
    for each in (rounded, larger, with_balance):
        assert td.read_network(each).n_nodes == 8


def test_a_header_alone_is_refused(tmp_path):
    (tmp_path / "od.csv").write_text("code1,code2,all,bus,foot\n")
    with pytest.raises(td.InputError, match="od.csv"):
        td.read_network(tmp_path / "od.csv")


def test_a_large_node_is_no_margin():
    rng = np.random.default_rng(0)
    for n in rng.integers(4, 9, 100):
        flows = rng.poisson(np.outer(*rng.exponential(1.5, (2, n))) * np.r_[np.ones(n - 1), n])
        names = [f"p{k}" for k in range(n)]
        assert td.read_network(pd.DataFrame(flows, names, names)).n_nodes == n


def test_a_pair_whose_covariate_is_missing_is_left_out():
    path = CASES / "missing-covariate-advice/flows.csv"
    network = td.read_network(path, weight="flow", dyadic=["km", "tariff"])
    assert notice(network, "covariate_missing").subjects == ("tariff",)
    fit = gravity(network, " + edgecov(tariff)")
    assert list(fit.params[fit.selected]) == approx([-1.04267, -2.00100], abs=1e-5)
    assert fit.bse["dyadic(tariff)"] == approx(0.07816, abs=1e-5)
    assert not with_code(fit, "rows_added") + with_code(fit, "unlisted_pairs")
    gaps = pd.read_csv(path).query("tariff.isna()")
    assert len(network.unobserved) == len({frozenset(pair) for pair in gaps.iloc[:, :2].to_numpy()})


def test_unlisted_pairs_are_not_given_a_distance_of_zero():
    folder = CASES / "unlisted-pairs-log-advice"
    with pytest.raises(td.InputError, match="for all pairs") as error:
        gravity(td.read_network(folder / "flows.csv", weight="flow", dyadic=["km"]))
    assert "log1p" not in str(error.value)
    whole = td.read_network(folder / "flows.csv", weight="flow", dyadic={"km": folder / "all_distances.csv"})
    assert gravity(whole).params["dyadic(log(km))"] == approx(-0.97795, abs=1e-5)
    pairs = pd.read_csv(folder / "all_distances.csv").iloc[:, :2]
    blank = pairs.merge(pd.read_csv(folder / "flows.csv"), how="left").fillna({"flow": 0})
    fit = gravity(td.read_network(blank, weight="flow", dyadic=["km"]))
    assert fit.params["dyadic(log(km))"] == approx(-0.92143, abs=1e-5)


def test_a_full_table_gets_no_notice_that_is_false_of_it():
    network = td.read_network(CASES / "false-notices-full-table/flows.csv", weight="flow", dyadic=["km"])
    fit = gravity(network)
    assert fit.params["dyadic(log(km))"] == approx(-0.87112, abs=1e-5)
    assert not with_code(network, "all_mirrored") + with_code(fit, "covariate_only_on_ties")


@pytest.mark.parametrize(
    ("file", "dyadic", "formula", "code"),
    [
        ("gaps.csv", [], None, "unlisted_pairs"),
        ("ban.csv", ["km", "ban"], GRAVITY + " + edgecov(ban)", "separation"),
    ],
)
def test_every_notice_of_a_fit_is_raised(file, dyadic, formula, code):
    with warnings.catch_warnings(record=True, action="always") as caught:
        network = td.read_network(CASES / "poisson-notices-swallowed" / file, weight="flow", dyadic=dyadic)
        fit = td.fit(network, family="poisson", lambdas=[0], formula=formula)
    assert with_code(fit, code)
    assert set(fit.notices) <= {each.message.args[0] for each in caught}


@pytest.mark.parametrize(
    ("file", "weight", "size"),
    [
        ("weight-advice-first-column/calls.csv", "flow", 14),
        ("commuting-table-called-matrix/od.csv", "all", 12),
    ],
)
def test_the_suggested_weight_is_named_like_one(file, weight, size):
    with pytest.raises(td.InputError) as question:
        td.read_network(CASES / file)
    assert advice(question.value) == [{"weight": weight}]
    network = td.read_network(CASES / file, weight=weight)
    rows = pd.read_csv(CASES / file)
    assert network.n_nodes == size
    assert network.weights.sum() == rows[weight][rows.iloc[:, 0] != rows.iloc[:, 1]].sum()


def test_a_panel_of_flows_is_not_pooled_unasked():
    with pytest.raises(td.InputError, match="year0"):
        td.read_network(CASES / "weight-advice-first-column/panel.csv", weight="flow")


def test_evenly_spaced_whole_numbers_are_labels():
    text = "id,3,1,2,5,4\n1,1,0,1,0,0\n2,0,0,0,0,0\n3,0,1,0,0,0\n4,0,0,0,1,0\n5,0,0,0,0,0"
    square = pd.read_csv(io.StringIO(text), index_col=0).set_axis(pd.RangeIndex(1, 6))
    ties = td.read_network(square).edges.astype(int).to_numpy().tolist()
    assert sorted(ties) == [[1, 2], [1, 3], [3, 1], [4, 5]]
    wide = pd.DataFrame(np.tril(np.ones((6, 5), int)), pd.RangeIndex(101, 107), [*"vwxyz"])
    people = pd.DataFrame({"id": [106, 105, 101, 102, 104, 103], "age": range(6)})
    network = td.read_network(wide, [people, pd.DataFrame({"id": [*"vwxyz"]})], two_mode=True)
    assert network.edges["source"].value_counts()[["101", "103", "106"]].tolist() == [1, 3, 5]


def test_statistics_adds_up_weights_for_sum():
    network = td.read_network(pd.DataFrame({"source": [*"abc"], "target": [*"bca"], "weight": [2, 3, 4]}))
    assert (dict(td.statistics(network, "sum")), td.statistics(network, "edges").item()) == ({"sum": 9}, 3)


def test_a_frame_of_flows_is_read_by_column_and_left_as_it_was(monkeypatch):
    i, j = np.nonzero(~np.eye(12, dtype=bool))
    pairs = pd.DataFrame(
        {"origin": i, "destination": j, "km": 1.0 * abs(i - j), "flow": 1.0 * ((i + 2 * j) % 4)}
    )
    pairs.loc[5, "flow"] = -9
    before = pairs.copy()
    as_text = td.read_network(pairs.astype(str), weight="flow", dyadic=["km"], missing_values=[-9])
    monkeypatch.setattr(Table, "cells", property(lambda table: pytest.fail("every cell became an object")))
    network = td.read_network(pairs, weight="flow", dyadic=["km"], missing_values=[-9])
    td.fit(td.read_network(pairs.drop(5), weight="flow", dyadic=["km"]), family="poisson", lambdas=[0])
    assert np.array_equal(network.ties, as_text.ties) and np.array_equal(network.unobserved, [[0, 6]])
    assert np.array_equal(network.dyadic["km"].toarray(), abs(np.arange(12)[:, None] - np.arange(12)))
    pd.testing.assert_frame_equal(pairs, before)


@pytest.mark.parametrize("rows", [slice(1), slice(1, 3), slice(None), slice(1, None, 2), slice(7, 9)])
def test_rows_of_a_frame_are_its_cells(rows):
    frame = pd.DataFrame({"a": [1, 2**60, 3], ("b", 1): [0.5, 2.0, 3.0], "c": ["x", ["y", "z"], "w"]})
    cells = [["a", ("b", 1), "c"], [1, 0.5, "x"], [2**60, 2.0, ["y", "z"]], [3, 3.0, "w"]]
    found = frame_table(frame, Record("frame")).rows(rows).tolist()
    assert found == cells[rows]
    assert [list(map(type, row)) for row in found] == [list(map(type, row)) for row in cells[rows]]
