"""The methods for the multivariate normal model."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import jax
import numpy as np
import pandas as pd

from ..core import limits
from ..core.aliases import Labels
from ..errors import SpecificationError, check_choice, check_count
from ..kernels.gibbs import Parameters
from ..models.normal import gibbs, reml, resample
from ..models.normal.design import Design
from ..models.samplers import chains, diagnostics
from ..names import register
from ..results import rules
from .base import Batch, Method, NormalMethod
from .draws import Draws, Stored
from .moves import FLOAT_BYTES

__all__ = ["BMLMI", "ApproxBayes", "Bayes", "CondMean", "Method"]

FEWEST = 2  # a variance between imputations, resamples or chains needs two of them
MOST_CHAINS = 2**16
DEFAULT_BOOTSTRAP_SAMPLES = 1000


@register()
@dataclass(frozen=True)
class Bayes(NormalMethod):
    """Multiple imputation from the posterior, pooled by Rubin's rules.

    Args:
        m: The number of imputations.
        prior: "weak", "jeffreys", or a dict of NumPyro distributions for any of "coef", "sd" and "correlation".
        sampler: "gibbs", "nuts", or "auto": under a named prior, Gibbs for an unstructured covariance and Metropolis
            for any other.
        chains: The number of chains, each with a warm-up of its own. The default suits the sampler and the trial.
    """

    m: int = 1000
    prior: str | Mapping[str, object] = "weak"
    sampler: str = "auto"
    chains: int | None = None

    def __post_init__(self) -> None:
        check_count("m", self.m, FEWEST, limits.IMPUTATIONS)
        check_choice("sampler", self.sampler, ("auto", "gibbs", "nuts"))
        if isinstance(self.prior, Mapping):
            for name in self.prior:
                check_choice("key of the prior", name, ("coef", "sd", "correlation"))
        else:
            check_choice("prior", self.prior, ("weak", "jeffreys"))
        if self.chains is not None:
            check_count("chains", self.chains, FEWEST, MOST_CHAINS)

    def check_batch(self, design: Design, code: str) -> None:
        """Refuse too many draws, and a sampler or prior that does not suit the model.

        Args:
            design: The model's arrays for this trial.
            code: The first of the model's covariance structures that the counts allow.
        """
        _check_memory(design, self.m)
        self._uses_gibbs(code)
        if self.prior == "jeffreys" and code == "us":
            gibbs.proper_df(design, "jeffreys")
        if isinstance(self.prior, Mapping):
            from ..models.normal import posterior  # NumPyro is slow to import

            posterior.check_prior(design, code, self.prior)

    def _uses_gibbs(self, code: str) -> bool:
        """Whether the Gibbs sampler is used with this covariance. It is an error if it is asked for and cannot be."""
        applies = code == "us" and isinstance(self.prior, str)
        if self.sampler == "gibbs" and not applies:
            raise SpecificationError(
                "The Gibbs sampler needs an unstructured covariance and the 'weak' or 'jeffreys' prior. "
                "Use sampler='auto'."
            )
        return applies and self.sampler != "nuts"

    def batch(self, estimate: reml.LikelihoodFit, seed: int) -> tuple[str, Batch]:
        """Draw from the posterior.

        Args:
            estimate: The REML fit to the full data, where the chains start.
            seed: The seed of the random numbers.

        Returns:
            What was done, in words, and `m` draws with their diagnostics.
        """
        parameters, table, sampler = self._sample(estimate, seed)
        prior = f"{self.prior} prior" if isinstance(self.prior, str) else f"own priors for {', '.join(self.prior)}"
        words = f"Bayesian multiple imputation, M = {self.m:,}, {prior}; {sampler}, {diagnostics.summary(table)}"
        return words, Batch(parameters=parameters, diagnostics=table)

    def _sample(self, estimate: reml.LikelihoodFit, seed: int) -> tuple[Parameters, pd.DataFrame, str]:
        """The `m` draws, their diagnostics, and the sampler in words."""
        if self._uses_gibbs(estimate.code) and isinstance(self.prior, str):
            run = chains.sample(gibbs.sweep_data(estimate, self.prior), estimate, self.m, self.chains, seed)
            parameters, table = diagnostics.diagnose_run(estimate.design, run, self.m)
            return parameters, table, run.describe()
        from ..models.normal import posterior  # NumPyro is slow to import

        by_chain, sampler = posterior.draw(estimate, self.prior, self.sampler, self.m, self.chains, seed)
        table = diagnostics.diagnose_normal(estimate.design, by_chain, self.m)
        return diagnostics.first_draws(by_chain, self.m), table, sampler

    def store(self, draws: Draws) -> Stored:
        """Say what `Draws.save` writes of the imputation model.

        Args:
            draws: Draws that this method made.

        Returns:
            What any method stores. A user's own priors become text, since only the fit needs the distributions.
        """
        stored = super().store(draws)
        if isinstance(self.prior, str):
            return stored
        as_text = {name: repr(distribution) for name, distribution in self.prior.items()}
        return stored._replace(method=dataclasses.replace(self, prior=as_text))


@register()
@dataclass(frozen=True)
class ApproxBayes(NormalMethod):
    """Multiple imputation, each from the REML estimate of a bootstrap sample, pooled by Rubin's rules.

    Args:
        m: The number of imputations.
        strata: The columns that stratify the bootstrap, besides the arm.
    """

    m: int = 1000
    strata: Labels | None = None

    def __post_init__(self) -> None:
        check_count("m", self.m, FEWEST, limits.IMPUTATIONS)

    def check_batch(self, design: Design, code: str) -> None:
        """Refuse faulty strata, and a bootstrap that is too large or sure to fail.

        Args:
            design: The model's arrays for this trial.
            code: The first of the model's covariance structures that the counts allow.
        """
        _check_bootstrap(design, self.m, self.strata)

    def batch(self, estimate: reml.LikelihoodFit, seed: int) -> tuple[str, Batch]:
        """Fit the bootstrap samples.

        Args:
            estimate: The REML fit to the full data.
            seed: The seed of the random numbers.

        Returns:
            What was done, in words, and `m` estimates.
        """
        fits = resample.bootstrap(estimate, self.m, self.strata, seed)
        words = f"approximate Bayesian multiple imputation, M = {self.m:,}, from REML fits to {fits.words}"
        return words, Batch(parameters=fits.parameters, failed=fits.failed)


@register()
@dataclass(frozen=True)
class CondMean(NormalMethod):
    """Conditional mean imputation, with its variance from resamples of the subjects.

    Args:
        resample: "jackknife" or "bootstrap".
        b: The number of bootstrap samples. The default is 1,000.
        interval: "normal" or, for a bootstrap, "percentile".
        strata: The columns that stratify a bootstrap, besides the arm.
    """

    resample: str = "jackknife"
    b: int | None = None
    interval: str = "normal"
    strata: Labels | None = None
    random: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_choice("resample", self.resample, ("jackknife", "bootstrap"))
        check_choice("interval", self.interval, ("normal", "percentile"))
        has_bootstrap_options = self.b is not None or self.interval != "normal" or self.strata is not None
        if self.resample == "jackknife" and has_bootstrap_options:
            raise SpecificationError("b, strata and percentile intervals are for resample='bootstrap'.")
        if self.b is not None:
            check_count("b", self.b, FEWEST, limits.IMPUTATIONS)

    @property
    def weighted(self) -> bool:
        """True: each resample is analysed as well as fitted."""
        return True

    def check_batch(self, design: Design, code: str) -> None:
        """Refuse faulty strata, and resamples that are too many or sure to fail.

        Args:
            design: The model's arrays for this trial.
            code: The first of the model's covariance structures that the counts allow.
        """
        if self.resample == "jackknife":
            resample.check_jackknife(design)
        else:
            _check_bootstrap(design, self.b or DEFAULT_BOOTSTRAP_SAMPLES, self.strata)

    def batch(self, estimate: reml.LikelihoodFit, seed: int) -> tuple[str, Batch]:
        """Fit the resamples.

        Args:
            estimate: The REML fit to the full data.
            seed: The seed of a bootstrap.

        Returns:
            What was done, in words, and the estimates and weights. The full data come first: they give the estimate.
        """
        if self.resample == "jackknife":
            fits = resample.jackknife(estimate)
        else:
            samples = self.b or DEFAULT_BOOTSTRAP_SAMPLES
            fits = resample.bootstrap(estimate, samples, self.strata, seed)
        parameters = jax.tree.map(lambda *parts: np.concatenate(parts), estimate.parameters, fits.parameters)
        everyone_once = np.ones_like(fits.weights[:1])
        weights = np.concatenate([everyone_once, fits.weights])
        words = f"conditional mean imputation, with REML fits to the full data and {fits.words}"
        return words, Batch(parameters=parameters, weights=weights, failed=fits.failed)

    def pooling(self, rubin: rules.Rubin) -> rules.Pooling:
        """Say how the analyses are pooled.

        Args:
            rubin: The rule of plain multiple imputation, which does not apply here.

        Returns:
            The jackknife's rule or the bootstrap's.
        """
        if self.resample == "jackknife":
            return rules.Jackknife()
        return rules.Bootstrap(self.interval == "percentile")


@register()
@dataclass(frozen=True)
class BMLMI(NormalMethod):
    """Bootstrapped maximum likelihood multiple imputation, of von Hippel and Bartlett.

    Args:
        b: The number of bootstrap samples.
        d: The number of imputations of each.
        strata: The columns that stratify the bootstrap, besides the arm.
    """

    b: int = 1000
    d: int = 2
    strata: Labels | None = None

    def __post_init__(self) -> None:
        check_count("b", self.b, FEWEST, limits.IMPUTATIONS // FEWEST)
        check_count("d", self.d, FEWEST, limits.IMPUTATIONS // self.b)

    @property
    def repeats(self) -> int:
        """The imputations made from each bootstrap sample."""
        return self.d

    @property
    def weighted(self) -> bool:
        """True: each bootstrap sample is analysed as well as fitted."""
        return True

    def check_batch(self, design: Design, code: str) -> None:
        """Refuse faulty strata, and a bootstrap that is too large or sure to fail.

        Args:
            design: The model's arrays for this trial.
            code: The first of the model's covariance structures that the counts allow.
        """
        _check_bootstrap(design, self.b, self.strata)

    def batch(self, estimate: reml.LikelihoodFit, seed: int) -> tuple[str, Batch]:
        """Fit the bootstrap samples.

        Args:
            estimate: The REML fit to the full data.
            seed: The seed of the random numbers.

        Returns:
            What was done, in words, and `b` estimates with their samples' weights.
        """
        fits = resample.bootstrap(estimate, self.b, self.strata, seed)
        words = f"bootstrapped maximum likelihood multiple imputation, {self.d} imputations of each of {fits.words}"
        return words, Batch(parameters=fits.parameters, weights=fits.weights, failed=fits.failed)

    def pooling(self, rubin: rules.Rubin) -> rules.Pooling:
        """Say how the analyses are pooled.

        Args:
            rubin: The rule of plain multiple imputation, which does not apply here.

        Returns:
            The analysis of variance between and within bootstrap samples.
        """
        return rules.BootstrapAnova(self.b, self.d)


def _check_bootstrap(design: Design, count: int, strata: Labels | None) -> None:
    _check_memory(design, count)
    resample.check_bootstrap(design, count, strata)


def _check_memory(design: Design, count: int) -> None:
    size = FLOAT_BYTES * count * (len(design.ols) + design.groups * len(design.visits) ** 2)
    limits.check_held(size, f"{count:,} draws of this model", "Ask for fewer.")
