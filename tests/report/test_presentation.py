"""Tables, plots and the report, with text that tries to be markup."""

import csv
import io
import shutil
import subprocess

import docx
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from pytest import approx
from scipy import special

import torchdyad as td
from tests.support import networks
from torchdyad.cli.folder import as_csv

COLUMN = "<script>document.title='run'</script>"
LEVEL = r"$x_1$ & 5% \frac"


@pytest.fixture(scope="module")
def awkward(office):
    nodes = office.nodes.rename(columns={"age": COLUMN}).replace({"red": LEVEL, "green": "=1+1"})
    network = td.read_network(office.edges.map("={}".format), nodes.rename(index="={}".format))
    return td.fit(network, lambdas=[5, 1e-4], reference={"team": "blue"}).select(1e-4)


def axes(*size):
    return Figure(size or (7.5, 4.2), layout="constrained").subplots()


def test_the_effects_plot_draws_the_intervals(fitted):
    ax = axes()
    assert td.plots.effects(fitted, ax) is ax
    row = [label.get_text() for label in ax.get_yticklabels()].index("homophily(team)")
    drawn = next(line for line in ax.lines[1:] if list(line.get_ydata()) == [row, row])
    assert list(drawn.get_xdata()) == approx(list(fitted.conf_int().loc["homophily(team)"]))


def test_the_path_and_criteria_plots_draw_the_path(fitted):
    ax = td.plots.paths(fitted, axes())
    assert any(np.array_equal(line.get_ydata(), fitted.path_params["reciprocity"]) for line in ax.lines)
    nbic = td.plots.criteria(fitted, axes()).lines[0]
    assert nbic.get_ydata() == approx((fitted.path["nbic"] - fitted.path["nbic"].min()).to_numpy())
    assert nbic.get_label().startswith("NBIC")


def test_the_heat_map_has_senders_in_rows(office):
    fit = td.fit(office, formula='edges + nodemix("team")', lambdas=[0])
    ties = pd.crosstab(*(office.nodes["team"].to_numpy()[end] for end in office.ties.T)).to_numpy()
    sizes = office.nodes["team"].value_counts().sort_index().to_numpy()
    logits = special.logit(ties / (np.outer(sizes, sizes) - np.diag(sizes)))
    drawn = td.plots.mixing(fit, ax=axes()).collections[0].get_array()
    assert np.asarray(drawn) == approx(logits - logits[0, 0], abs=1e-6)


def test_250_long_names_do_not_collide():
    rng = np.random.default_rng(0)
    tags = {
        k: [f"a very long name of a genre that goes on and on, {g}" for g in range(125) if rng.random() < 0.5]
        for k in range(140)
    }
    fit = td.fit(td.simulate(tags, {"edges": -1}, directed=False), lambdas=[0])
    for ax, least in ((td.plots.effects(fit), 250), (td.plots.effects(fit, axes()), 10)):
        ax.figure.draw_without_rendering()
        boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
        assert len({label.get_text() for label in ax.get_yticklabels()}) == len(boxes) >= least
        assert all(low.y1 <= high.y0 for low, high in zip(boxes, boxes[1:], strict=False))
        assert min(box.x0 for box in boxes) >= 0
        assert ax.get_position().width > 0.4


def test_plots_keep_text_as_text(awkward):
    for ax in (
        td.plots.effects(awkward),
        td.plots.paths(awkward, named=20),
        td.plots.gof(awkward.gof(2), "mixing(team)"),
    ):
        ax.figure.draw_without_rendering()
        holding = [
            text
            for text in (*ax.get_yticklabels(), *(ax.get_legend() or Figure()).texts)
            if "$x_1$" in text.get_text()
        ]
        assert holding
        assert not any(text.get_parse_math() for text in holding)


def test_csv_cells_are_no_formulas_and_read_back(awkward, tmp_path):
    network = awkward.network
    for name, table in (("edges.csv", network.edges), ("nodes.csv", network.nodes.reset_index())):
        (tmp_path / name).write_bytes(as_csv(table))
        assert not any(
            cell.startswith("=") for row in csv.reader(io.StringIO(as_csv(table).decode())) for cell in row
        )
    again = td.read_network(tmp_path / "edges.csv", tmp_path / "nodes.csv")
    assert again.edges.equals(network.edges)
    assert again.nodes.equals(network.nodes)


def test_markdown_latex_and_notebooks_escape_text(awkward):
    assert r"sender(team=\$x\_1\$ \& 5% \\frac)" in awkward.to_markdown()
    assert r"sender(team=\$x\_1\$ \& 5\% \textbackslash{}frac)" in awkward.to_latex()
    assert "&lt;script&gt;" in awkward._repr_html_()
    assert "<script>" not in awkward._repr_html_()


def test_word_keeps_text_as_text(awkward, tmp_path):
    awkward.to_word(tmp_path / "table.docx")
    names = [cell.text for cell in docx.Document(tmp_path / "table.docx").tables[0].columns[0].cells]
    assert names[1:] == awkward.selected


@pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs pdflatex and pdftotext"
)
def test_latex_compiles(awkward, tmp_path):
    tables = awkward.to_latex() + "\n" + td.compare([awkward]).to_latex()
    (tmp_path / "a.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{tables}\end{{document}}"
    )
    subprocess.run(["pdflatex", "-halt-on-error", "a.tex"], cwd=tmp_path, check=True, capture_output=True)
    assert (
        "& 5%"
        in subprocess.run(["pdftotext", "a.pdf", "-"], cwd=tmp_path, capture_output=True, text=True).stdout
    )


def test_a_learned_term_is_reported(tmp_path):
    fit = td.fit(
        networks.office(directed=False),
        homophily={"age": "mahalanobis"},
        activity={"age": "neural"},
        learn_epochs=2,
        lambdas=[0],
    )
    fit.report(tmp_path / "report.html", gof=0)
    assert "What homophily(age) has learned" in (tmp_path / "report.html").read_text("utf-8")
    assert len(td.plots.similarity(fit, "homophily(age)", axes()).collections[0].get_offsets()) == 50


@pytest.mark.slow
def test_the_report_in_chromium(awkward, tmp_path):
    from playwright.sync_api import sync_playwright

    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not chromium:
        pytest.skip("needs Chromium on the PATH")
    awkward.report(tmp_path / "report.html", gof=5)
    with sync_playwright() as driver:
        page, requests, problems = driver.chromium.launch(executable_path=chromium).new_page(), [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", problems.append)
        page.goto((tmp_path / "report.html").as_uri())
        assert [url for url in requests if not url.startswith("data:")] == [
            (tmp_path / "report.html").as_uri()
        ]
        assert (problems, page.locator("script").count()) == ([], 0)
        assert page.locator("h2").first.inner_text() == "Findings"
        ratio = np.exp(awkward.select(refit=True).params["homophily(team)"])
        assert f"Sharing the same team multiplies the odds of a tie by {ratio:.1f}" in page.inner_text(
            "#findings"
        )
        assert COLUMN in page.inner_text("#tables")
        assert LEVEL in page.inner_text("#tables")
        assert page.evaluate(
            "document.images.length > 8 && [...document.images].every(image => image.naturalWidth)"
        )
        for width in (1280, 360):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
