"""Which words draw citations, and what does an encoder add?

Run ``python -m examples.citations cora-text out``.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import torchdyad as td
from examples.fine_tune import ENCODER, fine_tune

WORDS = 200


def read(folder: Path) -> td.Network:
    """The citations without their direction. Each paper has its title and its common words."""
    papers = pd.read_csv(folder / "papers.csv")
    words = papers["words"].fillna("").str.split(";")
    common = set(words.explode().value_counts().index[:WORDS])
    papers["words"] = [sorted(common.intersection(each)) for each in words]
    return td.read_network(folder / "citations.csv", papers, directed=False)


def compare(network: td.Network, out: Path) -> dict[str, td.Fit]:
    """Tune an encoder on half of the papers, and fit three models to the other half."""
    tuning = np.random.default_rng(0).random(network.n_nodes) < 0.5
    tuned, _ = fine_tune(network.subset(tuning), "title")
    tuned.save(str(out / "tuned"))
    titles = {
        "words": {},
        "words and the encoder as it comes": {"title": td.similarity.Text(ENCODER)},
        "words and the tuned encoder": {"title": td.similarity.Text(str(out / "tuned"))},
    }
    options = {"activity": [], "random_effects": True, "refit": True, "n_lambdas": 20}
    return {
        name: td.fit(network.subset(~tuning), homophily={"words": "match_level", **title}, **options)
        for name, title in titles.items()
    }


if __name__ == "__main__":
    data, results = map(Path, sys.argv[1:])
    for label, fit in compare(read(data), results).items():
        print(f"{label}: {len(fit.selected)} terms, BIC {fit.bic:,.0f}\n{fit.to_markdown()}\n")
