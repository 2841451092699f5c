"""What the readers drop, assume and refuse."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest

import torchdyad as td
from torchdyad import limits


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(edges, nodes=None, name="edges.csv", **options):
        for path, content in ((name, edges), ("nodes.csv", nodes or "")):
            (tmp_path / path).write_bytes(content if isinstance(content, bytes) else content.encode())
        return td.read_network(name, nodes and "nodes.csv", **options)

    return run


def ties(network):
    return sorted(f"{a}>{b}" for a, b in network.edges.to_numpy())


def test_ids_match_by_value(read):
    network = read("source,target\n1.0,007\n7,1\n", "id,x\n7,a\n007,b\n1,c\n")
    assert ties(network) == ["1>007", "7>1"]
    assert dict(network.nodes["x"]) == {"7": "a", "007": "b", "1": "c"}


def test_loops_and_repeats_are_counted(read):
    with pytest.warns(td.Notice, match="1 self-loop and 2 repeated ties"):
        assert ties(read("from,to\na,b\na,b\na,b\nc,c\nb,c\n")) == ["a>b", "b>c"]


@pytest.mark.parametrize(
    ("options", "right"),
    [({}, ["a>b", "c>d"]), ({"threshold": 2}, ["c>d"]), ({"weight": False}, ["a>b", "b>c", "c>d"])],
)
def test_weights(read, options, right):
    network = read("source,target,weight\na,b,1\nb,c,0\nc,d,3\n", **options)
    assert ties(network) == right
    assert bool(network.notices) == ("weight" not in options)


def test_isolates_stay_unless_asked(read):
    sizes = [
        read("source,target\na,b\n", "id\na\nb\nc\n", drop_isolates=drop).n_nodes for drop in (False, True)
    ]
    assert sizes == [3, 2]


def test_mirrored_ties_are_undirected(read):
    with pytest.warns(td.Notice, match="Every tie is mirrored"):
        network = read("source,target\na,b\nb,a\nb,c\nc,b\n")
    assert (network.directed, network.n_edges) == (False, 2)


def test_unobserved_dyads(read):
    network = read(",a,b,c,d\na,0,1,NA,0\nb,0,0,1,0\nc,1,0,0,0\nd,1,0,0,0\n")
    assert (network.n_dyads, ties(network)) == (5, ["a>b", "b>c", "d>a"])
    assert read("source,target\na,b\nb,c\nc,d\n", nonrespondents=["d"]).n_dyads == 3


def test_named_columns(read):
    network = read(
        "wave,asked,named,times\n1,a,b,2\n1,b,c,0\n",
        "x,who\n1,a\n2,b\n3,c\n",
        source="asked",
        target="named",
        weight="times",
        id="who",
    )
    assert ties(network) == ["a>b"]


def test_sheets_are_found_by_their_headers(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        for k, sheet in enumerate(
            [{"About": ["A survey"]}, {"id": [1, 2], "x": ["１.５", "2"]}, {"from": [1], "to": [2]}]
        ):
            pd.DataFrame(sheet).to_excel(book, sheet_name=f"Sheet{k}", index=False)
    network = td.read_network(tmp_path / "a.xlsx", tmp_path / "a.xlsx")
    assert (ties(network), list(network.nodes["x"])) == (["1>2"], [1.5, 2])


def test_tags_from_json(read, tmp_path):
    (tmp_path / "likes.json").write_text('{"1": ["Pop", "Jazz"], "2": [], "3": ["Pop"]}')
    assert td.read_network([(1, 2)], "likes.json").nodes["tags"].tolist() == [("Jazz", "Pop"), (), ("Pop",)]


@pytest.mark.parametrize(
    ("name", "content", "right"),
    [
        ("a.net", "*Vertices 3\n*Arcslist\n1 2 3\n*Edges\n2 3\n", ["1>2", "1>3", "2>3", "3>2"]),
        ("a.net", '*Vertices 3\n1 "A b"\n2 "C"\n3 "D"\n*Matrix\n0 1 0\n0 0 1\n0 0 0\n', ["A b>C", "C>D"]),
        (
            "a.gml",
            "graph [ directed 1 node [ id 4 ] node [ id 9 ] edge [ source 4 target 9 ] edge [ "
            "source 4 target 9 ] ]",
            ["4>9"],
        ),
        ("a.txt", "# FromNodeId\tToNodeId\n0\t1\n2\t1\n", ["0>1", "2>1"]),
        ("a.csv", "Source,Target,Type,Id,Label,Weight\nb,a,Undirected,0,,1\n", ["a>b"]),
    ],
)
def test_files_of_other_programs(read, name, content, right):
    assert ties(read(content, name=name)) == right


@pytest.mark.parametrize(
    ("edges", "nodes", "message"),
    [
        ("source,target\na,b\na,zz\n", "id\na\nb\n", "edges.csv, line 3: unknown id 'zz'"),
        ("source,target\na,b\nb,\n", None, "edges.csv, line 3: 'target' is empty"),
        ("source,target\na,b\nb,c,d\nc,a\n", None, "edges.csv, line 3: 3 cells"),
        ('source,target\na,"b\nb,c\n', None, "line 2: a quotation mark"),
        ("source,target,weight\na,b,high\n", None, "line 2: the weight 'high'"),
        ("source,target\n1.23457E+18,2\n", None, "lost digits"),
        ("source,target\na,b\n", "id,x\na,1\nb,2\na,3\n", "nodes.csv, line 4: the id 'a' stands twice"),
        ("source,target\na,b\n", "id,x,x\na,1,2\nb,2,3\n", "the column 'x' stands twice"),
        ("who,whom,where\na,b,c\n", "id\na\nb\nc\n", "Set `source` and `target`"),
        (
            "source,target\na,b\n",
            "id,x\na,1\nb,2\nTotal,3\n",
            "line 4: 'Total' has no ties, and looks like a footer",
        ),
        ("", None, "edges.csv is empty"),
        (b"PK\x03\x04 cut off", None, "not a sound xlsx"),
        (gzip.compress(b"source,target\na,b\n", mtime=0)[:-6], None, "damaged gzip"),
    ],
)
def test_faults_are_named_with_their_place(read, edges, nodes, message):
    with pytest.raises(td.InputError, match=message):
        read(edges, nodes)


@pytest.mark.parametrize("form", ["csv", "graphml", "gexf", "gml", "pajek", "xlsx", "parquet", "matrix"])
def test_damaged_files_give_no_traceback(office, form, tmp_path):
    from tests.forms import FORMS

    path, nodes = FORMS[form](office.edges[:30], office.nodes.reset_index(), tmp_path)
    data, rng, refused = path.read_bytes(), np.random.default_rng(0), 0
    for start in rng.integers(len(data), size=20):
        path.write_bytes(
            data[:start]
            + rng.choice([b"", b'"', b"\xff", b"<", b"\n"])
            + data[start + rng.integers(1, 200) :]
        )
        try:
            td.read_network(path, nodes)
        except td.InputError as error:
            refused += 1
            assert path.name in str(error)
    assert refused


def test_external_entities_are_not_resolved(read, tmp_path):
    (tmp_path / "private.txt").write_text("private")
    document = (
        '<?xml version="1.0"?><!DOCTYPE graphml [<!ENTITY x SYSTEM '
        f'"{tmp_path}/private.txt">]><graphml>&x;</graphml>'
    )
    with pytest.raises(td.InputError, match="entities, which are never resolved"):
        read(document, name="a.graphml")


def test_limits(read, tmp_path, monkeypatch, office):
    def refused(what, action, *arguments, **options):
        with pytest.raises(td.InputError, match=f"{what}.* past the limit"):
            action(*arguments, **options)

    refused("nesting", read, "[" * 10_000, name="a.json")
    refused("nesting", read, "<graphml>" + "<a>" * 10_000, name="a.graphml")
    refused("nesting", read, "graph [" + " a [" * 10_000, name="a.gml")
    refused("nodes", read, "*Vertices 9999999999\n", name="a.net")
    with (tmp_path / "huge.csv").open("wb") as stream:
        stream.truncate(limits.FILE_BYTES + 1)
    refused("bytes", td.read_network, "huge.csv")
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 1000)
    refused("unpacked", read, gzip.compress(b"a,b\n" * 1000))
    with zipfile.ZipFile("a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", "0" * 2000)
    refused("unpacked", td.read_network, "a.xlsx")
    tags = {name: [f"{name}-{k}" for k in range(30)] for name in office.ids}
    refused("terms", td.fit, td.read_network(office.edges, tags))
