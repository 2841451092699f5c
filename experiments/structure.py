"""Waves, classes and hidden groups: ``python -m experiments.structure [PART ...]``."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

import torchdyad as td
from experiments.benchmark import peers
from experiments.common import data, over_seeds, run_parts
from tests.waves.panels import matrices

GROUPS = {"reciprocity": 1.5, "edges": -5.15, "homophily(team)": 1.0}
IDLE = [f"idle{k}" for k in range(5)]


def grouped(seed, effect=2.5, n=200):
    """Three teams, five hidden groups, and an idle attribute that names a node's group two times in five."""
    rng = np.random.default_rng([seed, 1])
    team, group, other = (rng.integers(k, size=n).astype(str).astype(object) for k in (3, 5, 5))
    echo = np.where(rng.random(n) < 0.4, group, other)
    nodes = pd.DataFrame({"id": range(n), "team": "t" + team, "group": "g" + group, "echo": "e" + echo})
    theta = GROUPS | {"homophily(group)": effect} | ({} if effect else {"edges": -4.0})
    return td.simulate(nodes, theta, seed=seed, homophily=["team", "group"])


def _covers(fit, term, truth):
    low, high = fit.conf_int().loc[term]
    return low < truth < high


def _hidden_groups(seed):
    for effect in (2.5, 0):
        network, terms = (
            grouped(seed, effect),
            {"homophily": ["team"], "sender": [], "receiver": [], "refit": True, "progress": False},
        )
        plain, latent = (td.fit(network, latent=each, **terms) for each in (False, True))
        for name, fit in (("plain", plain), ("latent", latent)):
            row = {
                "groups": effect,
                "fit": name,
                "dimensions": fit.positions.shape[1] if fit is latent else 0,
            }
            row |= {"no_dimension": not row["dimensions"], "as_plain": fit.params.equals(plain.params)}
            for term in ("reciprocity", "homophily(team)"):
                row |= {term: fit.params[term], f"{term} covered": _covers(fit, term, GROUPS[term])}
            yield row


def hidden_groups():
    return over_seeds(_hidden_groups, 100, ["groups", "fit"])


def _waves(seed):
    people, waves = matrices(32, 6, seed, sd=0.7)
    people = people[["team"]].assign(noise=np.random.default_rng([seed, 1]).normal(size=32))
    network, terms = (
        td.read_network(waves, people, waves=True),
        'edges + mutual + nodematch("team") + nodeocov("noise")',
    )
    for name, options in {
        "plain": {},
        "dyadic errors": {"cov_type": "dyadic"},
        "random effects": {"random_effects": True},
    }.items():
        fit = td.fit(
            network,
            formula=f"Form(~{terms}) + Persist(~{terms})",
            lambdas=[0],
            tol=1e-3,
            progress=False,
            **options,
        )
        yield {"fit": name} | dict(fit.pvalues.filter(like="noise") < 0.05)


def waves():
    """How often the noise is significant at 5%."""
    return over_seeds(_waves, 200, ["fit"])


def classrooms(seed, reciprocity=1.5, count=40, size=20):
    """The attribute `budget` and intercepts of SD 0.5 make classes differ."""
    rng, block = np.random.default_rng([seed, 1]), np.repeat(np.arange(count), size)
    of_class = pd.DataFrame(rng.normal(size=(count, 7)), columns=["budget", *IDLE, "own"]).iloc[block]
    nodes = of_class.assign(id=range(len(block)), room=block, sex=rng.choice(["f", "m"], len(block)))
    theta = {
        "edges": -2.5,
        "reciprocity": reciprocity,
        "homophily(sex)": 0.8,
        "block(budget)": 0.5,
        "block(own)": 0.5,
    }
    return td.simulate(
        nodes, theta, seed=seed, blocks="room", homophily=["sex"], block_terms=["budget", "own"]
    )


def _classes(seed):
    network, terms = (
        classrooms(seed),
        {"homophily": ["sex"], "block_terms": ["budget", *IDLE], "refit": True, "progress": False},
    )
    for name, options in {"plain": {}, "block effects": {"block_effects": True}}.items():
        fit = td.fit(network, **terms, **options)
        yield {
            "fit": name,
            "idle_selected": sum("idle" in term for term in fit.selected),
            "budget_covered": _covers(fit, "block(budget)", 0.5),
            "sd": fit.block_sd if options else np.nan,
        }


def classes():
    return over_seeds(_classes, 200, ["fit"])


def _lme4(seed):
    network, columns = classrooms(seed, reciprocity=0), ["budget"]
    terms = {"homophily": ["sex"], "sender": [], "receiver": [], "block_terms": columns, "reciprocity": False}
    ours, theirs = (
        td.fit(network, block_effects=True, lambdas=[0], **terms).block_sd,
        peers.lme4(network, columns),
    )
    return {"seed": seed, "sd": ours, "lme4": theirs, "ratio": ours / theirs}


def lme4():
    return [_lme4(seed) for seed in range(10)]


def email():
    """The AUC of the ties among a tenth of the dyads, which no fit has seen."""
    whole = td.read_network(data("email-eu-core/email-Eu-core.txt"), directed=True)
    pairs = np.transpose(np.triu_indices(whole.n_nodes, 1))
    hidden = pairs[np.random.default_rng(0).random(len(pairs)) < 0.1]
    asked, x = np.concatenate([hidden, hidden[:, ::-1]]), whole.adjacency().toarray()
    truth, x[*asked.T] = x[*asked.T] > 0, 0
    network = replace(whole, ties=np.argwhere(x), unobserved=hidden)

    def auc(scores):
        return stats.mannwhitneyu(scores[truth], scores[~truth]).statistic / truth.sum() / (~truth).sum()

    for options in ({"random_effects": True}, {"latent": True}, {"latent": True, "random_effects": True}):
        fit = td.fit(network, **options)
        scores = fit.predict(whole.ids.to_numpy()[asked])["probability"].to_numpy()
        yield {"predictor": " and ".join(options), "auc": auc(scores)}
    left, sizes, right = np.linalg.svd(x)
    for rank in (8, 16, 32):
        yield {
            "predictor": f"SVD of rank {rank}",
            "auc": auc((left[:, :rank] * sizes[:rank] @ right[:rank])[*asked.T]),
        }


if __name__ == "__main__":
    run_parts("structure", waves, classes, lme4, hidden_groups, email)
