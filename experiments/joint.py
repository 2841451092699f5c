"""The MLE with closure and random effects, and the checks: ``python -m experiments.joint [PART ...]``."""

import itertools
import time

import numpy as np
import pandas as pd

import torchdyad as td
from experiments.common import data, over_seeds, run_parts
from torchdyad.checks.review import CHECKS
from torchdyad.engine.mcmc.sampler import Sampler
from torchdyad.results import drawing, labels

DRAWS = 100


def public_networks():
    nodes = data("lazega/nodes.csv")
    for relation in ("friendship", "advice"):
        yield f"Lazega, {relation}", td.read_network(data(f"lazega/{relation}.csv"), nodes)
    codes = {"structural": {10: 0}, "missing_values": {"delinquency": [0]}}
    yield "Knecht", td.read_network(data("knecht"), data("knecht/pupils.csv"), waves=True, **codes)


def own_statistics(name, fit, draws=DRAWS):
    """How far the draws' means of the fit's own statistics are from the observed ones, in SDs of a draw."""
    kept = fit.estimate.support | (fit.terms.intercepts != 0)
    sampler = Sampler(fit.terms.subset(kept), fit.graph)
    target = sampler.at(fit.estimate.theta[kept])
    networks = itertools.islice(drawing.draws(fit, 0), draws)
    drawn = np.array([sampler.statistics(target, network.ties) for network in networks])
    gaps = (drawn.mean(0) - sampler.statistics(target, fit.graph.ties)) / drawn.std(0)
    return {
        "network": name,
        "model": labels.model(fit),
        "method": fit.method,
        "terms": int(kept.sum()),
        "worst_term": fit.names[kept][np.abs(gaps).argmax()],
        "worst_gap": gaps[np.abs(gaps).argmax()],
    }


def redrawn():
    """The checked model of each small public network."""
    for name, network in public_networks():
        start = time.perf_counter()
        checked = td.fit(network, progress=False).checked()
        yield own_statistics(name, checked) | {"seconds": time.perf_counter() - start}


def email():
    """The same for email-Eu-core, which is too large to be checked unasked."""
    files = (data(f"email-eu-core/email-Eu-core{name}.txt") for name in ("", "-department-labels"))
    network = td.read_network(*files)
    options = {"categorical": list(network.nodes), "sender": [], "receiver": [], "mc_tolerance": 0.2}
    start = time.perf_counter()
    fit = td.fit(network, closure=True, random_effects=True, estimate="mle", progress=False, **options)
    yield own_statistics("email-Eu-core", fit) | {"seconds": time.perf_counter() - start}


def speed():
    """The MLE of four terms on 700 nodes and about 3,000 ties."""
    rng = np.random.default_rng(0)
    nodes = pd.DataFrame(
        {"id": range(700), "team": rng.choice([*"abcd"], 700), "sex": rng.choice([*"fm"], 700)}
    )
    theta = {"edges": -6.3, "homophily(team)": 1.2, "homophily(sex)": 0.5, "gwesp(0.3)": 1.0}
    options = {"closure": 0.3, "random_effects": True, "activity": [], "lambdas": [0], "mc_tolerance": 0.1}
    for seed in (3, 4, 5):
        network = td.simulate(nodes, theta, directed=False, closure=0.3, heterogeneity=0.5, seed=seed)
        start = time.perf_counter()
        fit = td.fit(network, progress=False, **options)
        yield {"ties": network.n_edges, "method": fit.method, "seconds": time.perf_counter() - start}


# For each kind of network: what draws it, what fits it, and the checks that it does not need.
PLAIN = {"edges": -3.0, "homophily(team)": 1.0}
CLOSED = {"edges": -3.8, "homophily(team)": 1.0, "gwesp(0.5)": 0.5}
KINDS = {
    "undirected": ({"directed": False}, {}, ["random_effects", "closure"]),
    "directed": ({}, {}, ["random_effects", "closure"]),
    "max_ties": ({"directed": False, "max_ties": 5}, {"max_ties": 5}, ["random_effects", "closure"]),
    "blocks": ({"directed": False, "blocks": "room"}, {}, ["random_effects", "block_effects", "closure"]),
    "random effects": ({"directed": False, "heterogeneity": 0.6}, {"random_effects": True}, ["closure"]),
    "fixed effects": ({"directed": False, "heterogeneity": 0.6}, {"fixed_effects": True}, ["closure"]),
    "closure": (
        {"directed": False, "closure": True},
        {"closure": True},
        ["random_effects", "decay", "latent"],
    ),
}


def alarms_of(seed):
    for kind, (drawn, fitted, idle) in KINDS.items():
        n = 120 if kind == "blocks" else 60
        nodes = pd.DataFrame({"id": range(n), "team": np.resize([*"abc"], n), "room": np.arange(n) // 20})
        network = td.simulate(nodes, CLOSED if kind == "closure" else PLAIN, seed=seed, **drawn)
        terms = {"homophily": ["team"], "exclude": [] if kind == "blocks" else ["room"]}
        fit = td.fit(network, lambdas=[0], mc_tolerance=0.2, progress=False, **terms, **fitted)
        for check in CHECKS:
            if check.name in idle:
                alarm = check.applies(fit) and check.is_called_for(fit) and check.is_confirmed(fit)
                yield {"kind": kind, "check": check.name, "alarms": float(alarm)}


def false_alarms():
    """The share of networks on which a check would fit its wider model, though the first is true."""
    return over_seeds(alarms_of, DRAWS, ["kind", "check"])


if __name__ == "__main__":
    run_parts("joint", redrawn, email, speed, false_alarms)
