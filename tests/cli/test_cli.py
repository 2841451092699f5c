"""The command line."""

import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

import torchdyad as td
from torchdyad.cli import demo
from torchdyad.cli.arguments import options_of, parse
from torchdyad.cli.folder import write_folder
from torchdyad.options import FitOptions, ReadOptions, keywords

QUICK = ["--lambdas=[0]", "--gof=0"]
CONFIGS = Path(__file__).parents[2] / "configs"


def contents(folder):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes()
        for path in Path(folder).rglob("*")
        if path.is_file()
    }


def test_fit_writes_its_files(files, cli, fitted):
    with open("edges.csv", "a") as stream:
        stream.write("n01,n01\n")
    status, output, errors = cli(
        "fit", *files, "--out", "out", "--n-lambdas", "20", "--gof", "0", "--verbose"
    )
    assert status == 0
    assert (output + errors).count("1 self-loop") == 1
    assert all(word in output for word in ("homophily(team)", "NBIC", "BIC (used)", "EBIC", "AIC"))
    pd.testing.assert_frame_equal(pd.read_csv("out/coefficients.csv", index_col="term"), fitted.table())
    pd.testing.assert_frame_equal(pd.read_csv("out/path.csv"), fitted.path)
    summary = json.loads(Path("out/summary.json").read_text())
    assert (summary["nodes"], summary["dyads"], summary["lambda"]) == (50, 1225, approx(fitted.lam))
    assert "1 self-loop" in summary["notices"][0]
    assert td.load("out/fit.zip").params.equals(fitted.params)
    assert sorted(os.listdir()) == ["edges.csv", "nodes.csv", "out"]


@pytest.mark.slow
def test_the_demo_finds_its_true_effects(cli, tmp_path):
    status, output, _ = cli("demo", "--out", tmp_path)
    assert (status, "simulated" in output) == (0, True)
    assert json.loads((tmp_path / "results/summary.json").read_text())["selected"] == list(demo.TRUTH)
    (tmp_path / "config.yaml").write_text("mine")
    assert cli("demo", "--out", tmp_path)[0] == 2
    assert (tmp_path / "config.yaml").read_text() == "mine"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--edges=nowhere.csv"], "Cannot read nowhere.csv"),
        (["--edges=stranger.csv"], "line 2: unknown id 'zz'"),
        (["--edges=empty.csv"], "empty"),
        (["--critrion=bic"], "Did you mean '--criterion'"),
        (["--solver=newtn"], "newton"),
        (["--n_lambdas=many"], "n_lambdas"),
        (["--homophily=[agee]"], "Did you mean 'age'"),
        (
            ["--config=misspelt.yaml"],
            "misspelt.yaml, line 2: unknown option 'lamdas'. Did you mean 'lambdas'",
        ),
        (["--config=broken.yaml"], "broken.yaml, line 2: not valid YAML"),
        (["--config=nowhere.yaml"], "Cannot read nowhere.yaml"),
        (["--criterion={class_path: no.Such}"], "no.Such"),
        (["--accelerator=abacus"], "abacus"),
        (["--out=edges.csv/x"], "not a folder"),
    ],
)
def test_bad_input_gets_one_line(files, cli, flags, message):
    texts = {
        "stranger.csv": "source,target\nn01,zz\n",
        "empty.csv": "source,target\n",
        "misspelt.yaml": "refit: true\nlamdas: [0]\n",
        "broken.yaml": "a: [\n",
    }
    for name, text in texts.items():
        Path(name).write_text(text)
    status, output, errors = cli("fit", *files, "--out=out", *flags)
    assert (status, "Results" in output, errors.count("\n")) == (2, False, 1)
    assert message in errors
    assert not Path("out").exists()


def test_an_output_folder_keeps_what_is_not_replaced(files, cli):
    cli("fit", *files, *QUICK, "--out=out")
    Path("out/notes.txt").write_text("mine")
    before = contents("out")
    assert cli("fit", *files, "--out=out", "--max_iter=1", "--lambdas=[3]")[0] == 2
    assert contents("out") == before
    assert cli("fit", *files, *QUICK, "--out=out", "--reciprocity=false")[0] == 0
    same = {name for name, data in contents("out").items() if data == before[name]}
    assert same == {"notes.txt", "plot_alike_age.svg", "sample.csv", "checked/sample.csv"}
    Path("config.yaml").write_text("refit: true")
    assert "will not replace" in cli("fit", *files, "--out=.")[2]


@pytest.mark.parametrize("failing", range(9))
def test_a_failed_write_leaves_the_old_folder(tmp_path, monkeypatch, failing):
    write_folder(tmp_path, {"a": b"old", "b": b"old"}, {"run": 1})
    before, replace, calls = contents(tmp_path), Path.replace, iter(range(99))

    def unreliable(source, target):
        if next(calls) == failing:
            raise OSError(28, "No space left on device")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", unreliable)
    with pytest.raises(td.InputError):
        write_folder(tmp_path, {"a": b"new", "b": b"new"}, {"run": 2})
    assert contents(tmp_path) == before


def test_help_version_and_input_errors_come_before_torch(tmp_path):
    script = """if True:
        import contextlib, sys
        from torchdyad.cli import main
        for flags in (["--version"], ["fit", "--help-all"], ["fit", "--edges=nowhere", "--out=out"],
                      ["inspect", "--edges=ties.csv"]):
            with contextlib.suppress(SystemExit):
                main(flags)
        print("torch" in sys.modules)"""
    (tmp_path / "ties.csv").write_text("from,to\na,b\nc,c\n")
    output = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, cwd=tmp_path
    ).stdout
    assert output.startswith(f"torchdyad {td.__version__}\n")
    assert "--cov_type" in output
    assert "'from' → 'to'  (set --source, --target)" in output
    assert "3 nodes, 1 directed tie, 1 isolate." in output
    assert output.endswith("False\n")


def test_flags_override_configs_and_later_configs_earlier_ones(tmp_path):
    (tmp_path / "a.yaml").write_text("power: 2\nfolds: 3\ntol: 1e-6\nedges: ties.csv\nweights: {edges: 1}\n")
    (tmp_path / "b.yaml").write_text("folds: 4\n")
    (tmp_path / "ties.csv").touch()
    settings = parse(
        [
            "fit",
            "--power=3",
            f"--config={tmp_path}/a.yaml",
            f"--config={tmp_path}/b.yaml",
            "--refit",
            "--out=x",
        ]
    )[1]
    assert [settings[name] for name in ("power", "folds", "tol", "refit", "weights")] == [
        3,
        4,
        1e-6,
        True,
        {"edges": 1},
    ]
    assert settings["edges"] == str(tmp_path / "ties.csv")


def test_lists_need_no_brackets():
    flags = [
        "--lambdas",
        "20",
        "0.5",
        "--categorical",
        "a b",
        "--sender=x,y",
        "--receiver=[]",
        "--nonrespondents",
        "007",
    ]
    settings = parse(["fit", *flags, "--threshold", "-1", "--out", "2024"])[1]
    right = {
        "lambdas": [20, 0.5],
        "categorical": ["a b"],
        "sender": ["x", "y"],
        "receiver": [],
        "nonrespondents": ["007"],
    }
    assert settings == settings | right | {"threshold": -1, "out": "2024"}


@pytest.mark.parametrize("path", sorted(CONFIGS.rglob("*.yaml")), ids=lambda path: path.name)
def test_the_shipped_configs_are_valid(path):
    is_sweep = "models:" in path.read_text("utf-8")
    command = "study" if path.parent.name == "studies" else "sweep" if is_sweep else "fit"
    settings = parse([command, f"--config={path}", "--out=x"])[1]
    assert (
        options_of(FitOptions, settings) != FitOptions()
        or settings.get("theta")
        or settings.get("models")
        or settings["directed"] is False
    )


def test_the_short_help_has_examples_that_parse_and_the_long_one_every_option(capsys):
    def shown(flag):
        with pytest.raises(SystemExit, match="0"):
            parse(["fit", flag])
        return capsys.readouterr().out

    short = shown("--help")
    examples = re.findall(r"^    torchdyad (.*)", short.replace("\\\n", ""), re.MULTILINE)
    assert (len(examples), len(short.splitlines()) < 35, "--tile_size" in short) == (3, True, False)
    assert all(parse(shlex.split(line))[1]["edges"] == "ties.csv" for line in examples)
    whole = shown("--help-all")
    assert "--tile_size" in whole
    assert all(name in whole for name in re.findall(r"^  (--\w+)", short, re.MULTILINE) if name != "--config")


def test_names_with_values_and_empty_options(tmp_path):
    given = parse(
        ["fit", "--dyadic", "km=a.csv", "kin=b.csv", "--dyadic=x=c=1.csv", "--mixing=null", "--out=o"]
    )[1]
    assert (given["dyadic"], given["mixing"]) == ({"km": "a.csv", "kin": "b.csv", "x": "c=1.csv"}, [])
    (tmp_path / "empty.yaml").write_text("dyadic:\ngroups: null\nexclude:\n")
    given = parse(["fit", f"--config={tmp_path / 'empty.yaml'}", "--out=o"])[1]
    assert (given["dyadic"], given["groups"], given["exclude"]) == ({}, {}, [])
    for kind in (ReadOptions, FitOptions):
        empty = [name for name, value in keywords(kind()).items() if value in ([], {})]
        assert kind(**dict.fromkeys(empty)) == kind()
