"""Who is analysed, and what the tables say of that."""

import numpy as np
import pandas as pd
import pytest

import torchdyad as td
from tests.samples.test_surveys import CASES, WIDE
from tests.support.notices import notice, with_code
from torchdyad.messages import Message, note, serious
from torchdyad.report.notices import ranked


def read(case, ties="ties.csv", **options):
    people = CASES / case / "people.csv"
    return td.read_network(CASES / case / ties, people if people.exists() else None, waves="wave", **options)


def test_a_school_that_skips_a_wave_was_not_asked():
    network = read("school-skips-a-wave", blocks="school")
    assert "c in wave 3" in notice(network, "block_not_asked")
    fit = td.fit(network, lambdas=[0])
    assert fit.sample.loc[("c", "3"), ["answered", "nodes_used"]].tolist() == [0, 0]
    assert fit.sample.loc[("c", "3"), "why"].endswith("not asked")
    assert fit.pvalues.filter(regex="persist.*bus").min() > 0.01
    ties, people = (pd.read_csv(CASES / "school-skips-a-wave" / name) for name in ("ties.csv", "people.csv"))
    without = td.read_network(ties, people.query("school != 'c' or wave != 3"), waves="wave", blocks="school")
    assert td.fit(without, lambdas=[0]).llf == pytest.approx(fit.llf)


def test_a_small_block_may_have_no_tie():
    ties = pd.DataFrame({"source": [0, 3, 0], "target": [1, 4, 2], "wave": [1, 1, 2]})
    people = pd.DataFrame({"id": range(6), "home": [*"aaabbb"]})
    assert not with_code(td.read_network(ties, people, waves="wave", blocks="home"), "block_not_asked")


def test_a_column_that_is_not_selected_costs_the_quoted_model_nobody(tmp_path):
    network = read("sample-size-in-table")
    assert "licence (20)" in notice(network, "filled_from_other_waves")
    fit = td.fit(network, n_lambdas=10)
    later = fit.sample.iloc[1:]
    assert (later["nodes"].sum(), later["nodes_used"].sum()) == (160, 109)
    assert later["why"].str.fullmatch(r"\d+ without idle").all()
    assert "109 of the 160 person-waves" in fit.to_markdown()

    lead, direct = fit.checked(False), td.fit(network, exclude=["idle"], n_lambdas=10, refit=True)
    assert lead.sample["nodes_used"].eq(40).all()
    assert notice(lead, "refitted_on_all").subjects == ("idle",)
    name = "form:homophily(team)"
    assert (lead.params[name], lead.bse[name]) == pytest.approx((direct.params[name], direct.bse[name]))
    fit.save(tmp_path / "fit.zip")
    loaded = td.load(tmp_path / "fit.zip")
    assert loaded.sample.equals(fit.sample)
    assert loaded.checked(False).params.equals(lead.params)


def test_the_sample_without_waves_counts_each_reason():
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"id": range(60), "team": rng.choice([*"ab"], 60), "age": rng.normal(size=60)})
    ties = td.simulate(people, {"edges": -3, "homophily(team)": 1.5, "sender(age)": 1}, seed=1).edges
    people["idle"] = rng.normal(size=60)
    people.loc[:4, "age"] = people.loc[3:9, "idle"] = np.nan
    people.loc[60] = 60, "a", 0.0, 0.0
    network = td.read_network(ties, people, nonrespondents=[59], drop_isolates=True)
    fit = td.fit(network, n_lambdas=10)
    row = fit.sample.iloc[0]
    assert (row["nodes"], row["answered"], row["nodes_used"], row["ties_used"]) == (
        61,
        59,
        49,
        fit.network.n_edges,
    )
    assert {"5 without idle", "3 without age", "2 without age and idle"} < set(row["why"].split("; "))
    assert fit.checked(False).sample["nodes_used"].item() == 54


@pytest.mark.parametrize(
    ("term", "tergm"), [('nodematch("smoke")', [1.21570, 1.09494]), ('edgecov("seat")', [1.11802, 0.89303])]
)
def test_the_later_waves_covariates_give_tergms_estimates(term, tergm):
    network = read("changing-covariates-lagged", "pairs.csv", weight="tie", dyadic=["seat"])
    options = {"formula": f"Form(~edges + {term}) + Persist(~edges + {term})", "lambdas": [0]}
    later = td.fit(network, covariates_at="later", **options)
    assert later.params.iloc[[1, 3]].tolist() == pytest.approx(tergm, abs=1e-5)
    assert not with_code(later, "earlier_covariates")
    assert "covariates_at='later'" in notice(td.fit(network, **options), "earlier_covariates")
    assert not with_code(td.fit(network, formula='Form(~edges + nodematch("sex"))'), "earlier_covariates")


def test_a_network_that_only_grows_is_fitted_for_formation():
    fit = td.fit(read("cumulative-waves"), refit=True)
    assert fit.params["form:edges"] == pytest.approx(-1.73836, abs=1e-5)
    assert notice(fit, "one_way_change")
    before, after = (set(map(tuple, wave.ties)) for wave in fit.simulate(seed=0).waves.values())
    assert before < after


def test_notices_are_ranked_with_one_of_each_kind_first():
    routine = [Message("self_loops", "a"), note("ridge_pilot", "b"), Message("other", "c")]
    lost = [Message("unobserved", "d"), Message("unobserved", "e")]
    assert ranked([*routine, *lost, serious("separation", "f")]) == (["f", "d", "c"], ["e", "a", "b"])


def test_notices_that_differ_only_in_their_numbers_are_merged():
    network = read("sample-size-in-table", nonrespondents={2: ["p1"], 4: ["p1", "p2"]})
    assert notice(network, "unobserved").startswith("In wave 2, 4: Left 39/77 unobserved dyads")


@pytest.mark.slow
def test_one_command_takes_a_wide_survey_to_a_report(cli, tmp_path):
    out = tmp_path / "out"
    flags = ["--blocks", "site", "--waves", "true", "--focus", "mood", "--second_model", "false"]
    status, printed, _ = cli("fit", "--edges", WIDE, *flags, "--out", out)
    assert status == 0
    assert printed.startswith("form:homophily(mood): ")
    assert "NBIC selects" in printed
    assert "AIC  " not in printed
    assert pd.read_csv(out / "sample.csv")["nodes_used"].tolist() == [30] * 8
    page = (out / "report.html").read_text("utf-8")
    assert page.index('id="focus"') < page.index('id="tables"') < page.index('id="sample"')
    assert "RSiena" in page
