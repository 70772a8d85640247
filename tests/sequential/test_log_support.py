"""Bounds and steps are in the data's units, also where the logarithms are analysed."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxpmm as pmm
from tests.support import trials


def trial(unit=1.0, gaps=True):
    """Whole numbers from 1 to 12, times the unit."""
    rng = np.random.default_rng(0)
    y = np.clip(np.round(np.exp(1.3 + 0.6 * rng.normal(size=(60, 1)) + 0.6 * rng.normal(size=(60, 3)))), 1, 12)
    y[::3, 2] = np.nan
    if gaps:
        y[1::6, 1] = np.nan
    wide = pd.DataFrame(unit * y).assign(arm=np.arange(60) % 2)
    return pmm.Trial.from_wide(wide, outcomes=[0, 1, 2], arm="arm", reference=0, log=True)


def impute(data, **options):
    return pmm.impute(pmm.fit(data, method=pmm.Sequential(50, **options)))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["normal", "pmm"])
def test_imputed_values_keep_to_the_bounds_and_the_step(family, tmp_path):
    imputed = impute(trial(), family=family, bounds=(0, 12), step=1)
    for delta in (None, pmm.Delta(-3), pmm.Delta(0.3, sequential=True)):
        values = np.exp(trials.completed(imputed, delta))
        np.testing.assert_allclose(values, np.clip(np.round(values), 1, 12), rtol=1e-5)
    assert set(np.round(np.exp(trials.completed(imputed))[:, ::3, 2]).ravel()) >= {1, 2, 3, 4, 5, 12}
    assert "from 0 to 12 before the logarithm" in imputed.draws.notes["Model"]

    imputed.draws.save(tmp_path / "draws.npz")
    again = pmm.impute(pmm.load(tmp_path / "draws.npz"))
    np.testing.assert_allclose(trials.completed(again), trials.completed(imputed))


@pytest.mark.slow
def test_bounds_give_what_their_logarithms_give_on_logged_data_in_any_unit():
    logs = pd.DataFrame(trial(gaps=False).y).assign(arm=np.arange(60) % 2)
    by_hand = pmm.Trial.from_wide(logs, outcomes=[0, 1, 2], arm="arm", reference=0)
    wanted = trials.completed(impute(by_hand, bounds=(0, np.log(12))))
    for unit in (1, 1000):
        found = trials.completed(impute(trial(unit, gaps=False), bounds=(unit, 12 * unit)))
        np.testing.assert_allclose(found - np.log(unit), wanted, atol=1e-4)


def test_bounds_that_were_meant_for_the_logarithms_are_refused():
    with pytest.raises(pmm.DataError, match="data's units, before the logarithm"):
        impute(trial(), bounds=(0, 2.5))


def test_draws_of_version_0_2_0_keep_their_bounds_and_step_on_the_logarithms(tmp_path):
    draws = pmm.load(Path(__file__).parent / "saved/log-support-0.2.0.npz")
    draws.save(tmp_path / "again.npz")
    for each in (draws, pmm.load(tmp_path / "again.npz")):
        row = pmm.ancova(pmm.impute(each)).contrast()
        assert (row.estimate, row.se) == pytest.approx((0.315, 0.259055019), rel=1e-6)  # as that version gave them
