"""The noise test on real networks, without and with random effects: ``python -m experiments.noise``."""

from pathlib import Path

import pandas as pd
import yaml

import torchdyad as td
from experiments.common import data, save


def rows(name, files, draws, reading=None, options=None, watch=None):
    network = td.read_network(*map(data, files), **reading or {})
    for mixed in (False, True):
        table = td.noise_test(network, draws, random_effects=mixed, **options or {})
        yield {
            "network": name,
            "random_effects": mixed,
            "draws": draws,
            "noise_terms": table["noise_terms"].mean(),
            "noise_terms_mcse": table["noise_terms"].sem(),
            "real_terms": table["real"].map(len).mean(),
            "watched": watch,
            "watched_selected": watch and table["real"].map(lambda terms: watch in terms).mean(),
        }


if __name__ == "__main__":
    networks = yaml.safe_load(Path(__file__).with_suffix(".yaml").read_text("utf-8"))
    save(pd.DataFrame(row for name, plan in networks.items() for row in rows(name, **plan)), "noise.csv")
