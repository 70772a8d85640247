"""Run every method on simulated trials, for the table in docs/simulation.md: python -m benchmarks.calibration"""

import math
import sys

import numpy as np
import pandas as pd

import jaxpmm as pmm
from benchmarks import pages
from jaxpmm.simulation.batched import Options
from jaxpmm.simulation.study import OwnAnalysis

TRIALS = 10_000
LIMIT_TRIALS = 2000
SCENARIOS = [("MAR", False), ("MAR", True), ("J2R", False), ("J2R", True)]
METHODS = {
    "Bayes": pmm.Bayes(100),
    "ApproxBayes": pmm.ApproxBayes(100),
    "CondMean, jackknife": pmm.CondMean(),
    "CondMean, bootstrap": pmm.CondMean("bootstrap", 199),
    "CondMean, percentile": pmm.CondMean("bootstrap", 199, "percentile"),
    "BMLMI": pmm.BMLMI(100, 2),
}
# At baseline and at four visits.
PLACEBO_MEANS = np.array([20.0, 18, 17, 16, 15.5])
BENEFIT = np.array([0, 1, 1.8, 2.3, 2.5])
SD = np.array([4.0, 5, 5.5, 6, 6.5])
NEIGHBOUR_CORRELATION = 0.75


def scenario(effect: bool, after: str) -> pmm.Scenario:
    times = np.arange(len(SD))
    correlation = NEIGHBOUR_CORRELATION ** np.sqrt(np.abs(np.subtract.outer(times, times)))
    active = PLACEBO_MEANS - BENEFIT if effect else PLACEBO_MEANS
    return pmm.Scenario(
        means={"Placebo": PLACEBO_MEANS, "Active": active},
        covariance=np.outer(SD, SD) * correlation,
        n=100,
        dropout=[0, 0.1, 0.1, 0.1],
        on_previous=0.5,
        after=after,
    )


def analyses(strategy: str) -> dict[str, Options | OwnAnalysis]:
    chosen: dict[str, Options | OwnAnalysis] = {}
    for name, method in METHODS.items():
        chosen[name] = {"strategy": strategy, "method": method}
    # Naming the covariate sends these through `analyze` itself, with its REML fit and Gibbs sampler.
    chosen["Bayes, by `analyze`"] = {"strategy": strategy, "method": pmm.Bayes(100, chains=16), "adjust": "baseline"}
    if strategy == "MAR":
        chosen["Sequential"] = {"method": pmm.Sequential(100)}
        chosen["MMRM, Kenward-Roger"] = lambda trial, _: pmm.mmrm(trial, vcov="kenward-roger", visit=4)
    return chosen


def figures(row: dict) -> list[str]:
    cells = [f"{row[name]:.3f}" for name in ("bias", "empirical_se", "model_se")]
    return cells + [f"{100 * row[name]:.1f} ({100 * row[f'mc_{name}']:.1f})" for name in ("coverage", "rejection")]


def markdown(after: str, table: pd.DataFrame) -> list[str]:
    """The lines of one scenario's table."""
    lines = [
        f"**{after}, true difference {table.truth[0]:.3f}.** Failed analyses: {table.failed.sum()}. The Monte",
        f"Carlo error of a bias is at most {table.mc_bias.max():.3f}, of an SE {table.mc_empirical_se.max():.3f}.",
        "",
        f"| method | bias | empirical SE | model SE | coverage % | {table.rejection_is[0]} % |",
        "| --- | --: | --: | --: | --: | --: |",
    ]
    for row in table.to_dict("records"):
        lines.append(f"| {row['analysis']} | {' | '.join(figures(row))} |")
    return lines


def limit() -> None:
    """Calibrate M = infinity, which runs one trial at a time and so on fewer: python -m benchmarks.calibration limit"""
    lines = [
        "| truth | effect | failed | bias | empirical SE | model SE | coverage % | rejected % |",
        "| --- | --: | --: | --: | --: | --: | --: | --: |",
    ]
    for seed, (after, effect) in enumerate(SCENARIOS):
        chosen = {"limit": {"strategy": after, "method": pmm.Bayes(math.inf)}}
        (row,) = pmm.simulate(scenario(effect, after), chosen, LIMIT_TRIALS, seed).to_frame().to_dict("records")
        lines.append(f"| {after} | {row['truth']:.3f} | {row['failed']} | {' | '.join(figures(row))} |")
        print(lines[-1], flush=True)
    pages.replace_table("simulation.md", lines, "limit")


def main() -> None:
    lines = []
    for seed, (after, effect) in enumerate(SCENARIOS):
        found = pmm.simulate(scenario(effect, after), analyses(after), TRIALS, seed)
        part = markdown(after, found.to_frame())
        print("\n".join(part), flush=True)
        lines += [*part, ""]
    pages.replace_table("simulation.md", lines[:-1])


if __name__ == "__main__":
    if sys.argv[1:] != ["limit"]:
        main()
    limit()
