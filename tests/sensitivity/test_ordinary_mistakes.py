"""An argument that does nothing, or is on another scale, is named."""

import pytest

import jaxpmm as pmm

ACTIVE = pmm.Delta(1, arm="Active")
MISTAKES = {
    "has a shift of 0": lambda draws: pmm.sweep(draws, ["MAR"], {pmm.Delta(arm="Active"): [0, 5]}),
    "k0 is a share": lambda draws: pmm.sweep(draws, k0=[50]),
    "like a confidence level": lambda draws: pmm.surface(pmm.impute(draws), ACTIVE).tipping_point(alpha=0.95),
    "own value against zero": lambda draws: pmm.surface(
        pmm.impute(draws), ACTIVE, term="lsmean", arm="Active", margin=-2
    ),
    "add up to 100": lambda draws: pmm.mmrm_mixture(draws.trial, dropouts={8: 50, 4: 50}),
}


@pytest.fixture(scope="module")
def few(example):
    return pmm.fit(example, method=pmm.Bayes(50))


@pytest.mark.parametrize("words", MISTAKES)
def test_a_mistake_is_named(few, words):
    with pytest.warns(pmm.PmmWarning, match=words):
        MISTAKES[words](few)
