"""Which analyses can run on many simulated trials in one compiled program, and running them."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from ..data.labels import as_list, locate
from ..data.trial import Trial
from ..errors import SpecificationError
from ..imputation.deltas import Delta
from ..imputation.handlings import has_rules
from ..imputation.methods import BMLMI, ApproxBayes, Bayes, CondMean, Method
from ..imputation.moves import listed
from ..imputation.strategies import BUILT_IN, LMCF, MAR, Strategy, as_strategy
from ..results.columns import pooled_columns
from ..results.hypothesis import Hypothesis
from ..results.rules import Pooling, Rubin
from ..runtime.placement import place
from ..runtime.progress import steps
from ..runtime.seeds import keys
from ..sequential.method import Sequential
from .program import BatchedAnalysis, TrialData, simulate_chunk
from .scenario import Scenario

Options: TypeAlias = Mapping[str, Any]  # keyword arguments of `analyze`, each of its own type

COLUMNS = ["estimate", "se", "df", "lower", "upper", "p"]
BOOTSTRAP_SAMPLES = 1000  # what CondMean takes when b is not given
FLOATS_A_CELL = 8  # the working copies of each outcome in each imputation
# Trials are drawn and pooled in groups of about this many subjects or imputations, since each step has a fixed cost.
GROUP_ROWS = 2**17


def _method(options: Options) -> Method:
    return options.get("method") or Bayes()


def _strategy(options: Options) -> Strategy:
    return as_strategy(options.get("strategy") or "MAR")


def _is_simple(delta: object) -> bool:
    """Say whether it is a shift in the outcome's units, by arm alone."""
    if not isinstance(delta, Delta):
        return False
    by_label = isinstance(delta.shift, Mapping) or hasattr(delta.shift, "columns")
    selects = any(chosen is not None for chosen in (delta.reason, delta.visit, delta.subjects, delta.level))
    return not by_label and not selects and delta.units == "outcome" and delta.scale == 1


def is_batched(options: Options) -> bool:
    """Say whether these arguments of `analyze` can run here."""
    if set(options) - {"method", "strategy", "delta"}:
        return False
    if not all(_is_simple(delta) for delta in listed(options.get("delta"))):
        return False
    given = options.get("strategy") or "MAR"
    if not isinstance(given, str | Strategy) or has_rules(given) or type(_strategy(options)) not in BUILT_IN:
        return False
    method = _method(options)
    if type(method) is Sequential:
        plain = any(method == Sequential(method.m, donors) for donors in ("available", "reference"))
        return plain and type(_strategy(options)) is MAR
    if type(method) is Bayes:
        return isinstance(method.prior, str) and method.sampler != "nuts" and not method.integrates
    return type(method) in (ApproxBayes, CondMean, BMLMI) and getattr(method, "strata", None) is None


def _kind_and_size(method: Method, subjects: int) -> tuple[str, int]:
    """Return where the parameters come from, and how many sets of them there are."""
    if isinstance(method, Sequential):
        return "sequential", method.m
    if isinstance(method, Bayes):
        return str(method.prior), int(method.m)
    if isinstance(method, CondMean):
        resamples = subjects if method.resample == "jackknife" else method.b or BOOTSTRAP_SAMPLES
        return method.resample, 1 + resamples  # the trial itself comes first
    if isinstance(method, BMLMI):
        return "bootstrap", method.b
    assert isinstance(method, ApproxBayes)
    return "bootstrap", method.m


def _shifts(scenario: Scenario, deltas: list[Delta], scale: float, example: Trial) -> np.ndarray:
    """Return the sum of the deltas on the standard scale, by arm, event and visit."""
    visits = len(scenario.visits)
    shifts = np.zeros((len(scenario.arms), visits + 1, visits))
    for delta in deltas:
        arms = slice(None) if delta.arm is None else np.unique(locate("arm", as_list(delta.arm), scenario.arms))
        shifts[arms] += delta.by_event(example) / scale
    return shifts


def analysis_of(scenario: Scenario, options: Options, scale: float, example: Trial) -> BatchedAnalysis:
    """Prepare an analysis for batches of trials.

    `example` is any trial of the scenario, and `scale` the unit of the standard scale.
    """
    method = _method(options)
    strategy = _strategy(options)
    if type(strategy) is LMCF and scenario.arrays.dropout[:, 0].any():
        raise SpecificationError("LMCF has no mean to carry forward at the first visit. Make dropout 0 there.")
    arm = scenario.arm
    kind, size = _kind_and_size(method, len(arm))
    deltas = listed(options.get("delta"))
    donor = np.ones(len(arm))
    if isinstance(method, Sequential) and method.donors == "reference":
        donor[arm != 0] = 0
    return BatchedAnalysis(
        strategy=strategy,
        arm=arm,
        carried_shifts=_shifts(scenario, [delta for delta in deltas if delta.sequential], scale, example),
        added_shifts=_shifts(scenario, [delta for delta in deltas if not delta.sequential], scale, example),
        reference=np.int32(scenario.reference_of(strategy)),
        donor=donor,
        times=np.array([0.0, *scenario.visits]),
        kind=kind,
        arms=len(scenario.arms),
        size=size,
        repeats=method.repeats,
        random=method.random,
        weighted=isinstance(method, CondMean | BMLMI),
    )


def _pooled(rule: Pooling, estimates: np.ndarray, variances: np.ndarray, hypothesis: Hypothesis) -> np.ndarray:
    """Pool arrays of trials by imputations by contrasts into COLUMNS by trials by contrasts."""
    trials, imputations, contrasts = estimates.shape

    def by_imputation(values: np.ndarray) -> np.ndarray:
        return values.swapaxes(0, 1).reshape(imputations, trials * contrasts)

    null = np.full(trials * contrasts, hypothesis.margin)
    columns = pooled_columns(rule, by_imputation(estimates), by_imputation(variances), hypothesis, null)
    return np.reshape([columns[name] for name in COLUMNS], (len(COLUMNS), trials, contrasts))


def run(scenario: Scenario, options: Options, trials: int, seed: int, hypothesis: Hypothesis) -> np.ndarray:
    """Return COLUMNS by trials by contrasts, with NaN for a trial that could not be analysed."""
    centre = scenario.arrays.means[0, 0]
    scale = scenario.arrays.sd[0, -1]
    analysis = analysis_of(scenario, options, scale, scenario.trial(seed))
    subjects = len(analysis.arm)
    imputations = analysis.size * analysis.repeats
    complete_df = subjects - analysis.arms - 1.0  # a mean for each arm, and the baseline's slope
    rule = _method(options).pooling(Rubin(m=imputations, complete_df=complete_df, form="barnard-rubin"))
    placement = place(exact=analysis.weighted)
    chunk = placement.chunk(FLOATS_A_CELL * imputations * subjects * len(scenario.visits), total=trials)
    group = chunk * max(GROUP_ROWS // (chunk * max(subjects, imputations)), 1)
    key_data = keys(seed, "simulation", trials)
    results = np.full((len(COLUMNS), trials, analysis.arms - 1), np.nan)
    for start in steps(trials, group, "Simulating"):
        numbers = np.arange(start, min(start + group, trials))
        people = scenario.draw(seed, numbers)
        data = TrialData(
            bits=key_data[numbers],
            baseline=(people.baseline - centre) / scale,
            y=np.where(people.seen, people.y - centre, 0) / scale,
            event=people.event,
            seen=people.seen,
        )
        estimates, variances = placement.map(simulate_chunk, analysis, data, chunk, "Analysing")
        good = np.isfinite(estimates + variances).all(axis=(1, 2))
        if good.any():
            results[:, numbers[good]] = _pooled(rule, scale * estimates[good], scale**2 * variances[good], hypothesis)
    return results
