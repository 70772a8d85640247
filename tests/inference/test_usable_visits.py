"""One visit that has no estimate does not discard the others."""

import functools

import numpy as np
import pandas as pd
import pytest

import jaxpmm as pmm
from jaxpmm.errors import quiet

pytestmark = pytest.mark.slow
VERBS = [functools.partial(pmm.responder, at_least=0), functools.partial(pmm.cmh, at_least=0), pmm.ranks]


@functools.cache
def imputed(unusable):
    """At that visit nobody responds, and nearly all are tied."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(180) // 3, "week": np.tile([2, 4, 8], 60), "y": rng.normal(size=180)})
    data["arm"] = np.where(data.id % 2, "T", "P")
    data["y"] = data.y.mask(data.week == unusable, -50.0 - (data.id < 4)).mask((data.week == 4) & (data.id > 54))
    trial = pmm.Trial.from_long(data, subject="id", visit="week", arm="arm", outcome="y", reference="P")
    with quiet():
        return pmm.impute(pmm.fit(trial, method=pmm.Bayes(10), seed=1))


@pytest.mark.parametrize("verb", VERBS)
def test_the_other_visits_are_given(verb):
    with pytest.warns(pmm.PmmWarning, match="leaves out visit 2. At visit 2") as caught:
        result = verb(imputed(2))
    assert len(caught) == 1
    pd.testing.assert_frame_equal(result.table, verb(imputed(2), visit=[4, 8]).table)
    assert result.notes["Visits left out"].startswith("visit 2,")
    assert result.contrast().visit == 8
    with pytest.raises(pmm.FitError, match="At visit 2"):
        verb(imputed(2), visit=2)


@pytest.mark.parametrize("verb", VERBS)
def test_no_visit_takes_the_place_of_the_last(verb, tmp_path):
    with pytest.warns(pmm.PmmWarning, match="leaves out visit 8. That includes the last"):
        result = verb(imputed(8))
    assert result.contrast(visit=4).estimate == verb(imputed(8), visit=[2, 4]).contrast().estimate
    for shown in (result, result.ratios(), result.adjusted("holm")):
        with pytest.raises(pmm.FitError, match="The last visit has no result"):
            shown.contrast()
    result.write(tmp_path / "result.json")
    assert "no result at the last visit, 8" in str(pmm.load(tmp_path / "result.json"))


def test_it_is_an_error_if_no_visit_is_usable():
    with pytest.raises(pmm.FitError, match="At visit 2"):
        pmm.cmh(imputed(2), at_least=100)
