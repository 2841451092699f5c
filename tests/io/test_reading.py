"""What the readers drop, assume and refuse."""

import gzip
import re
import zipfile

import numpy as np
import pandas as pd
import pyarrow
import pyreadstat
import pytest
from pyarrow import parquet

import torchdyad as td
from tests.support.notices import notice, raising
from torchdyad.support import limits, thresholds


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
    with raising("repeated_ties") as raised:
        assert ties(read("from,to\na,b\na,b\na,b\nc,c\nb,c\n")) == ["a>b", "b>c"]
    assert re.search("1 self-loop and 2 repeated ties", raised[0])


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
    with raising("all_mirrored"):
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
        ("a.dl", "DL N=3 FORMAT=LOWERHALF DIAGONAL ABSENT\nDATA:\n1\n0 1", ["1>2", "2>3"]),
        ("a.dl", "dl n=3 format=nodelist1b data:\n2 2 3\n0\n1 2", ["1>2", "1>3", "3>2"]),
        ("out.a", "% asym dynamic\n1 2 +1 5\n2 3 +1 6\n1 2 -1 7\n", ["2>3"]),
        ("a.csv", "pupil,friends\nAnn,Bo; Cy\nBo,Cy\nCy,Ann\n", ["Ann>Bo", "Ann>Cy", "Bo>Cy", "Cy>Ann"]),
        ("a.csv", 'from,to\n"Lee, A","say ""B"""\n', ['Lee, A>say "B"']),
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
        ("from,to\nZoë,Åse\nJosé,".encode() + b"\xe9", None, "line 3: a byte is not UTF-8"),
        ("from,to,type\na,b,likes\nb,c,dislikes\n", None, "2 relations: 'likes', 'dislikes'"),
        ("from,to\n0,1\n1,2\n", "index,id\n0,2\n1,0\n2,1\n", "match both 'id', 'index'"),
        (b"PK\x03\x04 cut off", None, "not a sound xlsx"),
        (gzip.compress(b"source,target\na,b\n", mtime=0)[:-6], None, "damaged gzip"),
    ],
)
def test_faults_are_named_with_their_place(read, edges, nodes, message):
    with pytest.raises(td.InputError, match=message):
        read(edges, nodes)


@pytest.mark.parametrize(
    "form",
    [
        *(
            "csv",
            "graphml",
            "gexf",
            "gml",
            "pajek",
            "xlsx",
            "parquet",
            "matrix",
            "stata",
            "spss",
            "rds",
            "konect",
        ),
        *("wide nominations", "ragged nominations", "matrix market", "matrix market array"),
        *("dl fullmatrix", "dl fullmatrix embedded", "dl edgelist1", "dl nodelist1 embedded"),
    ],
)
@pytest.mark.slow
def test_damaged_files_give_no_traceback(office, form, tmp_path):
    from tests.support.forms import FORMS

    path, nodes = FORMS[form](office.edges[:30], office.nodes.reset_index(), tmp_path)
    data, rng, refused = path.read_bytes(), np.random.default_rng(0), 0
    for start in rng.integers(len(data), size=30):
        path.write_bytes(
            data[:start]
            + rng.choice([b"", b'"', b"\xff", b"<", b"\n", b"9" * 12, b" -1 ", b"["])
            + data[start + rng.integers(1, 200) :]
        )
        try:
            td.read_network(path, nodes)
        except td.InputError as error:
            refused += 1
            assert path.name in str(error)
    assert refused


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("cp1251", ["Иван", "Мария", "Пётр"]),
        ("gbk", ["王伟", "李娜", "张敏"]),
        ("cp1250", ["Łukasz", "Małgorzata", "Paweł"]),
        ("cp1252", ["José", "Åre", "François"]),
    ],
)
def test_code_pages_are_detected_and_a_line_is_shown(read, page, names):
    network = read("from,to\n{0},{1}\n{1},{2}\n".format(*names).encode(page))
    assert set(network.ids) == set(names)
    assert f"line 2 is '{names[0]},{names[1]}'" in notice(network, "encoding")


def test_several_matrices_and_layers(read):
    matrices = "dl n=2 nm=2\nmatrix labels:\nlikes, avoids\ndata:\n0 1\n0 0\n\n0 0\n1 0\n"
    assert ties(read(matrices, relation="avoids")) == ["2>1"]
    assert ties(read("from,to,layer\na,b,work\na,b,play\nb,c,work\n", relation="play")) == ["a>b"]


def test_partitions_and_vectors_beside_a_network(read, tmp_path):
    (tmp_path / "a.clu").write_text("*Vertices 3\n1\n2\n9999998\n")
    (tmp_path / "age.vec").write_text("*Vertices 3\n20.5\n31\n9\n")
    assert list(read("*Vertices 3\n*Arcs\n1 2\n", name="a.net").nodes["a"]) == ["1", "2", None]
    assert list(td.read_network("a.net", ["a.clu", "age.vec"]).nodes["age"]) == [20.5, 31, 9]


def test_value_labels_and_declared_missing_values(tmp_path):
    table = pd.DataFrame({"id": [1, 2, 3, 4], "sex": [1, 2, 9, 1], "age": [30, 40, 50, 998]})
    labels = {"sex": {1: "f", 2: "m", 9: "refused"}, "age": {998: "unknown"}}
    pyreadstat.write_sav(
        table, str(tmp_path / "a.sav"), variable_value_labels=labels, missing_ranges={"sex": [9]}
    )
    network = td.read_network([(1, 2), (3, 4)], tmp_path / "a.sav")
    assert list(network.nodes["sex"]) == ["f", "m", None, "f"]
    assert "missing_values=[998]" in notice(network, "labelled_numbers")


def test_codes_for_missing_by_column(read):
    options = {"missing_values": {"edges": ["?"], "score": [9]}}
    network = read(
        ",a,b,c\na,0,1,?\nb,0,0,1\nc,1,0,0\n",
        "id,age,score\na,9,9\nb,10,1\nc,9,2\n",
        layout="matrix",
        **options,
    )
    assert (network.n_dyads, dict(network.nodes.isna().sum())) == (2, {"age": 0, "score": 1})


def test_a_large_file_reads_as_its_pieces(read, monkeypatch):
    text = "from,to\n" + "".join(
        f'a{k},"b, {k}"\n\n# note\n' if k % 9 == 0 else f"a{k},a{k + 1}\n" for k in range(60)
    )
    whole = ties(read(text))
    monkeypatch.setattr(thresholds, "PARSED_CHARACTERS", 40)
    assert (len(whole), ties(read(text))) == (60, whole)
    with pytest.raises(td.InputError, match="line 76: 3 cells"):
        read(text + "x,y,z\n")


def test_sizes_are_judged_before_the_memory_is_spent(read, tmp_path, monkeypatch):
    def refused(*arguments):
        with pytest.raises(td.InputError, match="past the limit|too large"):
            td.read_network(*arguments)

    refused([("a", "b")], np.broadcast_to(np.float32(1), (20001, 10001)))
    long = pyarrow.DictionaryArray.from_arrays(np.zeros(300_000, np.int32), ["x" * 30_000])
    parquet.write_table(pyarrow.table({"from": long, "to": long}), "a.parquet", store_schema=False)
    refused("a.parquet")
    assert td.read_network(np.eye(3000, k=1, dtype=np.int8)).n_edges == 2999
    monkeypatch.setattr(limits, "free_bytes", lambda: 10**8)
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"1,2\n" * 10**6))
    refused("a.gz")
    refused(np.broadcast_to(np.int8(1), (40_000, 40_000)))
    monkeypatch.setattr(limits, "NODES", 10)
    (tmp_path / "a.gml").write_text("graph [" + "node [ id 1 ]" * 11)
    refused("a.gml")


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
    tags = {name: [f"{name}-{k}" for k in range(140)] for name in office.ids}
    refused("terms", td.fit, td.read_network(office.edges, tags))
