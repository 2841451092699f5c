"""Made-up files of the kinds that are easy to misread. Each remedy that a message names is followed."""

import ast
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import torchdyad as td
from tests.support.notices import notice, with_code
from torchdyad.options.flags import as_flags

CASES = Path(__file__).parents[1] / "cases"


def read(case, edges, nodes=None, **options):
    folder = CASES / "files" / case
    return td.read_network(folder / edges, nodes and folder / nodes, **options)


def said(network, **options):
    return " ".join(td.terms.build_terms(network, **options)[1].notices)


def remedy(message, name):
    """The option as the message spells it."""
    return {name: ast.literal_eval(re.search(rf"\b{name}=(\[.*?\]|'.*?'|True|False)", str(message))[1])}


@pytest.mark.parametrize(
    ("case", "edges", "nodes", "right"),
    [
        ("declared-symmetric", "ties.mtx", "people.csv", (24, 77, False)),
        ("declared-symmetric", "out.made-up", "people.csv", (24, 77, False)),
        ("gephi-mixed", "ties.csv", None, (24, 103, True)),
        ("gephi-mixed", "ties.gexf", None, (24, 103, True)),
        ("guessed-weight", "ties.csv", "people.csv", (24, 103, True)),
        ("hash-header", "edges.csv", "nodes.csv", (24, 103, True)),
        ("matrix-id1-id2", "matrix.csv", None, (24, 98, True)),
        ("matrix-id1-id2", "matrix.csv", "people.csv", (24, 98, True)),
        ("matrix-id1-id2", "r.csv", None, (24, 103, True)),
        ("matrix-id1-id2", "r.csv", "people.csv", (24, 103, True)),
        ("mtx-size-line", "ties.mtx", None, (26, 103, True)),
        ("na-as-node", "ties.csv", None, (24, 103, True)),
        ("nominations", "named.csv", "people.csv", (24, 103, True)),
        ("nominations", "named.csv", None, (24, 103, True)),
        ("nominations", "survey.csv", "people.csv", (24, 103, True)),
        ("nominations", "survey.csv", "survey.csv", (24, 103, True)),
        *(("other-formats", name, None, (24, 103, True)) for name in ("ties.dl", "ties.dta", "ties.paj")),
        ("other-formats", "spaced.graphml", None, (24, 103, True)),
        ("other-formats", "ties.net", "sex.clu", (24, 103, True)),
        ("siena-codes", "wave.dat", "people.csv", (24, 89, True)),
        ("time-first", "contacts.txt", None, (24, 77, False)),
    ],
)
def test_the_network_is_the_right_one(case, edges, nodes, right):
    network = read(case, edges, nodes)
    assert (network.n_nodes, network.n_edges, network.directed) == right
    assert not with_code(network, "self_loops") or edges == "matrix.csv"


@pytest.mark.parametrize(
    ("case", "edges", "nodes", "columns"),
    [
        ("hash-header", "edges.csv", "nodes.csv", ["name", "sex", "age"]),
        ("other-formats", "ties.paj", None, ["sex"]),
        ("other-formats", "ties.net", "sex.clu", ["sex"]),
        ("nominations", "survey.csv", "survey.csv", []),
        ("table-without-ids", "wave.dat", "ranked.csv", ["rank", "sex"]),
        ("table-without-ids", "wave.dat", "incomes.csv", ["income", "sex"]),
        ("table-without-ids", "wave.dat", "codes.dat", ["attribute1", "attribute2"]),
    ],
)
def test_the_attributes_are_all_there(case, edges, nodes, columns):
    assert list(read(case, edges, nodes).nodes) == columns


@pytest.mark.parametrize(
    "files",
    [
        ("table-without-ids", "wave.dat", "ranked.csv"),
        ("index-and-id", "edges.csv", "nodes.csv"),
        ("siena-codes", "wave.dat", "people.csv"),
    ],
    ids=lambda files: files[0],
)
def test_attributes_go_to_their_own_nodes(files):
    fit = td.fit(read(*files), n_lambdas=10, refit=True)
    assert set(fit.selected) - {"reciprocity"} == {"edges", "homophily(sex)"}
    assert not any("(id)" in name or "(index)" in name for name in fit.params.index)


@pytest.mark.parametrize(
    ("case", "edges", "option", "listed", "right"),
    [
        ("pair-rows", "pairs.csv", "weight", "'friend', 'advice'", 103),
        ("pajek-relations", "ties.net", "relation", "'likes', 'dislikes'", 103),
    ],
)
def test_a_choice_is_asked_for(case, edges, option, listed, right):
    with pytest.raises(td.InputError, match=listed) as refusal:
        read(case, edges)
    assert read(case, edges, **remedy(refusal.value, option)).n_edges == right


def test_relations_by_name():
    assert read("pajek-relations", "ties.net", relation="dislikes").n_edges == 96
    assert read("pair-rows", "pairs.csv", relation="friend").n_edges == 103
    with pytest.raises(td.InputError, match="Did you mean 'likes'"):
        read("pajek-relations", "ties.net", relation="lykes")
    with pytest.raises(td.InputError, match="no relation 'likes'"):
        read("na-as-node", "ties.csv", relation="likes")


def test_a_format_that_is_not_read_is_named():
    with pytest.raises(td.InputError, match="MATLAB.*writematrix"):
        read("other-formats", "ties.mat")


def test_two_modes_are_not_fitted_as_one():
    for network, right in (
        (read("two-mode", "clubs.net"), (30, 46, 144)),
        (td.read_network(CASES / "graphs/twomode.net"), (5, 3, 6)),
    ):
        assert (network.n_nodes, network.n_edges, network.n_dyads) == right


def test_two_rooms_without_ties_between_them():
    fit = td.fit(read("blocks-inf", "ties.csv", "people.csv"), lambdas=[0])
    assert dict(fit.params[np.isinf(fit.params)]) == {"edges": -np.inf, "homophily(room)": np.inf}
    assert list(fit.params.index[fit.params.isna()]) == ["sender(room=west)", "receiver(room=west)"]
    assert "west" not in notice(fit, "separation")


def test_dates_are_years():
    network = read("date", "edges.csv", "nodes.csv")
    assert network.nodes["joined"].iloc[0] == approx(2013 + 7 / 365)
    assert with_code(network, "dates")
    fit = td.fit(network, lambdas=[0])
    assert (len(fit.params), fit.params["homophily(joined)"] > 5 * fit.bse["homophily(joined)"]) == (5, True)


@pytest.mark.parametrize(
    "spelling",
    ["%d.%m.%Y", "%d/%m/%y", "%m/%d/%Y", "%d%b%Y", "%B %d, %Y", "%Y-%m-%dT%H:%M:%SZ", "%Y%m%d", None],
)
def test_any_spelling_of_a_date(spelling):
    dates = pd.Series(pd.to_datetime(["2012-01-13", "2013-07-02", None]))
    nodes = {"id": [1, 2, 3], "day": dates.dt.strftime(spelling) if spelling else dates}
    found = td.read_network([(1, 2)], nodes).nodes["day"]
    assert list(found) == approx([2012 + 12 / 366, 2013 + 182 / 365, np.nan], nan_ok=True)


def test_day_and_month_are_not_guessed():
    nodes = {"id": [1, 2, 3], "day": ["01/02/2024", "03/04/2024", "01/01/2024"]}
    option = remedy(said(td.read_network([(1, 2)], nodes)), "dayfirst")
    assert td.read_network([(1, 2)], nodes, **option).nodes["day"][1] == approx(2024 + 31 / 366)


def test_columns_from_the_ties_or_the_row_numbers_give_no_terms():
    terms, network = td.terms.build_terms(read("derived-columns", "ties.csv", "people.csv"))
    assert terms.columns == ["sex", "age"]
    assert [
        name for name in ("X", "indegree", "outdegree") if f"'{name}'" not in " ".join(network.notices)
    ] == []
    assert "computed from the ties" in said(
        read("derived-columns", "ties.csv", "people.csv"), sender=["outdegree"]
    )


def test_nodes_that_a_covariate_lacks_are_named():
    full, partial = (
        read("dyadic-gaps", "ties.csv", "people.csv", dyadic={"km": CASES / "files/dyadic-gaps" / name})
        for name in ("km_full.csv", "km.csv")
    )
    assert "Sabe, Tovi, Ulla, Vern, Wynn, Xara" in notice(partial, "covariate_lacks_nodes")
    assert full.notices == ()


def test_an_unused_column_of_yes_and_no_is_named():
    option = remedy(read("guessed-weight", "ties.csv").notices[0], "weight")
    assert read("guessed-weight", "ties.csv", **option).n_edges == 52


def test_the_advice_on_missing_numbers_keeps_the_nodes():
    network = read("level-advice", "ties.csv", "people.csv")
    assert "missing='level'" not in said(network)
    assert td.terms.build_terms(network, **remedy(said(network), "exclude"))[1].n_nodes == 24


@pytest.mark.parametrize(
    ("files", "words", "lost"),
    [
        (("missing-codes", "ties.csv", "people.csv"), "'age' has -99 for Bexa", 4),
        (("outlier", "edges.csv", "nodes.csv"), "'income' has 9999999 for 0", 1),
    ],
)
def test_codes_and_outliers(files, words, lost, cli):
    message = said(read(*files))
    assert words in message
    assert read(*files, **remedy(message, "missing_values")).nodes.isna().sum().sum() == lost
    paths = [
        f"--{name}={CASES / 'files' / files[0] / file}"
        for name, file in zip(("edges", "nodes"), files[1:], strict=True)
    ]
    flags = shlex.split(re.search(r"--missing_values \S+\d", as_flags(message))[0])
    assert f"Left out {lost} node" in cli("inspect", *paths, *flags)[1]


def test_an_outlier_that_is_no_code(office):
    network = td.read_network(office.edges, office.nodes.assign(age=[4000, *office.nodes["age"][1:]]))
    assert re.search("'age' has 4000 for n00.*bandwidth.*logarithm", said(network))


def test_siena_codes_are_unobserved_unless_they_are_weights():
    network = read("siena-codes", "wave.dat")
    assert network.n_dyads == read("siena-codes", "wave.dat", missing_values=[9, 10]).n_dyads == 231
    weighted = read("siena-codes", "wave.dat", **remedy(network.notices[0], "weight"))
    assert (weighted.n_edges, "values 1, 9, 10" in notice(weighted, "weights_cut")) == (159, True)


def test_many_isolates_get_a_notice():
    network = read("silent-isolates", "ties.csv", "people.csv")
    assert re.match("15 of 39 nodes are isolates.*nonrespondents", notice(network, "many_isolates"))
    assert (
        read(
            "silent-isolates", "ties.csv", "people.csv", **remedy(network.notices[0], "drop_isolates")
        ).n_nodes
        == 24
    )
    silent = read(
        "silent-isolates", "ties.csv", "people.csv", nonrespondents=network.ids[network.degrees == 0]
    )
    assert (silent.n_dyads, len(silent.notices)) == (276, 1)


@pytest.mark.parametrize(
    ("name", "options", "right", "values"),
    [
        ("nested.graphml", {}, (6, 4), None),
        ("default0.graphml", {}, (3, 1), None),
        ("default5.graphml", {"threshold": 2}, (3, 2), None),
        ("forall.graphml", {}, (2, 1), ["blue", "red"]),
        ("mixed.graphml", {}, (3, 3), None),
        ("peredge.gexf", {}, (3, 2), None),
        ("liststring.gexf", {}, (2, 1), [("jazz", "rock"), ("jazz",)]),
        ("short.gexf", {}, (2, 1), [1, 2]),
        ("dynamic.gexf", {}, (2, 1), [31.5, 40]),
        ("repeated_edge.gml", {}, (2, 1), None),
        ("exponent.gml", {}, (2, 1), [1e-5, 2.5]),
        ("infinity.gml", {}, (2, 1), [np.inf, -np.inf]),
    ],
)
def test_graph_files_follow_their_specifications(name, options, right, values):
    network = td.read_network(CASES / "graphs" / name, **options)
    assert (network.n_nodes, network.n_edges) == right
    assert network.directed == (name not in ("liststring.gexf", "short.gexf", "dynamic.gexf"))
    assert values is None or list(network.nodes.iloc[:, -1]) == values


def test_infinite_and_changing_values_are_named(tmp_path):
    with pytest.raises(td.InputError, match="'v' cannot be used: it is infinite for 1, 2"):
        td.fit(td.read_network(CASES / "graphs/infinity.gml"), sender=["v"])
    text = (CASES / "graphs/dynamic.gexf").read_text()
    (tmp_path / "a.gexf").write_text(
        text.replace("</attvalues>", '<attvalue for="0" value="7"/></attvalues>')
    )
    assert with_code(td.read_network(tmp_path / "a.gexf"), "changing_attributes")


def test_the_pair_of_0_and_1_is_a_tie():
    assert td.read_network([(0, 1), (1, 2)]).n_edges == 2


def test_assigned_columns_are_typed_like_any_other(office):
    network, age = td.read_network(office.edges, office.nodes), office.nodes["age"]
    columns = {"old": age > 45, "years": age.astype(int), "band": pd.cut(age, 2)}
    for name, column in columns.items():
        network.nodes[name] = column
    right = td.read_network(office.edges, office.nodes.assign(**columns))
    assert td.fit(network, lambdas=[0]).params.equals(td.fit(right, lambdas=[0]).params)


def test_vectors_and_numbered_columns_are_one_feature(office, tmp_path):
    x = np.random.default_rng(0).normal(size=(50, 3)).round(1)
    options = {"homophily": {"emb": "cosine"}, "sender": ["emb"], "receiver": [], "lambdas": [0]}
    ties = office.adjacency()
    right = td.fit(td.read_network(ties, pd.DataFrame(x)), groups={"emb": [0, 1, 2]}, **options)
    for cells in (list(x), [str(row) for row in x.tolist()]):
        fit = td.fit(td.read_network(ties, pd.DataFrame({"emb": cells})), **options)
        assert fit.params.to_numpy() == approx(right.params.to_numpy())
    fit.save(tmp_path / "fit.zip")
    assert td.load(tmp_path / "fit.zip").top_ties().equals(fit.top_ties())


def test_a_default_term_never_costs_most_nodes(office):
    network = td.read_network(office.edges, office.nodes.assign(remarks=["left", "new"] * 4 + [None] * 42))
    terms, kept = td.terms.build_terms(network)
    assert (kept.n_nodes, "remarks" in terms.columns) == (50, False)
    assert "remarks" in td.terms.build_terms(network, **remedy(kept.notices[0], "missing"))[0].columns


def test_a_huge_mean_changes_no_slope(office):
    shifted, right = (
        td.fit(
            td.read_network(office.edges, office.nodes.assign(age=office.nodes["age"] * 120 + shift)),
            lambdas=[0],
        )
        for shift in (1.7e9, 0)
    )
    assert shifted.params.drop("edges").to_numpy() == approx(right.params.drop("edges").to_numpy(), rel=1e-5)


def test_a_clean_file_gets_no_notice(office, files, cli):
    status, output, _ = cli("inspect", *files, "--categorical=age")
    assert (status, "Notice" in output) == (0, False)
    assert re.search(r"categories +age \(\d+\), team \(3\), senior \(2\)", output)
    assert said(office) == ""
