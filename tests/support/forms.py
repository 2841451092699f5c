"""Writers of a network in each supported form. Each returns the arguments for ``read_network``."""

import gzip
import json

import igraph
import networkx as nx
import numpy as np
import pandas as pd
import pyreadstat
import rdata
import torch
from scipy import io, sparse


def text(
    edit=lambda content: content, encoding="utf-8", suffix=".csv", names=("source", "target"), **settings
):
    def write(edges, nodes, folder):
        paths = folder / f"edges{suffix}", folder / f"nodes{suffix}"
        for path, table in zip(paths, (edges.set_axis(names, axis=1), nodes), strict=True):
            data = edit(table.to_csv(**{"index": False, "lineterminator": "\n", **settings})).encode(encoding)
            path.write_bytes(gzip.compress(data) if suffix.endswith(".gz") else data)
        return paths

    return write


def binary(suffix):
    def write(edges, nodes, folder):
        paths = folder / f"edges.{suffix}", folder / f"nodes.{suffix}"
        for path, table in zip(paths, (edges, nodes), strict=True):
            (table.to_excel if suffix == "xlsx" else table.to_parquet)(path, index=False)
        return paths

    return write


def matrix(edges, nodes):
    table = pd.DataFrame(0, list(nodes["id"]), list(nodes["id"]))
    for source, target in edges.to_numpy():
        table.loc[source, target] = 1
    return table


def matrix_file(name, write):
    def form(edges, nodes, folder):
        write(matrix(edges, nodes), folder / name)
        return folder / name, nodes

    return form


def graph(edges, nodes, kind=nx.DiGraph):
    result = kind()
    result.add_nodes_from(nodes.set_index("id").to_dict("index").items())
    result.add_edges_from(edges.to_numpy().tolist())
    return result


def as_igraph(edges, nodes):
    return igraph.Graph.DataFrame(edges, vertices=nodes, use_vids=False)


def networkx_file(suffix):
    def write(edges, nodes, folder):
        repeated = graph(pd.concat([edges, edges[:2]]), nodes, nx.MultiDiGraph)
        getattr(nx, f"write_{suffix}")(repeated, folder / f"graph.{suffix}")
        return folder / f"graph.{suffix}", None

    return write


def igraph_file(suffix):
    def write(edges, nodes, folder):
        as_igraph(edges, nodes).write(str(folder / f"graph.{suffix}"))
        return folder / f"graph.{suffix}", None

    return write


def pajek(edges, nodes, folder):
    number = {name: k for k, name in enumerate(nodes["id"], 1)}
    lines = [f"*Vertices {len(nodes)}", *(f'{k} "{name}" 0.1 0.2' for name, k in number.items()), "*Arcs"]
    (folder / "graph.net").write_text(
        "\r\n".join(lines + [f"{number[a]} {number[b]} 1" for a, b in edges.to_numpy()]), "utf-8"
    )
    return folder / "graph.net", nodes


def json_nodes(edges, nodes, folder):
    (folder / "nodes.json").write_text(json.dumps(nodes.set_index("id").to_dict("index")))
    return edges, folder / "nodes.json"


def headless(edges, nodes, folder):
    (folder / "edges.txt").write_text(
        "% a comment\n# another\n" + edges.to_csv(sep=" ", header=False, index=False), "utf-8"
    )
    return folder / "edges.txt", nodes


def workbook(edges, nodes, folder):
    with pd.ExcelWriter(folder / "both.xlsx") as book:
        nodes.to_excel(book, sheet_name="Nodes", index=False)
        edges.to_excel(book, sheet_name="Edges", index=False, startrow=2, startcol=1)
    return folder / "both.xlsx", folder / "both.xlsx"


def named_by(edges, nodes):
    return {name: list(edges["target"][edges["source"] == name]) for name in nodes["id"]}


def nominations(wide):
    def write(edges, nodes, folder):
        rows = [[ego, *alters] for ego, alters in named_by(edges, nodes).items()]
        if wide:
            table = pd.DataFrame(rows).add_prefix("Friend ").rename(columns={"Friend 0": "pupil"})
            table.to_csv(folder / "survey.csv", index=False)
        else:
            (folder / "survey.csv").write_text(
                "".join(",".join(map(str, row)) + "\n" for row in rows), "utf-8"
            )
        return folder / "survey.csv", nodes

    return write


def all_pairs(edges, nodes, folder):
    table = (
        matrix(edges, nodes).rename_axis(index="ego", columns="alter").stack().rename("friend").reset_index()
    )
    table.query("ego != alter").to_csv(folder / "pairs.csv", index=False)
    return folder / "pairs.csv", nodes


def dl(layout, embedded):
    def write(edges, nodes, folder):
        quoted = {name: f'"{name}"' for name in nodes["id"]}
        word = quoted if embedded else {name: str(k) for k, name in enumerate(nodes["id"], 1)}
        if layout == "fullmatrix":
            rows = [
                [word[name]] * embedded + list(map(str, row)) for name, row in matrix(edges, nodes).iterrows()
            ]
            rows = [list(word.values())] * embedded + rows
        elif layout == "edgelist1":
            rows = [[word[a], word[b], "1"] for a, b in edges.to_numpy()]
        else:
            rows = [[word[each] for each in (ego, *alters)] for ego, alters in named_by(edges, nodes).items()]
        labels = "labels embedded" if embedded else "labels:\n" + ",".join(quoted.values())
        body = "\n".join(map(" ".join, rows))
        (folder / "ties.dl").write_text(
            f"dl n = {len(nodes)}, format={layout}\n{labels}\ndata:\n{body}\n", "utf-8"
        )
        return folder / "ties.dl", nodes

    return write


def numbered_file(write):
    def form(edges, nodes, folder):
        write(sparse.coo_array(matrix(edges, nodes).to_numpy()), folder / "ties.mtx")
        return folder / "ties.mtx", nodes

    return form


def konect(cells, path):
    lines = [f"{i + 1}\t{j + 1}" for i, j in zip(cells.row, cells.col, strict=True)]
    path.write_text(
        "\n".join(["% asym unweighted", f"% {cells.nnz} {cells.shape[0]} {cells.shape[0]}", *lines])
    )


def statistical(suffix, write):
    def form(edges, nodes, folder):
        paths = folder / f"edges.{suffix}", folder / f"nodes.{suffix}"
        for path, table in zip(paths, (edges, nodes), strict=True):
            write(table, str(path))
        return paths

    return form


def rds(table, path):
    words = {name: "string[python]" for name, column in table.items() if column.dtype.kind not in "if"}
    rdata.write_rds(path, table.astype(words).set_axis(pd.RangeIndex(1, len(table) + 1)))


FORMS = {
    "wide nominations": nominations(True),
    "ragged nominations": nominations(False),
    "all pairs": all_pairs,
    **{
        f"dl {layout}{' embedded' * embedded}": dl(layout, embedded)
        for layout in ("fullmatrix", "edgelist1", "nodelist1")
        for embedded in (False, True)
    },
    "matrix market": numbered_file(lambda cells, path: io.mmwrite(path, cells)),
    "matrix market array": numbered_file(lambda cells, path: io.mmwrite(path, cells.toarray())),
    "konect": numbered_file(konect),
    "stata": statistical("dta", lambda table, path: table.to_stata(path, write_index=False, version=118)),
    "spss": statistical("sav", pyreadstat.write_sav),
    "rds": statistical("rds", rds),
    "csv": text(),
    "tsv": text(sep="\t", suffix=".tsv"),
    "spaces": text(sep=" ", suffix=".txt"),
    "gzip": text(suffix=".csv.gz"),
    "bom": text(encoding="utf-8-sig", lineterminator="\r\n"),
    "utf16": text(encoding="utf-16", sep="\t"),
    "cp1252": text(encoding="cp1252"),
    "semicolons": text(sep=";", decimal=","),
    "title": text(lambda content: "Survey of the firm\n\n" + content),
    "empty rows": text(lambda content: content.replace("\n", "\n\n", 3) + ",\n"),
    "stray spaces": text(lambda content: content.replace(",", " , ")),
    "from and to": text(names=("From", "To")),
    "ego and alter": text(names=("EGO", "alter")),
    "node_1": text(names=("node_1", "node_2")),
    "row numbers": text(index=True, quoting=2),
    "no header": headless,
    "xlsx": binary("xlsx"),
    "workbook": workbook,
    "parquet": binary("parquet"),
    "json": json_nodes,
    "matrix": matrix_file("matrix.csv", lambda table, path: table.iloc[:, ::-1].to_csv(path)),
    "matrix xlsx": matrix_file("matrix.xlsx", lambda table, path: table.to_excel(path)),
    "matrix parquet": matrix_file("matrix.parquet", lambda table, path: table.to_parquet(path)),
    "bare matrix": matrix_file("matrix.txt", lambda table, path: np.savetxt(path, table, "%d")),
    "graphml": networkx_file("graphml"),
    "gexf": networkx_file("gexf"),
    "gml": networkx_file("gml"),
    "igraph graphml": igraph_file("graphml"),
    "igraph gml": igraph_file("gml"),
    "pajek": pajek,
    "pandas": lambda edges, nodes, _: (edges[["target", "source"]], nodes.set_index("id")),
    "pandas matrix": lambda edges, nodes, _: (matrix(edges, nodes), nodes),
    "numpy": lambda edges, nodes, _: (matrix(edges, nodes).to_numpy(), nodes),
    "scipy": lambda edges, nodes, _: (sparse.csr_array(matrix(edges, nodes).to_numpy()), nodes),
    "torch": lambda edges, nodes, _: (torch.tensor(matrix(edges, nodes).to_numpy()).to_sparse(), nodes),
    "networkx": lambda edges, nodes, _: (graph(edges, nodes), None),
    "igraph": lambda edges, nodes, _: (as_igraph(edges, nodes), None),
}
