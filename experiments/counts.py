"""Counts and flows: ``python -m experiments.counts [PART ...]``."""

import numpy as np
import pandas as pd

import torchdyad as td
from experiments.common import data, over_seeds, run_parts

TRUTH = {"homophily(team)": 0.8, "sender(age)": 0.3, "receiver(senior=1)": 0.4, "dyadic(gap)": -0.7}


def with_noise(outcome, seed):
    """With ten columns of noise on the nodes and ten on the pairs, five of them symmetric."""
    rng = np.random.default_rng(seed)
    pairs, countries = (pd.read_csv(data(f"ir90s/{name}.csv")) for name in ("pairs", "countries"))
    i, j = (pd.Index(countries["id"]).get_indexer(pairs[end]) for end in ("origin", "destination"))
    for k in range(10):
        cells = rng.normal(size=(len(countries),) * 2)
        pairs[f"noise_pair{k}"] = cells[i, j] + k % 2 * cells[j, i]
        countries[f"noise_node{k}"] = rng.normal(size=len(countries))
    return td.read_network(pairs, countries, weight=outcome, dyadic=list(pairs.columns[4:]))


def _noise(seed):
    for outcome in ("exports", "conflicts"):
        network = with_noise(outcome, seed)
        for effects in ("fixed_effects", "random_effects"):
            chosen = pd.Series(td.fit(network, family="poisson", progress=False, **{effects: True}).selected)
            yield {"outcome": outcome, "effects": effects} | {
                "pair_noise": chosen.str.contains("noise_pair").sum(),
                "node_noise": chosen.str.contains("noise_node").sum(),
                "other_terms": (~chosen.str.contains("noise")).sum(),
            }


def noise():
    return over_seeds(_noise, 20, ["outcome", "effects"])


def overdispersed(seed, n=60):
    """Negative binomial counts whose variance is five times their mean."""
    rng = np.random.default_rng(seed)
    team, senior, (age, *idle) = rng.integers(3, size=n), rng.integers(2, size=n), rng.normal(size=(3, n))
    nodes = pd.DataFrame({"id": range(n), "team": np.array(list("abc"))[team], "age": age, "senior": senior})
    i, j = np.nonzero(~np.eye(n, dtype=bool))
    pairs = pd.DataFrame({"source": i, "target": j, "gap": rng.random(len(i))})
    means = np.exp(np.c_[team[i] == team[j], age[i], senior[j], pairs["gap"]] @ list(TRUTH.values()))
    pairs["count"] = rng.negative_binomial(means / 4, 1 / 5)
    return td.read_network(pairs, nodes.assign(x=idle[0], y=idle[1]), weight="count", dyadic=["gap"])


def _dispersion(seed):
    fit = td.fit(overdispersed(seed), family="poisson", refit=True, progress=False)
    for cov_type in ("robust", "model"):
        low, high = fit.select(cov_type=cov_type).conf_int().loc[list(TRUTH)].to_numpy().T
        covered = (low < list(TRUTH.values())) & (high > list(TRUTH.values()))
        yield {
            "cov_type": cov_type,
            "idle_selected": len({*fit.selected} - {"edges", *TRUTH}),
            "dispersion": fit.dispersion,
        } | dict(zip(TRUTH, covered, strict=True))


def dispersion():
    """How often the refit's 95% intervals cover each true effect."""
    return over_seeds(_dispersion, 200, ["cov_type"])


if __name__ == "__main__":
    run_parts("counts", noise, dispersion)
