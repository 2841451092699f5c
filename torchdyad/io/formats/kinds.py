"""Telling a file's format from its first bytes, and failing that from its name."""

import re
from pathlib import Path

from torchdyad.messages import InputError

NAMES = {
    "xlsx": "Excel workbook",
    "parquet": "Parquet",
    "stata": "Stata data",
    "spss": "SPSS data",
    "rds": "R data",
    "rdata": "R workspace",
    "json": "JSON",
    "networkx": "networkx edge list",
    "graphml": "GraphML",
    "gexf": "GEXF",
    "gml": "GML",
    "pajek": "Pajek",
    "dl": "UCINET DL",
    "mtx": "Matrix Market",
    "konect": "KONECT",
}
_MAGIC = {
    "xlsx": rb"PK\x03\x04",
    "parquet": rb"PAR1",
    "stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00",
    "spss": rb"\$FL[23]",
    "rds": rb"X\n\x00\x00\x00[\x02\x03]|A\r?\n[23]\r?\n\d{5}",
    "rdata": rb"RD[XA][23]\r?\n",
}
_OPENINGS = {
    "graphml": r"\s*<(?s:.*?)graphml[\s>]",
    "gexf": r"\s*<(?s:.*?)gexf[\s>]",
    "mtx": r"(?i)\s*%%?MatrixMarket\s",
    "konect": r"\s*% ?(sym|asym|bip)(\s+\w+)?[ \t\r]*\n",
    "pajek": r"(?i)(%.*\n|\s)*\*(vertices|network|partition|vector)\s",
    "dl": r"(?i)\s*dl(?=[\s,])[\s,]+(n[rcm]?[\s=,]+\d|(format|labels|data|diagonal|row|col\w*)\s*[=: ])",
    "gml": r"((Creator|Version)\s+(\"[^\"]*\"|\S+)|#.*\n|\s)*graph\s*\[",
    "json": r'\s*(\{\s*"|\[\s*[\[{])',
    "networkx": r"\ufeff?(#.*\n)*[^\n{]+[ ,;\t]\{(\}|'[^\n]*\})[ \t\r]*(\n|$)",
}
_SUFFIXES = {f".{kind}": kind for kind in ("graphml", "gexf", "gml", "json", "xlsx")}

_FROM_GEPHI = "Open it in Gephi, and export it as GraphML."
# Formats that are known and not read: the first bytes, the suffixes, the name, and how to export it.
_FOREIGN = [
    (rb"MATLAB \d", ".mat", "a MATLAB file", "Write the matrix with writematrix(A, 'ties.csv')."),
    (rb"\x93NUMPY", ".npy .npz", "a NumPy file", "Load it in Python, and pass the array to read_network."),
    (
        rb"\x80[\x02-\x05]",
        ".pkl .pickle .gpickle .pt",
        "a pickle, which could run code",
        "Load it in Python yourself, and pass the object to read_network.",
    ),
    (rb"\x89HDF", ".h5 .hdf5", "an HDF5 file", "Export the table as CSV or Parquet."),
    (rb"ARROW1|FEA1", ".feather", "a Feather file", "Save it as Parquet."),
    (rb"SQLite format", ".sqlite", "a SQLite database", "Export the table as CSV."),
    (rb"\x00{12}\xc2\xea|HEADER RECORD\*", ".sas7bdat .xpt", "a SAS file", "Write a CSV with PROC EXPORT."),
    (None, ".por", "an SPSS portable file", "Save it as .sav."),
    (None, ".##h .##d", "a UCINET dataset", "In UCINET, choose Data > Export > DL."),
    (rb"\xe2\x9b\xbe gt", ".gt", "a graph-tool file", "Save it with g.save('ties.graphml')."),
    (rb"\xd0\xcf\x11\xe0", "", "an old or a protected Excel file", "Save it as xlsx or CSV."),
    (
        rb"(?s)PK.{28}mimetypeapplication/vnd\.oasis",
        ".ods",
        "an OpenDocument file",
        "Save it as xlsx or CSV.",
    ),
    (None, ".numbers .xlsb", "a spreadsheet of another kind", "Save it as xlsx or CSV."),
    (rb"7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd|(?s:.{257})ustar", ".zip", "an archive", "Unpack it first."),
    (rb"%PDF", ".docx", "a document", "Copy the table into a spreadsheet, and save it as CSV."),
    (rb"\s*(strict\s+)?(di)?graph\b[^\n\[]*\{", ".dot .gv", "a Graphviz file", _FROM_GEPHI),
    (rb"(?i)nodedef>", ".gdf", "a GUESS file", _FROM_GEPHI),
    (rb"(?i)\s*\*(node|tie) data", ".vna", "a NetDraw file", _FROM_GEPHI),
    (rb"\(tlp ", ".tlp .tgf", "a Tulip or TGF file", _FROM_GEPHI),
    (None, ".gephi", "a Gephi project", _FROM_GEPHI),
    (None, ".cys .sif .xgmml", "a Cytoscape file", "In Cytoscape, export the network as GraphML."),
    (rb">>(graph|sparse)6<<", ".g6 .s6 .lgl", "a graph6 or LGL file", "Convert it to GraphML with igraph."),
]


def kind_of(name: str, data: bytes, start: str) -> str:
    """One of ``NAMES``, or "text". ``start`` is the decoded beginning of ``data``."""
    suffix = Path(re.sub(r"\.(gz|bz2|xz)$", "", name.lower())).suffix
    found = next((kind for kind, magic in _MAGIC.items() if re.match(magic, data[:400])), None)
    found = found or next((kind for kind, opening in _OPENINGS.items() if re.match(opening, start)), None)
    # Text that only has such a name, as the ASCII matrices called .mat do, is still read.
    binary = found == "xlsx" or "\0" in start
    for magic, suffixes, what, advice in _FOREIGN if found in (None, "xlsx") else ():
        by_name = suffix in suffixes.split() and (
            binary or magic is None or suffix in (".tgf", ".lgl", ".g6")
        )
        if by_name or (magic and re.match(magic, data[:400])):
            raise InputError(f"{name} is {what}. torchdyad does not read that format. {advice}")
    return found or _SUFFIXES.get(suffix, "text")
