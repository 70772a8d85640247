"""Binary and ordinal responses, from imputed categories or from a threshold on an imputed score."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Float

from ..core.aliases import Label, Labels
from ..data.labels import as_list, locate
from ..data.trial import Trial
from ..data.wording import labels_of
from ..errors import DataError, SpecificationError, check_choice, check_number, show, show_all, warn
from ..imputation.composite import CompositeImputer, coded_values
from ..imputation.derived_columns import converted
from ..imputation.imputations import Imputations, Imputer
from ..imputation.methods import Method
from ..imputation.normal.imputer import JointImputer
from ..imputation.outcomes import Categorical, Outcome
from ..kernels.arrays import Array
from ..kernels.gibbs import Parameters
from ..kernels.imputation import Move, complete
from ..results.terms import OPPOSITE
from ..runtime.padding import pad
from ..text.notes import Note
from ..text.phrases import series

# A score that is on the threshold but for rounding meets it. The slack is relative to the threshold, and to the SD.
OF_THRESHOLD = 1e-13
OF_SD = 1e-9
ULPS = 4  # and this many units in the last place, on the imputer's scale
LEVELS_SHOWN = 30


class Coding(NamedTuple):
    """From imputed cells to responses: first through `scores`, and then whether sign * value <= bound.

    A cell that a composite strategy replaces has its response in `known`, which is NaN for every other cell.
    """

    scores: Float[Array, " levels"] | None = None
    sign: Float[Array, ""] | None = None
    bound: Float[Array, " cells"] | None = None
    known: Float[Array, " cells"] | None = None

    def of(self, values: jax.Array) -> jax.Array:
        responses = self._imputed(values)
        return responses if self.known is None else jnp.where(jnp.isnan(self.known), responses, self.known)

    def _imputed(self, values: jax.Array) -> jax.Array:
        if self.scores is not None:
            values = jnp.asarray(self.scores)[values.astype(int)]
        if self.sign is None or self.bound is None:
            return values
        rounding = ULPS * jnp.finfo(values.dtype).eps * jnp.abs(self.bound)
        return (values * self.sign <= self.bound + rounding).astype(values.dtype)


@dataclass(frozen=True, eq=False, kw_only=True)
class Response:
    imputed: Imputations  # whose cells `coding` applies to
    observed: np.ndarray  # the response, as subjects by visits; it means nothing where the outcome is missing
    words: str
    coding: Coding = dataclasses.field(default_factory=Coding)
    levels: int | None = None  # of an ordinal response


def _known(imputed: Imputations, responds: np.ndarray, failure_responds: bool) -> np.ndarray | None:
    """Return each cell's response where a composite or a failure decides it.

    A failure has the worst outcome, so it has the response only where that is a harm.
    """
    trial = imputed.trial
    if not (trial.replaced | trial.failures).any():
        return None
    known = np.select([trial.failures, trial.replaced], [float(failure_responds), responds], np.nan)
    return pad(known[imputed.rows, imputed.visits], imputed.cells, np.nan)


def levels_of(outcome: Outcome, analysis: str) -> list[Label]:
    if not isinstance(outcome, Categorical):
        raise SpecificationError(
            f"{analysis} needs a categorical outcome, and {show(outcome.name)} was imputed as continuous. Use "
            "Sequential(family='binary') or 'ordinal', or give responder() or cmh() a threshold."
        )
    return outcome.levels


def event_codes(levels: list[Label], event: Labels) -> list[int]:
    """Return the positions of the levels that count as the event. The default is the higher of two."""
    if event is not None:
        return locate("level", as_list(event), levels).tolist()
    if len(levels) > 2:
        raise SpecificationError(
            f"Say with event= which of the levels {show_all(levels, LEVELS_SHOWN)} count as the event."
        )
    return [1]


def better_event(trial: Trial, event: Labels) -> str | None:
    """Say whether a "lower" or a "higher" risk of the event is better.

    It is known if the event is one end of the scale.
    """
    if event is None:
        return trial.better
    levels = Categorical.of(trial).levels
    chosen = sorted(set(event_codes(levels, event)))
    positions = list(range(len(levels)))
    if chosen == positions[-len(chosen) :]:
        return trial.better
    return OPPOSITE[trial.better] if chosen == positions[: len(chosen)] else None


def warn_of_unknown_failures(trial: Trial, method: Method) -> None:
    """Warn if there are failures, and the trial does not say whether the event is good or bad."""
    has_failures = trial.failures.any() or (not method.gives_values and trial.imputable.any())
    if has_failures and trial.better is None:
        warn(
            "A treatment failure is counted as not having the event, which is wrong if the event is a harm. Give the "
            "trial better='lower' or better='higher'."
        )


def describe_event(trial: Trial, event: Labels) -> Note:
    level = "the higher of its two levels" if event is None else series(as_list(event), "or")
    return _describe_response(trial, f"an outcome of {level}", better_event(trial, event))


def _describe_response(trial: Trial, definition: str, better: str | None) -> Note:
    direction = "" if better is None else f"; a {better} response rate is better"
    if better == "lower" and trial.failures.any():
        definition += ", or a treatment failure"
    return Note(
        prose=f"The endpoint was response, derived from the observed or imputed outcome ({labels_of(trial).outcome})"
        f"{direction}. A response was {definition}."
    )


def event_response(imputed: Imputations, levels: list[Label], event: Labels) -> Response:
    chosen = event_codes(levels, event)
    is_event = np.isin(np.arange(len(levels)), chosen).astype(float)
    codes, _ = imputed.grid()
    replacements = coded_values(imputed.trial, imputed.outcome)
    worst = {"lower": len(levels) - 1, "higher": 0, None: None}[imputed.trial.better]
    return Response(
        imputed=imputed,
        observed=is_event[codes.astype(int)],
        words=f"{imputed.outcome.name} being {' or '.join(show(levels[k]) for k in chosen)}",
        coding=Coding(scores=is_event, known=_known(imputed, np.isin(replacements, chosen), worst in chosen)),
    )


class ProbabilityImputer(Imputer):
    """The conditional mean of being a responder, which is not whether the conditional mean is a responder's."""

    normal: JointImputer
    by_visit: Float[Array, "visits cells"]  # the noise that is one at a visit
    sign: Float[Array, ""]
    bound: Float[Array, " cells"]

    def __call__(self, parameters: Parameters, key_data: jax.Array, move: Move) -> jax.Array:
        means, roots = self.normal.distribution(parameters)
        zero = jnp.zeros((len(self.bound), len(key_data)), self.bound.dtype)
        # A cell is linear in the noise, so its conditional variance is the sum of its squared slopes.
        mean, slope = jax.linearize(lambda noise: complete(self.normal.missing, means, roots, noise, move), zero)
        sd = jnp.sqrt(jnp.sum(jax.vmap(slope)(self.by_visit[..., None] + zero) ** 2, 0)).T
        slack = self.bound - self.sign * mean.T
        return jnp.where(sd > 0, ndtr(slack / sd), slack >= 0)


@dataclass(frozen=True, kw_only=True)
class Threshold:
    """A responder is `at_most` or `at_least` a value `of` the outcome, the score, its change or percent change."""

    at_most: float | None
    at_least: float | None
    of: str

    def __post_init__(self) -> None:
        check_choice("of", self.of, ("outcome", "score", "change", "percent change"))
        if (self.at_most is None) == (self.at_least is None):
            raise SpecificationError("Define a responder by one of at_most= and at_least=.")
        check_number("The responder's threshold", self.at_least if self.at_most is None else self.at_most)

    @property
    def value(self) -> float:
        return next(float(value) for value in (self.at_most, self.at_least) if value is not None)

    @property
    def sign(self) -> float:
        """A responder has sign * outcome <= sign * threshold."""
        return -1.0 if self.at_most is None else 1.0

    def check(self, trial: Trial, outcome: Outcome) -> None:
        if not outcome.is_numeric:
            raise SpecificationError(f"{show(outcome.name)} holds categories. Use logistic(event=[...]).")
        self._by_subject(trial)

    def _by_subject(self, trial: Trial) -> np.ndarray:
        """Return each subject's threshold, on the outcome's own scale."""
        values = np.full(len(trial.subjects), self.value)
        purpose = f"A responder by {self.of}"
        if trial.log:
            return self._logarithms(trial, purpose)
        if self.of in ("outcome", trial.outcome_is):
            return values
        trial.is_change(purpose)  # which refuses a trial that does not say
        baseline = trial.complete_baseline(purpose)
        if "percent change" in (self.of, trial.outcome_is) and (baseline <= 0).any():
            raise DataError(
                f"A percent change needs a positive baseline, and subject {trial.named(baseline <= 0)} has none. "
                "Use of='change'."
            )
        return converted(values, baseline, self.of, str(trial.outcome_is))

    def _logarithms(self, trial: Trial, purpose: str) -> np.ndarray:
        """Return the logarithm of each subject's threshold.

        A threshold is in the units of the data as given, so the same subjects respond with or without log=True.
        """
        if self.of in ("outcome", "score"):
            return np.full(len(trial.subjects), trial.as_analysed(self.value, "A responder's threshold"))
        trial.is_change(purpose)  # which refuses a trial that does not say
        baseline = np.exp(trial.complete_baseline(purpose))
        threshold = baseline + (self.value if self.of == "change" else baseline * self.value / 100)
        return np.log(np.maximum(threshold, np.finfo(float).tiny))  # no positive outcome is below zero

    def better(self, trial: Trial) -> str | None:
        """Say whether a "lower" or a "higher" response rate is better."""
        return trial.better if self.at_most is None else OPPOSITE[trial.better]

    def check_failures(self, trial: Trial, method: Method) -> None:
        """A threshold on a score defines a response, which is good. On two values it only names one of them."""
        if len(Categorical.of(trial).levels) == 2:
            warn_of_unknown_failures(trial, method)

    def describe(self, trial: Trial) -> Note:
        measure = {"outcome": "an outcome", "score": "a score"}.get(self.of, f"a {self.of} from baseline")
        units = "%" if self.of == "percent change" else ""
        side = "higher" if self.at_most is None else "lower"
        return _describe_response(trial, f"{measure} of {self.value:g}{units} or {side}", self.better(trial))

    def _words(self, trial: Trial, outcome: Outcome) -> str:
        measure = "" if self.of == "outcome" else f" with a {self.of}"
        side = "least" if self.at_most is None else "most"
        units = " before the logarithm" if trial.log else ""
        return f"{outcome.name}{measure} of at {side} {self.value:g}{units}"

    def response(self, imputed: Imputations) -> Response:
        trial = imputed.trial
        threshold = self._by_subject(trial)
        bound = self.sign * threshold + OF_THRESHOLD * np.abs(threshold) + OF_SD * np.nanstd(trial.y)
        by_cell = pad((bound[imputed.rows] - self.sign * imputed.centre) / imputed.scale, imputed.cells)
        replacements = imputed.outcome.numbers(coded_values(trial, imputed.outcome))
        known = _known(imputed, self.sign * replacements <= bound[:, None], self.better(trial) == "lower")
        coding = Coding(scores=imputed.outcome.scores, sign=np.asarray(self.sign), bound=by_cell, known=known)
        if not imputed.draws.method.random:
            imputed = self._probabilities(imputed, by_cell)
            coding = Coding(known=known)
        return Response(
            imputed=imputed,
            observed=self.sign * trial.y <= bound[:, None],
            words=self._words(trial, imputed.outcome),
            coding=coding,
        )

    def _probabilities(self, imputed: Imputations, bound: np.ndarray) -> Imputations:
        """Make conditional mean imputations of the response itself."""
        normal = imputed.imputer.inner if isinstance(imputed.imputer, CompositeImputer) else imputed.imputer
        assert isinstance(normal, JointImputer)  # only the normal model imputes conditional means
        visits = len(imputed.trial.visits) + (imputed.drawn_baselines is not None)  # whose noise comes last
        imputer = ProbabilityImputer(
            normal=normal,
            by_visit=pad(np.eye(visits)[imputed.cell_visits], imputed.cells).T,
            sign=np.asarray(self.sign),
            bound=bound,
        )
        assumptions = imputed.assumptions | {
            "Responders": Note(
                "a missing one is imputed by its conditional probability",
                "A missing response was imputed by its conditional probability.",
            )
        }
        return dataclasses.replace(imputed, imputer=imputer, floats=imputed.floats * visits, assumptions=assumptions)
