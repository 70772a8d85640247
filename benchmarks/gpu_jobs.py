"""The jobs whose work on a GPU is counted. Between them they must reach every `@compiled` function.

To add one, add a line to OTHERS.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist

import jaxpmm as pmm
from jaxpmm.data.example import PATH

from . import counts, jobs, survival

M = 1000
LAST = 8  # the example trial's last week
RESPONSE = -10  # the change that makes a responder
GAP_EVERY = 37  # rows
LACKING = ["S003", "S104", "S150"]  # the subjects whose baseline is taken away
SITES = 40
BOX = [(-4, 4), (-4, 4)]
DELTAS = [pmm.Delta(1, arm="Active"), pmm.Delta(1, arm="Placebo")]
AXIS = np.linspace(-4, 4, 1000)


class Job(NamedTuple):
    """`run(given())`, of which only `run` is counted, and the most launches and waits that it may have."""

    name: str
    given: Callable[[], object]
    run: Callable[..., object]
    launches: int | None = None
    waits: int | None = None


def main_trial() -> pmm.Trial:
    """The antidepressant trial, or the example where that is absent."""
    return jobs.antidepressant() if jobs.DATA.exists() else pmm.example_trial()


def example(gaps: bool = False, binary: bool = False, lacking_baselines: bool = False) -> pmm.Trial:
    data = pmm.read_table(PATH)
    data["site"] = "site " + (data.subject.str[1:].astype(int) % SITES).astype(str)
    if gaps:
        data.loc[data.index[::GAP_EVERY], "change"] = np.nan
    if binary:
        data["change"] = (data.change <= RESPONSE).astype(float).where(data.change.notna())
    if lacking_baselines:
        data.loc[data.subject.isin(LACKING), "baseline"] = np.nan
    return pmm.Trial.from_long(
        data, subject="subject", visit="week", arm="arm", outcome="change", reference="Placebo", baseline="baseline"
    )


def imputed() -> pmm.Imputations:
    return pmm.impute(pmm.fit(example(), "sex + baseline*week + arm*week", "J2R", method=pmm.Bayes(M)), "J2R")


def with_drawn_baselines() -> pmm.Imputations:
    return pmm.impute(pmm.fit(example(lacking_baselines=True), pmm.Model(joint_baseline=True), method=pmm.Bayes(M)))


def surface() -> pmm.Surface:
    return pmm.surface(imputed(), DELTAS)


def scenario() -> pmm.Scenario:
    return pmm.Scenario({"Placebo": [0, 0, 0], "Active": [0, 1, 2]}, np.eye(3) + 1, 100, 0.1)


def tipping_points(exact: pmm.Surface) -> object:
    return exact.tipping_point([1, 0]), exact.smallest_tipping(), exact.influence()


def smooth_responders(made: pmm.Imputations) -> object:
    responders = pmm.surface(made, DELTAS, analysis=pmm.responder, at_most=RESPONSE)
    return responders.smooth(BOX).grid(AXIS, AXIS)


def derivatives(made: pmm.Imputations) -> object:
    analysis = pmm.differentiable(made.draws)

    def p(k: jax.Array) -> jax.Array:
        return analysis(pmm.Causal(k[0], k[1]), pmm.Delta(k[2], arm="Active")).p

    k = np.array([0.5, 0.9, 1.0])
    return p(k), np.asarray(jax.grad(p)(k))


def sequential(trial: pmm.Trial, family: str) -> object:
    return pmm.impute(pmm.fit(trial, method=pmm.Sequential(M, family=family))).means()


MAIN = [
    Job("the main job", main_trial, lambda trial: jobs.j2r(trial, pmm.Bayes(10_000)), launches=600, waits=20),
    Job(
        "the same, M = 100,000", main_trial, lambda trial: jobs.j2r(trial, pmm.Bayes(100_000)), launches=1800, waits=60
    ),
]
if not jobs.DATA.exists():  # the limits are those of the antidepressant trial
    MAIN = [job._replace(name=f"{job.name} (example trial)", launches=None, waits=None) for job in MAIN]


def times_to_event(trial: pmm.TimeToEvent) -> object:
    made = pmm.impute(pmm.fit(trial, "arm + x", method=pmm.ApproxBayes(M)), "J2R")
    return pmm.cox(made, "x"), pmm.logrank(made), pmm.rmst(made, tau=2), pmm.kaplan_meier(made)


def limit(trial: pmm.Trial) -> object:
    made = pmm.impute(pmm.fit(trial, method=pmm.Bayes(math.inf)), "J2R")
    return pmm.ancova(made), pmm.surface(made, DELTAS)


OTHERS = [
    Job("M = infinity, with a surface", example, limit),
    Job("jackknife", example, lambda trial: pmm.analyze(trial, "J2R", method=pmm.CondMean())),
    Job("posterior by NUTS", example, lambda trial: pmm.fit(trial, method=pmm.Bayes(M, sampler="nuts"))),
    Job("posterior under `toeph`", example, lambda trial: pmm.fit(trial, pmm.Model(covariance="toeph"))),
    Job(
        "sequential, normal, with gaps",
        functools.partial(example, gaps=True),
        lambda trial: sequential(trial, "normal"),
    ),
    Job(
        "sequential, binary, with gaps",
        functools.partial(example, gaps=True, binary=True),
        lambda trial: sequential(trial, "binary"),
    ),
    Job("posterior with 40 sites", example, lambda trial: pmm.fit(trial, "site + baseline*week + arm*week")),
    Job("MMRM, Kenward-Roger", example, lambda trial: pmm.mmrm(trial, vcov="kenward-roger")),
    Job("MMRM of each data set", imputed, pmm.mmrm),
    Job("ANCOVA, HC3", imputed, functools.partial(pmm.ancova, vcov="hc3")),
    Job("ANCOVA, drawn baselines", with_drawn_baselines, pmm.ancova),
    Job("responders, logistic", imputed, functools.partial(pmm.responder, at_most=RESPONSE, visit=LAST)),
    Job("responders, CMH", imputed, functools.partial(pmm.cmh, strata=["sex"], at_most=RESPONSE, visit=LAST)),
    Job("counts, J2R", counts.trial, lambda trial: pmm.analyze(trial, "J2R", adjust="x", method=pmm.Bayes(M))),
    Job("counts, BMLMI", counts.trial, lambda trial: pmm.analyze(trial, "J2R", adjust="x", method=pmm.BMLMI(M // 2))),
    Job("times to event, four analyses", lambda: survival.trial_of(survival.table()), times_to_event),
    Job("ranks", imputed, functools.partial(pmm.ranks, visit=LAST)),
    Job("an analysis of your own", imputed, lambda made: pmm.custom(made, lambda y: (y.mean(), y.std()), vmap=True)),
    Job("a surface and a 1,000 by 1,000 grid", imputed, lambda made: pmm.surface(made, DELTAS).grid(AXIS, AXIS)),
    Job("the same for responders, smoothed", imputed, smooth_responders),
    Job("`differentiable`: p and its gradient", imputed, derivatives),
    Job("tipping points and influence", surface, tipping_points),
    Job("a prior's chance of tipping", surface, lambda exact: exact.probability(dist.Normal(np.zeros(2), 1))),
    Job(
        "1,000 simulated trials, M = 100",
        scenario,
        lambda made: pmm.simulate(made, {"": {"method": pmm.Bayes(100)}}, 1000),
    ),
]
