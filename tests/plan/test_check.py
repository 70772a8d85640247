"""`jaxpmm check` gives the warnings that `run` gives, wherever no fit is needed."""

import warnings
from pathlib import Path

import pytest

import jaxpmm as pmm
from tests.support import plans
from tests.support.cli import run

EXAMPLES = sorted((Path(__file__).parents[2] / "examples").glob("*.toml"))
FEW = "method = { name = 'ApproxBayes', m = 20 }\n"
HALF_STATED = "{ by_reason = { 'Adverse event' = 'Hypothetical' } }"
LISTED = "events = 'events.csv'\n"
FAULTY = {
    "unstated, imputed": (f"[primary]\n{FEW}strategy = {HALF_STATED}", "No handling"),
    "unstated, mmrm": (f"[primary]\nanalysis = 'mmrm'\nestimand = {HALF_STATED}", "No handling"),
    "unstated, LOCF": (
        f"outcome_is = 'change'\n[primary]\nanalysis = 'comparator'\nrule = 'LOCF'\nestimand = {HALF_STATED}",
        "No handling",
    ),
    "composite, mixture": (
        "[primary]\nanalysis = 'mmrm_mixture'\ndropouts = 'reference'\nestimand = { name = 'Composite', value = 0 }",
        "takes the pattern of the drop-outs",
    ),
    "skipped by a delta": (f"{LISTED}[primary]\n{FEW}delta = {{ shift = 1 }}", "deltas skip"),
    "skipped by an axis": (f"{LISTED}[primary]\n{FEW}[[tipping]]\naxes = {{ arm = 'Active' }}", "deltas skip"),
    "lacking covariate": (f"[primary]\n{FEW}model = 'arm*week'\nadjust = 'baseline + sex'", "sex"),
    "lost weights": (
        "[primary]\nanalysis = 'mmrm'\nweights = 'equal'\n"
        "[[sensitivity]]\nanalysis = 'comparator'\nrule = 'completers'",
        "weights = 'equal' in [primary] does not apply",
    ),
}


def warnings_of(call, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments)
    return {str(one.message) for one in caught if one.category is pmm.PmmWarning}


@pytest.mark.parametrize("name", FAULTY)
def test_a_faulty_plan(tmp_path, example, name):
    sections, words = FAULTY[name]
    missing = example.table[example.table.change.isna() & (example.table.week == 8)]
    missing[["subject", "week"]].iloc[::2].to_csv(tmp_path / "events.csv", index=False)
    plan = plans.write(tmp_path, sections if LISTED in sections else f"reason = 'reason'\n{sections}")
    checked = warnings_of(run, "check", plan)
    assert checked == warnings_of(pmm.run_plan, plan)
    assert any(words in message for message in checked)


@pytest.mark.slow
@pytest.mark.parametrize("plan", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_plan(plan):
    assert warnings_of(run, "check", plan) == warnings_of(pmm.run_plan, plan) == set()
