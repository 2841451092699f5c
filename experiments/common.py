"""Where the experiments find their inputs and leave their results."""

import multiprocessing
import os
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch
import yaml

import torchdyad as td

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "experiments" / "results"
warnings.simplefilter("ignore", td.Notice)


def data(name: str) -> Path:
    """A public network's file, in the folder ``$TORCHDYAD_DATA/data``."""
    path = Path(os.environ.get("TORCHDYAD_DATA", "")) / "data" / name
    if not path.exists():
        raise SystemExit(f"{path} is missing. Set TORCHDYAD_DATA as docs/development.md describes.")
    return path


def deezer(sample: str, directed: bool = False) -> td.Network:
    return td.read_network(
        data(f"deezer/{sample}_edges.csv"), data(f"deezer/{sample}_genres.json"), directed=directed
    )


def config(name: str) -> dict[str, Any]:
    return yaml.safe_load((ROOT / "configs" / name).read_text("utf-8"))


def save(table: pd.DataFrame, name: str) -> None:
    RESULTS.mkdir(exist_ok=True)
    table.to_csv(RESULTS / name, index=False, float_format="%.5g")
    print(f"{name}\n{table.to_string(index=False, max_rows=60)}\n", flush=True)


def over_seeds(rows: Callable, draws: int, by: list[str]) -> pd.DataFrame:
    """The means of the ``rows`` of each seed, with a process for each core."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else None
    with ProcessPoolExecutor(
        cores, multiprocessing.get_context("spawn"), torch.set_num_threads, (1,)
    ) as pool:
        table = pd.DataFrame(
            [row for found in pool.map(partial(_listed, rows), range(draws)) for row in found]
        )
    return table.groupby(by, sort=False).mean().assign(draws=draws).reset_index()


def _listed(rows: Callable, seed: int) -> list[dict]:
    return list(rows(seed))


def run_parts(prefix: str, *parts: Callable, **named: Callable) -> None:
    """Save the tables of the parts that the command line names, or of all."""
    known = {part.__name__: part for part in parts} | named
    if unknown := set(sys.argv[1:]) - set(known):
        raise SystemExit(f"There is no part {', '.join(sorted(unknown))}. Choose among: {', '.join(known)}.")
    for name in sys.argv[1:] or known:
        save(pd.DataFrame(known[name]()), f"{prefix}_{name}.csv")
