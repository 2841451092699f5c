"""Simulation studies, and the simulate command."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import torchdyad as td
from torchdyad.options import FitOptions, StudyOptions
from torchdyad.studies import pool
from torchdyad.studies.replication import draw, replicate
from torchdyad.studies.tables import study_tables

DESIGN = {
    "features": {"x": "normal", "b": {"distribution": "bernoulli", "p": 0.4}},
    "theta": {"edges": -2.0, "homophily(x)": 1.5},
}


def test_a_replication_holds_what_fit_gives():
    study, options = StudyOptions(**DESIGN, sizes=[40]), FitOptions(n_lambdas=8)
    record, network = replicate(study, options, 40, 1), draw(study, options, 40, 1)
    fit = td.fit(network, n_lambdas=8)
    others = {name: np.inf for name in fit.params.index if name not in DESIGN["theta"]}
    fits = {
        "regularised (bic)": fit,
        "refit (bic)": fit.select(refit=True),
        "mle": td.fit(network, lambdas=[0]),
    }
    for name, right in (fits | {"oracle": td.fit(network, lambdas=[0], weights=others)}).items():
        assert np.array(record["estimates"][name]) == approx(
            np.array([right.params, right.bse]), abs=1e-6, nan_ok=True
        )
    assert record["selections"]["log N"][1] == list(td.fit(network, lambdas=[np.log(780)]).params != 0)


def test_the_measures_by_hand():
    def record(k, estimate, chosen):
        answers = {"selections": {"bic": [1, chosen]}, "estimates": {"mle": [[estimate, 0, 0], [0.5, 1, 1]]}}
        return {"n": 9, "replication": k, "ties": 5, "terms": list("abc"), "truth": [2, 0, 0], **answers}

    records = [
        record(1, 2.5, [True, False, False]),
        record(2, 3.5, [True, True, False]),
        record(3, np.inf, [False] * 3),
    ]
    tables = study_tables([*records, {"n": 9, "replication": 4, "failure": "empty"}])
    right = {
        "runs": 3,
        "failed": 1,
        "exact": 1 / 3,
        "exact_mcse": 1 / 3,
        "cf": 7 / 9,
        "tpr": 2 / 3,
        "fpr": 1 / 6,
        "size": 1,
    }
    assert dict(tables["selection"].loc[0, list(right)]) == approx(right)
    right = {
        "not_finite": 1,
        "bias": 1,
        "bias_mcse": 0.5,
        "sd": 0.5**0.5,
        "rmse": 1.25**0.5,
        "ase": 0.5,
        "cp": 1 / 3,
    }
    assert dict(tables["estimation"].loc[0, list(right)]) == approx(right)
    assert list(tables["power"]["selected"]) == approx([2 / 3, 1 / 3, 0])


@pytest.mark.slow
def test_a_study_resumes_counts_failures_and_ignores_the_number_of_workers(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("study.yaml").write_text(json.dumps(DESIGN | {"sizes": [3, 25], "replications": 6, "n_lambdas": 5}))
    completed = pool.as_completed

    def interrupted(futures):
        yield from (future for future, _ in zip(completed(futures), range(5), strict=False))
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(pool, "as_completed", interrupted)
        assert cli("study", "--config=study.yaml", "--out=out", "--workers=1")[0] == 130
    journal = Path("out/checkpoint/replications.jsonl")
    head, first, *rest = journal.read_text().splitlines()
    assert len(rest) == 4
    journal.write_text(
        "\n".join([head, json.dumps(json.loads(first) | {"ties": 999}), *rest, '{"n": 3, "repl'])
    )
    assert "differs in seed" in cli("study", "--config=study.yaml", "--out=out", "--seed=1")[2]
    assert cli("study", "--config=study.yaml", "--out=out", "--workers=2")[0] == 0

    study, options = StudyOptions(**DESIGN, sizes=[3, 25]), FitOptions(n_lambdas=5)
    right = study_tables([replicate(study, options, n, k) for n in (3, 25) for k in range(1, 7)])
    runs = pd.read_csv("out/replications.csv")
    assert (len(runs), runs["ties"].max()) == (12, 999)
    assert runs["failure"].count() == right["replications"]["failure"].count() > 0
    pd.testing.assert_frame_equal(pd.read_csv("out/estimation.csv"), right["estimation"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"theta": {"homophily(xx)": 1}}, "Did you mean 'homophily(x)'"),
        ({"features": {"x": "norml"}}, "Did you mean 'normal'"),
        ({"features": {"x": {"distribution": "normal", "sd": -1}}}, "features: x"),
        ({"estimates_by": ["nbicc"]}, "Did you mean 'nbic'"),
    ],
)
def test_a_faulty_design_stops_the_study_at_once(cli, tmp_path, change, message):
    (tmp_path / "study.yaml").write_text(json.dumps(DESIGN | change))
    status, _, errors = cli("study", "--config", tmp_path / "study.yaml", "--out", tmp_path / "out")
    assert (status, message in errors, "replication" in errors) == (2, True, False)


def test_simulate_from_a_config_and_from_a_fit(cli, tmp_path, fitted, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("design.yaml").write_text(json.dumps(DESIGN))
    assert cli("simulate", "--config=design.yaml", "--n=150", "--out=a")[0] == 0
    fit = td.fit(td.read_network("a/edges.csv", "a/nodes.csv"), refit=True, n_lambdas=10)
    assert dict(fit.params[fit.selected]) == approx(DESIGN["theta"], abs=0.1)
    fitted.save("fit.zip")
    assert cli("simulate", "--fit=fit.zip", "--seed=3", "--out=b")[0] == 0
    assert pd.read_csv("b/edges.csv").to_numpy().tolist() == fitted.simulate(3).edges.to_numpy().tolist()
