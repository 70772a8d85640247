import io

import numpy as np
import pytest

import jaxpmm as pmm
from tests.support import trials

ARMS = [pmm.Delta(1, arm="Placebo"), pmm.Delta(1, arm="Active")]


def test_the_tipping_plot_marks_the_tipping_point(example_imputed):
    surface = pmm.surface(example_imputed, ARMS)
    (ax,) = pmm.plots.tipping(surface, np.linspace(-2, 8, 21), direction=[0, 1]).axes
    assert ax.lines[0].get_ydata()[4] == pytest.approx(surface([0, 0]).estimate)
    assert ax.lines[-1].get_xdata()[0] == pytest.approx(surface.tipping_point([0, 1]).delta[1])


def test_the_heat_map_draws_the_boundary(example_imputed):
    surface = pmm.surface(example_imputed, ARMS)
    line = pmm.plots.heatmap(surface, [-6, 6], [-6, 6]).axes[0].lines[0]
    np.testing.assert_allclose(surface(line.get_xydata()).p, 0.05)


def test_the_forest_has_each_interval(example_draws):
    result = pmm.compare(example_draws, ["MAR", "J2R"])
    ax = pmm.plots.forest(result).axes[0]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["MAR", "J2R"]
    np.testing.assert_allclose(ax.lines[2].get_xdata(), result.to_frame().loc[1, ["lower", "upper"]].astype(float))


def test_profiles_are_dashed_where_imputed_and_labels_stay_text():
    data = trials.frame().replace({"arm": {"B": r"$\nonsense{$"}})
    imputed = pmm.impute(pmm.fit(trials.trial(data), method=pmm.Bayes(10)))
    figure, trial = pmm.plots.profiles(imputed), imputed.trial
    dashed, solid = figure.axes[0].lines[2:4]
    members = (trial.arm == 0) & (trial.events.visit == 3)
    assert (dashed.get_linestyle(), solid.get_linestyle()) == ("--", "-")
    np.testing.assert_allclose(solid.get_ydata(), trial.y[members, :3].mean(0))
    assert dashed.get_ydata()[-1] == pytest.approx(trials.completed(imputed)[:, members, 3].mean())
    figure.savefig(io.BytesIO())
