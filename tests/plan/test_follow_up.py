"""Counts and times to event reach plans, surfaces and the report."""

from pathlib import Path

import numpy as np
import pytest

import jaxpmm as pmm

EXAMPLES = Path(__file__).parents[2] / "examples"
ROLES = dict(subject="subject", arm="arm", reference="placebo", planned="planned", reason="reason")


def counts():
    return pmm.Counts.from_table(EXAMPLES / "data/exacerbations.csv", count="events", time="followup", **ROLES)


def times():
    return pmm.TimeToEvent.from_table(
        EXAMPLES / "data/progression.csv", time="time", event="event", impute=["dropout"], **ROLES
    )


def test_a_tipping_point_is_shown_as_a_multiplier_of_the_rate():
    imputed = pmm.impute(pmm.fit(counts(), "arm + x", method=pmm.Bayes(50)))
    surface = pmm.surface(imputed, pmm.Delta(0.5, arm="low"), "x", arm="low")
    direct = pmm.negative_binomial(imputed, "x", pmm.Delta(1.0, arm="low")).ratios().contrast("low")
    row = surface.grid([2.0]).ratios().iloc[0]
    assert row[["estimate", "lower", "upper"]].tolist() == pytest.approx(
        direct[["estimate", "lower", "upper"]].tolist()
    )
    assert row["delta low, rate times"] == pytest.approx(np.e)
    found = surface.smooth([(0, 4)], tolerance=0.1).tipping_point([1])
    assert found.multipliers == pytest.approx(np.exp(0.5 * found.delta))
    printed = float(found.message.partition(" times the rate")[0].rpartition("(")[2])
    assert printed == pytest.approx(found.multipliers[0], abs=0.53 * found.multipliers[0] * 0.5 * found.mc_error[0])
    assert found.point.p == pytest.approx(0.05, abs=0.002)


@pytest.mark.parametrize("make", [counts, times])
def test_what_is_for_visits_refuses_them(make):
    trial = make()
    for refused in (
        lambda: pmm.analyze(trial, analysis=pmm.responder, at_most=1),
        lambda: pmm.analyze(trial, method=pmm.Sequential()),
        lambda: pmm.analyze(trial, "CIR"),
        lambda: pmm.analyze(trial, pmm.Hypothetical()),
        lambda: pmm.mmrm(trial),
        lambda: pmm.comparator(trial, "LOCF"),
        trial.patterns,
    ):
        with pytest.raises(pmm.SpecificationError, match=trial.kind):
            refused()


def test_an_analysis_of_counts_refuses_outcomes_at_visits(example_imputed):
    with pytest.raises(pmm.SpecificationError, match="counts"):
        pmm.negative_binomial(example_imputed)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "make", "options"),
    [("exacerbations", counts, dict(information="observed")), ("progression", times, dict(strata=["site"]))],
)
def test_the_example_plan_gives_what_python_gives(name, make, options, tmp_path):
    study = pmm.run_plan(EXAMPLES / f"{name}.toml")
    wanted = pmm.analyze(make(), "J2R", adjust="x", **options).ratios()
    assert study.results["Jump to reference"].table.equals(wanted.table)
    study.write(tmp_path)
    assert " multiplier, " in (tmp_path / "report.html").read_text("utf-8")  # the heading of a tipping axis
