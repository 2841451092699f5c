"""The simulation studies: ``python -m experiments.studies [STUDY ...]``. Whole results go to runs/studies."""

import subprocess
import sys
import time
from pathlib import Path

import pandas as pd

from experiments.common import ROOT, save


def configs(*names):
    return [f"--config={ROOT / 'configs' / 'studies' / name}.yaml" for name in names]


STUDIES = {
    "paper": configs("paper"),
    "paper_signed": configs("paper_signed"),
    "paper_edges_free": [*configs("paper"), "--unpenalized=[edges]", "--sizes=[50]", "--replications=400"],
    "sparse": configs("sparse"),
    "sparse_heterogeneous": configs("sparse", "sparse_heterogeneous"),
}


def run(name):
    out, start = Path("runs", "studies", name), time.perf_counter()
    subprocess.run([sys.executable, "-m", "torchdyad", "study", *STUDIES[name], f"--out={out}"], check=True)
    print(f"{name} took {(time.perf_counter() - start) / 60:.1f} minutes.")
    runs = pd.read_csv(out / "replications.csv")
    degrees = (runs["ties"] / runs["n"]).groupby(runs["n"]).mean()
    save(
        pd.read_csv(out / "selection.csv").assign(mean_degree=lambda table: table["n"].map(degrees)),
        f"{name}_selection.csv",
    )
    save(pd.read_csv(out / "estimation.csv").query("truth != 0"), f"{name}_estimation.csv")


if __name__ == "__main__":
    for study in sys.argv[1:] or STUDIES:
        run(study)
