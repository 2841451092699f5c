"""Where the experiments find their inputs and leave their results."""

import os
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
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
