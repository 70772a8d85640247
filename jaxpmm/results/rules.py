"""Pooling rules. Each reduces a batch of estimates to a centre and two mean squares, and those to a variance.

The mean squares are quadratic in the estimates, so one rule serves a single analysis and a surface over deltas.
`xp` is NumPy or jax.numpy.
"""

from abc import abstractmethod
from types import ModuleType
from typing import ClassVar, NamedTuple

import equinox as eqx
import numpy as np

from ..kernels.arrays import Array
from ..text.literature import BARNARD, RUBIN, VON_HIPPEL
from ..text.notes import Note, combined
from .chains import Chains

FREQUENTIST = Note(
    "frequentist (repeated-sampling)",
    prose="",
    definitions=["This estimates the repeated-sampling (frequentist) variance of the estimator."],
)
DF_FORMS = ("barnard-rubin", "rubin")
LEAST_ANOVA_DF = 3  # von Hippel and Bartlett's floor, below which Student's t has no variance


class Parts(NamedTuple):
    """A row for each independent unit of the batch. The means of centre, inner^2 and outer^2 are the three moments."""

    centre: np.ndarray
    outer: np.ndarray
    inner: np.ndarray | None = None  # summed over its second axis; None where the analyses' own variances serve


class Sums(NamedTuple):
    """Sums over the units. A unit's e is the mean of its estimates, less a pivot that is the same for all."""

    first: Array  # the e of the first of the batch
    linear: Array  # of e
    square: Array  # of e^2
    inner: Array  # of the squares of a unit's estimates about their own mean
    variance: Array  # of the data sets' own variances


class Pooling(eqx.Module):
    """A pooling rule. A unit is one part of the batch: an imputation, or a resample with its imputations."""

    exact: ClassVar[bool] = False  # whether it has no Monte Carlo error
    leading: ClassVar[int] = 0  # 1 if the batch starts with the full data, which then give the estimate

    # Equinox makes a pytree of each method as it is looked up, which takes longer than these methods take to run.
    __getattribute__ = object.__getattribute__

    @property
    def percentile(self) -> bool:
        """Whether limits and p are percentiles of the batch, and not Student's."""
        return False

    @property
    def repeats(self) -> int:
        """The number of estimates in each unit."""
        return 1

    @property
    def chains(self) -> Chains | None:
        """The Markov chains that the units came from, or None if the units are independent."""
        return None

    def inflation(self, units: int) -> Array | float:
        """Return what turns the mean square of the units, about their own mean, into the rule's `between`."""
        return self.repeats * units / (units - 1)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Average some values over the batch."""
        return values.mean(0)

    def parts(self, estimates: np.ndarray) -> Parts:
        """Split the estimates, which have the batch first, into each unit's share of the moments."""
        means = estimates[self.leading :]
        inner = None
        if self.repeats > 1:
            by_unit = means.reshape(-1, self.repeats, *estimates.shape[1:])
            means = by_unit.mean(1)
            inner = (by_unit - means[:, None]) / np.sqrt(self.repeats - 1)
        outer = _about_mean(means) * np.sqrt(self.inflation(len(means)))
        return Parts(
            centre=np.broadcast_to(estimates[0], outer.shape) if self.leading else means, outer=outer, inner=inner
        )

    def moments(self, sums: Sums, units: int) -> tuple[Array, Array, Array]:
        """Compute the same three moments from running sums, for a caller that does not hold the estimates."""
        mean = sums.linear / units
        within = sums.inner / (self.repeats - 1) if self.repeats > 1 else sums.variance
        between = (sums.square / units - mean**2) * self.inflation(units)
        return sums.first if self.leading else mean, within / units, between

    def combine(self, within: Array, between: Array, xp: ModuleType = np) -> tuple[Array, Array]:
        """Return the variance and 1 / df."""
        return between, xp.zeros_like(between)

    def columns(self, within: np.ndarray, between: np.ndarray) -> dict[str, np.ndarray]:
        """Return what a result shows of the variance's parts."""
        return {}

    def doubt(self, within: np.ndarray, between: np.ndarray) -> str | None:
        """Return a warning about the variance, if these mean squares call for one."""
        return None

    @abstractmethod
    def describe(self) -> str:
        """Describe the rule, as plain text or as a `Note`."""

    def units(self, estimates: np.ndarray, variances: np.ndarray | None) -> np.ndarray:
        """Return each unit's share of the centre and the two mean squares, stacked."""
        parts = self.parts(estimates)
        within = np.zeros_like(parts.outer) if parts.inner is None else np.sum(parts.inner**2, 1)
        return np.stack([parts.centre, within, parts.outer**2])


def _about_mean(estimates: np.ndarray) -> np.ndarray:
    shifted = estimates - estimates[0]  # equal estimates then give exactly zero
    return shifted - shifted.mean(0)


class Rubin(Pooling):
    """T = W + (1 + 1/M) B. `form` is "barnard-rubin", "rubin" (1987), or "complete" where nothing was imputed."""

    m: Array
    complete_df: Array
    chain_counts: Array  # the fields of `Chains`, or zeros for independent imputations
    form: str = eqx.field(static=True)

    def __init__(self, m: float, complete_df: float, form: str, chains: Chains | None = None) -> None:
        # As arrays they reach compiled code as arguments, so other values compile nothing.
        self.m = np.asarray(m, float)
        self.complete_df = np.asarray(complete_df, float)
        self.chain_counts = np.asarray(chains or (0, 0), np.int32)
        self.form = form

    @property
    def chains(self) -> Chains | None:
        count, families = np.asarray(self.chain_counts).tolist()
        return Chains(number=count, families=families) if count else None

    @property
    def small_sample_df(self) -> float:
        """The complete data's degrees of freedom, or infinity if the form takes no account of them."""
        return np.inf if self.form == "rubin" else float(self.complete_df)

    def inflation(self, units: int) -> Array:
        return self.m / (self.m - 1)

    def units(self, estimates: np.ndarray, variances: np.ndarray | None) -> np.ndarray:
        units = super().units(estimates, variances)
        units[1] = 0 if variances is None else variances
        return units

    def combine(self, within: Array, between: Array, xp: ModuleType = np) -> tuple[Array, Array]:
        """Compute the total variance and 1 / df. With g = (1 + 1/M) B / T, Rubin's 1 / df is g^2 / (M - 1).

        Barnard and Rubin add (v + 3) / ((v + 1) v (1 - g)), where v is the complete data's degrees of freedom.
        """
        added = (1 + 1 / self.m) * between
        total = within + added
        inverse_v = 1 / self.complete_df
        if self.form == "complete":
            return total, xp.zeros_like(total) + inverse_v
        inverse_df = (added / total) ** 2 / (self.m - 1)
        if self.form == "barnard-rubin":
            inverse_df = inverse_df + inverse_v * (1 + 3 * inverse_v) / (1 + inverse_v) * total / within
        return total, inverse_df

    def columns(self, within: np.ndarray, between: np.ndarray) -> dict[str, np.ndarray]:
        """Return the rule's own columns. The fraction of missing information is 1 - (W / T) (df + 1) / (df + 3)."""
        total, inverse_df = self.combine(within, between)
        fmi = np.asarray(1 - within / total * (1 + inverse_df) / (1 + 3 * inverse_df))
        return {"within": within, "between": between, "fmi": np.zeros_like(fmi) if self.form == "complete" else fmi}

    def describe(self) -> Note:
        adjusted = self.form != "rubin" and np.isfinite(self.complete_df)
        df = "Barnard-Rubin" if adjusted else "Rubin's 1987"
        small_sample = f", with small-sample degrees of freedom ({BARNARD})" if adjusted else ""
        return Note(
            f"Rubin's rules with {df} degrees of freedom; information-anchored",
            f"The results were combined by Rubin's rules ({RUBIN}){small_sample}.",
            cites=[RUBIN, BARNARD] if adjusted else [RUBIN],
        )


class Jackknife(Pooling):
    """The full data first, then one estimate without each of N subjects. The variance is (N - 1) / N times their
    sum of squares."""

    exact: ClassVar[bool] = True
    leading: ClassVar[int] = 1

    def inflation(self, units: int) -> float:
        return units - 1

    def describe(self) -> Note:
        prose = "Standard errors came from the jackknife, and tests and limits were normal-based."
        return combined(Note("jackknife with normal quantiles", prose), FREQUENTIST)


class Bootstrap(Pooling):
    """The full data first, then the bootstrap samples, whose sample variance is the variance."""

    leading: ClassVar[int] = 1
    by_percentile: bool = eqx.field(static=True)

    @property
    def percentile(self) -> bool:
        return self.by_percentile

    def describe(self) -> Note:
        short = f"bootstrap with {'percentile limits and p' if self.percentile else 'normal quantiles'}"
        limits = "came from its percentiles" if self.percentile else "were normal-based"
        return combined(
            Note(short, f"Standard errors came from the bootstrap, and tests and limits {limits}."), FREQUENTIST
        )


class BootstrapAnova(Pooling):
    """One-way ANOVA of d imputations in each of b bootstrap samples (von Hippel and Bartlett 2021)."""

    b: int = eqx.field(static=True)
    d: int = eqx.field(static=True)

    @property
    def repeats(self) -> int:
        return self.d

    def combine(self, within: Array, between: Array, xp: ModuleType = np) -> tuple[Array, Array]:
        """Compute (1 + 1/b) (MSB - MSW) / d + MSW / (b d), with Satterthwaite's degrees of freedom."""
        b = self.b
        d = self.d
        total = (1 + 1 / b) * xp.maximum(between - within, 0) / d + within / (b * d)
        from_between = ((b + 1) / (b * d) * between / total) ** 2 / (b - 1)
        from_within = (within / total / d) ** 2 / (b * (d - 1))
        return total, xp.minimum(from_between + from_within, 1 / LEAST_ANOVA_DF)

    def columns(self, within: np.ndarray, between: np.ndarray) -> dict[str, np.ndarray]:
        return {"within": within, "between": np.maximum(between - within, 0) / self.d}

    def doubt(self, within: np.ndarray, between: np.ndarray) -> str | None:
        if (between > within).all():
            return None
        return "Bootstrap samples differ no more than their imputations do, so a standard error is too small. Raise b."

    def describe(self) -> Note:
        note = Note(
            "one-way ANOVA of the bootstrap samples (von Hippel and Bartlett)",
            "The estimates were averaged, and their variance came from a one-way analysis of variance between and "
            f"within the bootstrap samples ({VON_HIPPEL}).",
            cites=[VON_HIPPEL],
        )
        return combined(note, FREQUENTIST)
