import numpy as np
import pandas as pd
import pyreadstat
import pytest

import jaxpmm as pmm
from tests.support import adam, trials

DATA = trials.frame(40)
BDS, ADSL = adam.data_sets(DATA)


def test_only_planned_observed_outcomes_are_taken(tmp_path):
    pyreadstat.write_xport(BDS.fillna({"ABLFL": "", "DTYPE": ""}), str(tmp_path / "bds.xpt"), file_format_version=5)
    found = pmm.Trial.from_adam(tmp_path / "bds.xpt", adsl=ADSL.rename(columns=str.lower), param="score", reference="A")
    wanted = trials.trial(DATA.assign(y=(DATA.y - DATA.base).mask(DATA.id == 101)).query("id != 102"))
    assert found.visits == ["Two", "Four", "Eight", "Twelve"]
    np.testing.assert_allclose(np.c_[found.y, found.baseline, found.arm], np.c_[wanted.y, wanted.baseline, wanted.arm])
    assert list(found.events.reason) == list(wanted.events.reason)
    for words in ("other parameters", "ITTFL, which leaves out 1", "('LOCF')", "Unscheduled", "4 rows without ANL01FL"):
        assert words in repr(found)
    result = pmm.mmrm(found, "SEX + BASE + TRTP*AVISIT")
    assert result.contrast().se == pytest.approx(pmm.mmrm(wanted, "sex + base + arm*week").contrast().se)
    assert "LOCF" in result.notes["Data"]


def test_adsl_adds_subjects_who_have_no_rows():
    adsl = pd.concat([ADSL, pd.DataFrame({"USUBJID": ["S-999"], "TRT01P": "B", "ITTFL": "Y"})])
    trial = pmm.Trial.from_adam(BDS, adsl=adsl, param="SCORE", reference="A", outcome="AVAL", visits=["Four", "Twelve"])
    assert (trial.subjects[-1], trial.arm[-1], trial.observed[-1].any(), trial.y.shape) == ("S-999", 1, False, (40, 2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"param": None}, "Choose the parameter"),
        ({"data": BDS.replace("Twelve", "Week 12/EOT")}, "Cannot tell whether 'Week 12/EOT'"),
        ({"data": BDS.assign(ITTFL=np.where(BDS.index == 0, "N", "Y")), "adsl": None}, "ITTFL differs"),
        ({"analysis_flag": False}, "duplicate rows"),
        ({"adsl": ADSL[1:]}, "'S-101' has outcomes but is not in ADSL"),
        ({"adsl": ADSL.assign(FASFL="Y")}, "ITTFL and FASFL differ"),
    ],
)
def test_errors(options, message):
    with pytest.raises(pmm.PmmError, match=message):
        pmm.Trial.from_adam(**{"data": BDS, "reference": "A", "param": "SCORE", "adsl": ADSL} | options)
