"""A trial design, and trials drawn from it."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike
from scipy.special import expit, logit

from ..core import limits
from ..core.aliases import Label
from ..data.labels import locate, position
from ..data.trial import Trial
from ..errors import SpecificationError, check_count, check_number, check_type, show_all
from ..imputation.strategies import BUILT_IN, Strategy, Subject, as_strategy
from ..runtime.seeds import check_seed

ByArm: TypeAlias = ArrayLike | Mapping[Label, ArrayLike]  # one value for all arms, or a dict from arm
Values: TypeAlias = np.ndarray | Array

# The truth is simulated in parts, whose spread gives its Monte Carlo error.
TRUTH_SUBJECTS = 100_000
TRUTH_PARTS = 20
LEAST_IN_ARM = 2


class People(NamedTuple):
    """Simulated subjects, with any batch axes in front."""

    baseline: np.ndarray
    y: np.ndarray  # seen or not
    event: np.ndarray  # the index of the first visit affected; the number of visits if there is none
    seen: np.ndarray


class Arrays(NamedTuple):
    """A scenario's checked numbers, by arm."""

    n: np.ndarray
    means: np.ndarray  # at baseline and at each visit
    sd: np.ndarray  # likewise
    slope: np.ndarray  # of each visit on the baseline
    root: np.ndarray  # lower triangular U, where U'U is the precision of the visits given the baseline
    dropout: np.ndarray
    shift: np.ndarray
    retrieved: np.ndarray


@dataclass(frozen=True, eq=False)
class Scenario:
    """A trial's design: its mean profiles, covariance and drop-out, and what happens after drop-out.

    `covariance`, `n`, `dropout`, `shift` and `retrieved` may each be a dict from arm.

    Args:
        means: For each arm, the reference first, its mean score at baseline and at each visit on treatment.
        covariance: The covariance matrix of those scores.
        n: The subjects in an arm.
        dropout: The chance of the event at a visit, for a subject who has not had it and whose scores are the
            reference arm's means. One number, or one for each visit.
        on_previous: The rise in the event's log odds for each SD of the last score (MAR).
        on_current: The rise for each SD of the score that would be seen (MNAR).
        after: The built-in strategy that scores follow from the event on.
        shift: What is added to those scores. One number, or one for each visit.
        retrieved: The chance that a subject's scores after the event are seen.
        times: The time of each visit, with the baseline at 0. The default is 1, 2 and so on.

    Example:
        >>> scenario = pmm.Scenario({"Placebo": [20, 19, 18], "Active": [20, 18, 16]}, 9 * np.eye(3) + 9, n=50)
        >>> scenario.trial(seed=1).y.shape
        (100, 2)
    """

    means: Mapping[Label, ArrayLike]
    covariance: ByArm
    n: ByArm = 100
    dropout: ByArm = 0.0
    _: KW_ONLY
    on_previous: float = 0.0
    on_current: float = 0.0
    after: str | Strategy = "MAR"
    shift: ByArm = 0.0
    retrieved: ByArm = 0.0
    times: Sequence[float] | None = None

    def __post_init__(self) -> None:
        check_type("means", self.means, Mapping, "a dict from arm to its means at baseline and at each visit")
        check_count("The number of arms", len(self.means), 2, limits.ARMS)
        check_number("on_previous", self.on_previous)
        check_number("on_current", self.on_current)
        if type(self.strategy) not in BUILT_IN:
            raise SpecificationError("after= takes a built-in strategy, such as 'J2R' or Causal(0.5).")
        check_count("The number of subjects", int(self.arrays.n.sum()), 2 * LEAST_IN_ARM, limits.SUBJECTS)
        if len(self.visits) != self.arrays.root.shape[1] or not (np.diff([0, *self.visits]) > 0).all():
            raise SpecificationError("times needs a positive, increasing number for each visit after baseline.")

    @property
    def arms(self) -> list[Label]:
        """The arms' labels, the reference first."""
        return list(self.means)

    @property
    def visits(self) -> list[float]:
        """The times of the visits after baseline, which are also their labels."""
        return list(range(1, self.arrays.means.shape[1]) if self.times is None else self.times)

    @property
    def strategy(self) -> Strategy:
        """The strategy that `after` names."""
        return as_strategy(self.after)

    @property
    def arm(self) -> np.ndarray:
        """Each subject's arm, as its position in `arms`."""
        return np.arange(len(self.arms)).repeat(self.arrays.n)

    def reference_of(self, strategy: Strategy) -> int:
        """Find the arm that a strategy borrows from.

        Args:
            strategy: Any strategy.

        Returns:
            That arm's position in `arms`.
        """
        return 0 if strategy.reference is None else position("reference arm", strategy.reference, self.arms)

    def _by_arm(self, name: str, shape: tuple[int, ...], optional: bool = False) -> np.ndarray:
        """Return an argument for each arm.

        An optional one is zero for an arm left out, and one number serves all visits.
        """
        given = getattr(self, name)
        if isinstance(given, Mapping):
            values: list[object] = [0 if optional else None] * len(self.arms)
            for arm, value in zip(locate("arm", given, self.arms), given.values()):
                values[arm] = value
        else:
            values = [given] * len(self.arms)

        def fits(array: np.ndarray) -> bool:
            return bool(np.isfinite(array).all()) and (array.shape == shape or (optional and array.ndim == 0))

        try:
            arrays = [np.asarray(value, float) for value in values]
        except (TypeError, ValueError):
            arrays = [np.array(np.nan)]
        if not all(fits(array) for array in arrays):
            size = " by ".join(map(str, shape)) or "one"
            raise SpecificationError(
                f"{name} needs finite numbers ({size}) for each of the arms {show_all(self.arms)}."
            )
        return np.array([np.broadcast_to(array, shape) for array in arrays])

    @functools.cached_property
    def arrays(self) -> Arrays:
        """The scenario's numbers, checked, with a row for each arm."""
        scores = np.size(self.means[self.arms[0]])
        check_count("The number of means of an arm", scores, 2, limits.VISITS + 1)
        visits = scores - 1
        means = self._by_arm("means", (scores,))
        covariance = self._by_arm("covariance", (scores, scores))
        n = self._by_arm("n", ())
        if not np.allclose(covariance, covariance.swapaxes(1, 2), atol=0) or np.linalg.eigvalsh(covariance).min() <= 0:
            raise SpecificationError("covariance must be symmetric and positive definite.")
        if (n < LEAST_IN_ARM).any() or (n % 1).any():
            raise SpecificationError(f"n must be a whole number of subjects in each arm, at least {LEAST_IN_ARM}.")
        dropout = self._by_arm("dropout", (visits,), optional=True)
        retrieved = self._by_arm("retrieved", (), optional=True)
        if not ((dropout >= 0) & (dropout < 1)).all() or not ((retrieved >= 0) & (retrieved <= 1)).all():
            raise SpecificationError("dropout and retrieved are probabilities, and dropout must be below 1.")
        slope = covariance[:, 0, 1:] / covariance[:, :1, 0]
        given_baseline = covariance[:, 1:, 1:] - slope[:, :, None] * covariance[:, :1, 1:]
        return Arrays(
            n=n.astype(int),
            means=means,
            sd=np.sqrt(np.einsum("aii->ai", covariance)),
            slope=slope,
            root=np.linalg.inv(np.linalg.cholesky(given_baseline)),
            dropout=dropout,
            shift=self._by_arm("shift", (visits,), optional=True),
            retrieved=retrieved,
        )

    def _events(self, arm: np.ndarray, scores: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        """Return each subject's first visit with the event, from their scores on treatment, the baseline first."""
        arrays = self.arrays
        standard = (scores - arrays.means[0]) / arrays.sd[0]
        log_odds = logit(arrays.dropout)[arm] + self.on_previous * standard[:, :-1] + self.on_current * standard[:, 1:]
        happens = uniform < expit(log_odds)
        after_the_end = np.ones(len(arm))
        return np.argmax(np.column_stack([happens, after_the_end]), axis=1)

    def _people(self, arm: np.ndarray, normal: np.ndarray, uniform: np.ndarray) -> tuple[People, np.ndarray]:
        """Simulate subjects from normal and uniform numbers, with each one's last score had there been no event."""
        arrays = self.arrays
        strategy = self.strategy
        visits = len(self.visits)
        reference = self.reference_of(strategy)
        baseline = arrays.means[arm, 0] + arrays.sd[arm, 0] * normal[:, 0]

        def mean_in(group: np.ndarray | int) -> np.ndarray:
            return arrays.means[group, 1:] + arrays.slope[group] * (baseline - arrays.means[group, 0])[:, None]

        def continued(mean: np.ndarray, earlier: np.ndarray, start: Values | int, own_rows: Values | int) -> np.ndarray:
            """Simulate scores from `start` on, given those before.

            The first `own_rows` regressions are the own arm's.
            """
            y = earlier.copy()
            for j in range(visits):
                row = arrays.root[np.where(j < own_rows, arm, reference), j]
                explained = np.sum(row[:, :j] * (y - mean)[:, :j], axis=1)
                drawn = mean[:, j] + (normal[:, j + 1] - explained) / row[:, j]
                y[:, j] = np.where(j >= start, drawn, y[:, j])
            return y

        own = mean_in(arm)
        on_treatment = continued(own, np.zeros_like(own), start=0, own_rows=visits)
        event = self._events(arm, np.column_stack([baseline, on_treatment]), uniform[:, 1:])
        subjects = subjects_of(own, mean_in(reference), event, baseline, np.array([0, *self.visits]))
        mean = np.asarray(strategy.mean(subjects))
        y = continued(mean, on_treatment, start=event, own_rows=strategy.own_rows(event, visits))
        after = np.asarray(subjects.after)
        is_retrieved = uniform[:, :1] < arrays.retrieved[arm, None]
        people = People(baseline=baseline, y=y + after * arrays.shift[arm], event=event, seen=~after | is_retrieved)
        return people, on_treatment[:, -1]

    def draw(self, seed: int, numbers: Sequence[int] | np.ndarray) -> People:
        """Draw some of a seed's trials as arrays. Each trial has random numbers of its own.

        Args:
            seed: The seed of the simulation.
            numbers: Which trials, counting from 0.

        Returns:
            The baselines, scores and events, and which scores are seen, each by trial and subject.
        """
        arm = self.arm
        shape = (len(arm), self.arrays.means.shape[1])
        generators = [np.random.default_rng([seed, number]) for number in numbers]
        normal = np.concatenate([generator.standard_normal(shape) for generator in generators])
        uniform = np.concatenate([generator.random(shape) for generator in generators])
        people, _ = self._people(np.tile(arm, len(numbers)), normal, uniform)
        return People._make(field.reshape(len(numbers), len(arm), *field.shape[1:]) for field in people)

    def trial(self, seed: int = 0, number: int = 0) -> Trial:
        """Draw one of the trials that `simulate` makes.

        Args:
            seed: The seed of the simulation.
            number: Which trial, counting from 0.

        Returns:
            The trial, with the columns subject, arm, baseline, visit and score.
        """
        check_seed(seed)
        check_count("number", number, 0, limits.TRIALS)
        people = People._make(field[0] for field in self.draw(seed, [number]))
        count, visits = people.y.shape
        subject = np.arange(1, count + 1)
        columns = {
            "subject": subject.repeat(visits),
            "arm": np.array(self.arms, object)[self.arm].repeat(visits),
            "baseline": people.baseline.repeat(visits),
            "visit": self.visits * count,
            "score": np.where(people.seen, people.y, np.nan).ravel(),
        }
        events = None
        if self.arrays.retrieved.any():  # otherwise the missing scores show the events
            has_event = people.event < visits
            first_affected = np.array(self.visits)[people.event[has_event]]
            events = pd.DataFrame({"subject": subject[has_event], "visit": first_affected})
        return Trial.from_long(
            pd.DataFrame(columns),
            subject="subject",
            visit="visit",
            arm="arm",
            baseline="baseline",
            outcome="score",
            reference=self.arms[0],
            events=events,
            outcome_is="score",
        )

    @functools.cached_property
    def truth(self) -> tuple[np.ndarray, np.ndarray]:
        """Each arm's mean last score less the reference's, seen or not, and its Monte Carlo error.

        Only what the events change is simulated, with the same random numbers in every arm.
        """
        means = self.arrays.means
        if np.ptp(means[:, 0]):
            raise SpecificationError("The arms' baseline means differ, as in no randomised trial. Give truth=.")
        generator = np.random.default_rng(0)
        shape = (TRUTH_SUBJECTS, means.shape[1])
        last_means = np.empty((TRUTH_PARTS, len(means)))
        for part in range(TRUTH_PARTS):
            normal = generator.standard_normal(shape)
            uniform = generator.random(shape)
            for arm in range(len(means)):
                people, without_event = self._people(np.full(TRUTH_SUBJECTS, arm), normal, uniform)
                last_means[part, arm] = means[arm, -1] + np.mean(people.y[:, -1] - without_event)
        effects = last_means[:, 1:] - last_means[:, :1]
        return effects.mean(axis=0), effects.std(axis=0, ddof=1) / np.sqrt(TRUTH_PARTS)


def subjects_of(own: Values, reference: Values, event: Values, baseline: Values, times: Values) -> Subject:
    """Return what a strategy needs, in NumPy or JAX. `times` start with the baseline's."""
    visit = np.arange(own.shape[1])
    is_last_before = visit == event[:, None] - 1
    # Before an event at the first visit, the last mean is the baseline.
    from_baseline = baseline[:, None] * (event[:, None] == 0)

    def last_before(mean: Values) -> Values:
        return (mean * is_last_before).sum(1)[:, None] + from_baseline

    return Subject(
        own=own,
        reference=reference,
        after=visit >= event[:, None],
        last_own=last_before(own),
        last_reference=last_before(reference),
        elapsed=(times[1:] - times[event][:, None]).clip(0),
        baseline=baseline[:, None],
    )
