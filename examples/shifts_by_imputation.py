"""Shifts that differ by imputation, as in Example 75.18 of SAS's PROC MI, on simulated data."""

import numpy as np
import numpyro.distributions as dist

import jaxpmm as pmm

scenario = pmm.Scenario({"Control": [10, 10.5], "Treated": [10, 11.5]}, [[1, 0.6], [0.6, 1.5]], 100, 0.3)
imputed = pmm.impute(pmm.fit(scenario.trial(seed=1), method=pmm.Sequential(1000), seed=1))

arms = [pmm.Delta(1, arm="Control"), pmm.Delta(1, arm="Treated")]
shifts = dist.MultivariateNormal(np.array([-0.5, -1.0]), np.array([[0.01, 0.001], [0.001, 0.01]]))
result = pmm.ancova(imputed, delta=pmm.VaryingDelta(arms, shifts), df="rubin")
print(result, result.delta_values.head(), sep="\n\n")

# A table with a row for each imputation, like SAS's PARMS= data set, does the same.
again = pmm.ancova(imputed, delta=pmm.VaryingDelta(arms, result.delta_values), df="rubin")
print(again.contrast()[["estimate", "se", "p"]])
