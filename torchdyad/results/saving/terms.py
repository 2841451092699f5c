"""The terms of a model and their modules, as they are saved."""

import copy
from collections.abc import Collection, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch

from torchdyad.data.columns import Columns
from torchdyad.data.graph import Graph
from torchdyad.messages import InputError, unknown
from torchdyad.results.saving.archive import Plain
from torchdyad.support import limits
from torchdyad.support.plugins import describe
from torchdyad.terms.effects import NodeEffect
from torchdyad.terms.features import Feature
from torchdyad.terms.modules import ALL_EFFECTS, ALL_SIMILARITIES, node_effect, prepared
from torchdyad.terms.similarity import Similarity
from torchdyad.terms.terms import ENDS, Term, Terms

# The attributes that are saved as they are, under their own names.
_TERM = ("role", "subject", "level", "slot", "spread", "reference", "word", "mirrored", "fixed", "part")


class Absent(Similarity, NodeEffect):
    """Stands in for a user's module that ``load`` was not given, and keeps what was saved of it."""

    def __init__(self, term: str, saved: dict[str, Any]) -> None:
        super().__init__()
        self.term = term
        self.saved = saved

    @property
    def sees_ties(self) -> bool:
        return self.saved.get("sees_ties", False)

    def forward(self, *inputs: Any) -> Any:
        raise InputError(
            f"{self.term} uses {self.saved['class']}, which is not part of torchdyad. Pass it to load: "
            f"modules={{'{self.term}': ...}}. On the command line, give the run's config.yaml as --modules."
        )

    def encode(self, x: Any, *ties: Any) -> Any:
        return self(x)


def saved_terms(terms: Terms) -> Plain:
    return {
        "entries": [_saved_term(term) for term in terms.entries],
        "similarities": [_saved_part(*part, ALL_SIMILARITIES) for part in terms.similarities],
        "node_functions": [_saved_part(*part, ALL_EFFECTS) for part in terms.effects],
        "dependence": [_saved_dependence(each) for each in terms.dependence],
        "absorbed": terms.absorbed,
        "mutual_offset": terms.mutual_offset,
    }


def restored_terms(saved: Plain, network: Graph, max_ties: int | None, modules: Mapping[str, Any]) -> Terms:
    """``modules`` has the user's own similarities, node functions and dependences, by the names of
    their terms.
    """
    entries = [Term.restored(term) for term in saved["entries"]]
    simple = [replace(part, part="") for term in entries for part in term.simple()]
    for name in modules.keys() - {term.name for term in simple}:
        raise unknown("term", name, [term.name for term in simple], "modules")
    table = Columns(network.nodes)

    def name_of(roles: Collection[str], slot: int) -> str:
        return next(term.name for term in simple if term.role in roles and term.slot == slot)

    similarities = []
    for slot, part in enumerate(saved["similarities"]):
        name = name_of(("homophily", "skew"), slot)
        similarities.append(_restored_part(part, name, modules.get(name), ALL_SIMILARITIES, table))
    node_functions = []
    for slot, part in enumerate(saved["node_functions"]):
        name = name_of(ENDS, slot)
        given = node_effect(modules[name]) if name in modules else None
        node_functions.append(_restored_part(part, name, given, ALL_EFFECTS, table))
    cap = None
    if max_ties:
        from torchdyad.terms.dependent import cap_of

        cap = cap_of(network, max_ties)
    terms = Terms(
        entries,
        similarities,
        node_functions,
        directed=network.directed,
        structural=network.structural is not None,
        dependence=[
            _restored_dependence(each, slot, entries, modules)
            for slot, each in enumerate(saved["dependence"])
        ],
        cap=cap,
        dispersion=None if network.values is None else 1.0,
        absorbed=saved["absorbed"],
        mutual_offset=saved["mutual_offset"],
    )
    return terms.requires_grad_(False).eval()


def _saved_term(term: Term) -> Plain:
    return {name: getattr(term, name) for name in _TERM} | {"factors": list(map(_saved_term, term.factors))}


def _saved_part(feature: Feature, module: torch.nn.Module, built_in: Mapping[str, type]) -> Plain:
    """A feature and the module that reads it. The ``name`` of a module that is not ``built_in`` is None."""
    if isinstance(module, Absent):
        return {"feature": asdict(feature), "module": module.saved}
    name = None
    if getattr(module, "encoder", None) is None:
        name = next((name for name, kind in built_in.items() if type(module) is kind), None)
    about = describe(module)
    state = {key: _saved_tensor(tensor) for key, tensor in module.state_dict().items()}
    saved = {"name": name, "class": about["class_path"], "arguments": about["init_args"], "state": state}
    saved["sees_ties"] = getattr(module, "sees_ties", False)
    return {"feature": asdict(feature), "module": saved}


def _saved_tensor(tensor: torch.Tensor) -> np.ndarray | Plain:
    if tensor.layout == torch.strided:
        return tensor.cpu().numpy()
    cells = tensor.cpu().to_sparse().coalesce()
    return {"indices": cells.indices().numpy(), "values": cells.values().numpy(), "shape": list(cells.shape)}


def _restored_tensor(saved: np.ndarray | Plain, like: torch.Tensor | None) -> torch.Tensor:
    """A sparse one gets the layout of the tensor that it is to replace."""
    if isinstance(saved, np.ndarray):
        return torch.from_numpy(saved)
    indices = torch.from_numpy(saved["indices"])
    values = torch.from_numpy(saved["values"])
    cells = torch.sparse_coo_tensor(indices, values, saved["shape"], check_invariants=True)
    if like is None or like.layout == torch.strided:
        return cells
    return cells.to_sparse(layout=like.layout)


def _restored_part(
    part: Plain, term: str, given: torch.nn.Module | None, built_in: Mapping[str, type], table: Columns
) -> tuple[Feature, Any]:
    """The feature of a ``term``, and its module with the saved weights: the ``given`` one, or ours."""
    about = part["feature"]
    saved = part["module"]
    tuples = {"columns": tuple(about["columns"]), "levels": tuple(map(tuple, about["levels"]))}
    feature = Feature(**about | tuples)
    module: Any
    if given is not None:
        module = copy.deepcopy(given)
    elif saved["name"] is None:
        return feature, Absent(term, saved)
    else:
        widths = [
            value for key, value in saved["arguments"].items() if key in ("hidden", "dimensions", "rank")
        ]
        limits.check(
            max(widths, default=0),
            limits.LAYER_WIDTH,
            f"{term}, width of a layer",
            "Pass the module to load.",
        )
        module = built_in[saved["name"]](**saved["arguments"])
    # Opening a fit must not fetch a sentence encoder.
    if feature.kind != "text":
        with torch.random.fork_rng(devices=[]):
            prepared(feature, module, table)
    own = module.double().state_dict()
    state = {key: _restored_tensor(each, own.get(key)) for key, each in saved["state"].items()}
    try:
        module.load_state_dict(state)
    except RuntimeError as error:
        raise InputError(
            f"The module for {term} does not take the saved weights. Build it as {saved['class']} was built."
        ) from error
    return feature, module


def _saved_dependence(term: Any) -> Plain:
    from torchdyad.dependence.kinds import KINDS

    if type(term) in KINDS.values():
        return {"name": type(term).__name__, "arguments": asdict(term)}
    return getattr(term, "saved", None) or {"name": None, "class": describe(term)["class_path"]}


def _restored_dependence(saved: Plain, slot: int, entries: list[Term], modules: Mapping[str, Any]) -> Any:
    from torchdyad.dependence.kinds import KINDS, AbsentDependence

    if saved["name"] is not None:
        return KINDS[saved["name"]](**saved["arguments"])
    name = next(
        term.free_name for term in entries if term.role in ("dependence", "decay") and term.slot == slot
    )
    return copy.deepcopy(modules.get(name, AbsentDependence(name, saved)))
