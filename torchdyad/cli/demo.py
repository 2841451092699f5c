"""``torchdyad demo``: a simulated school, in which the true effects are known."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import torchdyad
from torchdyad.cli import fit
from torchdyad.cli.arguments import parse
from torchdyad.cli.folder import as_csv
from torchdyad.messages import InputError
from torchdyad.support.atomic import write_file

TRUTH = {
    "reciprocity": 2.5,
    "edges": -6.6,
    "homophily(year)": 1.8,
    "homophily(gender)": 0.9,
    "homophily(club)": 0.6,
    "receiver(grades)": 0.4,
}
_CONFIG = f"""\
# A simulated school: no pupil and no friendship is real. The ties were drawn with
#   {", ".join(f"{name} {value}" for name, value in TRUTH.items())}
# and every other term at zero. `torchdyad fit --help` lists the other options.
edges: friendships.csv
nodes: pupils.csv
criterion: bic
"""


def write_example(out: Path) -> None:
    pupils = _pupils(np.random.default_rng(1))
    network = torchdyad.simulate(pupils, TRUTH, seed=1)
    files = {
        "friendships.csv": as_csv(network.edges),
        "pupils.csv": as_csv(pupils),
        "config.yaml": _CONFIG.encode(),
    }
    for name, data in files.items():
        if (out / name).is_file() and (out / name).read_bytes() != data:
            raise InputError(
                f"{out / name} differs from the demo's own, and is kept. Choose another `out`, "
                "or fit it with `torchdyad fit`."
            )
    for name, data in files.items():
        write_file(out / name, data)


def run(settings: dict[str, Any]) -> None:
    out = Path(settings["out"]).expanduser()
    write_example(out)
    command = ["fit", "--config", str(out / "config.yaml"), "--out", str(out / "results")]
    print(f"Wrote a simulated school to {out}. Its true effects, with all others zero:")
    print("".join(f"  {name:18} {value:5}\n" for name, value in TRUTH.items()))
    print(f"$ torchdyad {' '.join(command)}\n")
    fit.run(parse(command)[1])


def _pupils(rng: np.random.Generator, n: int = 150) -> pd.DataFrame:
    year = np.sort(rng.integers(7, 10, n))
    columns = {
        "id": [f"P{k + 1:03}" for k in range(n)],
        "year": [f"Year {each}" for each in year],
        "gender": rng.choice(["boy", "girl"], n),
        "club": rng.choice(["chess", "drama", "football", "music"], n, p=[0.15, 0.2, 0.4, 0.25]),
        "grades": rng.normal(2.9, 0.6, n).clip(1, 4).round(1),
        "height": rng.normal(152 + 6 * (year - 7), 7).round(1),
        "travel": rng.choice(["bike", "bus", "walk"], n),
        "glasses": rng.choice(["no", "yes"], n, p=[0.7, 0.3]),
    }
    return pd.DataFrame(columns)
