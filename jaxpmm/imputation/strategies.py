"""Strategies: what a subject's outcomes look like after an intercurrent event."""

import dataclasses
from abc import abstractmethod
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .. import names
from ..core.aliases import Label
from ..data.trial import Trial
from ..errors import SpecificationError, check_choice, check_untraced, show, unknown
from ..kernels.arrays import Array
from ..kernels.decay import decay
from ..names import register
from ..runtime.compiling import is_traced
from ..text.literature import CARPENTER, WHITE
from ..text.notes import Citation, Note
from ..text.phrases import series
from .traced import as_plain, check_scalar


class Subject(NamedTuple):
    """What a strategy knows of one subject, in the outcome's units. Vectors have one entry for each visit.

    Attributes:
        own: The mean in the subject's own arm, a vector.
        reference: The mean had they been in the reference arm, a vector. For a strategy that sets `from_average`, it
            is the own arm's mean at the average of the covariates.
        after: A vector that is True from the first visit affected.
        last_own: The own mean at the visit before the event; zero if there is none.
        last_reference: The reference mean at that visit; zero if there is none.
        elapsed: The time since that visit, a vector; NaN if the trial has no times.
        baseline: The level of no change from baseline; NaN if the trial and model do not give it.
    """

    own: Array
    reference: Array
    after: Array
    last_own: Array
    last_reference: Array
    elapsed: Array
    baseline: Array

    def switch(self, mean: Array | float) -> Array:
        """Change to another mean at the event.

        Args:
            mean: The mean from the event on: a number, or one for each visit.

        Returns:
            The own arm's mean before the event, and `mean` from then on.
        """
        return ~self.after * self.own + self.after * mean


def _described(title: str, meaning: str, source: Citation | None = None) -> Note:
    """Make a built-in strategy's description."""
    cited = "" if source is None else f" ({source})"
    return Note(prose=title, definitions=[f"Under {title}, {meaning}{cited}."], cites=[source] if source else [])


class Strategy(eqx.Module):
    """An assumption about the outcomes after an event. For your own, subclass this and write `mean` with jax.numpy.

    A subclass can set the class variable `description` to a `Note`, whose prose names it in a report.

    Args:
        reference: The arm to borrow from. The default is the events table's, or else the trial's.
        covariance: Whose regressions on earlier visits hold after the event: the "reference" arm's or the subject's
            "own".
    """

    reference: Label | None = eqx.field(default=None, static=True, kw_only=True)
    covariance: str = eqx.field(default="reference", static=True, kw_only=True)

    from_average: ClassVar[bool] = False  # whether a subject's reference is the average subject, put in their own arm
    description: ClassVar[Note]  # its prose is the strategy's name in a report, and its definitions say what it means

    def __check_init__(self) -> None:
        check_choice("covariance", self.covariance, ("reference", "own"))
        check_untraced("reference", self.reference)

    @abstractmethod
    def mean(self, subject: Subject) -> Array:
        """Give a subject's mean under this strategy.

        Args:
            subject: Their means in their own arm and in the reference, and when their event happened.

        Returns:
            The mean at every visit, before the event as well as after.
        """

    def covariance_matrix(
        self, own: Float[Array, "J J"], reference: Float[Array, "J J"], after: Bool[Array, " J"]
    ) -> Float[Array, "J J"] | None:
        """Override this to give a subject's whole covariance.

        Args:
            own: The covariance of the subject's own arm.
            reference: The covariance of their reference arm.
            after: True from the first visit affected.

        Returns:
            The covariance, as visits by visits, or None to leave it to `covariance`.
        """
        return None

    def own_rows(self, event: np.ndarray, visits: int) -> np.ndarray | int:
        """Count the visits that keep the own arm's regression on the earlier ones.

        Args:
            event: The position of each subject's first affected visit.
            visits: The number of visits.

        Returns:
            A count for each subject, or one for all.
        """
        return visits if self.covariance == "own" else event

    @property
    def name(self) -> str:
        """What results call this strategy."""
        return type(self).__name__

    @property
    def borrows_mean(self) -> bool:
        """Whether the mean may depend on the reference arm."""
        return type(self) not in (MAR, LMCF, ALMCF, RTB)

    def describe(self, trial: Trial, reference: str, by_arm: bool) -> Note:
        """Describe this strategy for the methods section of a report.

        Args:
            trial: The trial.
            reference: What the report calls the reference arm.
            by_arm: Whether the arms have covariances of their own.

        Returns:
            A note whose prose follows "imputed under", with the strategy's definition.
        """
        # A subclass may change the mean, so it does not inherit the description.
        own = vars(type(self)).get("description")
        if not isinstance(own, Note):
            own = Note(prose=f"the user-defined assumption {self.name}")
        details = [f"{reference} as the reference"] if self.borrows_mean else []
        details += self._parameter_words(trial)
        if by_arm:
            whose = "the subject's own arm" if self.covariance == "own" else reference
            details.append(f"the covariance of {whose}{'' if type(self) is CR else ' after the event'}")
        prose = f"{own.prose}, with {series(details)}" if details else own.prose
        return Note(self.name, prose, definitions=own.definitions, cites=own.cites)

    def _parameter_words(self, trial: Trial) -> list[str]:
        return []


@register()
class MAR(Strategy):
    """Missing at random: the own arm's distribution.

    Args:
        reference: The arm whose covariance `covariance="reference"` borrows.
        covariance: Whose regressions on earlier visits hold after the event: the subject's "own" or the "reference".
    """

    covariance: str = eqx.field(default="own", static=True, kw_only=True)

    description: ClassVar[Note] = Note(prose="MAR")

    def mean(self, subject: Subject) -> Array:
        return subject.own


@register("J2R", "JR")
class J2R(Strategy):
    """Jump to reference: the reference arm's mean from the event on.

    Args:
        reference: The arm to jump to. The default is the events table's, or else the trial's.
        covariance: Whose regressions on earlier visits hold after the event: the "reference" or the subject's "own".
    """

    description: ClassVar[Note] = _described(
        "jump to reference",
        "a subject's mean is that of their own arm before the event, and the reference arm's from then on",
        CARPENTER,
    )

    def mean(self, subject: Subject) -> Array:
        return subject.switch(subject.reference)


@register()
class CR(Strategy):
    """Copy reference: the reference arm's distribution at every visit.

    Args:
        reference: The arm to copy. The default is the events table's, or else the trial's.
        covariance: Whose covariance holds: the "reference" arm's or the subject's "own".
    """

    description: ClassVar[Note] = _described(
        "copy reference", "a subject's mean is that of the reference arm both before and after the event", CARPENTER
    )

    def mean(self, subject: Subject) -> Array:
        return subject.reference

    def own_rows(self, event: np.ndarray, visits: int) -> np.ndarray | int:
        return visits if self.covariance == "own" else 0


@register()
class CIR(Strategy):
    """Copy increments in reference: the benefit at the visit before the event is kept.

    Args:
        reference: The arm whose increments are copied. The default is the events table's, or else the trial's.
        covariance: Whose regressions on earlier visits hold after the event: the "reference" or the subject's "own".
    """

    description: ClassVar[Note] = _described(
        "copy increments in reference",
        "a subject keeps the benefit reached by the visit before the event, and their mean then changes as the "
        "reference arm's does",
        CARPENTER,
    )

    def mean(self, subject: Subject) -> Array:
        return subject.switch(subject.reference + subject.last_own - subject.last_reference)


@register()
class Causal(Strategy):
    """The causal model of White, Joseph and Best: part of the benefit at the visit before the event is kept.

    Args:
        k0: The share of the benefit that is kept. With k1 = 1, zero is J2R and one is CIR.
        k1: What that share is multiplied by for each unit of time after the event.
        reference: The arm that the benefit is measured from. The default is the events table's, or else the trial's.
        covariance: Whose regressions on earlier visits hold after the event: the "reference" or the subject's "own".
    """

    k0: float = eqx.field(default=1.0, converter=as_plain)
    k1: float = eqx.field(default=1.0, converter=as_plain)

    def __check_init__(self) -> None:
        check_scalar("k0", self.k0)
        check_scalar("k1", self.k1)
        if not is_traced(self.k1) and self.k1 < 0:
            raise SpecificationError(f"k1 is the share of the benefit left after a unit of time, not {show(self.k1)}.")

    description: ClassVar[Note] = _described(
        "the causal model",
        "a subject's mean after the event is the reference arm's, plus a share of the benefit reached by the visit "
        "before it",
        WHITE,
    )

    def mean(self, subject: Subject) -> Array:
        remaining: Array
        if is_traced(self.k1):
            remaining = decay(jnp.asarray(self.k1, float), subject.elapsed)
        else:
            remaining = as_plain(self.k1) ** subject.elapsed
        kept = as_plain(self.k0) * remaining
        benefit = subject.last_own - subject.last_reference
        return subject.switch(subject.reference + kept * benefit)

    @property
    def name(self) -> str:
        """What results call this strategy, with its parameters."""
        return "Causal" if is_traced(self) else f"Causal(k0={self.k0:g}, k1={self.k1:g})"

    def _parameter_words(self, trial: Trial) -> list[str]:
        kept = f"{100 * self.k0:g}% of the benefit kept"
        if self.k1 != 1 and trial.times is not None:
            times = series(f"{time:g}" for time in trial.times)
            kept += f", multiplied by {self.k1:g} for each unit of time since the visit before (visit times {times})"
        return [kept]


@register()
class LMCF(Strategy):
    """Last mean carried forward.

    Args:
        reference: The arm whose covariance `covariance="reference"` borrows.
        covariance: Whose regressions on earlier visits hold after the event: the subject's "own" or the "reference".
    """

    covariance: str = eqx.field(default="own", static=True, kw_only=True)

    description: ClassVar[Note] = _described(
        "last mean carried forward", "a subject's mean stays at its value at the visit before the event", CARPENTER
    )

    def mean(self, subject: Subject) -> Array:
        return subject.switch(subject.last_own)


@register()
class ALMCF(Strategy):
    """Average last mean carried forward: the arm's mean stays as it was, and the covariates' effects go on changing.

    Args:
        reference: The arm whose covariance `covariance="reference"` borrows.
        covariance: Whose regressions on earlier visits hold after the event: the subject's "own" or the "reference".
    """

    covariance: str = eqx.field(default="own", static=True, kw_only=True)

    from_average: ClassVar[bool] = True

    description: ClassVar[Note] = _described(
        "average last mean carried forward",
        "the arm's mean at the average of the covariates stays at its value at the visit before the event, while the "
        "effects of the covariates go on changing",
    )

    def mean(self, subject: Subject) -> Array:
        return subject.switch(subject.last_reference + subject.own - subject.reference)


@register()
class RTB(Strategy):
    """Return to baseline. The trial's `outcome_is` says whether that is a change of zero or the baseline score.

    Args:
        reference: The arm whose covariance `covariance="reference"` borrows.
        covariance: Whose regressions on earlier visits hold after the event: the subject's "own" or the "reference".
    """

    covariance: str = eqx.field(default="own", static=True, kw_only=True)

    description: ClassVar[Note] = _described(
        "return to baseline", "a subject's mean from the event on is that of no change from baseline"
    )

    def mean(self, subject: Subject) -> Array:
        return subject.switch(subject.baseline)


# These are linear in a subject's means, so they reach compiled code as numbers. A subclass of one may not be.
BUILT_IN = (MAR, J2R, CR, CIR, Causal, LMCF, RTB)
LINEAR = (*BUILT_IN, ALMCF)  # ALMCF is apart because it needs the trial's covariates, which a simulated batch lacks


def as_strategy(strategy: object, where: str = "") -> Strategy:
    """Return a strategy, from itself or its registered name. `where` tells an error where the name was found."""
    if isinstance(strategy, Strategy):
        return strategy
    if isinstance(strategy, type) and issubclass(strategy, Strategy):
        raise SpecificationError(f"Give a strategy, not its class: write {strategy.__name__}() with the brackets.")
    kinds = names.matches(Strategy, strategy.strip()) if isinstance(strategy, str) else []
    if not kinds:
        raise SpecificationError(unknown(f"strategy{where}", strategy, _names_that_suffice()))
    kind = kinds[0]
    if needed := _parameters_needed(kind):
        name = str(names.name_of(kind)).lower()
        raise SpecificationError(
            f"The {name} strategy needs its parameters: give {kind.__name__}({', '.join(needed)})."
        )
    return kind()


def _parameters_needed(kind: type[Strategy]) -> list[str]:
    """Return those that a name alone leaves unsaid."""
    if kind is Causal:  # its defaults make it CIR, which nobody means by "causal"
        return ["k0", "k1"]
    return [
        field.name
        for field in dataclasses.fields(kind)
        if field.init and field.default is dataclasses.MISSING and field.default_factory is dataclasses.MISSING
    ]


def _names_that_suffice() -> list[str]:
    kinds = [kind for kind in names.choices(Strategy).values() if not _parameters_needed(kind)]
    return [name for kind in kinds for name in names.names_of(kind)]
