"""Write the README's table and picture from the demo: ``python -m experiments.readme``."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

from matplotlib.figure import Figure

import torchdyad as td
from experiments.common import ROOT

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "torchdyad", "demo", f"--out={out}"]
        printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        refit = td.load(Path(out, "results", "fit.zip")).select(refit=True)
    table = [part for part in printed.split("\n\n") if part.startswith("term ")][-1]
    readme = ROOT / "README.md"
    readme.write_text(
        re.sub(r"(?s)(?<=```text\n).*?(?=\n```)", table, readme.read_text("utf-8"), count=1), "utf-8"
    )
    figure = Figure((7, 2.2), layout="constrained")
    td.plots.effects(refit, figure.subplots())
    figure.savefig(ROOT / "docs" / "demo.png", dpi=100)
