import formulaic
import numpy as np
import pytest

import jaxpmm as pmm
from jaxpmm.models.formula.matrix import model_matrix
from jaxpmm.models.formula.parsing import parse
from tests.support import trials


@pytest.mark.parametrize(
    "text",
    [
        "sex + base*C(week) + arm*C(week)",
        "0 + arm:C(week) + base",
        "(sex + arm + C(week))**2",
        "log(base) + I(base**2) + arm/sex + dose:arm",
        "base:C(week) + arm:sex",
    ],
)
def test_columns_span_what_formulaic_builds(text):
    data = trials.frame(arms="ABC").assign(dose=lambda d: np.sin(np.arange(len(d))))
    matrix = model_matrix(trials.trial(data), parse(text.replace("C(week)", "week")))
    ours = np.stack([matrix.at(j) for j in range(4)], 1).reshape(len(data), -1)
    theirs = formulaic.model_matrix(text, data).to_numpy()
    assert ours.shape == theirs.shape
    np.testing.assert_allclose(ours @ np.linalg.lstsq(ours, theirs, rcond=None)[0], theirs, atol=1e-8)


@pytest.mark.parametrize(
    "text",
    ["open('{}', 'w')", "I(open('{}', 'w'))", "{{open('{}', 'w')}}", "base.__class__('{}')", "C(arm, open('{}', 'w'))"],
)
def test_a_formula_never_runs_python(text, tmp_path):
    with pytest.raises(pmm.PmmError, match="formula"):
        pmm.fit(trials.trial(), text.format(tmp_path / "made"))
    assert not list(tmp_path.iterdir())


def test_a_name_with_spaces_goes_in_backticks():
    trial = trials.trial(trials.frame().rename(columns={"sex": "sex at birth"}))
    assert model_matrix(trial, parse("y ~ `sex at birth`")).names == ["Intercept", "sex at birth[M]"]
