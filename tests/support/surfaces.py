"""Surfaces whose right answers are known."""

import functools

import numpy as np
import pandas as pd

import jaxpmm as pmm
from jaxpmm.results.hypothesis import Hypothesis
from jaxpmm.sensitivity.base import SurfaceDescription


def formula(estimate, width, se=lambda d: 1.0, df=np.inf, null=0.0, mc_error=0.0, quick=False):
    """A surface that imputes again, but whose rows come from a formula. By default it has no Monte Carlo error."""

    @functools.cache
    def row_at(amounts):
        d = np.array(amounts)
        row = Hypothesis().test(np.float64(estimate(d)), np.float64(se(d)), np.float64(df), null)
        return pd.Series({name: float(value) for name, value in row.items()} | {"mc_estimate": mc_error, "mc_se": 0.0})

    names = list("xyzuvw"[:width])
    about = SurfaceDescription(
        names=names, deltas=[], target="", hypothesis=Hypothesis(), notes={}, source=row_at, quick=quick
    )
    return pmm.ReimputedSurface(about, np.ones(width))
