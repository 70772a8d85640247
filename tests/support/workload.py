"""A little of everything that is sharded: python -m tests.support.workload DEVICES [PORT RANK]"""

import json
import sys

import jax
import numpy as np
import numpyro.distributions as dist

import jaxpmm as pmm
from tests.support import trials

TRIAL = trials.trial(trials.frame(gaps=0.05))
DELTAS = [pmm.Delta(1, arm="A"), pmm.Delta(1, arm="B")]


def _of(*results):
    return [float(x) for result in results for x in result.contrasts()[["estimate", "se"]].to_numpy().ravel()]


def numbers():
    imputed = pmm.impute(pmm.fit(TRIAL, strategy="J2R", method=pmm.Bayes(301), seed=2))
    grid = pmm.surface(imputed, DELTAS).grid([-1, 0, 2], [0, 1, 3])
    results = [pmm.analyze(TRIAL, method=method) for method in (pmm.CondMean(), pmm.Sequential(301, "reference"))]
    scenario = pmm.Scenario({"A": [0, 0, 0], "B": [0, 1, 2]}, np.eye(3) + 1, 30, 0.1)
    simulated = pmm.simulate(scenario, {"": {"method": pmm.Bayes(20)}}, 11, truth=2).trials
    return [*_of(pmm.ancova(imputed), *results), *grid.se.ravel().tolist(), *simulated.se]


def more_numbers():
    """The other hot paths."""
    graded = trials.trial(TRIAL.table.assign(y=(TRIAL.table.y / 3).round().clip(5, 7)))
    categories = pmm.impute(pmm.fit(graded, method=pmm.Sequential(50, family="ordinal", history=1)))
    imputed = pmm.impute(pmm.fit(TRIAL, method=pmm.Bayes(301)))
    surface = pmm.surface(imputed, DELTAS)
    found = _of(
        pmm.proportional_odds(categories, visit=12),
        pmm.responder(imputed, at_most=16, visit=12),
        pmm.custom(imputed, lambda y: (y.mean(), y.std()), vmap=True),
        pmm.mmrm_mixture(TRIAL, dropouts="reference", vcov="kenward-roger"),
    )
    probability = surface.probability(dist.Normal(np.zeros(2), 1)).probability
    assert len(surface.influence()) == 2
    return [*found, probability, surface.tipping_point([0, 1]).distance, surface.smallest_tipping().distance]


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
    if sys.argv[2:]:
        address = f"127.0.0.1:{sys.argv[2]}"
        jax.distributed.initialize(address, 2, int(sys.argv[3]), coordinator_bind_address=address)
    from jaxpmm.runtime import place

    print(json.dumps({"numbers": numbers(), "place": str(place())}))
