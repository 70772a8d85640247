import jax
import numpy as np
import pandas as pd
import pytest

import jaxpmm as pmm
from jaxpmm.kernels.gibbs import augment
from jaxpmm.models.normal import gibbs, reml
from jaxpmm.models.normal.design import build


def with_gaps(subjects, visits, share):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(subjects, 1)) + rng.normal(size=(subjects, visits))
    left = np.where(rng.random(subjects) < 0.3, rng.integers(1, visits, subjects), visits)
    y[(rng.random(y.shape) < share) | (np.arange(visits) >= left[:, None])] = np.nan
    wide = (
        pd.DataFrame(y)
        .rename(columns=lambda j: f"y{j + 1}")
        .assign(id=range(subjects), arm=rng.choice(["A", "B"], subjects))
    )
    return pmm.Trial.from_wide(wide, subject="id", arm="arm", reference="A", outcomes=list(wide)[:visits])


@pytest.mark.parametrize(
    ("subjects", "visits", "share", "by_arm", "team"),
    [(60, 4, 0.1, False, 1), (600, 4, 0.3, True, gibbs.TEAM), (200, 16, 0.2, False, gibbs.TEAM)],
)
def test_filled_cross_products_match_a_plain_loop(subjects, visits, share, by_arm, team):
    estimate = reml.estimate(build(with_gaps(subjects, visits, share), pmm.Model(by_arm=by_arm)))
    design, data, state = estimate.design, gibbs.monotone(estimate, "weak"), estimate.parameters
    slot, k = data.gap_data.gaps.slot, len(design.basis)
    noise = np.random.default_rng(1).normal(size=(data.gap_data.gaps.slots, 1))
    assert len(data.gap_data.member) == team

    wanted, number = np.zeros(data.cross.shape), 0
    for i in design.order:
        row, seen = design.rows[i].copy(), np.flatnonzero(design.fitted[i])
        gap = np.setdiff1d(np.arange(seen.max(initial=0)), seen)
        if gap.size:
            mean, s = row[:k] @ (design.basis @ state.coef[0]), estimate.fit.covariance[design.group[i]]
            slopes = s[np.ix_(gap, seen)] @ np.linalg.inv(s[np.ix_(seen, seen)])
            lower = np.linalg.cholesky(np.linalg.inv(s[np.ix_(gap, gap)] - slopes @ s[np.ix_(seen, gap)]))
            spread = np.linalg.solve(lower.T, noise[slot[gap, number], 0])
            row[k + gap], number = mean[gap] + slopes @ (row[k + seen] - mean[seen]) + spread, number + 1
        wanted[design.group[i], : seen.max(initial=-1) + 1] += np.outer(row, row)

    with jax.enable_x64(True):
        found = jax.jit(augment)(data, data.gap_data, state, noise)
    np.testing.assert_allclose(found[..., 0], wanted[:, :, k:].transpose(2, 3, 0, 1), atol=1e-8)
