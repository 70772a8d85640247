"""What the report's sliders need to work out a surface for themselves. templates/explorer.js reads it."""

import numpy as np

from ..files.text import jsonable
from ..results.limit import Limit
from ..results.rules import Bootstrap, BootstrapAnova, Jackknife, Pooling, Rubin
from ..sensitivity.base import AnySurface
from ..sensitivity.criterion import Criterion
from ..sensitivity.exact import Surface
from ..sensitivity.smooth import SmoothSurface
from ..text.display import decimals_for


def _pooling(rule: Pooling) -> dict[str, object] | None:
    """Name the pooling rule for the page, or return None if the page does not repeat it.

    A subclass is not known either.
    """
    if isinstance(rule, Rubin) and type(rule) in (Rubin, Limit):
        return {"kind": rule.form, "m": float(rule.m), "inverse": 1 / float(rule.complete_df)}
    if type(rule) is BootstrapAnova:
        return {"kind": "anova", "b": rule.b, "d": rule.d}
    if type(rule) in (Jackknife, Bootstrap):
        return {"kind": "resample"}
    return None


def _coefficients(surface: AnySurface) -> dict[str, object] | None:
    if isinstance(surface, SmoothSurface):
        series = surface.form
        used = np.asarray(series.coefficients).any(1)  # the rest are padding
        return {"box": surface.box, "degrees": series.degrees[used], "coefficients": series.coefficients[used]}
    if not isinstance(surface, Surface):
        return None
    form = surface.form
    pooling = _pooling(form.rule)
    if pooling is None:
        return None
    return {
        "centre": form.centre,
        "within": form.within,
        "between": form.between,
        "samples": form.samples,
        "pooling": pooling,
    }


def explorer(surface: AnySurface, criterion: Criterion | None = None) -> object:
    """Return the data for the sliders, or None if the page cannot give the surface's own numbers.

    `criterion` words the verdict as the table beside the sliders does.
    """
    coefficients = _coefficients(surface)
    if coefficients is None:
        return None
    assert isinstance(surface, Surface | SmoothSurface)
    hypothesis = surface.form.hypothesis
    criterion = (criterion or surface.criterion())._replace(value=hypothesis.margin)
    se = surface(np.zeros(len(surface.names))).se
    return jsonable(
        {
            **coefficients,
            "margin": hypothesis.margin,
            "alternative": hypothesis.alternative,
            "alpha": 1 - hypothesis.level,
            "above": criterion.favoured(1),
            "below": criterion.favoured(-1),
            "decimals": decimals_for(np.array([se])),
        }
    )
