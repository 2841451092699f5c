"""`focus`, `varying`, and surveys with gaps: ``python -m experiments.samples [PART ...]``."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import torchdyad as td
from experiments.benchmark import peers
from experiments.common import over_seeds, run_parts

QUIET = {"progress": False, "tol": 1e-3, "n_lambdas": 10, "refit": True}


def covers(fit, term, truth):
    low, high = fit.conf_int().loc[term]
    return float(low < truth < high)


def _focus(seed):
    rng = np.random.default_rng([seed, 1])
    x, noise, *idle = rng.normal(size=(5, 200))
    people = pd.DataFrame({"x": x, "z": 0.7 * x + 0.71 * noise} | {f"idle{k}": idle[k] for k in range(3)})
    theta = {"edges": -4.0, "reciprocity": 1.0, "sender(x)": 0.08, "sender(z)": 0.13}
    network = td.simulate(people.assign(id=range(200)), theta, seed=seed)
    for option in ("unpenalized", "focus"):
        fit = td.fit(network, homophily=[], receiver=[], **{option: ["sender(x)"]}, **QUIET)
        kept = float("sender(z)" in fit.selected)
        yield {"option": option, "covered": covers(fit, "sender(x)", 0.08), "correlated_kept": kept}


def focus():
    """A weak effect of x, beside one of z, whose correlation with x is 0.7."""
    return over_seeds(_focus, 400, ["option"])


def classes(seed, sd):
    """40 classes of 25, in which homophily by sex has the mean 0.8 and this SD; and all their pairs."""
    rng = np.random.default_rng([seed, 2])
    people = pd.DataFrame(
        {"id": range(1000), "room": np.arange(1000) // 25, "sex": rng.choice([*"fm"], 1000)}
    )
    pairs = people.merge(people, on="room").query("id_x != id_y")
    pairs["same"] = 1 * (pairs["sex_x"] == pairs["sex_y"])
    slopes = 0.8 + sd * rng.normal(size=40)
    pairs["tie"] = rng.random(len(pairs)) < special.expit(-2.3 + slopes[pairs["room"]] * pairs["same"])
    return td.read_network(pairs.loc[pairs["tie"], ["id_x", "id_y"]], people, blocks="room"), pairs


def with_slope(network):
    terms = {"homophily": ["sex"], "sender": [], "receiver": [], "reciprocity": False}
    return td.fit(network, varying={"homophily(sex)": "block"}, lambdas=[0], progress=False, **terms)


def _varying(seed):
    for sd in (0.3, 0):
        fit = with_slope(classes(seed, sd)[0])
        row = fit.varying.iloc[0]
        yield {
            "true_sd": sd,
            "mean_covered": covers(fit, "homophily(sex)", 0.8),
            "sd": row["sd"],
            "rejected": float(row["p_value"] < 0.05),
        }


def varying():
    return over_seeds(_varying, 200, ["true_sd"])


def lme4():
    """The SD of the slope, beside glmer's."""
    for seed in range(10):
        network, pairs = classes(seed, 0.3)
        ours, theirs = with_slope(network).varying["sd"].iloc[0], peers.lme4_slope(pairs)
        yield {"seed": seed, "sd": ours, "lme4": theirs, "ratio": ours / theirs}


def schools(seed, n_schools, size, n_waves):
    """Pupils, and the friends that they name in each wave. Sex matters, by 0.8, and nothing else does."""
    rng, n = np.random.default_rng([seed, 3]), n_schools * size
    people = pd.DataFrame({"id": range(n), "school": np.arange(n) // size, "sex": rng.choice([*"fm"], n)})
    people = people.assign(smokes=rng.choice(["no", "yes"], n), grade=rng.normal(size=n).round(2))
    pairs = people.merge(people, on="school").query("id_x != id_y")
    same, tied, waves = (pairs["sex_x"] == pairs["sex_y"]).to_numpy(), False, []
    for wave in range(n_waves):
        tied = rng.random(len(pairs)) < special.expit(np.where(tied, -0.3, np.log(1.5 / size)) + 0.8 * same)
        waves.append(pairs.loc[tied, ["id_x", "id_y", "school"]].assign(wave=wave + 1))
    return people, pd.concat(waves).rename(columns={"id_x": "source", "id_y": "target"})


def _absent(seed):
    people, ties = schools(seed, 4, 120, 3)
    rng = np.random.default_rng([seed, 4])
    absent = {wave: people["id"][rng.random(len(people)) < 0.2].tolist() for wave in (1, 2, 3)}
    is_silent = [source in absent[wave] for source, wave in zip(ties["source"], ties["wave"], strict=True)]
    is_lost = np.array(is_silent) | ((ties["school"] == 0) & (ties["wave"] == 3))
    for name, rows, silent in (("full", ties, []), ("with gaps", ties[~is_lost], absent)):
        network = td.read_network(
            rows.drop(columns="school"), people, waves="wave", blocks="school", nonrespondents=silent
        )
        fit = td.fit(network, **QUIET)
        yield {
            "data": name,
            "idle_selected": sum("smokes" in term or "grade" in term for term in fit.selected),
            "formation_covered": covers(fit, "form:homophily(sex)", 0.8),
            "persistence_covered": covers(fit, "persist:homophily(sex)", 0.8),
        }


def absent():
    """In each of three waves a fifth do not answer, and one of four schools of 120 misses the last."""
    return over_seeds(_absent, 100, ["data"])


def command():
    """The default command on 2,000 pupils in five schools and four waves."""
    people, ties = schools(0, 5, 400, 4)
    with tempfile.TemporaryDirectory() as folder:
        people.to_csv(Path(folder, "people.csv"), index=False)
        ties.drop(columns="school").to_csv(Path(folder, "ties.csv"), index=False)
        flags = "--edges ties.csv --nodes people.csv --waves wave --blocks school --out out"
        start = time.perf_counter()
        subprocess.run([sys.executable, "-m", "torchdyad", "fit", *flags.split()], cwd=folder, check=True)
    yield {"ties": len(ties), "seconds": time.perf_counter() - start}


if __name__ == "__main__":
    run_parts("samples", focus, varying, lme4, absent, command)
