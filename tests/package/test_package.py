"""The shape of the package, and its manual."""

import ast
import graphlib
import re
import shlex
from dataclasses import fields
from pathlib import Path

import pytest

import torchdyad as td
from torchdyad.cli.arguments import COMMANDS, parse
from torchdyad.report import tables

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    *("messages", "support", "options", "data", "io", "formula", "network", "dependence", "terms", "optim"),
    *("engine", "model", "training", "fitting", "selection", "estimators", "results", "checks", "report"),
    *("compat", "api", "similarity", "effects", "plots", "testing", "studies", "cli"),
]
# These give released names their released import paths, and nothing in the package imports them.
FRONTS = ("torchdyad.model", "torchdyad.model.regions", "torchdyad.model.share")


def imports():
    """For each module, those of the package that it imports anywhere, for types too."""
    sources = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "torchdyad").rglob("*.py")
    }
    return {
        name: {
            inner if (inner := f"{node.module}.{each.name}") in sources else node.module
            for node in ast.walk(ast.parse(path.read_text("utf-8")))
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torchdyad")
            for each in node.names
        }
        - {"torchdyad"}
        for name, path in sources.items()
        if name not in ("torchdyad", "torchdyad.__main__")
    }


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def test_imports_point_one_way_and_make_no_circle():
    graph = imports()
    for name, used in graph.items():
        if name in FRONTS:
            continue
        layer = name.split(".")[1]
        allowed = ["optim"] if layer == "optim" else LAYERS[: LAYERS.index(layer) + 1]
        assert [each for each in used if each.split(".")[1] not in allowed] == [], name
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_the_core_does_not_use_what_is_kept_for_a_promise():
    assert [name for name, used in imports().items() if used & set(FRONTS)] == []


def test_every_public_name_is_there():
    assert all(getattr(td, name) is not None for name in td.__all__)


def test_every_option_is_in_the_manual():
    page = (ROOT / "docs/options.md").read_text("utf-8")
    assert [
        option.name
        for _, kinds in COMMANDS.values()
        for kind in kinds
        for option in fields(kind)
        if f"`{option.name}`" not in page
    ] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_commands_in_the_manual(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    links = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
    for line in "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines():
        words = shlex.split(line, comments=True)
        configs = [word for word in words if word.endswith(".yaml")]
        if (
            words[:1] == ["torchdyad"]
            and "--help" not in words
            and all(word.startswith("configs/") for word in configs)
        ):
            assert parse(words[1:])[0] == words[1]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
@pytest.mark.slow
def test_the_examples_run(page, tmp_path, monkeypatch):
    from torchdyad.cli.demo import write_example

    monkeypatch.chdir(tmp_path)
    write_example(Path("torchdyad-demo"))
    names = {"__name__": "example"}
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), names)
    assert any(isinstance(value, td.Fit | td.Network) for value in names.values())
    if page.name == "README.md":
        # Rounding can send a chain another way on another machine, so figures agree to their Monte Carlo
        # error.
        (shown,), made = blocks(page, "text"), tables.side_by_side(names["fit"].review(None)).text()
        figure = r"<?-?\d[\d,]*\.\d+"
        assert re.sub(figure, "", shown).split() == re.sub(figure, "", made).split()
        shown, made = (
            [float(re.sub("[<,]", "", x)) for x in re.findall(figure, text)] for text in (shown, made)
        )
        assert made == pytest.approx(shown, abs=0.12)


def test_a_similarity_takes_under_30_lines():
    assert len(blocks(ROOT / "docs/extending.md", "python")[0].splitlines()) < 30
