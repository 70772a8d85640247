"""A design with a factor of many levels, restated as Z c + a_s 1 for the kernels that eliminate the levels.

In the shapes, L counts the levels, and K and Q the features and columns of Z.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int

from ...kernels.absorbed_gibbs import Absorbed, GapLevels
from ...kernels.absorbed_likelihood import AbsorbedSample
from ...kernels.gibbs import GapData, Monotone
from ...runtime.padding import pad
from .design import Design, canonical_rotation, factorise, reduced_rows
from .gaps import UNUSED, reached
from .levels import many_levels, sum_by

# Eliminating the levels cancels the digits of a column that they nearly determine. So each combination of Z's columns
# must have this share of its sum of squares within levels, or the design is left whole.
LEAST_SHARE_WITHIN = 1e-4


@dataclass(frozen=True, eq=False)
class Absorption:
    """The same means as the design's, in other coordinates: its coef is to_coef @ (c, a).

    Attributes:
        rest: Z as a design for the whole's least-squares residuals. It is only for summing: its `matrix` is not Z's.
        code: Each subject's level, numbered as the levels first appear in the canonical order and not by their labels.
        count: How many levels there are.
        to_coef: From (c, a) to the design's coefficients.
    """

    rest: Design
    code: Int[np.ndarray, " N"]
    count: int
    to_coef: Float[np.ndarray, "P P"]

    def sample(self) -> AbsorbedSample:
        """Return what the likelihood's kernel needs."""
        rest = self.rest.sample()
        patterns = len(rest.observed)
        cell = np.asarray(rest.pattern)[: len(self.code)] * self.count + self.code
        cells = patterns * self.count
        return AbsorbedSample(
            rest=rest,
            counts=np.bincount(cell, minlength=cells).reshape(patterns, self.count).astype(float),
            sums=sum_by(cell, cells, self.rest.rows).reshape(patterns, self.count, -1),
            to_coef=self.to_coef,
            log_det=np.asarray(np.linalg.slogdet(self.to_coef).logabsdet),
        )

    def sweep_data(self, monotone: Monotone) -> Absorbed:
        """Return what the sampler's sweep needs, given what the general sweep would for `rest`."""
        rest = self.rest
        reach = reached(rest.fitted)
        groups, visits = monotone.df.shape
        counts = np.empty((groups, visits, self.count))
        sums = np.empty((groups, visits, rest.rows.shape[1], self.count))
        for group, visit in np.ndindex(groups, visits):
            members = (rest.group == group) & reach[:, visit]
            counts[group, visit] = np.bincount(self.code[members], minlength=self.count)
            sums[group, visit] = sum_by(self.code[members], self.count, rest.rows[members]).T
        return Absorbed(
            rest=monotone,
            counts=counts,
            sums=sums,
            to_coef=self.to_coef,
            from_coef=np.linalg.inv(self.to_coef),
            gap_levels=None if monotone.gap_data is None else self._gap_levels(monotone.gap_data),
        )

    def _gap_levels(self, gap_data: GapData) -> GapLevels:
        """Return the levels of the subjects who have gaps.

        The rows of `gap_data` are the subjects who have gaps, in the canonical order.
        """
        rest = self.rest
        has_gap = (reached(rest.fitted) != rest.fitted).any(1)
        of_subject = pad(self.code[rest.order[has_gap[rest.order]]], len(gap_data.rows))
        kinds = len(gap_data.gaps.source)
        of_slot = []
        column = []
        for group in gap_data.gaps.groups:
            of_slot.append(np.where(group.visit == UNUSED, self.count, of_subject[group.row]).ravel())
            column.append((np.maximum(group.visit, 0) * kinds + group.kind).ravel())
        return GapLevels(of_subject=of_subject, of_slot=np.concatenate(of_slot), column=np.concatenate(column))


def absorb(design: Design) -> Absorption | None:
    """Absorb a factor of many levels. It is None unless the mean has one, and other covariates that vary within it."""
    levels = many_levels(design.matrix)
    if levels is None or len(levels.rest.columns) == 1:
        return None
    trial = design.trial
    visits = len(design.visits)
    # An effect for every level spans the intercept. So Z is the other columns, made orthonormal after it.
    intercept_first = replace(levels.rest, columns=sorted(levels.rest.columns, key=bool))
    features, basis = factorise(intercept_first, len(trial.arms), visits)
    own = features[trial.arm, np.arange(len(trial.arm))]
    triangle = np.linalg.qr(reduced_rows(own, basis, design.fitted), mode="r")
    basis = basis @ np.linalg.inv(triangle)[:, 1:]
    basis = basis @ canonical_rotation(own[design.order], basis)

    _, first_appearance = np.unique(levels.code[design.order], return_index=True)
    code = np.argsort(np.argsort(first_appearance))[levels.code]
    rows = np.hstack([own, design.rows[:, -visits:]])
    terms = basis.shape[2]
    rest = replace(design, features=features, basis=basis, rows=rows, transform=np.eye(terms), ols=np.zeros(terms))
    to_coef = _to_coef(design, rest, code, levels.count)
    z, indicators = np.hsplit(to_coef, [terms])
    share_between = np.linalg.norm(z.T @ indicators / np.linalg.norm(indicators, axis=0), 2) ** 2
    if 1 - share_between < LEAST_SHARE_WITHIN:
        return None
    return Absorption(rest=rest, code=code, count=levels.count, to_coef=to_coef)


def _to_coef(design: Design, rest: Design, code: Int[np.ndarray, " N"], count: int) -> Float[np.ndarray, "P P"]:
    """Compute X' (Z, indicators) over the fitted outcomes, since the design's columns X are orthonormal there."""
    whole = design.own_features
    to_coef = np.zeros((len(design.ols),) * 2)
    for j, seen in enumerate(design.fitted.T):
        of_z = whole.T @ (seen[:, None] * rest.own_features) @ rest.basis[:, j]
        of_levels = sum_by(code[seen], count, whole[seen]).T
        to_coef += design.basis[:, j].T @ np.hstack([of_z, of_levels])
    return to_coef
