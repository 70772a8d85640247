"""The schemes: how the parameters of the imputations are made, from any imputation model."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import jax
import numpy as np

from ..core import limits
from ..core.aliases import Labels
from ..errors import SpecificationError, check_choice, check_count
from ..kernels.gibbs import Parameters
from ..models import bootstrap
from ..models.normal.design import Design
from ..models.samplers import diagnostics
from ..names import register
from ..results import rules
from ..results.chains import Chains
from ..text.literature import VON_HIPPEL, WOLBERS
from ..text.notes import Note, combined
from ..text.phrases import joined
from .base import Batch, Method, Scheme, model_for
from .draws import Draws, Stored
from .model import ModelDesign, ModelEstimate, Sampling
from .moves import FLOAT_BYTES

__all__ = ["BMLMI", "ApproxBayes", "Bayes", "CondMean", "Method"]

FEWEST = 2  # a variance between imputations, resamples or chains needs two of them
MOST_CHAINS = 2**16
DEFAULT_BOOTSTRAP_SAMPLES = 1000
DRAWS_FOR_LIMIT = 4096  # of the covariance at M = infinity, where they come from a sampler


class ChainedBatch(Batch):
    """A batch from a posterior, with the `chains` of `Draws`."""

    chains: Chains | None


@register()
@dataclass(frozen=True)
class Bayes(Scheme):
    """Multiple imputation from the posterior, pooled by Rubin's rules.

    Args:
        m: The number of imputations. `math.inf` gives the limit of an ANCOVA as they grow, which barely depends on
            the seed. It makes no completed data.
        prior: "weak", "jeffreys", or a dict of NumPyro distributions for any of "coef", "sd" and "correlation".
        sampler: "gibbs", "nuts", or "auto": under a named prior, Gibbs for an unstructured covariance and Metropolis
            for any other.
        chains: The number of chains, each with a warm-up of its own. The default suits the sampler and the trial.
    """

    m: int | float = 1000
    prior: str | Mapping[str, object] = "weak"
    sampler: str = "auto"
    chains: int | None = None

    def __post_init__(self) -> None:
        if isinstance(self.m, float) and self.m.is_integer():  # as every number that is typed in R is
            object.__setattr__(self, "m", int(self.m))
        if not self.integrates:
            check_count("m", self.m, FEWEST, limits.IMPUTATIONS)
        check_choice("sampler", self.sampler, ("auto", "gibbs", "nuts"))
        if isinstance(self.prior, Mapping):
            for name in self.prior:
                check_choice("key of the prior", name, ("coef", "sd", "correlation"))
        else:
            check_choice("prior", self.prior, ("weak", "jeffreys"))
        if self.chains is not None:
            check_count("chains", self.chains, FEWEST, MOST_CHAINS)

    @property
    def integrates(self) -> bool:
        return isinstance(self.m, float) and self.m == math.inf

    @property
    def _sampling(self) -> Sampling:
        m = DRAWS_FOR_LIMIT if self.integrates else int(self.m)
        return Sampling(m=m, prior=self.prior, sampler=self.sampler, chains=self.chains)

    def check_batch(self, design: ModelDesign, code: str) -> None:
        if self.integrates:
            model_for(design.trial).check_limit(design, self._sampling)
        _check_memory(design, self._sampling.m)
        model_for(design.trial).check_posterior(design, self._sampling, code)

    def batch(self, estimate: ModelEstimate, seed: int) -> tuple[str, Batch]:
        fitted = model_for(estimate.design.trial)
        posterior = (fitted.limit if self.integrates else fitted.posterior)(estimate, self._sampling, seed)
        parameters, sampler, prior, table, chains = posterior
        mixing = Note() if table is None else diagnostics.summary(table)
        size = "infinity" if self.integrates else f"{self.m:,}"
        what = ", ".join(filter(None, [f"Bayesian multiple imputation, M = {size}", prior]))
        how = ", ".join(filter(None, [sampler, mixing]))
        prose = (
            f"Each of {self.m:,} imputations used its own draw of the model's parameters from their posterior "
            f"distribution, {joined(sampler.prose, prior.prose)}."
        )
        if self.integrates:
            prose = (
                "The result is the limit of Bayesian multiple imputation as the number of imputations grows without "
                "bound, so each step that follows stands for its expectation. The coefficients and the missing "
                "outcomes were integrated out exactly, given draws of the covariance from its posterior distribution, "
                f"{joined(sampler.prose, prior.prose)}."
            )
        words = combined(Note(prose=prose), mixing, seed_note(seed), short=f"{what}; {how}")
        return words, ChainedBatch(parameters=parameters, diagnostics=table, chains=chains)

    def normal_model(self, draws: Draws) -> tuple[Design, Parameters]:
        if self.integrates:
            raise SpecificationError(
                "Bayes(m=inf) integrates the coefficients out, and has no plain draws of the model. Give a finite m."
            )
        return super().normal_model(draws)

    def store(self, draws: Draws) -> Stored:
        stored = super().store(draws)
        if isinstance(self.prior, str):
            return stored
        # Only the fit needs the distributions of a user's own priors, so they are stored as text.
        as_text = {name: repr(distribution) for name, distribution in self.prior.items()}
        return stored._replace(method=dataclasses.replace(self, prior=as_text))


@register()
@dataclass(frozen=True)
class ApproxBayes(Scheme):
    """Multiple imputation, each from the estimate of a bootstrap sample, pooled by Rubin's rules.

    Args:
        m: The number of imputations.
        strata: The columns that stratify the bootstrap, besides the arm.
    """

    m: int = 1000
    strata: Labels | None = None

    def __post_init__(self) -> None:
        check_count("m", self.m, FEWEST, limits.IMPUTATIONS)

    def check_batch(self, design: ModelDesign, code: str) -> None:
        _check_bootstrap(design, self.m, self.strata)

    def batch(self, estimate: ModelEstimate, seed: int) -> tuple[str, Batch]:
        fits = self.bootstrap(estimate, self.m, seed, self.strata)
        fitted = model_for(estimate.design.trial).fits
        words = Note(
            f"approximate Bayesian multiple imputation, M = {self.m:,}, from {fitted} to {fits.words}",
            f"The model was fitted by {fitted.prose} to each of {fits.words.prose}, and each fit gave one imputation "
            "(approximate Bayesian multiple imputation).",
            remarks=fits.words.remarks,
        )
        return combined(words, seed_note(seed)), Batch(parameters=fits.parameters, failed=fits.failed)


@register()
@dataclass(frozen=True)
class CondMean(Scheme):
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
        return True

    def check_batch(self, design: ModelDesign, code: str) -> None:
        if self.resample == "jackknife":
            fitted = model_for(design.trial)
            bootstrap.check_jackknife(design.trial, fitted.indispensable(design), fitted.advice)
        else:
            _check_bootstrap(design, self.b or DEFAULT_BOOTSTRAP_SAMPLES, self.strata)

    def batch(self, estimate: ModelEstimate, seed: int) -> tuple[str, Batch]:
        trial = estimate.design.trial
        fitted = model_for(trial)
        if self.resample == "jackknife":
            fits = bootstrap.jackknife(trial, functools.partial(fitted.refit, estimate), fitted.advice)
        else:
            fits = self.bootstrap(estimate, self.b or DEFAULT_BOOTSTRAP_SAMPLES, seed, self.strata)
        # The full data come first, and give the estimate.
        parameters = jax.tree.map(lambda *parts: np.concatenate(parts), fitted.parameters(estimate), fits.parameters)
        weights = np.concatenate([np.ones_like(fits.weights[:1]), fits.weights])
        words = Note(
            f"conditional mean imputation, with {fitted.fits} to the full data and {fits.words}",
            f"The model was fitted by {fitted.fits.prose}, and each missing outcome was replaced by its conditional "
            f"mean ({WOLBERS}). The fit, the imputation and the analysis were repeated in {fits.words.prose}.",
            remarks=fits.words.remarks,
            cites=[WOLBERS],
        )
        if self.resample == "bootstrap":
            words = combined(words, seed_note(seed))
        return words, Batch(parameters=parameters, weights=weights, failed=fits.failed)

    def pooling(self, rubin: rules.Rubin) -> rules.Pooling:
        return rules.Jackknife() if self.resample == "jackknife" else rules.Bootstrap(self.interval == "percentile")


@register()
@dataclass(frozen=True)
class BMLMI(Scheme):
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
        return self.d

    @property
    def weighted(self) -> bool:
        return True

    def check_batch(self, design: ModelDesign, code: str) -> None:
        _check_bootstrap(design, self.b, self.strata)

    def batch(self, estimate: ModelEstimate, seed: int) -> tuple[str, Batch]:
        fits = self.bootstrap(estimate, self.b, seed, self.strata)
        words = Note(
            f"bootstrapped maximum likelihood multiple imputation, {self.d} imputations of each of {fits.words}",
            f"The model was fitted by {model_for(estimate.design.trial).fits.prose} to each of {fits.words.prose}, and "
            f"each sample was imputed {self.d} times ({VON_HIPPEL}).",
            remarks=fits.words.remarks,
            cites=[VON_HIPPEL],
        )
        return combined(words, seed_note(seed)), Batch(
            parameters=fits.parameters, weights=fits.weights, failed=fits.failed
        )

    def pooling(self, rubin: rules.Rubin) -> rules.Pooling:
        return rules.BootstrapAnova(self.b, self.d)


def seed_note(seed: int) -> Note:
    """State the seed in prose. A result's notes have it under "Run"."""
    return Note(prose=f"The random seed was {seed}.")


def _check_bootstrap(design: ModelDesign, count: int, strata: Labels | None) -> None:
    _check_memory(design, count)
    fitted = model_for(design.trial)
    bootstrap.check(design.trial, count, strata, fitted.indispensable(design), fitted.advice)


def _check_memory(design: ModelDesign, count: int) -> None:
    size = FLOAT_BYTES * count * model_for(design.trial).size(design)
    limits.check_held(size, f"{count:,} draws of this model", "Ask for fewer.")
