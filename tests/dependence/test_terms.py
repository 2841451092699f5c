"""The terms that depend on other ties: against R, and each change against the statistic."""

import subprocess
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import torchdyad as td
from torchdyad.dependence import OUT, Dependence, degree
from torchdyad.dependence import shared as partners
from torchdyad.options import TermOptions
from torchdyad.support import limits
from torchdyad.terms.build import terms_for

CASES = Path(__file__).parents[1] / "cases/formulas"
FROM_R = pd.read_csv(Path(__file__).with_name("statistics.csv"), dtype=str)


@cache
def made_up(kind):
    """The networks of statistics.R."""
    whole = td.read_network(CASES / "ties.csv", pd.read_csv(CASES / "people.csv")[["id", "sex", "team"]])
    ties = whole.ties
    if kind == "undirected":
        ties = np.unique(np.sort(ties[(ties @ (1, 2) + 3) % 5 < 2], 1), axis=0)
    if kind == "two_mode":
        whole, ties = replace(whole, second=np.arange(30) >= 12), ties[(ties[:, 0] < 12) & (ties[:, 1] >= 12)]
    return replace(whole, ties=ties, directed=kind == "directed")


@pytest.mark.parametrize(
    ("kind", "formula", "values"), FROM_R.to_numpy(), ids=FROM_R["network"] + " " + FROM_R["formula"]
)
@pytest.mark.slow
def test_a_term_counts_what_ergm_counts_and_its_changes_agree(kind, formula, values):
    network = made_up(kind)
    assert list(td.statistics(network, formula)) == approx(list(map(float, values.split())), rel=1e-10)
    terms, network = terms_for(network, TermOptions(formula=formula))
    for each in terms.dependence[-2:]:
        # With few ties, some pairs are beyond its reach.
        td.testing.check_dependence(each, replace(network, ties=network.ties[::3]))
    for each in terms.dependence[:1]:
        td.testing.check_dependence(each, network)
        if each.ergm:
            assert td.statistics(network, each.ergm).to_dict() == {each.name: each.statistic(network)}


def test_lazega_statistics(shared):
    files = shared / "data/lazega/friendship.csv", shared / "data/lazega/nodes.csv"
    networks = {
        kind: td.read_network(*files, directed=kind == "directed") for kind in ("directed", "undirected")
    }
    right = pd.read_csv(shared / "reference/lazega_statistics.csv")
    # The file has ergm 4.12's default, which depends on the order of the nodes. This is with cache.sp=FALSE.
    right.loc[right["term"] == "gwesp.RTP.fixed.0.7", "value"] = 652.10803456
    for (kind, formula), rows in right.groupby(["network", "formula"]):
        assert list(td.statistics(networks[kind], formula)) == approx(list(rows["value"]), rel=1e-10), formula


@pytest.mark.parametrize("directed", [False, True])
def test_lists_of_neighbours_serve_as_bits_do(directed):
    """So many nodes have no bits. The hub's list is searched, as it is far longer than some others."""
    rng = np.random.default_rng(0)
    ties = np.r_[rng.integers(60, size=(150, 2)), np.c_[np.zeros(55, int), np.arange(1, 56)]]
    small, large = (td.read_network(ties.tolist(), {"id": range(n)}, directed=directed) for n in (60, 2100))
    formula = 'gwesp(0.5, TRUE) + gwnsp(1, TRUE, type="RTP") + triangle'
    for each in td.terms.build_terms(small, formula=formula)[0].dependence:
        first, second = (each._changes(network) for network in (small, large))
        for part in ("forth", "mutual"):
            assert getattr(second, part)[:60, :60].toarray() == approx(getattr(first, part).toarray())


def test_the_slope_is_the_derivative_in_the_decay():
    network = made_up("directed")
    slope = td.terms.build_terms(network, formula="gwdsp(0.8)")[0].dependence[1]
    low, high = (td.statistics(network, f"gwdsp({0.8 + step}, TRUE)").item() for step in (-1e-4, 1e-4))
    assert slope.statistic(network) == approx((high - low) / 2e-4, rel=1e-6)
    td.testing.check_dependence(slope)


class Cliques(Dependence):
    """Triangles, written as a user would."""

    def statistic(self, network):
        ties = network.adjacency()
        return (ties @ ties).multiply(ties).sum() / 6

    @staticmethod
    def change(ties, inputs, i, j):
        return partners(ties, OUT, i, OUT, j)


def test_the_check_finds_each_kind_of_fault():
    class Miscounted(Cliques):
        @staticmethod
        def change(ties, inputs, i, j):
            return degree(ties, OUT, i)

    class ShortSighted(Cliques):
        reach = 1

    class Interpreted(Cliques):
        @staticmethod
        def change(ties, inputs, i, j):
            return pd.Series([i, j]).sum()

    td.testing.check_dependence(Cliques(), network := made_up("undirected"))
    for kind, words in (
        (Miscounted, "against the statistic"),
        (ShortSighted, "reach"),
        (Interpreted, "compil"),
    ):
        with pytest.raises(AssertionError, match=words):
            td.testing.check_dependence(kind(), network)


@pytest.mark.parametrize(
    ("kind", "formula", "words"),
    [
        ("directed", "gwdegree(0.5, TRUE)", "Use gwidegree or gwodegree"),
        ("directed", "kstar(2)", "Use istar or ostar"),
        ("undirected", "ttriple", "for directed networks"),
        ("undirected", "gwb1dsp(1, TRUE)", "for two modes"),
        ("two_mode", "gwesp(1, TRUE)", "gwb1dsp"),
        ("directed", "gwesp(fixed=TRUE)", "needs a decay"),
        ("directed", "gwesp(-1, TRUE)", "at least 0"),
        ("directed", "gwesp(alpha=1)", "now called decay"),
        ("directed", 'gwesp(1, TRUE, type="OPT")', "unknown type"),
        ("directed", "esp(1.5)", "whole numbers"),
        ("directed", 'triangle:nodematch("sex")', "cannot be a factor"),
        ("directed", "gwesp", "no single statistic"),
        ("directed", "cycle(5)", "takes the lengths"),
        ("two_mode", 'b1nodematch("sex", alpha=0.5, beta=0.5)', "either alpha or beta"),
    ],
)
def test_refusals(kind, formula, words):
    with pytest.raises(td.InputError, match=words):
        td.statistics(made_up(kind), formula)


def test_a_hub_is_refused_by_name_before_its_pairs_are_listed():
    n = 20_001
    assert n * n / 2 > limits.DEPENDENT_PAIRS
    network = td.read_network([(7, k) for k in range(n) if k != 7], directed=False)
    with pytest.raises(td.InputError, match=r"past the limit.*7 \(20,000 ties\)"):
        td.fit(network, closure=True)


@pytest.mark.slow
def test_a_fit_without_such_terms_does_not_import_the_compiler(tmp_path):
    code = (
        "import sys, torchdyad as td; fit = td.fit(td.read_network(sys.argv[1]), lambdas=[0]); "
        "fit.save(sys.argv[2]);"
        "td.load(sys.argv[2]).gof(2); fit.summary(); assert 'numba' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code, CASES / "ties.csv", tmp_path / "fit.zip"], check=True)
