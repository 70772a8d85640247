"""Negative binomial regression of the observed counts, or of every completed data set."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import gammaln

from ..core.aliases import Label, Notes
from ..core.keywords import guarded
from ..data.trial import Trial
from ..errors import FitError, SpecificationError, check_choice, check_flag, check_type, quiet, warn
from ..imputation.estimand import analysed, unimputed
from ..imputation.imputations import Imputations
from ..imputation.listing_notes import UNIMPUTED, describe_estimand
from ..imputation.moves import DeltaLike, Moves
from ..imputation.outcomes import Outcome
from ..inference.base import Analysis, AnyAnalysis, DirectAnalysis
from ..inference.choosing import make, options_besides, verb_of
from ..inference.congenial import ModelTerm
from ..inference.data_sets import DataSets, tested
from ..inference.estimates import Estimates
from ..inference.odds import ZERO_SUM
from ..kernels import negative_binomial as kernel
from ..kernels.arrays import Array
from ..kernels.linalg import take
from ..models.formula.terms import Adjust, Contrasts, analysis_formula, comparisons_of, covariates, describe_comparisons
from ..names import register
from ..results.result import Result, extended
from ..results.terms import Term
from ..runtime.compiling import compiled
from ..runtime.padding import bucket, pad
from ..text.notes import Note, combined, short_only
from .method import as_counts
from .regression import ADVICE, Regression
from .trial import Counts

LOG_RATE = "log rate"
LOG_RATE_RATIO = "log rate ratio"
TERMS = {
    LOG_RATE: Term("Log rate", per_arm=True, scale="log rate"),
    LOG_RATE_RATIO: Term("Log rate ratio", scale="log rate"),
}
INFORMATION = {
    "expected": Note(
        "standard errors from the expected information with the dispersion held fixed, as in R's glm.nb",
        "Standard errors came from the expected information, with the dispersion held fixed.",
    ),
    "observed": Note(
        "standard errors from the observed information of the coefficients and dispersion together, as in SAS's GENMOD",
        "Standard errors came from the observed information of the coefficients and the dispersion together.",
    ),
}
ANALYSIS = "the analysis"
NOT_FINITE = (
    f"{ADVICE} If there is a delta, check that it is the logarithm of a ratio. Counts in the thousands need float64."
)


class RateInputs(NamedTuple):
    """What the analyses of all the completed data sets share."""

    subjects: kernel.Subjects
    seen: Float[Array, " N"]
    cell: Int[Array, " N"]  # each subject's imputed cell, or the one past the last
    start: kernel.Parameters
    means: Float[Array, "A P"]  # the rows that give the arms' log rates
    observed: Bool[Array, ""]  # which information gives the variances


class RateFits(NamedTuple):
    coef: Float[Array, "B P"]
    covariance: Float[Array, "B A A"]  # of the arms' log rates
    dispersion: Float[Array, " B"]
    sound: Bool[Array, " B"]
    apart: Bool[Array, "B levels"]


@compiled
def analyse_counts(shared: RateInputs, unseen: Float[jax.Array, "B C"], weights: jax.Array | None) -> RateFits:
    y = shared.seen + take(jnp.pad(unseen, ((0, 0), (0, 1))), shared.cell, axis=1)
    fit = kernel.fit(shared.subjects, y, weights, shared.start, shared.observed)
    return RateFits(
        coef=fit.parameters.coef,
        covariance=shared.means @ fit.covariance @ shared.means.T,
        dispersion=fit.parameters.dispersion[:, 0],
        sound=fit.sound,
        apart=fit.apart,
    )


@dataclass(frozen=True, kw_only=True)
class RateAnalysis(AnyAnalysis):
    """What the analyses of observed and of completed counts share. `negative_binomial` describes the options."""

    terms: ClassVar[Mapping[str, Term]] = TERMS
    trial_kind: ClassVar[str | None] = Counts.kind
    rises_with_outcome: ClassVar[bool] = True

    adjust: Adjust = None
    information: str = "expected"
    contrasts: Contrasts = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("information", self.information, INFORMATION)

    def compared(self, trial: Trial) -> list[Label]:
        return comparisons_of(trial, self.contrasts).labels

    def _rows(self, trial: Trial) -> tuple[dict[str, list[Label]], Float[np.ndarray, "rows A"]]:
        """Return the result's labels, and each row's weights on the arms' log rates."""
        compared = comparisons_of(trial, self.contrasts)
        terms: list[Label] = [*[LOG_RATE] * len(trial.arms), *[LOG_RATE_RATIO] * len(compared.labels)]
        labels = {"term": terms, "arm": [*trial.arms, *compared.labels]}
        return labels, np.vstack([np.eye(len(trial.arms)), compared.weights])

    def _regression(self, trial: Counts, time: np.ndarray) -> Regression:
        self.visits(trial)
        self._rows(trial)
        return Regression.of(trial, covariates(trial, self.adjust).matrix, trial.count, time, ANALYSIS)

    def _words(self, data: DataSets[Counts], regression: Regression, apart: np.ndarray) -> Note:
        trial = data.trial
        left_out = regression.separable.subjects(apart)
        whose = "the other subjects'" if left_out.any() and not left_out.all() else "all subjects'"
        effect = "no subject's rate is above 0 in every data set, so the arms have no log rate" * bool(left_out.all())
        _, formula = analysis_formula(trial, self.adjust)
        counts = "the observed counts" if data.imputed is None else "each completed data set"
        return regression.matrix.described(
            Note(
                f"negative binomial regression of {counts} on {formula}, with the logarithm of the time as offset",
                f"{data.were} analysed by negative binomial regression, with terms for "
                f"{regression.matrix.term_words(trial)}, and the logarithm of the follow-up time as an offset.",
            ),
            regression.separable.describe(apart, effect=effect),
            Note(
                f"log rates are per unit of {trial.time_column}, and averaged over {whose} covariates",
                "The arms were compared by the ratio of their event rates, with log rates averaged over the "
                f"covariates of {whose[:-1]}.",
            ),
            describe_comparisons(trial, self.contrasts),
            INFORMATION[self.information] if data.resamples is None else "",
        )

    def analyse(
        self, data: DataSets[Counts], regression: Regression, start: kernel.Parameters
    ) -> tuple[Estimates, RateFits]:
        """Fit every data set, with each search from `start`."""
        trial = data.trial
        in_each_arm = regression.in_each_arm()
        # A subject who has no cell reads the zero past the last.
        cell = np.full(regression.padded, bucket(trial.imputable.sum()))
        if data.imputed is not None:
            cell[data.imputed.rows] = np.arange(len(data.imputed.rows))
        inputs = RateInputs(
            subjects=regression.subjects(),
            seen=pad(trial.count, regression.padded),
            cell=cell,
            start=start,
            means=in_each_arm.mean(1),
            observed=np.array(self.information == "observed"),
        )
        fits = data.map(analyse_counts, inputs, regression.workspace)
        data.refuse(~np.asarray(fits.sound), "The negative binomial regression has no finite estimate", NOT_FINITE)
        apart = np.asarray(fits.apart)
        if data.imputed is not None:  # of the observed data, `check` has warned
            regression.separable.warn(ANALYSIS, apart)
        labels, weights = self._rows(trial)
        # A level with no event has a log rate of minus infinity. Every data set averages over the same other subjects.
        averaged = ~regression.separable.subjects(apart)
        if not averaged.any():
            averaged = ~averaged
            labels, weights = _ratios_alone(labels, weights)
        elif not averaged.all():
            inputs = inputs._replace(means=in_each_arm[:, averaged].mean(1))
            fits = data.map(analyse_counts, inputs, regression.workspace)
        if data.resamples is None:
            log_rates = fits.coef @ inputs.means.T
        else:  # each resample averages over its own subjects
            counted = data.resamples * averaged
            means = np.einsum("bn,anp->bap", counted, in_each_arm) / counted.sum(1)[:, None, None]
            log_rates = np.einsum("map,mp->ma", means.repeat(len(fits.coef) // len(means), axis=0), fits.coef)
        estimates = Estimates(
            title=f"Negative binomial regression of {trial.roles.outcome}",
            words=self._words(data, regression, apart),
            labels=labels,
            estimates=np.asarray(log_rates @ weights.T),
            variances=np.einsum("ra,mab,rb->mr", weights, fits.covariance, weights, optimize=True),
            within_covariance=weights @ fits.covariance.mean(0) @ weights.T,
        )
        return estimates, fits


def _ratios_alone(labels: dict[str, list[Label]], weights: np.ndarray) -> tuple[dict[str, list[Label]], np.ndarray]:
    """Leave out the arms' own log rates, where these are not finite."""
    ratios = [row for row, term in enumerate(labels["term"]) if term == LOG_RATE_RATIO]
    if not ratios or np.abs(weights[ratios].sum(1)).max() > ZERO_SUM:
        raise FitError(
            "Each subject is at a level that has no event in some data set, so the arms have no finite log rate, and "
            f"only a contrast whose weights sum to 0 can be estimated. {ADVICE}"
        )
    return {name: [column[row] for row in ratios] for name, column in labels.items()}, weights[ratios]


@register("negative_binomial")
@dataclass(frozen=True, kw_only=True)
class ImputedNegativeBinomial(RateAnalysis, Analysis):
    """The regression of every completed data set."""

    def adjustment(self, trial: Trial) -> Sequence[ModelTerm]:
        formula, _ = analysis_formula(trial, self.adjust)
        return formula.terms

    def check(self, trial: Trial, outcome: Outcome) -> None:
        counts = as_counts(trial)
        self._regression(counts, counts.completed_time)

    def estimates(self, imputed: Imputations, moves: Moves) -> Estimates:
        trial = as_counts(imputed.trial)
        with quiet():  # `check` has given the formula's warnings
            regression = self._regression(trial, trial.completed_time)
        as_observed = dataclasses.replace(regression, time=trial.time).search(regression.crude())
        start = as_observed.parameters if as_observed.sound else regression.crude()
        estimates, fits = self.analyse(DataSets(trial, imputed, moves), regression, start)
        clauses: list[str] = [estimates.words, short_only(f"mean dispersion {fits.dispersion.mean():.4g}")]
        if poisson := int((fits.dispersion == 0).sum()):
            clauses.append(f"{poisson:,} data sets are no more dispersed than the Poisson, and have its fit")
        return dataclasses.replace(estimates, title=f"{estimates.title}, imputed", words=combined(*clauses))


@dataclass(frozen=True, eq=False, repr=False)
class NegativeBinomialFit(Result):
    """The result of `negative_binomial` for observed counts: log rates and their ratios, with the fit behind them.

    Attributes:
        dispersion: The k in the variance mu + k mu^2, which SAS reports. It is 0 for a Poisson fit.
        theta: 1 / k, which R reports.
        theta_se: Its standard error with the coefficients held fixed, as R has it. It is infinite where theta is.
        loglik: The maximum of the log-likelihood.
    """

    dispersion: float = field(kw_only=True)
    theta_se: float = field(kw_only=True)
    loglik: float = field(kw_only=True)

    @property
    def theta(self) -> float:
        return 1 / self.dispersion if self.dispersion else math.inf


@register("negative_binomial")
@dataclass(frozen=True, kw_only=True)
class ObservedNegativeBinomial(RateAnalysis, DirectAnalysis):
    """The regression of the observed counts, which is valid under MAR."""

    after_event: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag("after_event", self.after_event)

    def _checked(self, trial: Trial) -> Regression:
        self.check_kind(trial)
        if not (self.after_event or as_counts(trial).time_off.any()):
            warn(
                "after_event=False has no effect, since the trial has no period off treatment: every event is "
                "analysed. Read the periods with Counts.from_periods, or leave it out."
            )
        counts = as_counts(analysed(trial, "MAR", self.after_event))
        regression = self._regression(counts, counts.time)
        regression.check_estimable(ANALYSIS)
        regression.separable.warn(ANALYSIS, regression.apart)
        return regression

    def check(self, trial: Trial) -> None:
        self._checked(trial)

    def run(self, trial: Trial) -> NegativeBinomialFit:
        regression = self._checked(trial)
        listing = unimputed(regression.trial)
        fit = regression.estimate(ANALYSIS)
        estimates, _ = self.analyse(DataSets(regression.trial), regression, fit.parameters)
        k = fit.parameters.dispersion.item()
        loglik = float(fit.loglik - gammaln(regression.count + 1).sum())
        dispersion = (
            f"dispersion {k:.4g} (theta {1 / k:.4g})" if k else "no more dispersed than the Poisson, whose fit this is"
        )
        notes: Notes = {
            "Estimand": describe_estimand(listing),
            "Assumption": UNIMPUTED,
            "Method": short_only(f"maximum likelihood, with no imputation; {dispersion}; log-likelihood {loglik:.2f}"),
        }
        result = tested(self, listing, dataclasses.replace(estimates, assumptions=notes))
        return extended(
            result,
            NegativeBinomialFit,
            notes=result.notes | {"Outcomes": short_only(_events_by_arm(regression.trial))},
            dispersion=k,
            theta_se=1 / (k**2 * math.sqrt(fit.information_k.item())) if k else math.inf,
            loglik=loglik,
        )


def _events_by_arm(trial: Counts) -> str:
    arms = trial.follow_up().itertuples()
    return "; ".join(f"{row.arm}: {row.events:,} events in an exposure of {row.exposure:,.6g}" for row in arms)


@verb_of(ImputedNegativeBinomial)
@guarded
def negative_binomial(
    imputed: Imputations | Counts,
    adjust: Adjust = None,
    delta: DeltaLike = None,
    *,
    information: str = "expected",
    contrasts: Contrasts = None,
    after_event: bool = True,
    level: float = 0.95,
    alternative: str = "two-sided",
    margin: float = 0.0,
) -> Result:
    """Fit a negative binomial regression of counts on the arm and covariates, with the logarithm of the time as offset.

    Of imputations, it is fitted to every completed data set, and pooled. Of a trial, it is fitted to the observed
    counts, under MAR.

    Args:
        imputed: The imputations from `impute`, or a `Counts`.
        adjust: The covariates, as a formula or a list of columns. The default is none.
        delta: For imputations: a `Delta` or `VaryingDelta`, or a list of them. A shift is in the log rate.
        information: What gives the standard errors: "expected", as in R's glm.nb, or "observed", as in SAS's GENMOD.
        contrasts: More comparisons, as in {"High - Low": {"High": 1, "Low": -1}}.
        after_event: For a trial: False leaves out the periods off treatment.
        level: The confidence level.
        alternative: "two-sided", "less" or "greater".
        margin: What the log rate ratios are tested against.

    Returns:
        A result with each arm's "log rate" and the "log rate ratio", which its `ratios()` exponentiates. That of a
        trial also has the fit's `dispersion`, `theta`, `theta_se` and `loglik`.

    Example:
        >>> data = pd.DataFrame({"id": range(8), "arm": ["A", "B"] * 4, "events": [9, 1, 0, 0, 5, 6, 2, 1], "years": 1})
        >>> roles = dict(subject="id", arm="arm", reference="A", planned=1)
        >>> trial = pmm.Counts.from_table(data, count="events", time="years", **roles)
        >>> print(f"{pmm.negative_binomial(trial).ratios().contrast().estimate:.2f}")
        0.50
    """
    options = options_besides(locals(), "imputed", "delta", "after_event")
    if isinstance(imputed, Imputations):
        if after_event is not True:
            raise SpecificationError("Imputations have their estimand already. Give after_event= to fit().")
        return make(ImputedNegativeBinomial, options).run(imputed, delta)
    check_type("The first argument", imputed, Trial, "a Counts, or the imputations that impute() returns")
    if delta is not None:
        raise SpecificationError("delta= is for imputed data. Give negative_binomial() the imputations from impute().")
    return make(ObservedNegativeBinomial, {**options, "after_event": after_event}).run(imputed)
