"""The verbs: fit, impute, and both with an analysis in one call."""

import dataclasses
import enum

import numpy as np

from .core.keywords import guarded
from .data.column_cache import remembering
from .data.followup import FollowUp
from .data.trial import Trial
from .errors import SpecificationError, check_type, collected, quiet, show, warn
from .imputation.composite import coded_values, with_composites
from .imputation.deltas import refuse_traced
from .imputation.draws import Draws
from .imputation.estimand import analysed, with_missing_as_failures
from .imputation.handlings import StrategyLike, restated
from .imputation.imputations import Imputations
from .imputation.listing import Listing, decide
from .imputation.listing_notes import describe_estimand
from .imputation.methods import Bayes, Method
from .imputation.moves import DeltaLike
from .imputation.reconciling import reconcile
from .imputation.strategies import MAR
from .inference.base import check_trial
from .inference.choosing import AnalysisLike, as_analysis, sharing_model
from .inference.congenial import with_covariates
from .models.formula.terms import Adjust
from .models.model import Model, as_model
from .results.result import Result
from .runtime.seeds import check_seed


class Default(enum.Enum):
    """None is a strategy too: the events table's."""

    AS_FITTED = "as fitted"

    def __repr__(self) -> str:
        return f"<{self.value}>"


def check_draws(draws: object) -> None:
    check_type("The first argument", draws, Draws, "the draws that fit() returns")


def as_method(method: object, trial: Trial | None = None) -> Method:
    """Check a user's method, whose default is `Bayes()`. Given the trial, check that it imputes that kind too."""
    if method is None:
        method = Bayes()
    check_type("method", method, Method, "a method such as Bayes(m=1000) or CondMean()")
    assert isinstance(method, Method)
    if trial is not None:
        method.check_kind(trial)
    return method


@guarded
def fit(
    trial: Trial,
    model: Model | str | None = None,
    strategy: StrategyLike = None,
    method: Method | None = None,
    seed: int = 0,
    *,
    after_event: bool = True,
) -> Draws:
    """Fit the imputation model, and draw the parameters of each imputation.

    Args:
        trial: The trial.
        model: A `Model`, or the formula of its mean. The default is `baseline*visit + arm*visit`, or for counts and
            times to event the arm alone.
        strategy: What happens after an event: a name such as "J2R", a `Strategy`, `Hypothetical` or `Composite`;
            a dict from reason to any of these; or an `Estimand`. The default is the events table's, or else MAR. It
            matters here because outcomes observed after an event are fitted under MAR alone.
        method: How to draw. The default is `Bayes(m=1000)`.
        seed: The seed of the random numbers.
        after_event: False sets aside the outcomes observed from an intercurrent event on, and imputes them too.

    Returns:
        The draws, for `impute`, `compare` and `sweep`.

    Example:
        >>> draws = pmm.fit(pmm.example_trial(), "sex + baseline*week + arm*week", seed=1)
        >>> draws.coefficients().shape
        (1000, 13)
    """
    check_trial(trial)
    check_seed(seed)
    method = as_method(method, trial)
    trial = analysed(trial, strategy, after_event)
    check_estimand(trial, strategy, method)
    return method.fit(trial, as_model(model), strategy, seed)


def check_estimand(trial: Trial, strategy: StrategyLike, method: Method) -> None:
    """Warn if the estimand may not do what the user meant, or a binary outcome is imputed as normal."""
    reconcile(decide(trial if method.gives_values else with_missing_as_failures(trial), strategy))
    if trial.replaced.any():
        coded_values(trial, method.outcome(trial))
    values = np.unique(trial.y[trial.observed])
    if len(values) == 2 and trial.levels is None and method.unrestricted and not isinstance(trial, FollowUp):
        warn(
            f"{show(trial.roles.outcome)} takes only the values {values[0]:g} and {values[1]:g}, but is imputed as "
            "normal. For a binary outcome use method=Sequential(family='binary'), and logistic()."
        )


@guarded
def impute(draws: Draws, strategy: StrategyLike | Default = Default.AS_FITTED, seed: int | None = None) -> Imputations:
    """Impute the missing outcomes.

    Args:
        draws: The draws, from `fit`.
        strategy: What happens after an event, as in `fit`. The default is the fit's. One plain strategy changes
            the assumption alone: events that the fit took as hypothetical or composite by reason stay so.
        seed: The seed of the imputations' random numbers. The default is the fit's.

    Returns:
        The imputations, for an analysis such as `ancova`, or for `surface`.

    Example:
        >>> imputed = pmm.impute(pmm.fit(pmm.example_trial(), seed=1), "J2R")
        >>> imputed.m
        1000
    """
    check_draws(draws)
    seed = draws.seed if seed is None else seed
    check_seed(seed)
    chosen = draws.strategy if isinstance(strategy, Default) else restated(draws.trial, draws.strategy, strategy)
    with quiet():  # the fit has given the estimand's warnings
        trial = analysed(draws.trial, chosen)
    changed = (trial.observed != draws.trial.observed).any(axis=1)
    if changed.any():
        raise SpecificationError(
            f"This strategy changes which outcomes of subject {trial.named(changed)} are set aside or replaced. Call "
            "fit() again with it."
        )
    if chosen is not draws.strategy:
        _reconcile_anew(decide(trial, chosen), decide(draws.trial, draws.strategy))
    return _imputations(draws, trial, chosen, seed)


def _reconcile_anew(listing: Listing, fitted: Listing) -> None:
    """Give those warnings about a new strategy that the fit has not given."""
    with collected() as given:
        reconcile(fitted)
    with collected() as messages:
        reconcile(dataclasses.replace(listing, is_named=listing.is_named | fitted.is_named))
    for message in messages:
        if message not in given:
            warn(message)


def _imputations(draws: Draws, trial: Trial, strategy: StrategyLike, seed: int) -> Imputations:
    """Impute for `trial`, which lacks the same outcomes as the draws' own, but perhaps for another reason."""
    if trial.handling is not None or draws.trial.handling is not None:
        draws = dataclasses.replace(draws, trial=trial)
    imputed = with_composites(as_method(draws.method).impute(draws, strategy, seed))
    listing = imputed.decided or decide(trial, strategy)
    assumptions = {"Estimand": describe_estimand(listing), **imputed.assumptions}
    return dataclasses.replace(imputed, assumptions=assumptions, decided=listing)


@guarded
def analyze(
    trial: Trial,
    strategy: StrategyLike = None,
    model: Model | str | None = None,
    adjust: Adjust = None,
    method: Method | None = None,
    delta: DeltaLike = None,
    seed: int = 0,
    *,
    after_event: bool = True,
    analysis: AnalysisLike | None = None,
    **options: object,
) -> Result:
    """Run `fit`, `impute` and an analysis in one call.

    Args:
        trial: The trial.
        strategy: What happens after an event: a name such as "J2R", a `Strategy`, `Hypothetical` or `Composite`;
            a dict from reason to any of these; or an `Estimand`. The default is the events table's, or else MAR.
        model: The imputation model, as in `fit`. Its default mean has the analysis's covariates too. With
            `analysis=mmrm` it is the MMRM's too, unless `analysis_model` gives that another.
        adjust: The analysis's covariates, as a formula or a list of columns. The default is the baseline.
        method: How to impute. The default is `Bayes(m=1000)`.
        delta: A `Delta` or `VaryingDelta`, or a list of them, to apply to the imputed values.
        seed: The seed of the random numbers.
        after_event: False sets aside the outcomes observed from an intercurrent event on, and imputes them too.
        analysis: A function such as `responder`, an `Analysis`, or the name of either. The default is `ancova`, or
            for counts `negative_binomial`, or for times to event `cox`.
        **options: The analysis's own, such as `visit` and `margin`.

    Returns:
        The pooled result.

    Example:
        >>> result = pmm.analyze(pmm.example_trial(), "J2R", seed=1)
        >>> print(f"{result.contrast().estimate:.0f}")
        -2
    """
    with remembering():
        check_trial(trial)
        chosen = sharing_model(as_analysis(analysis or trial.usual_analysis, adjust=adjust, **options), model)
        chosen.check_kind(trial)
        refuse_traced(delta)
        method = as_method(method, trial).for_visit(chosen.visit)
        chosen.check_method(method)
        trial = analysed(trial, strategy, after_event)
        with quiet():  # the analysis will warn
            chosen.check_failures(trial, method)
        model = with_covariates(trial, as_model(model), method, strategy, chosen.adjustment(trial))
        return chosen.run(impute(fit(trial, model, strategy, method, seed)), delta)


class FitCache:
    """Analyses of a trial share a fit if they share the model, method and seed, and fit the same outcomes."""

    def __init__(self, trial: Trial, *done: Draws) -> None:
        self.trial = trial
        self.fits = {_key(one.trial, one.model, as_method(one.method), one.seed, one.strategy): one for one in done}

    def impute(
        self, model: Model, method: Method, seed: int, strategy: StrategyLike, after_event: bool = True
    ) -> Imputations:
        trial = analysed(self.trial, strategy, after_event)
        method = as_method(method, trial)
        key = _key(trial, model, method, seed, strategy)
        if key not in self.fits:
            self.fits[key] = fit(trial, model, strategy, method, seed)
        return _imputations(self.fits[key], trial, strategy, seed)


def _key(trial: Trial, model: Model, method: Method, seed: int, strategy: StrategyLike) -> tuple[str, bytes, bytes]:
    listing = decide(trial, strategy)
    left_out = listing.left_out
    if isinstance(trial, FollowUp) and trial.events.listed:  # follow-up after an event is fitted under MAR alone
        left_out = ~listing.following(MAR)
    # The notes tell a trial whose time off treatment was set aside.
    return repr((model, method, seed, trial.notes)), trial.y.tobytes(), left_out.tobytes()
