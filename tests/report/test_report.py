"""The report as a reviewer gets it: the figures that lead, and the files beside it."""

import html
import inspect
import json
import re
import shlex
from dataclasses import fields
from pathlib import Path

import docx
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import torchdyad as td
from tests.support import networks
from torchdyad.checks import review
from torchdyad.checks.decay import OtherDecay
from torchdyad.cli.arguments import parse
from torchdyad.options import FitOptions, ReadOptions
from torchdyad.options.flags import as_flags, flag
from torchdyad.report import explanations
from torchdyad.report.methods import methods as report_methods
from torchdyad.support import thresholds


def words(file):
    page = re.sub(r"<style>.*?</style>|<[^>]*>", " ", Path(file).read_text("utf-8"), flags=re.DOTALL)
    return " ".join(html.unescape(page).split())


@pytest.fixture(scope="module")
def uneven():
    return networks.uneven(50, sd=1.0)


@pytest.mark.slow
def test_lazega_leads_with_random_effects_and_closure(shared, lazega, cli, tmp_path, monkeypatch):
    monkeypatch.setattr(OtherDecay, "applies", lambda self, fit: False)
    folder = shared / "data/lazega"
    files = [f"--edges={folder}/friendship.csv", f"--nodes={folder}/nodes.csv", f"--out={tmp_path}"]
    assert cli("fit", *files, "--gof=0", "--mc_tolerance=0.2")[0] == 0
    page, checked = words(tmp_path / "report.html"), td.load(tmp_path / "checked/fit.zip")
    assert (checked.method, "gwesp(0.5)" in checked.selected) == ("mcmc", True)
    right = td.fit(lazega, random_effects=True, refit=True)
    ratio = np.exp(checked.params["homophily(practice)"])
    assert f"Sharing the same practice multiplies the odds of a tie by {ratio:.2f}" in page
    assert ("from friendship.csv, nodes.csv" in page, str(folder) in page) == (True, False)
    assert "torchdyad fit --edges friendship.csv --nodes nodes.csv --gof 0 --mc_tolerance 0.2" in page

    table, plain = pd.read_csv(tmp_path / "coefficients.csv", index_col="term"), td.fit(lazega)
    assert list(table)[8:11] == ["refit_estimate", "refit_std_error", "holds_up"]
    assert table["estimate"].to_numpy() == approx(plain.params.to_numpy())
    assert table["refit_estimate"].to_numpy() == approx(plain.select(refit=True).params.to_numpy())
    assert dict(table["holds_up"].dropna()) == {name: name in right.selected for name in plain.selected}
    assert json.loads((tmp_path / "summary.json").read_text("utf-8"))["selected"] == plain.selected
    assert td.load(tmp_path / "fit.zip").table()["holds_up"].count() == len(plain.selected)

    header = [cell.text for cell in docx.Document(tmp_path / "table.docx").tables[0].rows[0].cells]
    assert header == ["term", "attributes alone", "random node effects and closure", "holds up", "p"]
    assert " & ".join(header) in (tmp_path / "table.tex").read_text("utf-8")
    assert "homophily(practice)" in (tmp_path / "plot_effects.svg").read_text("utf-8")


@pytest.mark.parametrize(("asked", "reason"), [(False, "It was switched off"), (None, "It would take about")])
def test_without_the_second_model_the_refit_leads(uneven, asked, reason, tmp_path, monkeypatch):
    monkeypatch.setattr(thresholds, "CHECKED_SECONDS", 0)
    fit = td.fit(uneven, n_lambdas=8)
    fit.report(tmp_path / "report.html", gof=0, second_model=asked)
    page = words(tmp_path / "report.html")
    low = fit.select(refit=True, cov_type="dyadic").odds_ratios().loc["homophily(team)", "ci_low"]
    assert re.search(rf"same team multiplies the odds of a tie by \S+ \(95% interval {low:.1f}", page)
    assert reason in page
    assert "fit.checked(second_model=True)" in page
    assert fit.table()["holds_up"].isna().all()


def test_the_methods_follow_the_options(office, uneven):
    def methods(network, **options):
        return report_methods(review.review(td.fit(network, n_lambdas=5, **options), None))

    text, references = methods(office, criterion="ebic", penalty="group_lasso")
    assert all(part in text for part in ("group lasso", "EBIC (Chen and Chen, 2008)", "without the penalty"))
    assert ("random" in text, len(references)) == (False, 3)
    text, references = methods(uneven, lambdas=[0], random_effects=True)
    assert ("maximum likelihood" in text, "lasso" in text) == (True, False)
    assert [line[:9] for line in references] == ["van Duijn", "Xing, Wan"]


def test_the_remedy_for_a_misfit_mends_it():
    nodes = networks.staff(70)
    young = (nodes["age"] < nodes["age"].quantile(1 / 3)).to_numpy()
    ties = np.random.default_rng(0).random((70, 70)) < np.where(young[:, None] & ~young, 0.4, 0.05)
    network = td.read_network(ties & ~np.eye(70, dtype=bool), nodes.drop(columns="id"))

    def verdict(**options):
        fit = td.fit(network, homophily=["age"], sender=[], receiver=[], lambdas=[0], **options)
        return explanations.check(fit.gof(20), "mixing(age)", False)

    assert verdict().endswith("set mixing=['bins(age)'].")
    assert verdict(mixing=["bins(age)"]).startswith("Fits")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("random_effects", True),
        ("mixing", ["bins(age, 4)"]),
        ("categorical", ["year", "it's late"]),
        ("missing_values", [-99]),
        ("reference", {"office": "New York"}),
        ("formula", 'edges + nodematch("x")'),
    ],
)
def test_a_remedy_as_a_flag_sets_the_same(name, value):
    assert parse(["fit", *shlex.split(flag(name, value)), "--out=x"])[1][name] == value
    assert as_flags(f"Set {name}={value!r}.") == f"Set {flag(name, value)}."


def test_the_users_words_are_not_respelt():
    assert as_flags("'seed=1' in sender(weight=2): use `id`") == "'seed=1' in sender(weight=2): use --id"


def test_predict_as_a_command(fitted, files, cli):
    fitted.save("fit.zip")
    Path("pairs.csv").write_text("source,target\nn03,n01\nn00,n07\nn03,n01\n")
    for asked, right in (
        ("--pairs=pairs.csv", fitted.predict([("n03", "n01"), ("n00", "n07"), ("n03", "n01")])),
        ("--top=4", fitted.top_ties(4)),
    ):
        assert cli("predict", "--fit=fit.zip", asked, "--out=p.csv")[0] == 0
        pd.testing.assert_frame_equal(pd.read_csv("p.csv"), right, check_dtype=False)
    assert "will not be replaced" in cli("predict", "--fit=fit.zip", "--top=4", "--out=edges.csv")[2]
    Path("pairs.csv").write_text("source,target\nn03,zz\n")
    assert re.search("pairs.csv.*zz", cli("predict", "--fit=fit.zip", "--pairs=pairs.csv", "--out=p.csv")[2])


@pytest.mark.parametrize(("function", "kind"), [(td.fit, FitOptions), (td.read_network, ReadOptions)])
def test_signatures_and_help_name_every_option(function, kind):
    parameters = inspect.signature(function).parameters
    for option in fields(kind):
        assert parameters[option.name].annotation == option.type
        assert f"{option.name}: " in function.__doc__
    assert "options" not in parameters


def test_notebooks_show_tables(fitted):
    assert re.search(r"<table.*homophily\(team\)", fitted._repr_html_(), re.DOTALL)
    assert re.search("<table.*senior", fitted.network._repr_html_(), re.DOTALL)


def test_a_level_that_yaml_takes_for_a_truth_value_can_be_the_reference():
    settings = parse(["fit", "--reference", "{senior: yes}", "--out=x"])[1]
    network = networks.office()
    network = td.read_network(
        network.edges, network.nodes.assign(senior=np.resize(["no", "yes"], network.n_nodes))
    )
    fit = td.fit(network, reference=settings["reference"], lambdas=[0])
    assert "sender(senior=no)" in fit.params


def test_codes_and_flags_are_described_as_such(office, tmp_path):
    nodes = office.nodes.assign(
        team=pd.factorize(office.nodes["team"])[0], flag=np.arange(office.n_nodes) % 2
    )
    options = {"homophily": ["team", "flag"], "sender": [], "receiver": [], "categorical": ["team"]}
    fit = td.fit(td.read_network(office.edges, nodes), lambdas=[0], **options)
    fit.report(tmp_path / "r.html", gof=0, second_model=False)
    assert "team categories" in words(tmp_path / "r.html")
    assert "Agreeing on 'flag' (both have it, or neither)" in words(tmp_path / "r.html")
