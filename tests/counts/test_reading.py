import numpy as np
import pytest

import torchdyad as td
from tests.support.notices import notice, with_code

RING = "a,b,2\nb,c,1\nc,d,3\nd,a,1\n"


def fitted(tmp_path, rows, **options):
    (tmp_path / "flows.csv").write_text(f"from,to,weight\n{rows}")
    return td.fit(td.read_network(tmp_path / "flows.csv", **options), family="poisson", lambdas=[0])


def test_repeated_rows_add_up(tmp_path):
    fit = fitted(tmp_path, RING + "a,b,5\n")
    assert np.exp(fit.params["edges"]) == pytest.approx(12 / 12)
    assert with_code(fit, "rows_added")
    assert not with_code(fit, "weights_cut")


def test_a_negative_value_is_refused_only_for_counts(tmp_path):
    with pytest.raises(td.InputError, match=r"flows.csv, line 6.*'a', 'c'.*-2"):
        fitted(tmp_path, RING + "a,c,-2\n", threshold=1)
    assert td.read_network(tmp_path / "flows.csv", threshold=1).n_edges == 4


@pytest.mark.parametrize(("back", "directed", "mean"), [(2, False, 5 / 3), (4, True, 12 / 6)])
def test_returned_ties_are_undirected_only_with_equal_values(tmp_path, back, directed, mean):
    fit = fitted(tmp_path, f"a,b,2\nb,a,{back}\nb,c,3\nc,b,3\n")
    assert fit.network.directed == directed
    assert np.exp(fit.params["edges"]) == pytest.approx(mean)


def test_a_missing_value_removes_its_own_direction(tmp_path):
    assert np.exp(fitted(tmp_path, RING + "b,a,NA\n").params["edges"]) == pytest.approx(7 / 11)


def test_pairs_that_are_left_out_beside_listed_zeros_get_a_notice(tmp_path):
    assert "leaves out 7 pairs" in notice(fitted(tmp_path, RING + "a,c,0\n"), "unlisted_pairs")
    assert not with_code(fitted(tmp_path, RING), "unlisted_pairs")


def test_the_command_fits_predicts_and_draws(shared, cli, tmp_path):
    folder, out = shared / "data/ir90s", tmp_path / "out"
    files = "--edges", folder / "pairs.csv", "--nodes", folder / "countries.csv"
    model = "--weight", "conflicts", "--dyadic", "[distance, polity_int]", "--family", "poisson"
    status, text, _ = cli("fit", *files, *model, "--second_model", "false", "--n_lambdas", 8, "--out", out)
    assert status == 0
    assert "rate ratio" in text
    assert td.load(out / "fit.zip").params["dyadic(distance)"] < 0
    (tmp_path / "pairs.csv").write_text("source,target\nUSA,IRQ\n")
    assert (
        cli("predict", "--fit", out, "--pairs", tmp_path / "pairs.csv", "--out", tmp_path / "p.csv")[0] == 0
    )
    assert (tmp_path / "p.csv").read_text().startswith("source,target,expected,expected_back")
