"""Run every method on simulated trials, for the table in docs/simulation.md: python -m benchmarks.calibration"""

from typing import Any

import numpy as np

import jaxpmm as pmm
from benchmarks import pages

TRIALS = 10_000
METHODS = {
    "Bayes": pmm.Bayes(100),
    "ApproxBayes": pmm.ApproxBayes(100),
    "CondMean, jackknife": pmm.CondMean(),
    "CondMean, bootstrap": pmm.CondMean("bootstrap", 199),
    "CondMean, percentile": pmm.CondMean("bootstrap", 199, "percentile"),
    "BMLMI": pmm.BMLMI(100, 2),
}


def scenario(effect: bool, after: str) -> Any:
    placebo, sd = np.array([20.0, 18, 17, 16, 15.5]), np.array([4.0, 5, 5.5, 6, 6.5])
    covariance = np.outer(sd, sd) * 0.75 ** np.sqrt(np.abs(np.subtract.outer(range(5), range(5))))
    means = {"Placebo": placebo, "Active": placebo - effect * np.array([0, 1, 1.8, 2.3, 2.5])}
    return pmm.Scenario(means, covariance, 100, [0, 0.1, 0.1, 0.1], on_previous=0.5, after=after)


def analyses(strategy: str) -> dict[str, Any]:
    chosen: dict[str, Any] = {name: {"strategy": strategy, "method": method} for name, method in METHODS.items()}
    # Naming the covariate sends these through `analyze` itself, with its REML fit and Gibbs sampler.
    chosen["Bayes, by `analyze`"] = chosen["Bayes"] | {"adjust": "baseline", "method": pmm.Bayes(100, chains=16)}
    if strategy == "MAR":
        chosen["Sequential"] = {"method": pmm.Sequential(100)}
        chosen["MMRM, Kenward-Roger"] = lambda trial, _: pmm.mmrm(trial, vcov="kenward-roger", visit=4)
    return chosen


if __name__ == "__main__":
    lines = []
    for seed, (after, effect) in enumerate([("MAR", False), ("MAR", True), ("J2R", False), ("J2R", True)]):
        table = pmm.simulate(scenario(effect, after), analyses(after), TRIALS, seed).to_frame()
        part = [
            f"**{after}, true difference {table.truth[0]:.3f}.** Failed analyses: {table.failed.sum()}. The Monte",
            f"Carlo error of a bias is at most {table.mc_bias.max():.3f}, of an SE {table.mc_empirical_se.max():.3f}.",
            "",
            f"| method | bias | empirical SE | model SE | coverage % | {table.rejection_is[0]} % |",
            "| --- | --: | --: | --: | --: | --: |",
        ]
        for row in table.to_dict("records"):
            cells = [f"{row[name]:.3f}" for name in ("bias", "empirical_se", "model_se")]
            cells += [f"{100 * row[name]:.1f} ({100 * row[f'mc_{name}']:.1f})" for name in ("coverage", "rejection")]
            part.append(f"| {row['analysis']} | {' | '.join(cells)} |")
        lines += [*part, ""]
        print("\n".join(part), flush=True)
    pages.replace_table("simulation.md", lines[:-1])
