"""The maximum of the (restricted) likelihood, with the reason when there is none."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from ...errors import FitError, SpecificationError, show, show_all, warn
from ...kernels import absorbed_likelihood
from ...kernels.absorbed_likelihood import AbsorbedSample
from ...kernels.covariance import Structure
from ...kernels.gibbs import Parameters
from ...kernels.likelihood import LEAST_VARIANCE, SINGULAR, Maximum, Sample, maximise
from ...runtime.compiling import compiled
from ...runtime.padding import bucket, pad
from ...runtime.placement import fetch, place
from ...text.notes import Note
from ...text.phrases import series
from ..formula.matrix import COLLINEAR
from ..formula.variables import times_in_words
from ..model import SPATIAL, STRUCTURES, structure
from .absorbed import absorb
from .closed_form import closed_form, is_monotone
from .design import Design
from .levels import many_levels

REML = "restricted maximum likelihood (REML)"
NEARLY_SINGULAR = 1e-5  # a search that fails with a visit's share of variance below this is put down to that visit
JITTER = 1e-13  # of each variance: lets a singular covariance be factorised, to find the visit at fault
START_RIDGE = 1e-3  # keeps the starting regressions finite where few subjects are observed
NO_CORRELATION = 1e-3  # a spatial fit that fails below this has run into its bound
BY_LAG = ("ar1", "ar1h", "toep", "toeph")  # the structures whose correlations go by the number of visits between

maximum = compiled(maximise)
absorbed_maximum = compiled(absorbed_likelihood.maximise)


@dataclass(frozen=True, eq=False)
class LikelihoodFit:
    """A design's fit, on its standardised scale."""

    design: Design
    code: str  # the covariance structure that was fitted
    fit: Maximum
    skipped: tuple[str, ...] = ()  # the structures that were tried first and failed

    @property
    def structure(self) -> Structure:
        return structure_of(self.design, self.code)

    @property
    def parameters(self) -> Parameters:
        """The estimate as a batch of one."""
        root = np.linalg.inv(np.linalg.cholesky(self.fit.covariance))
        return Parameters(coef=self.fit.coef[None], root=root[None])

    def describe(self, opening: str) -> Note:
        """Describe the model. Its prose starts with `opening`, and goes on with the terms."""
        design = self.design
        model = design.model
        name = STRUCTURES[self.code]
        skipped = [STRUCTURES[code] for code in self.skipped]
        after = f" (after {' and '.join(skipped)} failed)" if skipped else ""
        sharing = "one for each arm" if model.by_arm else "shared by the arms"
        clauses: list[str] = [
            Note(f"mean {design.formula}", f"{opening}, with terms for {design.matrix.term_words(design.trial)}."),
            Note(
                f"{name} covariance, {sharing}{after}",
                f"The covariance ({name}) was {'separate for each arm' if model.by_arm else 'common to all arms'}.",
            ),
        ]
        if skipped:
            clauses.append(
                Note(prose=f"This structure was used because the fit failed with {series(skipped)} covariance.")
            )
        if model.joint_baseline:
            prose = "The baseline value was modelled as the first of the repeated measures."
            clauses.append(Note("baseline modelled as a visit", prose))
        if self.code in BY_LAG and _unequally_spaced(design):
            times = times_in_words(design.trial)
            clauses.append(f"lags count visits and not time, though the visits are unequally spaced (times {times})")
        if self.code == SPATIAL:
            times = times_in_words(design.trial)
            clauses.append(
                Note(f"distances from the visits' times {times}", f"The times of the visits were taken as {times}.")
            )
        if dropped := design.aliasing.names:
            clauses.append(f"columns dropped, since no outcome determines them: {', '.join(dropped)}")
        return design.matrix.described(*clauses)


def structure_of(design: Design, code: str) -> Structure:
    return structure(code, len(design.visits), _times(design) if code == SPATIAL else ())


def _times(design: Design) -> list[float]:
    """Return the times of the grid's visits, for the spatial covariance. A modelled baseline is at time zero."""
    trial = design.trial
    if trial.times is None:
        raise SpecificationError(
            f"The spatial power covariance needs each visit's time, and the visits {show_all(trial.visits)} have no "
            "increasing numbers in their labels. Give the trial times=, with one number for each visit."
        )
    if design.lead and trial.times[0] <= 0:
        raise SpecificationError("With joint_baseline the baseline is at time 0. Give the trial times= above 0.")
    return [0.0] * design.lead + [float(time) for time in trial.times]


def _unequally_spaced(design: Design) -> bool:
    """Say whether the visits are unequally spaced. A modelled baseline is at time zero."""
    if design.trial.times is None:
        return False
    steps = np.diff(np.concatenate([np.zeros(design.lead), design.trial.times]))
    return not np.allclose(steps, steps[:1])


def first_estimable(design: Design) -> str:
    """Return the first of the model's covariance structures that the counts allow.

    It is an error if they allow none.
    """
    if SPATIAL in design.model.structures:  # even as a fall-back, so that the lack of times is known before a fit
        _times(design)
    failures = {}
    for code in design.model.structures:
        try:
            check_estimable(design, code)
        except FitError as error:
            failures[code] = _failure(code, error)
        else:
            return code
    raise _none_fits(design, failures)


def estimate(design: Design, reml: bool = True) -> LikelihoodFit:
    """Fit the model's covariance structures in order, and return the first that converges."""
    failures: dict[str, str] = {}
    absorption = absorb(design)
    sample = design.sample() if absorption is None else absorption.sample()
    for code in design.model.structures:
        try:
            fit = _fit(design, sample, code, reml)
        except FitError as error:
            failures[code] = _failure(code, error)
            continue
        if failures:
            warn(f"{' '.join(failures.values())} The {STRUCTURES[code]} covariance is used instead.")
        return LikelihoodFit(design=design, code=code, fit=fit, skipped=tuple(failures))
    raise _none_fits(design, failures)


def _failure(code: str, error: FitError) -> str:
    return f"The {STRUCTURES[code]} covariance cannot be fitted: {error}"


def _none_fits(design: Design, failures: dict[str, str]) -> FitError:
    advice = " Share the covariance (by_arm=False), or try" if design.model.by_arm else " Try"
    return FitError(
        f"{' '.join(failures.values())}{advice} fewer terms, fewer visits, or simpler structures, as in "
        "Model(covariance=['us', 'toeph', 'ar1', 'cs'])."
    )


def _fit(design: Design, sample: Sample | AbsorbedSample, code: str, reml: bool) -> Maximum:
    """Return the maximum for one structure. A failure's message goes on from "The covariance cannot be fitted:"."""
    check_estimable(design, code)
    fit = closed_form(design, reml) if code == "us" else None
    if fit is None:
        fit = _search(design, sample, structure_of(design, code), reml)
    _check_not_singular(design, fit)
    if not fit.converged and code == SPATIAL and (np.tanh(fit.theta[:, 1:]) < NO_CORRELATION).any():
        raise FitError("its correlation tends to zero, and it cannot be negative. 'cs' and 'ar1' allow that.")
    if not fit.converged:
        raise FitError(
            f"the likelihood reached no maximum in {fit.iterations} iterations. There may be too few subjects to "
            "determine every variance and correlation."
        )
    return fit


def _search(design: Design, sample: Sample | AbsorbedSample, form: Structure, reml: bool) -> Maximum:
    """Return where Newton's method ends, whether or not it converged."""
    weight = pad(np.ones(len(design.rows)), bucket(len(design.rows)))
    placement = place(exact=True, single=True)
    arguments = placement.share((sample, weight, _start(design, form), np.float64(reml)))
    search = maximum if isinstance(sample, Sample) else absorbed_maximum
    return fetch(placement.run(search, form, *arguments))


def _check_not_singular(design: Design, fit: Maximum) -> None:
    """Refuse a covariance in which the earlier visits leave next to none of some visit's variance."""
    if not np.isfinite(fit.covariance).all():
        return
    least_share = SINGULAR if fit.converged else NEARLY_SINGULAR
    for group, covariance in enumerate(fit.covariance):
        variance = np.diag(covariance)
        lower = np.linalg.cholesky(covariance + JITTER * np.diag(variance))
        share_left = np.diag(lower) ** 2 / np.maximum(variance, LEAST_VARIANCE)
        if share_left.min() < least_share:
            visit = design.visits[np.argmin(share_left)]
            raise FitError(
                f"it tends to a singular matrix{design.within(group)}, because the outcome at visit "
                f"{show(visit)} is constant or determined by the covariates and earlier "
                "visits. There may be too few subjects, or a visit may be a copy of another."
            )


def check_estimable(design: Design, code: str) -> None:
    """Refuse a covariance that the counts alone show to be undetermined."""
    structure_of(design, code)
    variance_per_visit = code == "us" or code.endswith("h")
    if design.model.joint_baseline and design.matrix.uses("baseline") and variance_per_visit:
        raise FitError(
            "with the baseline both a visit (joint_baseline) and a covariate, its variance is zero and the model is "
            "degenerate. Remove the baseline from the formula, or use one variance for all visits, as 'toep' does."
        )
    if code != "us":
        return
    of_mean = _own_coefficients(design)
    for group in range(design.groups):
        seen = design.fitted[design.group == group].astype(float)
        together = seen.T @ seen
        for j, visit in enumerate(design.visits):
            coefficients = of_mean[j] + j  # those of the mean, and a slope on each earlier visit
            if together[j, j] <= coefficients:
                raise FitError(
                    f"too few subjects{design.within(group)} are observed at visit {show(visit)}: "
                    f"{together[j, j]:.0f}, where more than {coefficients} are needed."
                )
            if not together[j].all():
                other = design.visits[np.argmin(together[j])]
                raise FitError(f"no subject{design.within(group)} is observed at both {show(visit)} and {show(other)}.")


def _own_coefficients(design: Design) -> list[int]:
    """Return how many coefficients of the mean each visit's outcomes must determine by themselves: at least one.

    The count is exact where the likelihood is a product of one regression for each visit. That takes one covariance,
    no gaps, and a mean that shares no coefficient between visits.
    """
    at_least = [1] * len(design.visits)
    if design.groups > 1 or not is_monotone(design):
        return at_least
    if len(at_least) > 1 and many_levels(design.matrix) is not None:  # the visits share the levels' coefficients
        return at_least
    ranks = []
    for j, seen in enumerate(design.fitted.T):
        rows = np.linalg.qr(design.own_features[seen], mode="r") @ design.basis[:, j]
        ranks.append(int(np.linalg.matrix_rank(rows, tol=COLLINEAR)))  # the columns have length one
    return ranks if sum(ranks) == len(design.ols) else at_least


def _start(design: Design, form: Structure) -> Float[np.ndarray, "G q"]:
    """Return each covariance's first parameters, from the least-squares residuals."""
    residual = design.rows[:, -form.visits :]
    starts = []
    for group in range(design.groups):
        members = design.group == group
        starts.append(form.start(_rough_covariance(residual[members], design.fitted[members])))
    return np.stack(starts)


def _rough_covariance(residual: Float[np.ndarray, "n J"], fitted: Bool[np.ndarray, "n J"]) -> Float[np.ndarray, "J J"]:
    """Return a positive definite start: each visit regressed on the earlier ones, with predictions for missing
    values."""
    filled = residual.copy()
    root = np.eye(residual.shape[1])
    for j, seen in enumerate(fitted.T):
        x = filled[seen, :j]
        y = filled[seen, j]
        slopes = np.linalg.solve(x.T @ x + START_RIDGE * np.eye(j), x.T @ y)
        filled[~seen, j] = filled[~seen, :j] @ slopes
        rss = np.sum((y - x @ slopes) ** 2) + START_RIDGE
        df = max(len(y) - j, 1)
        root[j, :j] = -slopes
        root[j] /= np.sqrt(rss / df)
    lower = np.linalg.inv(root)
    return lower @ lower.T
