"""The simulation studies: ``python -m experiments.studies [STUDY ...]``. Whole results go to runs/studies."""

import json
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from experiments.common import RESULTS, ROOT, config, save
from torchdyad.report.style import COLOURS


def configs(*names):
    return [f"--config={ROOT / 'configs' / 'studies' / name}.yaml" for name in names]


STUDIES = {
    "paper": configs("paper"),
    "paper_signed": configs("paper_signed"),
    "paper_edges_free": [*configs("paper"), "--unpenalized=[edges]", "--sizes=[50]", "--replications=400"],
    "sparse": configs("sparse"),
    "sparse_heterogeneous": configs("sparse", "sparse_heterogeneous"),
    "sparse_random": [*configs("sparse"), "--random_effects=true"],
    "sparse_sampled": [*configs("sparse"), "--partners=64"],
    "sparse_heterogeneous_random": [*configs("sparse", "sparse_heterogeneous"), "--random_effects=true"],
    "joint": configs("joint"),
    "joint_directed": configs("joint_directed"),
    "joint_noise": configs("joint_noise"),
    "joint_noise_directed": configs("joint_noise", "joint_noise_directed"),
}
for kind, names in (("closure", ["closure"]), ("closure_directed", ["closure", "closure_directed"])):
    theta = config(f"studies/{names[-1]}.yaml")["theta"]
    STUDIES[kind] = configs(*names)
    STUDIES[f"{kind}_none"] = [
        *STUDIES[kind],
        "--estimate=pseudo",
        f"--theta={json.dumps(theta | {'edges': -4.2, 'gwesp(0.3)': 0})}",
    ]


def run(name):
    out, start = Path("runs", "studies", name), time.perf_counter()
    subprocess.run([sys.executable, "-m", "torchdyad", "study", *STUDIES[name], f"--out={out}"], check=True)
    print(f"{name} took {(time.perf_counter() - start) / 60:.1f} minutes.")
    runs = pd.read_csv(out / "replications.csv")
    degrees = (runs["ties"] / runs["n"]).groupby(runs["n"]).mean()
    save(
        pd.read_csv(out / "selection.csv").assign(mean_degree=lambda table: table["n"].map(degrees)),
        f"{name}_selection.csv",
    )
    save(pd.read_csv(out / "estimation.csv").query("truth != 0"), f"{name}_estimation.csv")


def figure():
    """Exact recovery and the SD of the homophily effect, under both readings of g."""
    page = Figure((8.5, 5.6), layout="constrained")
    for (top, bottom), name, title in zip(
        page.subplots(2, 2, sharex=True, sharey="row").T,
        ("paper", "paper_signed"),
        ("g(v) = |v|", "g(v) = v"),
        strict=True,
    ):
        selection = (
            pd.read_csv(RESULTS / f"{name}_selection.csv").set_index(["criterion", "n"])["exact"].sort_index()
        )
        for criterion, colour, marker in zip(("nbic", "bic", "aic"), COLOURS, "os^", strict=False):
            top.plot(selection[criterion], marker=marker, color=colour, label=criterion.upper())
        sd = (
            pd.read_csv(RESULTS / f"{name}_estimation.csv")
            .query("term == 'homophily(v1)'")
            .set_index(["estimator", "n"])["sd"]
            .sort_index()
        )
        bottom.loglog(sd["regularised (bic)"], "s-", color=COLOURS[1], label="regularised (BIC)")
        bottom.loglog(sd["oracle"], "x--", color="black", label="oracle MLE")
        bottom.loglog(
            [50, 100, 200, 400],
            [0.6740, 0.2914, 0.1452, 0.0707],
            "D:",
            color=COLOURS[3],
            label="the paper's Table 1",
        )
        top.set(title=title, ylabel="Share of runs with the true set")
        bottom.set(xlabel="Nodes", ylabel="SD of homophily(v1)")
        bottom.minorticks_off()
        bottom.set_xticks(sizes := [50, 100, 200, 400], map(str, sizes))
        bottom.set_yticks(ticks := [0.05, 0.1, 0.2, 0.4, 0.8], map(str, ticks))
        for ax in (top, bottom):
            ax.label_outer()
    top.legend(frameon=False)
    bottom.legend(frameon=False)
    page.savefig(RESULTS / "paper.png", dpi=90)


if __name__ == "__main__":
    for study in sys.argv[1:] or STUDIES:
        run(study)
    figure()
