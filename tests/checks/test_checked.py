"""What the report says is what is saved, predicted and labelled."""

import io
import json
import re
import sys
from pathlib import Path

import docx
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import torchdyad as td
from tests.report.test_report import words
from tests.support import networks
from tests.support.notices import notice, raising, with_code
from torchdyad.report import explanations, findings, tables
from torchdyad.results import labels

FEW = {"homophily": ["team", "age"], "sender": ["senior"], "receiver": [], "n_lambdas": 8}
FLAGS = ["--homophily=team,age", "--sender=senior", "--receiver=[]", "--n_lambdas=8", "--gof=0"]


def drawn(closure, sd):
    theta = {"edges": -4.2, "reciprocity": 1.5, "homophily(team)": 1.2, "gwesp(0.5)": closure}
    return td.simulate(networks.staff(70), theta, closure=True, heterogeneity=sd, seed=3)


@pytest.mark.parametrize(
    ("closure", "sd", "asked", "model"),
    [
        (0, 0, None, "attributes alone"),
        (0, 0.9, None, "random node effects"),
        (0.9, 0, None, "closure"),
        (0.5, 0.7, None, "random node effects and closure"),
        (0, 0, True, "random node effects and closure"),
        (0.5, 0.7, False, "attributes alone"),
    ],
)
@pytest.mark.slow
def test_each_check_is_made_where_the_data_call_for_it(closure, sd, asked, model):
    checked = td.fit(drawn(closure, sd), mc_tolerance=0.2, **FEW).checked(asked)
    assert labels.model(checked) == model
    assert ("gwesp(0.5)" in checked.selected) == bool(closure and asked is None)
    assert not labels.is_shrunken(checked)


def test_a_check_that_is_skipped_is_said():
    with raising("check_off") as raised:
        td.fit(drawn(0.5, 0.7), **FEW).checked(False)
    assert [each.subjects for each in raised] == [("random_effects",), ("closure",)]


@pytest.mark.slow
def test_the_run_folder_holds_the_model_that_leads(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    network = drawn(0.5, 0.7)
    network.edges.to_csv("edges.csv", index=False)
    network.nodes.to_csv("nodes.csv")
    files = ["--edges=edges.csv", "--nodes=nodes.csv", *FLAGS, "--mc_tolerance=0.2"]
    printed, right = cli("fit", *files, "--out=out")[1], td.load("out/checked/fit.zip")
    table = pd.read_csv("out/checked/coefficients.csv", index_col="term")
    assert (right.method, list(table["estimate"])) == ("mcmc", approx(list(right.params)))
    top = pd.read_csv("out/coefficients.csv", index_col="term")
    assert list(top["checked_estimate"]) == approx(list(right.params[top.index]))
    assert printed.startswith("To quote")
    for text in (
        printed.split("\n\n")[1],
        words("out/report.html"),
        Path("out/table.tex").read_text("utf-8"),
    ):
        assert tables.with_error(right, "homophily(team)") in text.replace("\\ ", " ")
    notices = re.findall(r"Notice: (.{30})", printed)
    assert len(notices) == len(set(notices))

    assert cli("fit", "--config=out/checked/config.yaml", "--out=again")[0] == 0
    assert list(td.load("again/fit.zip").params) == approx(list(right.params))
    for command in (["predict", "--top=2", "--out=top.csv"], ["simulate", "--out=drawn"]):
        plain, checked = (
            " ".join(cli(*command, f"--fit={each}")[1].split()) for each in ("out", "out/checked")
        )
        assert re.search("Used the model with attributes alone.*leads with another.*--fit out.checked", plain)
        assert "Used the model with random node effects and closure" in checked
        assert "another" not in checked

    assert cli("fit", *files, "--second_model=false", "--out=out")[0] == 0
    listed = json.loads(Path("out/summary.json").read_text("utf-8"))["files"]
    assert {path.as_posix()[4:] for path in Path("out").rglob("*.*")} == {*listed, "summary.json"}
    assert "checked/node_effects.csv" not in listed


def test_a_users_own_checked_folder_is_kept(files, cli):
    Path("out/checked").mkdir(parents=True)
    Path("out/checked/config.yaml").write_text("mine")
    assert "config.yaml" in cli("fit", *files, "--out=out")[2]
    assert Path("out/checked/config.yaml").read_text() == "mine"


def test_every_form_of_a_table_names_the_estimator_the_errors_and_the_network(fitted, tmp_path):
    fit = fitted.select(refit=True, cov_type="dyadic")
    fit.to_word(tmp_path / "table.docx")
    latex = " ".join(re.findall(r"footnotesize (.*)}", fit.to_latex()))
    for text in (latex, fit.to_markdown(), docx.Document(tmp_path / "table.docx").paragraphs[-1].text):
        wanted = (
            "maximum likelihood on the selected",
            "dyadic-robust",
            fit.network.size,
            f"BIC {fit.bic:,.1f}",
        )
        assert [part for part in wanted if part not in text] == []


def test_an_interval_that_holds_zero_is_not_worded_as_an_effect(office):
    fit = td.fit(office, formula='edges + nodematch("team") + nodeocov("age")', lambdas=[0])
    assert fit.pvalues["sender(age)"] > 0.05
    real, idle = findings.findings(fit)
    assert ("multiplies" in real, "multiplies" in idle, "no clear effect" in idle) == (True, False, True)
    assert tables.standing(fit.review(True))["sender(age)"] == "unclear"


def test_a_count_outside_its_band_is_never_passed_over():
    rows = pd.DataFrame({"observed": [5, 9, 3], "low": 2, "high": [8, 8, 8], "mean": 5})
    table = pd.concat({"degree": rows}, names=["statistic", "value"])
    assert "1 of 3 counts just outside the band (at 1)" in explanations.check(table, "degree", False)


def test_the_methods_say_what_was_done_to_the_data(office, tmp_path):
    edges = office.edges.assign(weight=np.arange(office.n_edges) % 4)
    network = td.read_network(edges, office.nodes, threshold=2, directed=False, nonrespondents=["n03"])
    td.fit(network, lambdas=[0]).report(tmp_path / "report.html", gof=0, second_model=False)
    methods = words(tmp_path / "report.html").partition("Methods")[2]
    assert all(
        part in methods for part in ("of at least 2 counted as ties", "ignored direction", "49 unobserved")
    )
    assert not re.search(r"\s--\w", words(tmp_path / "report.html"))


def test_compare_keeps_apart_what_differs(office):
    def fit(network=office, how="gaussian", **options):
        return td.fit(
            network, homophily={"age": how, "team": None}, sender=[], receiver=[], lambdas=[0], **options
        )

    frame = td.compare([fit(), fit(how="absdiff"), fit()]).frame
    ages = frame.filter(like="homophily(age)", axis=0)
    assert (ages.iloc[:, :3] != "").to_numpy().tolist() == [[True, False, True], [False, True, False]]
    assert frame.loc[["homophily(team)", "AIC", "nodes", "ties"]].iloc[:, :3].ne("").all(axis=None)
    assert frame.loc["homophily(team)", "p (Model 2)"] == "<0.001"
    for other, why in (
        (fit(office.subset(np.arange(50) > 0)), "different nodes"),
        (fit(random_effects=True), "random effects"),
    ):
        table = td.compare([fit(), other])
        assert why in table.note
        assert (table.frame.loc[["AIC", "BIC"]] == "").all(axis=None)


def test_a_perfect_correlation_gets_a_notice_only_where_nodes_differ():
    def noticed(network):
        fit = td.fit(network, formula='edges + mutual + nodematch("team")', lambdas=[0], random_effects=True)
        return bool(with_code(fit, "perfect_correlation"))

    theta = {"edges": -2.5, "reciprocity": 1, "homophily(team)": 1}
    assert not any(noticed(td.simulate(networks.staff(40), theta, seed=seed)) for seed in range(8))
    rng = np.random.default_rng(0)
    own = rng.normal(size=40)
    ties = np.triu(rng.logistic(size=(40, 40)) < own[:, None] + own - 2, 1)
    # All ties are returned but those around a ring, so each node sends as many as it gets.
    lone = np.roll(np.eye(40, dtype=bool), 1, 1)
    assert noticed(td.read_network((ties | ties.T) & ~lone.T | lone, networks.staff(40).drop(columns="id")))


def test_a_term_that_rests_on_a_hub_is_named_with_it(fitted):
    rng = np.random.default_rng(0)
    ties = rng.random((60, 60)) < np.where(np.arange(60) == 7, 0.7, 0.05)
    nodes = pd.DataFrame({"rare": np.where(np.isin(np.arange(60), [7, 20, 30, 40]), "yes", "no")})
    fit = td.fit(td.read_network(ties & ~np.eye(60, dtype=bool), nodes))
    assert "receiver(rare=yes) on '7'" in notice(fit, "few_carriers")
    assert not with_code(fitted, "few_carriers")


def test_output_that_cannot_take_greek(fitted, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(buffer := io.BytesIO(), "cp1252"))
    print(fitted.summary(), fitted, fitted.network.reading, td.compare([fitted]), flush=True)
    assert b"terms at lambda = " in buffer.getvalue()


def test_asking_for_a_review_changes_nothing_in_a_fit(tmp_path):
    fit = td.fit(drawn(0, 0.9), **FEW)
    table = fit.table()
    checked = fit.checked()
    fit.checked(False)
    assert fit.checked() is checked
    pd.testing.assert_frame_equal(fit.table(), table)
    fit.save(tmp_path / "fit.zip")
    pd.testing.assert_frame_equal(td.load(tmp_path / "fit.zip").table(), table)
    assert list(fit.table(checked=True)["checked_estimate"]) == list(checked.params)


def test_the_command_prints_the_held_out_scores_of_the_model_to_quote(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    network = drawn(0, 0)
    network.edges.to_csv("edges.csv", index=False)
    network.nodes.to_csv("nodes.csv")
    flags = [*FLAGS, "--holdout=0.3", "--second_model=false"]
    printed = cli("fit", "--edges=edges.csv", "--nodes=nodes.csv", *flags, "--out=out")[1]
    assert f"AUC {td.load('out/checked/fit.zip').held_out['auc']:.3f}" in printed
