"""Write the README's table and picture from its example: ``python -m experiments.readme``."""

import contextlib
import re
import tempfile
from pathlib import Path

from matplotlib.figure import Figure

import torchdyad as td
from experiments.common import ROOT
from torchdyad.cli.demo import write_example
from torchdyad.report import tables

if __name__ == "__main__":
    readme, names = ROOT / "README.md", {}
    text = readme.read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_example(Path("torchdyad-demo"))
        exec(re.findall(r"(?s)```python\n(.*?)```", text)[0], names)
    review = names["fit"].review(None)
    table = tables.side_by_side(review).text()
    readme.write_text(re.sub(r"(?s)(?<=```text\n).*?(?=\n```)", table, text, count=1), "utf-8")
    figure = Figure((7, 3), layout="constrained")
    td.plots.side_by_side({"attributes alone": review.first, "checked": review.lead}, figure.subplots())
    figure.savefig(ROOT / "docs" / "demo.png", dpi=100)
