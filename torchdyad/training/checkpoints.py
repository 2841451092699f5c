"""Checkpoints of a fit: a file for each stage, replaced at each λ."""

import hashlib
import io
import json
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor

from torchdyad.data.graph import Graph
from torchdyad.engine.latent.unknown import BLOCKS, NODES
from torchdyad.messages import InputError, first_line, listing, require_format
from torchdyad.options import FitOptions, implied_by, keywords
from torchdyad.support.atomic import write_file
from torchdyad.support.plugins import describe
from torchdyad.terms import Terms
from torchdyad.training.cluster import requeued
from torchdyad.training.module import FORMAT, DyadModule

_PATTERN = "stage-*.ckpt"
_NUMPY_NUMBER: list[Any] = [np.float64().__reduce__()[0], np.dtype, type(np.dtype(float))]
_NO_EFFECT = {
    "checkpoint",
    "resume",
    "refine",
    "progress",
    "accelerator",
    "devices",
    "num_nodes",
    "strategy",
    "callbacks",
    "logger",
    "trainer",
    "learn_callbacks",
}


class Checkpoints:
    """A folder of checkpoints that belong to one network and one set of options."""

    def __init__(self, network: Graph, terms: Terms, options: FitOptions, writes: bool) -> None:
        self.folder = Path(options.checkpoint or "")
        self.resume = options.resume
        self.writes = writes
        digest = hashlib.sha256(json.dumps([list(network.labels), terms.names, network.directed]).encode())
        arrays = [
            network.ties,
            network.unobserved,
        ]
        for x in terms.inputs(network.nodes).values():
            arrays += [x.numpy()] if isinstance(x, Tensor) else [x.columns.numpy(), x.starts.numpy()]
        if network.two_mode or network.blocks is not None:
            arrays.append(network.cells[0])
        matrices = [*network.dyadic.values(), network.structural]
        arrays += [
            part
            for matrix in matrices
            if matrix is not None
            for part in (matrix.data, matrix.indices, matrix.indptr)
        ]
        # These tell when a user's module has changed. Rounded, so that other hardware gives the same.
        arrays += [terms.spreads.astype(np.float32)]
        arrays += [_values(tensor) for tensor in terms.state_dict().values()]
        for array in arrays:
            digest.update(np.ascontiguousarray(array).tobytes())
        settings = {
            name: json.dumps(describe(value))
            for name, value in keywords(options).items()
            if name not in _NO_EFFECT
        }
        self.identity = {"data": digest.hexdigest(), "values": _digest_of_values(network), **settings}
        if self.resume or requeued():
            try:
                for file in self.folder.glob(_PATTERN):
                    self._read(file)
                self.resume = True
            except InputError:
                # A requeued job goes on unasked, but only from its own checkpoints.
                if self.resume:
                    raise
        if not self.resume and writes:
            discard(self.folder)

    def load(self, stage: str) -> dict[str, Any] | None:
        """What was saved for ``stage``, when resuming."""
        file = self.folder / _PATTERN.replace("*", stage)
        return self._read(file) if self.resume and file.exists() else None

    def save(self, stage: str, content: dict[str, Any]) -> None:
        if self.writes:
            buffer = io.BytesIO()
            torch.save({"format": FORMAT, "identity": self.identity, **content}, buffer)
            write_file(self.folder / _PATTERN.replace("*", stage), buffer.getvalue())

    def _read(self, file: Path) -> dict[str, Any]:
        try:
            # The search by MCMC in format 3 could save a NumPy number.
            with torch.serialization.safe_globals(_NUMPY_NUMBER):
                saved = torch.load(file, map_location="cpu", weights_only=True)
            identity = saved["identity"]
        except Exception as error:  # torch raises many kinds of error for a damaged file
            raise InputError(
                f"{file} is not a sound checkpoint ({first_line(error)}). Run without `resume`."
            ) from error
        require_format(saved, FORMAT, str(file))
        identity |= {name: json.dumps(value) for name, value in implied_by(identity, FitOptions).items()}
        if saved["format"] < 4:
            identity["values"] = self.identity["values"]
        differing = [name for name, value in self.identity.items() if identity[name] != value]
        changed = list(dict.fromkeys("data" if name == "values" else name for name in differing))
        if changed:
            raise InputError(
                f"The checkpoint in {self.folder} is from another run: it differs in {listing(changed)}. "
                "Run without `resume` to start afresh."
            )
        if saved["format"] < 4:
            _name_variances(saved, identity)
        return saved


def _digest_of_values(network: Graph) -> str:
    """Of all else that a network holds. It stands apart from ``data``, as formats 1 to 3 lack it."""
    digest = hashlib.sha256(
        json.dumps([list(network.nodes), list(network.dyadic), list(network.panel)]).encode()
    )
    for _, cells in network.nodes.items():
        is_number = cells.dtype.kind == "f"
        digest.update(cells.to_numpy().tobytes() if is_number else repr(cells.fillna("").tolist()).encode())
    for array in (network.values, network.second, network.context, network.messages):
        digest.update(b"none" if array is None else np.ascontiguousarray(array).tobytes())
    for use, each in network.kept_out.items():
        digest.update(repr((use, each.pairs.tolist(), each.tied.tolist())).encode())
    if network.actors:
        digest.update(_digest_of_values(network.actors).encode())
    return digest.hexdigest()


def _values(tensor: Tensor) -> np.ndarray:
    if tensor.layout != torch.strided:
        tensor = tensor.to_sparse().coalesce().values()
    return tensor.float().cpu().numpy()


def _name_variances(saved: dict[str, Any], identity: dict[str, str]) -> None:
    """Formats 2 and 3 kept Σ and τ² of a stage in one matrix, with τ² in the last corner."""
    for record in saved.get("module", {}).get("path", ()):
        if "covariance" not in record:
            continue
        matrix = np.array(record.pop("covariance"))
        record["variances"] = {}
        if json.loads(identity["block_effects"]):
            record["variances"][BLOCKS] = matrix[-1:, -1:].tolist()
            matrix = matrix[:-1, :-1]
        if json.loads(identity["random_effects"]):
            record["variances"][NODES] = matrix.tolist()


def discard(folder: Path) -> None:
    """Delete the checkpoints in ``folder``, and nothing else."""
    for file in (*folder.glob(_PATTERN), *folder.glob(f".{_PATTERN}.partial")):
        file.unlink()


class SaveEachLambda(pl.Callback):
    """Saves the path and the optimizer after each λ of the grid, and restores the latter from ``saved``."""

    def __init__(self, checkpoints: Checkpoints, stage: str, saved: dict[str, Any] | None) -> None:
        self.checkpoints = checkpoints
        self.stage = stage
        self.saved = saved

    def on_train_start(self, trainer: pl.Trainer, module: DyadModule) -> None:
        if self.saved:
            module.optimizer.load_state_dict(self.saved["optimizer"])

    def on_train_epoch_end(self, trainer: pl.Trainer, module: DyadModule) -> None:
        if module.record() is not None and not module.searching and trainer.is_global_zero:
            self.checkpoints.save(
                self.stage, {"module": module.get_extra_state(), "optimizer": module.optimizer.state_dict()}
            )
