"""Surveys, pair tables and R's files as they come: each case, its advice, and what it leaves out."""

import ast
import csv
import json
import re
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import torchdyad as td
from tests.support.notices import with_code

CASES = Path(__file__).parents[1] / "cases"
EGO = {"blocks": "networkCanvasEgoUUID", "directed": False}
UUIDS = {"source": "networkCanvasSourceUUID", "target": "networkCanvasTargetUUID"}
# The folder, the files, the options; and the nodes, ties, dyads and attributes.
RIGHT = [
    ("all-pairs-yes-no", "pairs.csv", {}, (10, 29, 45, "")),
    ("all-pairs-yes-no", "pairs.csv", {"weight": "friend"}, (10, 29, 45, "")),
    ("alter-pairs", "ties.csv alters.csv", EGO, (18, 20, 46, None)),
    ("alter-pairs", "ties.csv alters.csv", EGO | UUIDS, (18, 20, 46, None)),
    ("checkbox-roster", "survey.csv", {}, (12, 33, 66, "sex age")),
    ("checkbox-roster", "survey.csv", {"layout": "nominations"}, (12, 33, 66, "sex age")),
    ("covariate-as-weight", "ties.csv", {}, (16, 38, 120, "")),
    ("ends-reversed", "citations.csv papers.csv", {}, (14, 29, 91, "year")),
    ("ends-reversed", "named.csv papers.csv", {}, (14, 29, 91, "year")),
    ("headerless-covariates", "wave.dat sex.dat sport.dat", {}, (15, 40, 105, "sex sport")),
    ("id-as-term", "ties.csv people.csv", {}, (24, 75, 276, "archive_id town")),
    ("late-id", "ties.csv people.csv", {}, (16, 47, 120, "sex age team")),
    ("matrix-labels", "matrix_id.csv people.csv", {}, (10, 22, 45, "sex age")),
    ("matrix-labels", "matrix_v.csv people.csv", {}, (10, 22, 45, "sex age")),
    ("multi-select", "ties.csv people.csv", {}, (20, 70, 190, "clubs")),
    ("networkx-edgelist", "ties.edgelist", {}, (12, 33, 66, "")),
    ("networkx-edgelist", "ties.edgelist", {"threshold": 3}, (12, 17, 66, "")),
    ("node-link-json", "graph.json", {}, (10, 22, 45, "team age")),
    ("node-link-json", "d3.json", {}, (10, 22, 45, "team age")),
    ("nominations-with-blocks", "survey.csv", {"blocks": "class"}, (21, 45, 100, "class sex age")),
    (
        "pair-table-column",
        "trade.csv",
        {"weight": "flow", "dyadic": ["distance", "border"]},
        (12, 52, 66, ""),
    ),
    ("qualtrics", "survey.csv", {}, (16, 29, 120, "Q1 Q2")),
    ("r-mangled-names", "matrix.csv people.csv", {}, (9, 23, 36, "sex age")),
    ("rdata", "office.RData", {}, (12, 38, 66, "team age")),
    ("rds-columns", "ties.csv people.rds", {}, (12, 26, 66, None)),
    ("rds-columns", "table.rds", {}, (12, 26, 66, "")),
    ("rds-columns", "pairs.rds", {}, (12, 26, 66, "")),
    ("siena-codes", "wave.dat", {}, (14, 38, 83, "")),
    ("siena-codes", "wave.dat", {"missing_values": [9]}, (14, 38, 83, "")),
    ("upper-triangle", "matrix.csv", {}, (10, 20, 45, "")),
    ("upper-triangle", "matrix.csv", {"directed": False}, (10, 20, 45, "")),
    ("waves-pooled", "ties.csv people.csv", {"relation": "2"}, (16, 26, 120, "sex age")),
    ("waves-pooled", "ties.csv people.csv", {"relation": "all"}, (16, 35, 120, "sex age")),
    ("waves-pooled", "ties.csv people.csv", {"blocks": "wave"}, (32, 50, 240, "sex age wave")),
    ("wide-edge-list", "ties.csv people.csv", {}, (16, 52, 120, "sex age")),
    ("wide-edge-list", "ties.csv", {"layout": "nominations"}, (16, 52, 120, "")),
]
ASKED = [
    ("alter-pairs", "ties.csv alters.csv"),
    ("alter-pairs", "ties.csv"),
    ("nominations-with-blocks", "survey.csv"),
    ("pair-table-column", "trade.csv"),
    ("waves-pooled", "ties.csv people.csv"),
]


def read(case, files, **options):
    edges, *nodes = (CASES / "exports" / case / name for name in files.split())
    return td.read_network(edges, nodes or None, **options)


def named(rows):
    return [f"{case} {files} {' '.join(options)}" for case, files, options, _ in rows]


def advice(message):
    """For each sentence that sets options, those."""
    found = (
        re.findall(r"\b([a-z_]+)=(\{.*?\}|\[.*?\]|'.*?'|True|False)", each)
        for each in str(message).split(". ")
    )
    return [{name: ast.literal_eval(value) for name, value in each} for each in found if each]


@pytest.mark.parametrize(("case", "files", "options", "right"), RIGHT, ids=named(RIGHT))
def test_the_network_is_right_and_nothing_vanishes(case, files, options, right):
    network = read(case, files, **options)
    assert (network.n_nodes, network.n_edges, network.n_dyads) == right[:3]
    assert right[3] in (None, " ".join(network.nodes))
    told = " ".join([*(fact.value for fact in network.facts), *network.nodes])
    for k, file in enumerate(CASES / "exports" / case / name for name in files.split()):
        if file.suffix == ".csv" and "matrix" not in file.name:
            header, *rows = csv.reader(file.read_text("utf-8").splitlines())
            assert [name for name in header if name not in told and "___" not in name] == []
            if k:
                assert len(rows) <= network.n_nodes
            elif "edge list" in told:
                counted = (fact.value for fact in network.facts if fact.topic in ("left out", "no tie"))
                others = sum(map(int, re.findall(r"(\d+) (?:row|repeat|loop)", " ".join(counted))))
                assert network.n_edges + others == len(rows)


@pytest.mark.parametrize(("case", "files", "options", "right"), RIGHT, ids=named(RIGHT))
def test_the_advice_in_a_notice_can_be_followed(case, files, options, right):
    network = read(case, files, **options)
    for more in (each for told in network.notices for each in advice(told)):
        if "family" in more:
            sizes = td.fit(network, lambdas=[0], formula="sum", **more).network.sizes
            assert sizes.sum() == pytest.approx(network.weights.sum())
            continue
        other = read(case, files, **options | more)
        assert other.n_nodes == network.n_nodes
        assert repr(other.reading) != repr(network.reading)


@pytest.mark.parametrize(("case", "files"), ASKED)
def test_the_advice_in_a_question_leads_to_the_right_network(case, files):
    with pytest.raises(td.InputError) as question:
        read(case, files)
    found = {(each := read(case, files, **more)).n_edges: each for more in advice(question.value)}
    assert found.keys() & {right[1] for name, _, _, right in RIGHT if name == case}


def test_every_case_is_tried():
    assert {row[0] for row in RIGHT} == {path.name for path in (CASES / "exports").iterdir()}


@pytest.mark.parametrize(
    "header",
    [
        *(
            "cited,citing",
            "target_name,source_name",
            "nominee,nominator",
            "followed,follower",
            "importer,exporter",
        ),
        *("recipient,donor", "dest,orig", "alter_name,ego_id", "ReceiverCode,SenderCode", "iso3_d,iso3_o"),
        *("To Person,From Person", "targetname,sourcename"),
    ],
)
def test_the_names_tell_who_sends(header):
    network = td.read_network(pd.DataFrame([["a", "b"], ["a", "c"]], columns=header.split(",")))
    assert (list(network.edges["target"]), network.notices) == (["a", "a"], ())


def test_names_that_do_not_tell_get_a_notice():
    ties = pd.DataFrame([["a", "b"], ["a", "c"]], columns=["pupil", "friend"])
    ((more,),) = map(advice, td.read_network(ties).notices)
    assert list(td.read_network(ties, **more).edges["target"]) == ["a", "a"]


def test_attributes_come_out_as_they_were_meant():
    clubs = read("multi-select", "ties.csv people.csv").nodes["clubs"]
    assert clubs.explode().value_counts().sort_index().to_dict() == {"1": 10, "2": 10, "3": 9}
    assert read("rds-columns", "ties.csv people.rds").nodes["age_z"].iloc[0] == approx(0.6195, abs=1e-4)
    assert read("headerless-covariates", "wave.dat sex.dat sport.dat").nodes["sport"].sum() == 44
    survey = read("qualtrics", "survey.csv")
    assert (survey.nodes["Q1"].dtype, {*survey.nodes["Q2"]}) == (float, {"blue", "red"})
    assert td.terms.build_terms(read("id-as-term", "ties.csv people.csv"))[0].columns == ["town"]


@pytest.mark.parametrize(
    ("cells", "right"),
    [
        (["1,3", "1,7", "2,3", "1", "2,0"], 1.3),
        (["1,5", "2,5", "5", "1", "3,5"], 1.5),
        (["1,2,4", "2", "3", "1", "4"], ("1", "2", "4")),
        (["chess; drama", "drama", "chess", "music; chess", "music"], ("chess", "drama")),
        (["Boston, MA", "Salem, MA", "Salem, OR", "Boston, MA", "Bend, OR"], "Boston, MA"),
    ],
)
def test_several_ticks_are_told_from_decimals_and_places(cells, right):
    assert td.read_network([(1, 2)], {"id": range(1, 6), "x": cells}).nodes["x"][1] == right


def test_a_covariate_is_its_own_column(cli, tmp_path):
    trade = CASES / "exports/pair-table-column/trade.csv"
    for given in (["distance"], {"distance": trade}, {"km": (trade, "distance")}, {"km": "distance"}):
        network = td.read_network(trade, weight="flow", dyadic=given)
        assert [matrix.sum() for matrix in network.dyadic.values()] == [60_724]
    assert list(td.fit(network, reciprocity=False, lambdas=[0]).params) == approx(
        [1.243, -0.003748], rel=1e-3
    )
    with pytest.raises(td.InputError) as question:
        td.read_network(trade, weight="flow", dyadic={"km": trade})
    assert list(td.read_network(trade, weight="flow", **advice(question.value)[0]).dyadic) == ["km"]
    flags = [f"--edges={trade}", "--weight=flow", "--lambdas=0", "--gof=0", "--second_model=false"]
    assert cli("fit", *flags, "--dyadic=distance,border", f"--out={tmp_path}")[0] == 0
    assert "dyadic(border)" in cli("fit", f"--config={tmp_path / 'config.yaml'}")[1]


def test_a_covariate_that_only_ties_have_gets_a_notice():
    assert with_code(read("covariate-as-weight", "ties.csv", dyadic=["distance"]), "covariate_only_on_ties")


def test_structural_codes_fix_their_own_direction(cli):
    codes = np.loadtxt(file := CASES / "exports/siena-codes/wave.dat")
    network = td.read_network(file, structural={10: 0, 11: 1})
    seen = ~np.isin(codes, (6, 9)) & ~np.isin(codes.T, (6, 9)) & ~np.eye(14, dtype=bool)
    assert (network.structural.toarray() == ((codes == 11) * 1 - (codes == 10)) * seen).all()
    fit, free = td.fit(network, reciprocity=False, lambdas=[0]), codes[seen & (codes < 2)]
    assert fit.params["edges"] == approx(np.log(free.mean() / (1 - free.mean())))
    likeliest = network.pair_positions(fit.top_ties(200))
    assert not (codes[tuple(likeliest.T)] == 10)[seen[tuple(likeliest.T)]].any()
    assert td.Network.stack({"a": network, "b": network}).n_dyads == 2 * network.n_dyads
    assert "must exist" in cli("inspect", f"--edges={file}", "--structural", "10=0", "11=1")[1]


def test_sienas_arcs_with_covariates_that_have_no_ids(tmp_path):
    arcs = [(1, 2, 1, 1), (2, 3, 1, 1), (3, 1, 9, 1), (4, 6, 1, 1), (5, 1, 1, 1), (1, 2, 1, 2), (2, 4, 10, 2)]
    np.savetxt(tmp_path / "arcs.dat", arcs, "%d")
    np.savetxt(tmp_path / "sex.dat", [1, 2, 2, 1, 1, 2, 1], "%d")
    with pytest.raises(td.InputError) as question:
        td.read_network(tmp_path / "arcs.dat", tmp_path / "sex.dat")
    panel, network = (
        td.read_network(tmp_path / "arcs.dat", tmp_path / "sex.dat", **more)
        for more in advice(question.value)[:2]
    )
    assert [wave.n_edges for wave in panel.waves.values()] == [4, 2]
    assert (network.n_nodes, network.n_edges, network.n_dyads) == (7, 4, 20)


def survey(n=8):
    """Each person names the next one and the one three on."""
    return pd.DataFrame({"id": [f"P{k}" for k in range(n)], "age": np.arange(n) % 3 + 11})


def ahead(steps, n=8):
    return [f"P{(k + steps) % n}" for k in range(n)]


@pytest.mark.parametrize(
    ("heading", "yes", "no"),
    [
        ("friends___{lower}", 1, 0),
        ("Friends (choice={})", "Checked", "Unchecked"),
        ("Who? [{}]", "Yes", ""),
        ("q1_{}", 1, None),
    ],
)
def test_rosters_in_other_spellings(heading, yes, no):
    table = survey()
    for name in table["id"].tolist():
        table[heading.format(name, lower=name.lower())] = [
            yes if name in pair else no for pair in zip(ahead(1), ahead(3), strict=True)
        ]
    network = td.read_network(table)
    assert (network.n_nodes, network.n_edges, network.n_dyads, list(network.nodes)) == (8, 16, 28, ["age"])


def test_surveys_with_waves_side_by_side_or_below_each_other_and_outsiders():
    wide = survey().assign(
        friend1_w1=ahead(1), friend2_w1=ahead(3), friend1_w2=ahead(2), friend2_w2=["Cousin", *[None] * 7]
    )
    with pytest.raises(td.InputError, match="set waves='wave'"):
        td.read_network(wide)
    assert td.read_network(wide, relation="friend_w1").n_edges == 16
    listed = td.read_network(wide, survey(), relation="friend_w2")
    assert (listed.n_nodes, listed.n_edges, "'Cousin'" in listed.notices[0]) == (8, 8, True)
    long = pd.concat(
        [survey().assign(wave=k, friend1=ahead(k), friend2=ahead(3)) for k in (1, 2)], ignore_index=True
    )
    with pytest.raises(td.InputError) as question:
        td.read_network(long)
    assert [td.read_network(long, **more).n_edges for more in advice(question.value)] == [16, 16, 32, 24]


def test_a_whole_qualtrics_export_with_the_id_in_a_question():
    table = survey().rename(columns={"id": "Q1"}).assign(Q2_1=ahead(1), Q2_2=ahead(3))
    session = dict.fromkeys(("StartDate", "EndDate", "RecordedDate"), "2024-03-01 10:00:00") | {
        "Progress": 100
    }
    table = pd.DataFrame(session | {"ResponseId": [f"R_{k}" for k in range(8)]}).join(table)
    questions = pd.DataFrame([["Start Date", *["A question"] * (table.shape[1] - 1)]], columns=table.columns)
    network = td.read_network(pd.concat([questions, table], ignore_index=True))
    assert (list(network.ids), network.n_edges, list(network.nodes)) == (ahead(0), 16, ["ResponseId", "age"])


def test_a_relation_and_a_wave_are_chosen_together():
    rows = [("a", b, kind, year) for b in "bc" for kind in ("likes", "hates") for year in (2020, 2021)]
    table = pd.DataFrame(rows[:-1], columns=["from", "to", "relation", "year"])
    with pytest.raises(td.InputError, match="relation='hates:2020'"):
        td.read_network(table, relation="hates")
    assert td.read_network(table, relation="hates:2021").n_edges == 1


def test_matrices_with_one_triangle_positions_or_mangled_headers(tmp_path):
    (tmp_path / "lower.csv").write_text(",a,b,c,d\na\nb,1\nc,0,1\nd,1,0,0\n")
    lower = td.read_network(tmp_path / "lower.csv")
    assert (lower.n_edges, lower.n_dyads, lower.directed) == (3, 6, False)
    people, cells = {"id": ["Jo A", "Al-B", "7up", "Cy"]}, np.eye(4, k=1, dtype=int)
    for rows, columns in (([1, 2, 3, 4], [1, 2, 3, 4]), (None, ["Jo.A", "Al.B", "X7up", "Cy"])):
        network = td.read_network(pd.DataFrame(cells, rows, columns), people)
        assert list(network.edges["source"]) == people["id"][:3]


@pytest.mark.parametrize(
    ("file", "relation", "columns"),
    [
        ("networks.RData", "net", "rank age"),
        ("igraph.rds", None, "rank age"),
        ("frames.rda", None, "rank age"),
        *(
            ("course.rda", name, "rank age")
            for name in ("spring", "waves$spring", "likes", "cube[likes]", "sparse")
        ),
        ("table.rds", None, ""),
    ],
)
def test_rs_objects(file, relation, columns):
    network = td.read_network(CASES / "r" / file, relation=relation)
    assert " ".join(network.edges.sum(axis=1)) == "ab ac ba cd da de"
    assert (network.n_nodes, " ".join(network.nodes)) == (5 + bool(columns), columns)
    assert not columns or list(network.nodes["age"]) == [21, 22, 23, 24, 25, 26]


def test_rs_missing_ties_modes_factors_and_choices():
    assert td.read_network(CASES / "r/networks.RData", relation="gap").n_dyads == 14
    assert td.read_network(CASES / "r/networks.RData", relation="two").n_dyads == 8
    assert td.read_network(CASES / "r/frames.rda").orders["rank"] == ["low", "mid", "high"]
    with pytest.raises(td.InputError, match=r"'waves\$autumn', 'cube\[likes\]'") as question:
        td.read_network(CASES / "r/course.rda")
    assert td.read_network(CASES / "r/course.rda", **advice(question.value)[0]).n_edges == 6


def test_the_limits_cover_the_new_formats(tmp_path):
    (tmp_path / "deep.json").write_text('{"nodes": [], "links": ' + "[" * 60 + "]" * 60 + "}")
    for file in (CASES / "r/deep.rds", CASES / "r/huge.rds", tmp_path / "deep.json"):
        with pytest.raises(td.InputError, match="past the limit"):
            td.read_network(file)
    (tmp_path / "ties.edgelist").write_text("a b {'weight': 1}\nb c {'weight': len('ab')}\n")
    with pytest.raises(td.InputError, match="line 2"):
        td.read_network(tmp_path / "ties.edgelist")


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiDiGraph])
def test_what_networkx_writes_equals_the_graph(kind, tmp_path):
    graph = kind([(3, 1, {"weight": 2.5}), (1, 2, {}), (2, 0, {"weight": 0, "note": "a b"})])
    (tmp_path / "a.json").write_text(json.dumps(nx.node_link_data(graph, edges="links")))
    nx.write_edgelist(graph, tmp_path / "a.txt")
    for file in ("a.json", "a.txt"):
        found = td.read_network(tmp_path / file, directed=graph.is_directed())
        assert {frozenset(map(int, pair)) for pair in found.edges.to_numpy()} == {
            frozenset((1, 3)),
            frozenset((1, 2)),
        }


def test_a_full_matrix_serves_two_modes_in_blocks():
    pupils = pd.DataFrame({"school": [*"eeww"]}, ["p1", "p2", "p3", "p4"])
    clubs = pd.DataFrame({"school": [*"ew"]}, ["c1", "c2"])
    km = pd.DataFrame([[1, 2], [3, 4], [5, 6], [7, 8]], pupils.index, clubs.index)
    network = td.read_network(
        [("p1", "c1"), ("p3", "c2")], [pupils, clubs], two_mode=True, blocks="school", dyadic={"km": km}
    )
    assert network.dyadic["km"][:4, 4:].sum() == 1 + 3 + 6 + 8


def test_published_data(shared):
    pupils = td.read_network(shared / "data/knecht/wave4.dat", shared / "data/knecht/pupils.csv")
    assert (pupils.n_nodes, pupils.n_edges, pupils.n_dyads) == (26, 119, 300)
    pairs = shared / "data/ir90s/pairs.csv"
    with pytest.raises(td.InputError, match="'exports', 'conflicts'"):
        td.read_network(pairs)
    trade, table = td.read_network(pairs, weight="exports", dyadic=["distance"]), pd.read_csv(pairs)
    assert (trade.n_edges, trade.dyadic["distance"].sum()) == approx(
        ((table["exports"] > 0).sum(), table["distance"].sum())
    )
