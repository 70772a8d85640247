"""Bias, coverage, type I error and power, over simulated trials."""

import contextlib
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..analysis import analyze
from ..core import limits
from ..core.aliases import Label, Notes
from ..core.keywords import guarded
from ..data.trial import Trial
from ..errors import DataError, FitError, SpecificationError, check_count, check_type, collected, show, show_all, warn
from ..imputation.deltas import Delta, NoCellError
from ..imputation.moves import listed
from ..results.hypothesis import Hypothesis
from ..results.result import Result, versions
from ..runtime.progress import steps
from ..runtime.seeds import check_seed
from ..text.display import Printable
from . import batched
from .batched import COLUMNS, Options
from .scenario import Scenario

OwnAnalysis: TypeAlias = Callable[[Trial, int], Result]  # from a trial and a seed

MOST_ANALYSES = 1000
SEED_STRIDE = 1_000_003  # a prime, which keeps apart the seeds of the analyses of different simulations
SEED_RANGE = 2**32
EARLY_FAILURES = 20  # if so many trials fail before any succeeds, the fault is the analysis's, and is raised
# The truth is off the null if it is beyond this many of its Monte Carlo errors, and beyond rounding, in SDs.
TRUTH_ERRORS = 3
TRUTH_ROUNDING = 1e-9
DIGITS = 3
DIGIT_STEP = 3  # an SE from 0.333 to 3.33 is printed with DIGITS decimals, and other sizes to match


@dataclass(frozen=True, eq=False, repr=False)
class Characteristics(Printable):
    """How some analyses performed on the same simulated trials.

    Attributes:
        table: A row for each analysis and arm. It has the truth, and bias, empirical_se, model_se, coverage and
            rejection, each with its Monte Carlo error (mc_bias and so on). `rejection_is` says "power" or "type I
            error". `failed` counts the trials that are left out, and `fallbacks` those that a compiled batch could
            not analyse and passed to `analyze`.
        trials: A row for each analysis, arm and trial, with its estimate, se, df, lower, upper and p.
        notes: How the simulation was run, by heading.
    """

    table: pd.DataFrame
    trials: pd.DataFrame
    notes: Notes

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the operating characteristics.

        Returns:
            A copy of `table`.
        """
        return self.table.copy()

    def layout(self) -> tuple[str, pd.DataFrame, Notes]:
        table = self.table
        magnitude = int(np.floor(np.log10(table["model_se"].min() * DIGIT_STEP)))
        shown = table[["analysis", "arm", "truth"]].copy()
        for name in MEASURES:
            digits = DIGITS if name in PROPORTIONS else max(DIGITS - magnitude, 0)
            pairs = zip(table[name], table[f"mc_{name}"])
            shown[name] = [f"{value:.{digits}f} ({error:.{digits}f})" for value, error in pairs]
        shown = shown.assign(rejection_is=table["rejection_is"], failed=table["failed"])
        return "Operating characteristics at the last visit (Monte Carlo errors in brackets)", shown, self.notes


class Replications(NamedTuple):
    """One analysis of every trial."""

    estimates: np.ndarray  # COLUMNS by trials by contrasts, with NaN for a trial that failed
    in_batches: bool
    fallbacks: int  # trials that the batches left to `analyze`


def _analyze(options: Options, trial: Trial, seed: int) -> Result:
    """Allow the deltas to reach no cell, which is no mistake in one simulated trial."""
    deltas = []
    for delta in listed(options.get("delta")):
        with contextlib.suppress(NoCellError):
            if isinstance(delta, Delta):
                delta.reach(trial)
            deltas.append(delta)
    return analyze(trial, seed=seed, **{**options, "delta": deltas})


def _contrasts(result: Result, arms: list[Label]) -> np.ndarray:
    """Return COLUMNS by contrasts."""
    check_type("What an analysis returns", result, Result, "a result, such as mmrm() gives")
    if "arm" in result.table:
        if len(result.contrast_terms) > 1:
            raise SpecificationError("The analysis gives contrasts on two scales. Choose one with its effect=.")
        return result.contrasts().set_index("arm").loc[arms, COLUMNS].to_numpy(float).T
    if len(result.table) != len(arms):
        raise SpecificationError(f"An analysis of your own must estimate one contrast for each of {show_all(arms)}.")
    return result.table[COLUMNS].to_numpy(float).T


def _lacking(results: np.ndarray) -> list[int]:
    """Return the numbers of the trials that have no estimate."""
    return np.flatnonzero(np.isnan(results[0]).any(axis=1)).tolist()


def _one_by_one(scenario: Scenario, analysis: OwnAnalysis, results: np.ndarray, seed: int) -> None:
    """Fill in the trials that `found` lacks, and sum up their warnings in one."""
    numbers = _lacking(results)
    with collected() as messages:
        for done in steps(len(numbers), 1, "Simulating"):
            number = numbers[done]
            try:
                result = analysis(scenario.trial(seed, number), (seed * SEED_STRIDE + number) % SEED_RANGE)
            except (FitError, DataError):
                if done + 1 == min(len(numbers), EARLY_FAILURES) and np.isnan(results).all():
                    raise
                continue
            results[:, number] = _contrasts(result, scenario.arms[1:])
    if messages:
        warn(f"The analyses gave {len(messages):,} warnings. The first: {messages[0]}")


def _replicate(
    scenario: Scenario, name: str, given: Options | OwnAnalysis, trials: int, seed: int, hypothesis: Hypothesis
) -> Replications:
    """Run one analysis on every trial, in batches if it can be."""
    results = np.full((len(COLUMNS), trials, len(scenario.arms) - 1), np.nan)
    if callable(given):
        _one_by_one(scenario, given, results, seed)
        return Replications(estimates=results, in_batches=False, fallbacks=0)
    check_type(f"The analysis {show(name)}", given, Mapping, "a dict of analyze's arguments, or a function")
    test = {
        "level": hypothesis.level,
        "alternative": hypothesis.alternative,
        "margin": hypothesis.margin,
        "visit": scenario.visits[-1],
    }
    if set(given) & {*test, "seed"}:
        raise SpecificationError("simulate() sets the visit, the seed and the test for every analysis.")
    in_batches = batched.is_batched(given)
    fallbacks = 0
    if in_batches:
        results = batched.run(scenario, given, trials, seed, hypothesis)
        # A batch leaves out a trial with too few subjects, or with a resample that `analyze` would replace.
        fallbacks = len(_lacking(results))
    _one_by_one(scenario, functools.partial(_analyze, {**given, **test}), results, seed)
    return Replications(estimates=results, in_batches=in_batches, fallbacks=fallbacks)


def _analysed(name: str, results: np.ndarray) -> np.ndarray:
    """Return the numbers of the trials that have estimates, with a warning if some have none."""
    trials = results.shape[1]
    numbers = np.flatnonzero(np.isfinite(results[0]).all(axis=1))
    if len(numbers) < 2:
        raise FitError(f"{show(name)} could analyse {len(numbers)} of the trials. Raise n, or lower dropout.")
    if len(numbers) < trials:
        warn(f"{show(name)} failed on {trials - len(numbers):,} of {trials:,} trials, which its figures leave out.")
    return numbers


def _truths(scenario: Scenario, truth: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the true value of each contrast, and its Monte Carlo error."""
    if truth is None:
        return scenario.truth
    contrasts = len(scenario.arms) - 1
    if np.shape(truth) not in ((), (contrasts,)) or not np.isfinite(truth).all():
        raise SpecificationError("truth needs one number, or one for each arm after the reference.")
    return np.broadcast_to(truth, contrasts), np.zeros(contrasts)


def _rejection_is(scenario: Scenario, hypothesis: Hypothesis, truth: float, truth_error: float) -> str:
    """Name what a rejection is: power, or a type I error. A rejection is right only if the alternative is true."""
    effect = truth - hypothesis.margin
    into_alternative = {"less": -effect, "greater": effect, "two-sided": abs(effect)}[hypothesis.alternative]
    noise = TRUTH_ERRORS * truth_error + TRUTH_ROUNDING * scenario.arrays.sd[0, -1]
    return "power" if into_alternative > noise else "type I error"


@guarded
def simulate(
    scenario: Scenario,
    analyses: Mapping[str, Options | OwnAnalysis],
    trials: int = 1000,
    seed: int = 0,
    *,
    truth: ArrayLike | None = None,
    level: float = 0.95,
    alternative: str = "two-sided",
    margin: float = 0.0,
) -> Characteristics:
    """Run some analyses on the same simulated trials, and judge their contrasts at the last visit.

    The default model and ANCOVA run in compiled batches, and anything else a trial at a time.

    Args:
        scenario: The design to draw trials from.
        analyses: The analyses, by name. Each is a dict of `analyze`'s arguments, or a function from a trial and a seed
            to a result, which sets its own level and test.
        trials: How many trials to draw.
        seed: The seed of the trials and their analyses.
        truth: The true contrast, or one for each arm after the reference. The default is the difference in mean last
            scores, those after events included, whether seen or not.
        level: The confidence level. Tests are at 1 less this.
        alternative: "two-sided", "less" or "greater".
        margin: What the contrasts are tested against.

    Returns:
        Bias, empirical and model SE, coverage, and type I error or power, each with its Monte Carlo error.

    Example:
        >>> means = {"Placebo": [20, 19, 18], "Active": [20, 18, 16]}
        >>> scenario = pmm.Scenario(means, 9 * np.eye(3) + 9, n=50, dropout=0.1)
        >>> found = pmm.simulate(scenario, {"MAR": {}}, trials=20, truth=-2)
        >>> found.to_frame()[["analysis", "arm", "rejection_is", "failed"]].values.tolist()
        [['MAR', 'Active', 'power', 0]]
    """
    check_type("The first argument", scenario, Scenario, "a Scenario")
    check_type("analyses", analyses, Mapping, "a dict such as {'J2R': {'strategy': 'J2R', 'method': Bayes(100)}}")
    check_count("The number of analyses", len(analyses), 1, MOST_ANALYSES)
    check_count("trials", trials, 2, limits.TRIALS)
    check_seed(seed)
    hypothesis = Hypothesis(level=level, alternative=alternative, margin=margin)
    truths, truth_errors = _truths(scenario, truth)
    summary = []
    by_trial = []
    unbatched = []
    fell_back = []
    for name, given in analyses.items():
        replications = _replicate(scenario, name, given, trials, seed, hypothesis)
        numbers = _analysed(name, replications.estimates)
        if not replications.in_batches:
            unbatched.append(str(name))
        if replications.fallbacks:
            fell_back.append(f"{replications.fallbacks:,} of {name}")
        for k, arm in enumerate(scenario.arms[1:]):
            labels = {"analysis": name, "arm": arm}
            columns = dict(zip(COLUMNS, replications.estimates[:, numbers, k]))
            rows = pd.DataFrame({**labels, "trial": numbers, **columns})
            by_trial.append(rows)
            summary.append(
                {
                    **labels,
                    "truth": float(truths[k]),
                    **measures(rows, truths[k], truth_errors[k], alpha=1 - level),
                    "rejection_is": _rejection_is(scenario, hypothesis, truths[k], truth_errors[k]),
                    "failed": trials - len(numbers),
                    "fallbacks": replications.fallbacks,
                }
            )
    notes = {"Trials": f"{trials:,} of {len(scenario.arm):,} subjects", "Test": hypothesis.describe()}
    if unbatched:
        notes["One by one"] = ", ".join(unbatched)
    if fell_back:
        notes["Fallbacks"] = f"trials that the batches left to analyze(): {'; '.join(fell_back)}"
    notes["Run"] = f"seed {seed}; {versions()}"
    return Characteristics(table=pd.DataFrame(summary), trials=pd.concat(by_trial, ignore_index=True), notes=notes)


MEASURES = ("bias", "empirical_se", "model_se", "coverage", "rejection")
PROPORTIONS = ("coverage", "rejection")


def measures(rows: pd.DataFrame, truth: float, truth_error: float, alpha: float) -> dict[str, float]:
    """Return each of MEASURES and its error, from a row for each trial. `truth_error` is that of a simulated truth."""
    trials = len(rows)
    empirical_se = rows["estimate"].std()
    variances = rows["se"] ** 2
    model_se = np.sqrt(variances.mean())
    coverage = ((rows["lower"] <= truth) & (truth <= rows["upper"])).mean()
    rejection = (rows["p"] < alpha).mean()
    return {
        "bias": rows["estimate"].mean() - truth,
        "mc_bias": np.hypot(empirical_se / np.sqrt(trials), truth_error),
        "empirical_se": empirical_se,
        "mc_empirical_se": empirical_se / np.sqrt(2 * (trials - 1)),
        "model_se": model_se,
        "mc_model_se": variances.std() / np.sqrt(trials) / 2 / model_se,
        "coverage": coverage,
        "mc_coverage": np.sqrt(coverage * (1 - coverage) / trials),
        "rejection": rejection,
        "mc_rejection": np.sqrt(rejection * (1 - rejection) / trials),
    }
