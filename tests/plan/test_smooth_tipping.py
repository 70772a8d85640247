import os
import re
import subprocess
from types import SimpleNamespace

import numpy as np
import pytest

import jaxpmm as pmm
from jaxpmm.data.example import PATH
from jaxpmm.plan.tipping import run_tipping
from jaxpmm.report.explorer import explorer
from tests.support import outside
from tests.support.surfaces import formula

PLAN = f"""
[data]
file = '{PATH.as_posix()}'
subject = 'subject'
visit = 'week'
arm = 'arm'
outcome = 'change'
baseline = 'baseline'
reference = 'Placebo'
[primary]
method = {{ name = 'Bayes', m = 200 }}
analysis = 'responder'
at_most = -8
[[tipping]]
axes = [{{ arm = 'Placebo' }}, {{ arm = 'Active' }}]
[[tipping]]
axes = {{ arm = 'Active' }}
term = 'risk difference'
alternative = 'greater'
"""
MOVE = """<script>
const forms = [...document.querySelectorAll(".explorer")];
function move(form, type, values) {
  form.querySelectorAll(`[type=${type}]`).forEach((input, k) => {
    input.value = values[k];
    input.dispatchEvent(new Event("input", {bubbles: true}));
  });
}
move(forms[0], "number", [1000, 0]);
document.title = forms[0].elements.p.value + " " + forms[0].elements.verdict.value;
for (const form of forms) move(form, "range", [-0.75, 1.5]);
</script>"""


def planned(surface, ranges=None):
    return run_tipping(SimpleNamespace(surface=lambda _: surface, axes=surface.names, ranges=ranges, flat={}), None)


def separating(d):
    if d[0] < -3 and d[1] > 3:
        raise pmm.FitError("It separates.")
    return 3 + d[0] / 5 - d[1] / 2


def test_a_failure_far_out_makes_the_box_smaller():
    found = planned(formula(separating, 2))
    # The first tipping point is outside the smaller box.
    assert found.smooth.box[0][0] > -5
    assert [point.distance for point in found.points] == pytest.approx([5.2002, 2.0801], abs=1e-4)
    assert found.ranges == found.smooth.box
    with pytest.warns(pmm.PmmWarning, match="fails in part of the ranges"):
        assert planned(formula(separating, 2), [(-6, 6), (1, 6)]).ranges[1][0] == 1


def test_a_tipping_point_beyond_the_given_range_is_still_found():
    found = planned(formula(lambda d: 3 - d[0] / 2, 1), [(0.5, 1)])
    assert found.points[0].distance == pytest.approx(2.0801, abs=1e-4)
    assert found.ranges == [(0.5, 1)]


def test_a_surface_that_cannot_be_smoothed_has_no_sliders():
    with pytest.warns(pmm.PmmWarning, match="no sliders"):
        found = planned(formula(lambda d: 4.0 if d[0] < 1.25 else 0.0, 1))
    assert found.points[0].distance == pytest.approx(1.25)
    assert explorer(found.shown) is None


def test_a_linear_analysis_needs_few_points():
    asked = set()

    def estimate(d):
        asked.add(tuple(d))
        return 3 + d[0] / 2 - d[1] / 2

    planned(formula(estimate, 2))
    assert len(asked) < 9 * 9  # the coarse plot alone took that many


def test_a_quick_surface_needs_fewer_and_has_the_same_tipping_points():
    surface = formula(lambda d: 3 + np.expm1(d[0] / 4) - 4 * np.tanh(d[1] / 4), 2, mc_error=0.03, quick=True)
    found = planned(surface)
    assert surface.about.source.cache_info().misses <= 25 + 2 * 10
    wanted = [surface.thorough().tipping_point([0, 1]).distance]
    assert found.points[1].crossings[:1] == pytest.approx(wanted, abs=0.003)
    assert found.points[0].status == "never"


@pytest.mark.slow
def test_dragging_a_responder_analysis_in_chromium_gives_pythons_values(tmp_path):
    outside.need_chromium()
    (tmp_path / "plan.toml").write_text(PLAN)
    study = pmm.run_plan(tmp_path / "plan.toml")
    study.write(tmp_path)
    report = tmp_path / "report.html"
    report.write_text(report.read_text().replace("</body>", MOVE + "</body>"))
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    flags += " --disable-component-update --dump-dom" + " --no-sandbox" * (os.geteuid() == 0)
    command = ["chromium", *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", report.as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    shown = np.array(re.findall(r'data-exact="([^"]+)"', dom), float).reshape(2, 3)
    for numbers, found in zip(shown, study.tipping.values(), strict=True):
        at = [-0.75, 1.5][: len(found.ranges)]
        point = found.smooth(at)
        np.testing.assert_allclose(numbers, [point.estimate, point.se, point.p], rtol=1e-5)
        assert numbers[0] == pytest.approx(found.surface(at).estimate, abs=found.smooth.error * point.se)
        assert f"error is {found.smooth.error:.2g} standard errors" in dom
    assert "<title>- outside the range that was analysed</title>" in dom
