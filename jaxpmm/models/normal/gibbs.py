"""The arrays that the conjugate Gibbs sweep needs."""

import math
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int

from ...errors import FitError, show, warn
from ...kernels.factored import posterior_df, wishart_df
from ...kernels.gibbs import GapData, Monotone, root_pairs
from ...runtime.padding import bucket, classes, pad
from ..samplers.chains import Sweeping
from .absorbed import absorb
from .design import Design
from .gaps import index_gaps, reached
from .reml import LikelihoodFit

TEAM = 8  # gaps whose cross-products are summed in one pass
PAIRS_PER_TERM = 3  # X' V X costs P^2 for each pair of elements of U, or about 3 P^3 without them


def __getattr__(name: str) -> type:
    """Load the NumPyro kernel only when it is asked for, since NumPyro is slow to import."""
    if name not in ("ConjugateGibbs", "GibbsState"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from . import gibbs_kernel

    kind: type = getattr(gibbs_kernel, name)
    return kind


def inverse_wishart(estimate: LikelihoodFit, prior: str) -> tuple[int, Float[np.ndarray, "G J J"]]:
    """Return the prior's degrees of freedom and scale.

    The weak prior's mean is the REML estimate. Jeffreys' prior is the limit at zero for both.
    """
    covariance = np.asarray(estimate.fit.covariance)
    df = wishart_df(prior, visits=covariance.shape[1])
    scale = covariance if prior == "weak" else np.zeros_like(covariance)
    return df, scale


def proper_df(design: Design, prior: str) -> Float[np.ndarray, "G J"]:
    """Return the posterior's degrees of freedom for each visit's regression. It is an error if any is not positive."""
    reach = reached(design.fitted)
    subjects = np.array([reach[design.group == group].sum(0) for group in range(design.groups)], float)
    df = posterior_df(prior, subjects, len(design.visits))
    if (df <= 0).any():
        group, visit = np.argwhere(df <= 0)[0]
        raise FitError(
            f"Too few subjects{design.within(group)} reach visit {show(design.visits[visit])} for Jeffreys' prior to "
            "give a proper posterior. Use prior='weak'."
        )
    return df


def warn_if_improper(design: Design) -> None:
    """Warn if too few subjects have every visit for Jeffreys' prior to give a proper posterior.

    That prior has infinite mass near a singular covariance. Only the subjects with every visit can rule one out, and
    they do not if the mean can fit some combination of their visits exactly.
    """
    visits = len(design.visits)
    combination = np.sin(1 + np.arange(visits))  # any with no pattern will do
    for group in range(design.groups):
        complete = design.own_features[(design.group == group) & design.fitted.all(1)]
        columns = complete @ np.tensordot(design.basis, combination, (1, 0))
        needed = visits + (np.linalg.matrix_rank(columns) if len(complete) else 1)
        if len(complete) < needed:
            warn(
                f"Only {len(complete)} subjects{design.within(group)} are observed at every visit, and Jeffreys' prior "
                f"needs at least {needed} for a proper posterior. The draws may depend on the seed and on M. Use "
                "prior='weak'."
            )


def monotone(estimate: LikelihoodFit, prior: str) -> Monotone:
    """Return what a sweep needs: the cross-products of those who reach each visit, the prior, and the gaps to fill."""
    design = estimate.design
    visits = len(design.visits)
    width = design.rows.shape[1]
    reach = reached(design.fitted)
    cross = np.empty((design.groups, visits, width, width))
    for group, visit in np.ndindex(design.groups, visits):
        members = (design.group == group) & reach[:, visit]
        cross[group, visit] = design.rows[members].T @ design.rows[members]
    df = proper_df(design, prior)
    _, scale = inverse_wishart(estimate, prior)
    return Monotone(
        basis=design.basis,
        cross=cross,
        df=df,
        prior_scale=scale,
        gap_data=_gap_data(design, reach),
        by_pair=_by_pair(design.basis, cross),
    )


def _by_pair(
    basis: Float[np.ndarray, "K J P"], cross: Float[np.ndarray, "G J D D"]
) -> Float[np.ndarray, "pairs P P"] | None:
    """Sum X_a' X_b + X_b' X_a over those who reach visit j, halved if a = b.

    None if there are too many pairs to gain.
    """
    k, visits, terms = basis.shape
    g, j, a, b = root_pairs(len(cross), visits)
    if len(g) > PAIRS_PER_TERM * terms:
        return None
    by_visit = basis.swapaxes(0, 1)
    products = by_visit[a].mT @ cross[g, j, :k, :k] @ by_visit[b]
    return (products + products.mT) * np.where(a == b, 0.5, 1)[:, None, None]


def _gap_data(design: Design, reach: Bool[np.ndarray, "N J"]) -> GapData | None:
    """Return the subjects who have gaps, in the canonical order, or None if nobody has."""
    is_gap = reach & ~design.fitted
    has_gap = is_gap.any(1)
    subjects = design.order[has_gap[design.order]]
    size = bucket(subjects.size + 1)  # one spare row has no gaps, and fills up teams
    group = design.group[subjects]
    gaps = index_gaps(pad(design.fitted[subjects], size), pad(group, size))
    if gaps is None:
        return None
    in_group = np.eye(design.groups)[group]
    reaches = (in_group[:, :, None] * reach[subjects, None]).reshape(len(subjects), -1)
    _, kind = classes(reaches)
    member = _teams(is_gap[subjects], kind)
    team_reaches = pad(reaches, size)[member[0]]  # a team's members are alike, so the first speaks for all
    return GapData(gaps=gaps, rows=pad(design.rows[subjects], size), member=member, reaches=team_reaches.mT)


def _teams(is_gap: Bool[np.ndarray, "n J"], kind: Int[np.ndarray, " n"]) -> Int[np.ndarray, "members J teams"]:
    """Return the subjects with a gap at each visit, in teams of one kind.

    They work alone if teams would be mostly empty.
    """
    spare_row = len(is_gap)
    gaps_per_kind = [np.sum(at_visit) / len(set(kind[at_visit])) for at_visit in is_gap.T if at_visit.any()]
    size = TEAM if np.mean(gaps_per_kind) >= TEAM else 1
    by_visit = []
    for at_visit in is_gap.T:
        teams = [np.zeros((0, size), int)]
        for code in np.unique(kind[at_visit]):
            alike = np.flatnonzero(at_visit & (kind == code))
            places = math.ceil(len(alike) / size) * size
            teams.append(pad(alike, places, spare_row).reshape(-1, size))
        by_visit.append(np.concatenate(teams))
    most_teams = bucket(max(map(len, by_visit)))
    return np.stack([pad(each, most_teams, spare_row) for each in by_visit]).transpose(2, 0, 1)


def sweep_data(estimate: LikelihoodFit, prior: str) -> Sweeping:
    """Return the posterior's arrays, with the sweep that suits them."""
    absorption = absorb(estimate.design)
    if absorption is None:
        return monotone(estimate, prior)
    return absorption.sweep_data(monotone(replace(estimate, design=absorption.rest), prior))
