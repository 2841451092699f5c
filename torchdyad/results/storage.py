"""The file format of a saved fit: a zip archive of ``fit.json`` and NumPy arrays, with no pickles."""

import copy
import io
import json
import os
import zipfile
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse

from torchdyad import __version__
from torchdyad.data.columns import Columns
from torchdyad.data.graph import Graph, Weights
from torchdyad.data.record import Fact
from torchdyad.estimators.block_effects import BlockIntercepts
from torchdyad.estimators.choice import Choice
from torchdyad.estimators.node_effects import FixedNodeEffects, NodeEffects
from torchdyad.fitting.identification import Separation
from torchdyad.io.files import File, read_file
from torchdyad.messages import InputError, first_line, require_format, unknown
from torchdyad.model.module import DyadModel
from torchdyad.network import Network
from torchdyad.options import FitOptions, implied_by
from torchdyad.selection.path import Path
from torchdyad.support import limits
from torchdyad.support.plugins import describe
from torchdyad.terms.effects import NodeEffect
from torchdyad.terms.features import Feature
from torchdyad.terms.modules import ALL_SIMILARITIES, EFFECTS, node_effect
from torchdyad.terms.similarity import Similarity
from torchdyad.terms.terms import ENDS, Term, Terms

FORMAT = 3
_BUILT_IN: dict[str, dict[str, Any]] = {"similarities": ALL_SIMILARITIES, "effects": EFFECTS}


class Absent(Similarity, NodeEffect):
    """Stands in for a user's module that ``load`` was not given, and keeps what was saved of it."""

    def __init__(self, term: str, saved: dict[str, Any]) -> None:
        super().__init__()
        self.term, self.saved = term, saved

    def forward(self, *inputs: Any) -> Any:
        raise InputError(
            f"{self.term} uses {self.saved['class']}, which is not part of torchdyad. Pass it to load: "
            f"modules={{'{self.term}': ...}}."
        )

    def encode(self, x: Any) -> Any:
        return self(x)


def pack(model: DyadModel, network: Network, settings: dict[str, Any], path: Path, choice: Choice) -> bytes:
    terms = model.terms
    content = {
        "format": FORMAT,
        "version": __version__,
        "settings": settings,
        "network": _saved_network(network),
        "terms": [asdict(term) for term in terms.entries],
        **{
            kind: [
                {"feature": asdict(feature), "module": _saved(module, names)}
                for feature, module in getattr(terms, kind)
            ]
            for kind, names in _BUILT_IN.items()
        },
        "absorbed": terms.absorbed,
        "mutual_offset": terms.mutual_offset,
        "dependence": [_saved_dependence(each) for each in terms.dependence],
        "path": {**asdict(path), "table": {name: column.to_numpy() for name, column in path.table.items()}},
        "choice": asdict(choice),
    }
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:

        def store(array: np.ndarray) -> dict[str, str]:
            name = f"{len(archive.namelist())}.npy"
            with archive.open(name, "w", force_zip64=array.nbytes > 2**30) as member:
                np.save(member, array, allow_pickle=False)
            return {"$array": name}

        archive.writestr("fit.json", json.dumps(content, default=store))
    return buffer.getvalue()


def _saved_network(network: Graph) -> dict[str, Any]:
    plain = (
        "ties",
        "directed",
        "unobserved",
        "notices",
        "facts",
        "blocks",
        "second",
        "orders",
        "values",
        "latent",
    )
    return {
        "ids": network.ids.tolist(),
        "columns": {
            name: cells.to_numpy()
            if cells.dtype.kind == "f"
            else [cell if isinstance(cell, str | tuple) else None for cell in cells]
            for name, cells in network.nodes.items()
        },
        "dyadic": {name: _parts(matrix) for name, matrix in network.dyadic.items()},
        "structural": None if network.structural is None else _parts(network.structural),
        **{name: getattr(network, name) for name in plain},
        "panel": {name: _saved_network(wave) for name, wave in network.panel.items()},
        "rows": network.rows and asdict(network.rows),
        "actors": network.actors and _saved_network(network.actors),
    }


def _saved(module: torch.nn.Module, names: dict[str, Any]) -> dict[str, Any]:
    if isinstance(module, Absent):
        return module.saved
    about = describe(module)
    name = next(
        (
            name
            for name, kind in names.items()
            if type(module) is kind and getattr(module, "encoder", None) is None
        ),
        None,
    )
    state = {key: tensor.cpu().numpy() for key, tensor in module.state_dict().items()}
    return {"name": name, "class": about["class_path"], "arguments": about["init_args"], "state": state}


def _saved_dependence(term: Any) -> dict[str, Any]:
    from torchdyad.dependence.kinds import KINDS

    if type(term) in KINDS.values():
        return {"name": type(term).__name__, "arguments": asdict(term)}
    return getattr(term, "saved", None) or {"name": None, "class": describe(term)["class_path"]}


def _dependence(content: dict[str, Any], entries: list[Term], modules: Mapping[str, Any]) -> list[Any]:
    found = []
    for slot, saved in enumerate(content["dependence"]):
        from torchdyad.dependence.kinds import KINDS, AbsentDependence

        term = next(
            term.free_name for term in entries if term.role in ("dependence", "decay") and term.slot == slot
        )
        if saved["name"] is None:
            found.append(copy.deepcopy(modules.get(term, AbsentDependence(term, saved))))
        else:
            found.append(KINDS[saved["name"]](**saved["arguments"]))
    return found


def unpack(
    file: str | os.PathLike, modules: Mapping[str, Any]
) -> tuple[DyadModel, Network, dict[str, Any], Path, Choice]:
    source = read_file(file)
    try:
        archive = source.archive()

        def fetch(item: Any) -> Any:
            if isinstance(item, dict) and item.keys() == {"$array"}:
                return np.load(io.BytesIO(archive.read(item["$array"])), allow_pickle=False)
            if isinstance(item, dict):
                return {key: fetch(value) for key, value in item.items()}
            return [fetch(value) for value in item] if isinstance(item, list) else item

        content = File(source.name, archive.read("fit.json"), None).json()
        require_format(content, FORMAT, source.name)
        content = _upgraded(fetch(content))
        network = _network(content["network"])
        saved = content["path"]
        path = Path(
            **saved | {"table": pd.DataFrame(saved["table"]), "separation": Separation(**saved["separation"])}
        )
        saved, kinds = (
            content["choice"],
            {"effects": FixedNodeEffects if content["absorbed"] else NodeEffects, "blocks": BlockIntercepts},
        )
        choice = Choice(
            **saved | {name: kind(**saved[name]) for name, kind in kinds.items() if saved.get(name)}
        )
        return DyadModel(_terms(content, network, modules)), network, content["settings"], path, choice
    except InputError:
        raise
    except Exception as error:  # damage can surface in zipfile, zlib, NumPy or any of the constructors
        raise InputError(
            f"{source.name} is truncated, damaged or not a saved fit ({first_line(error)}). "
            "Get the file again."
        ) from error


def _upgraded(content: dict[str, Any]) -> dict[str, Any]:
    """What an earlier format holds, in the present one."""
    if content["format"] < 2:
        content["choice"]["effects"] = None
        content["network"] |= {"facts": [], "blocks": None, "second": None}
    if content["format"] < 3:
        content["network"] |= {
            "structural": None,
            "orders": {},
            "panel": {},
            "actors": None,
            "rows": None,
            "values": None,
            "latent": None,
        }
        content |= {"dependence": [], "absorbed": [], "mutual_offset": 0.0}
    content["settings"] = content["settings"] | implied_by(content["settings"], FitOptions)
    return content


def _network(saved: dict[str, Any]) -> Network:
    ids = saved["ids"]
    index = pd.Index(ids, dtype=object if isinstance(ids[0], str) else None, name="id")
    columns = {
        name: cells
        if isinstance(cells, np.ndarray)
        else np.fromiter((tuple(cell) if isinstance(cell, list) else cell for cell in cells), dtype=object)
        for name, cells in saved["columns"].items()
    }
    nodes = pd.DataFrame(
        {name: pd.Series(cells, index, cells.dtype) for name, cells in columns.items()}, index
    )
    dyadic = {name: _matrix(parts, len(ids)) for name, parts in saved["dyadic"].items()}
    facts = tuple(
        Fact(source, topic, value, tuple(options)) for source, topic, value, options in saved["facts"]
    )
    return Network(
        nodes,
        saved["ties"],
        saved["directed"],
        saved["unobserved"],
        dyadic,
        tuple(saved["notices"]),
        facts,
        saved["blocks"],
        saved["second"],
        saved["structural"] and _matrix(saved["structural"], len(ids)),
        saved["orders"],
        {name: _network(wave) for name, wave in saved["panel"].items()},
        saved["actors"] and _network(saved["actors"]),
        saved["rows"] and Weights(**saved["rows"]),
        saved["values"],
        saved["latent"],
    )


def _parts(matrix: sparse.csr_array) -> list[np.ndarray]:
    return [matrix.data, matrix.indices, matrix.indptr]


def _matrix(parts: list[np.ndarray], n: int) -> sparse.csr_array:
    matrix = sparse.csr_array(tuple(parts), shape=(n, n))
    matrix.check_format()
    return matrix


def _terms(content: dict[str, Any], network: Network, modules: Mapping[str, Any]) -> Terms:
    entries, table = [Term.restored(term) for term in content["terms"]], Columns(network.nodes)
    simple = [replace(part, part="") for term in entries for part in term.simple()]
    for name in modules.keys() - {term.name for term in simple}:
        raise unknown("term", name, [term.name for term in simple], "modules")
    roles = {"similarities": ("homophily", "skew"), "effects": tuple(ENDS)}
    parts: dict[str, list] = {kind: [] for kind in roles}
    for kind, names in _BUILT_IN.items():
        for slot, part in enumerate(content[kind]):
            about, saved = part["feature"], part["module"]
            feature = Feature(
                **about | {"columns": tuple(about["columns"]), "levels": tuple(map(tuple, about["levels"]))}
            )
            term = next(term.name for term in simple if term.role in roles[kind] and term.slot == slot)
            if term in modules:
                module = copy.deepcopy(node_effect(modules[term]) if kind == "effects" else modules[term])
            elif saved["name"] is None:
                parts[kind].append((feature, Absent(term, saved)))
                continue
            else:
                sizes = [
                    value
                    for key, value in saved["arguments"].items()
                    if key in ("hidden", "dimensions", "rank")
                ]
                limits.check(
                    max(sizes, default=0),
                    limits.LAYER_WIDTH,
                    f"{term}, width of a layer",
                    "Pass the module to load.",
                )
                module = names[saved["name"]](**saved["arguments"])
            with torch.random.fork_rng(devices=[]):
                # Opening a fit must not fetch a sentence encoder.
                if feature.kind != "text":
                    module.prepare(torch.from_numpy(feature.values(table)))
            try:
                module.double().load_state_dict(
                    {key: torch.from_numpy(array) for key, array in saved["state"].items()}
                )
            except RuntimeError as error:
                raise InputError(
                    f"The module for {term} does not take the saved weights. "
                    f"Build it as {saved['class']} was built."
                ) from error
            parts[kind].append((feature, module))
    dependence, cap = _dependence(content, entries, modules), None
    if most := content["settings"]["max_ties"]:
        from torchdyad.terms.dependent import cap_of

        cap = cap_of(network, most)
    kinds = network.directed, network.structural is not None
    return (
        Terms(
            entries,
            parts["similarities"],
            parts["effects"],
            *kinds,
            dependence,
            cap,
            None if network.values is None else 1.0,
            content["absorbed"],
            content["mutual_offset"],
        )
        .requires_grad_(False)
        .eval()
    )
