"""The comparisons of `jaxpmm validate`, one to a test, and those that run R."""

import pandas as pd
import pytest

from jaxpmm.validation import figures, trials
from jaxpmm.validation.comparisons import COMPARISONS, PASSED
from tests.support import shared
from tests.validation import with_mice

# What is left to make test-slow: the costliest comparisons, and the trials that repeat one of a simulated trial.
SLOW_FUNCTIONS = {
    "covariance_structures",
    "observed_times",
    "imputed_times",
    "repeated_measures_table",
    "cochran_mantel_haenszel",
}
SLOW_TRIALS = {"bladder", "rhdnase", "actg175", "pbc"}


def path_of(name):
    """A trial's file. Where ../shared is there, one that it lacks is a failure."""
    if name in trials.SIMULATED:
        return trials.SIMULATED[name]
    outcomes, *_ = (shared.path(f"data/{file.name}") for file in trials.PUBLIC[name].files)
    return outcomes


def as_case(comparison):
    name = comparison.figures.__name__
    is_slow = name in SLOW_FUNCTIONS or comparison.trial in SLOW_TRIALS
    return pytest.param(comparison, id=f"{comparison.trial}-{name}", marks=[pytest.mark.slow] if is_slow else [])


@pytest.mark.parametrize("comparison", [as_case(comparison) for comparison in COMPARISONS])
def test_agreement_with_outside_results(comparison):
    finding = comparison.run(path_of(comparison.trial))
    assert finding.status == PASSED, str(finding)
    assert not finding.warnings


@pytest.mark.parametrize("comparison", [with_mice.pooling, pytest.param(with_mice.imputation, marks=pytest.mark.slow)])
def test_agreement_with_mice(comparison):
    found = list(comparison())
    assert found
    assert [figure for figure in found if not figure.agrees] == []


@pytest.mark.parametrize("name", trials.PUBLIC)
def test_the_public_trials_have_their_fingerprints(name):
    for file in trials.PUBLIC[name].files:
        file.check(shared.path("data"))


@pytest.mark.parametrize(
    "name",
    [
        "antidepressant_condmean",
        "counts_and_survival",
        "fev_mmrm",
        "published",
        "three_arm_condmean",
        "three_arm_mmrm_mixture",
    ],
)
def test_the_installed_figures_are_the_outside_ones(name):
    pd.testing.assert_frame_equal(figures.reference(name), shared.reference(name), check_exact=True)


def test_every_trial_of_the_figures_is_compared_and_only_ours_are_installed():
    compared = {comparison.trial for comparison in COMPARISONS}
    assert compared == {*trials.SIMULATED, *trials.PUBLIC}
    assert compared >= {*figures.reference("counts_and_survival").data, *figures.reference("nlme").data}
    installed = {path.stem.removesuffix("_events") for path in trials.SHIPPED.iterdir()}
    assert installed == {"three_arm", "diabetes", "exacerbations", "progression"}
