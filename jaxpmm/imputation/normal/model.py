"""The multivariate normal imputation model, under each subject's strategy."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from ...core import limits
from ...core.aliases import Notes
from ...data.trial import Trial
from ...errors import SpecificationError
from ...files.archive import Section, fields_of
from ...kernels.gibbs import Parameters
from ...models.model import Model
from ...models.normal import gibbs, importance, reml, resample
from ...models.normal.design import Design, build
from ...models.normal.reml import LikelihoodFit
from ...models.samplers import chains, diagnostics
from ...results.chains import Chains
from ...runtime.placement import fetch
from ...text.notes import Note, combined
from ...text.phrases import series
from ..draws import Draws, Stored, check_undamaged, needs_completed_data
from ..imputations import Imputations
from ..listing import Listing
from ..listing_notes import describe_strategies
from ..model import ImputationModel, Posterior, Sampling
from ..moves import FLOAT_BYTES
from ..outcomes import Continuous
from ..strategies import ALMCF, CIR, CR, J2R, LMCF, MAR, RTB, Causal, Strategy
from .arrays import build_imputer

# The fields of a design that say what its parameters mean. Saved draws hold them under these names.
SCALE_FIELDS = ("transform", "ols", "scale", "arm_group")


class MultivariateNormal(ImputationModel[Design, LikelihoodFit]):
    """The model of outcomes at visits. docs/methods.md specifies it."""

    fits: ClassVar[Note] = Note("REML fits", reml.REML)
    advice: ClassVar[str] = resample.ADVICE
    has_conditional_means: ClassVar[bool] = True

    def outcome(self, trial: Trial) -> Continuous:
        return Continuous(trial.roles.outcome)

    def design(self, listing: Listing, model: Model) -> Design:
        design = build(listing.trial, model, listing.left_out)
        check(design, listing)
        return design

    def structure(self, design: Design) -> str:
        return reml.first_estimable(design)

    def size(self, design: Design) -> int:
        return len(design.ols) + design.groups * len(design.visits) ** 2

    def check_posterior(self, design: Design, sampling: Sampling, structure: str) -> None:
        _uses_gibbs(sampling, structure)
        if sampling.prior == "jeffreys" and structure == "us":
            gibbs.proper_df(design, "jeffreys")
        if isinstance(sampling.prior, Mapping):
            from ...models.normal import posterior  # NumPyro is slow to import

            posterior.check_prior(design, structure, sampling.prior)

    def indispensable(self, design: Design) -> np.ndarray:
        return resample.indispensable(design)

    def estimate(self, design: Design) -> LikelihoodFit:
        return reml.estimate(design)

    def describe(self, estimate: LikelihoodFit, listing: Listing) -> Note:
        note = estimate.describe("The imputation model was multivariate normal over the visits")
        if count := listing.left_out.sum():
            remark = (
                f"Outcomes observed after an event for which MAR was not assumed ({count:,}) were left out of the fit "
                "of the imputation model, but were analysed."
            )
            unfitted = Note(
                f"{count} outcomes observed after an event are analysed but not fitted", "", remarks=[remark]
            )
            return combined(note, unfitted)
        return note

    def parameters(self, estimate: LikelihoodFit) -> Parameters:
        return estimate.parameters

    def refit(self, estimate: LikelihoodFit, weights: np.ndarray) -> tuple[Parameters, np.ndarray]:
        return resample.refit_all(estimate, weights)

    def posterior(self, estimate: LikelihoodFit, sampling: Sampling, seed: int) -> Posterior:
        m, prior = sampling.m, sampling.prior
        if _uses_gibbs(sampling, estimate.code) and isinstance(prior, str):
            run = chains.sample(gibbs.sweep_data(estimate, prior), estimate, m, sampling.chains, seed)
            parameters, table = diagnostics.diagnose_run(estimate.design, run, m)
            sampler = Note(run.describe(), "obtained by Gibbs sampling")
            layout = Chains(number=run.chains, families=run.families)
        else:
            from ...models.normal import posterior  # NumPyro is slow to import

            by_chain, sampler = posterior.draw(estimate, prior, sampling.sampler, m, sampling.chains, seed)
            table = diagnostics.diagnose_normal(estimate.design, by_chain, m)
            parameters = diagnostics.first_draws(by_chain, m)
            count = by_chain.coef.shape[1]
            layout = Chains(number=count, families=count)
        if prior == "jeffreys" and estimate.code == "us":
            gibbs.warn_if_improper(estimate.design)
        return Posterior(parameters, sampler, _describe_prior(prior, estimate.code), table, layout)

    def check_limit(self, design: Design, sampling: Sampling) -> None:
        if isinstance(sampling.prior, Mapping) and "coef" in sampling.prior:
            raise SpecificationError(
                "Bayes(m=inf) needs a flat prior for the coefficients. Remove it, or give a finite m."
            )
        size = FLOAT_BYTES * 2 * importance.PAIRS * len(design.ols) ** 2
        limits.check_held(size, "Bayes(m=inf) with this many coefficients", "Give a finite m.")

    def limit(self, estimate: LikelihoodFit, sampling: Sampling, seed: int) -> Posterior:
        prior = sampling.prior
        if estimate.code == "us" and isinstance(prior, str) and sampling == Sampling(sampling.m, prior):
            if prior == "jeffreys":
                gibbs.warn_if_improper(estimate.design)
            if (drawn := importance.sample(estimate, prior, seed)) is not None:
                return Posterior(drawn, importance.describe(drawn), _describe_prior(prior, estimate.code))
        posterior = self.posterior(estimate, sampling, seed)
        drawn = importance.given(estimate.design, fetch(posterior.parameters.root), np.ones(sampling.m))
        sampler = combined(posterior.sampler, short=f"{sampling.m:,} covariances by the {posterior.sampler}")
        return posterior._replace(parameters=drawn, sampler=sampler)

    def imputer(self, draws: Draws, listing: Listing, seed: int) -> Imputations:
        design = draws.design
        _check_same_fit(design, listing)
        check(design, listing)
        cells = build_imputer(design, listing, random=draws.method.random and not draws.method.integrates)
        if draws.method.integrates and cells.imputer.foreign:
            raise needs_completed_data("A strategy of your own")
        assumptions: Notes = {"Assumption": describe_strategies(listing, draws.model.by_arm)}
        if cells.baselines is not None:
            assumptions["Baseline"] = cells.baselines.describe(design.trial)
        return Imputations(
            draws=draws,
            seed=seed,
            imputer=cells.imputer,
            rows=cells.rows,
            visits=cells.visits,
            centre=cells.centre,
            scale=design.scale,
            floats=cells.imputer.workspace,
            assumptions=assumptions,
            drawn_baselines=cells.baselines,
            decided=listing,
        )

    def store(self, draws: Draws) -> Stored:
        if draws.method.integrates:  # the rest follows from these
            arrays = {"root": draws.parameters.root, "weight": draws.parameters.weight}
            return Stored(method=draws.method, design=stored_scale(draws.design), parameters=arrays)
        design, parameters = draws.method.normal_model(draws)
        return Stored(method=draws.method, design=stored_scale(design), parameters=parameters._asdict())

    def restore(
        self, listing: Listing, model: Model, stored: Stored
    ) -> tuple[Design, Parameters | importance.Integrated]:
        design = build(listing.trial, model, listing.left_out)
        if stored.method.integrates:
            weight = stored.parameters["weight"]
            check_undamaged(weight)
            saved = Parameters(coef=np.zeros(len(design.ols)), root=stored.parameters["root"])
            return design, importance.given(design, np.asarray(rescale(saved, stored.design, design).root), weight)
        return design, rescale(Parameters(**stored.parameters), stored.design, design)


def _uses_gibbs(sampling: Sampling, code: str) -> bool:
    """Say whether the Gibbs sampler is used with this covariance. It is an error if it is asked for and cannot be."""
    applies = code == "us" and isinstance(sampling.prior, str)
    if sampling.sampler == "gibbs" and not applies:
        raise SpecificationError(
            "The Gibbs sampler needs an unstructured covariance and the 'weak' or 'jeffreys' prior. Use sampler='auto'."
        )
    return applies and sampling.sampler != "nuts"


def _describe_prior(prior: str | Mapping[str, object], code: str) -> Note:
    if not isinstance(prior, str):
        parts = {"coef": "coefficients", "sd": "standard deviations", "correlation": "correlations"}
        own = series(parts[name] for name in prior)
        return Note(f"own priors for {', '.join(prior)}", f"with the priors that the plan states for the {own}")
    if code == "us":
        covariance = "a weakly informative inverse Wishart prior" if prior == "weak" else "Jeffreys' prior"
        return Note(f"{prior} prior", f"with a flat prior for the coefficients and {covariance} for the covariance")
    return Note(
        f"{prior} prior",
        f"with a flat prior for the coefficients, {'weakly informative' if prior == 'weak' else 'vague'} log-normal "
        "priors for the standard deviations and uniform priors for the correlations",
    )


def check(design: Design, listing: Listing) -> None:
    """Refuse a strategy that this trial and model leave undefined."""
    trial = design.trial
    incomplete = np.isnan(design.y).any(axis=1)
    event_at_first = incomplete & (listing.start == 0)

    nothing_to_carry = event_at_first & listing.following(LMCF, ALMCF)
    if not design.lead and nothing_to_carry.any():
        name = listing.strategies[listing.strategy_of[nothing_to_carry][0]].name
        raise SpecificationError(
            f"{name} has no earlier mean to carry forward for subject {trial.named(nothing_to_carry)}, whose event "
            "is at the first visit. Use Model(joint_baseline=True), or give these subjects another strategy."
        )

    carries_baseline = event_at_first & listing.following(LMCF, ALMCF, CIR, Causal)
    if design.lead and carries_baseline.any() and design.looks_like_change:
        trial.is_change("Carrying the baseline mean forward")  # which refuses a trial that does not say

    if (incomplete & listing.following(RTB)).any() and not trial.is_change("RTB"):
        if not design.lead:
            trial.complete_baseline("RTB")
        if not (design.lead or design.matrix.uses("baseline")):
            raise SpecificationError(
                "RTB needs the baseline in the model: put it in the formula, or use joint_baseline."
            )

    reference_based = incomplete & listing.following(J2R, CR, CIR, Causal)
    if reference_based.any() and not design.matrix.uses("arm"):
        raise SpecificationError(
            f"A reference-based strategy needs the arm in the model. Add {trial.roles.arm}*{trial.roles.visit} to it."
        )

    decays = any(isinstance(strategy, Causal) and strategy.k1 != 1 for strategy in listing.strategies)
    if decays and trial.times is None:
        raise SpecificationError("Causal's k1 is a decay per unit of time. Give the trial the visits' times=.")

    if design.aliasing.dropped:
        _check_means_are_determined(design, listing)


def _check_means_are_determined(design: Design, listing: Listing) -> None:
    """Refuse a strategy that reads a mean, in the subject's own arm or the reference, which needs a dropped column."""
    trial = design.trial
    incomplete = np.isnan(design.y).any(axis=1, keepdims=True)
    since_event = np.arange(len(design.visits)) - (listing.start[:, None] + design.lead)

    def under(*kinds: type[Strategy]) -> np.ndarray:
        return listing.following(*kinds)[:, None]

    own_unused = under(CR) | (under(J2R, CIR, Causal, LMCF) & (since_event >= 0))
    design.require_means(trial.arm, incomplete & ~own_unused)
    # CIR and Causal also read the reference's mean at the visit before the event.
    too_early = (under(J2R) & (since_event < 0)) | (under(CIR, Causal) & (since_event < -1))
    design.require_means(listing.reference, incomplete & ~under(MAR, LMCF, ALMCF, RTB) & ~too_early)
    # ALMCF reads the mean of every subject, as if in the arm, from the visit before the event on.
    averaged = incomplete & under(ALMCF) & (since_event >= -1)
    for arm in np.unique(trial.arm[averaged.any(axis=1)]):
        visits = averaged[trial.arm == arm].any(axis=0)
        design.require_means(np.full_like(trial.arm, arm), np.broadcast_to(visits, averaged.shape))


def _check_same_fit(design: Design, listing: Listing) -> None:
    """Refuse a strategy that would have fitted other outcomes than the draws did.

    Draws serve another strategy only if it would have fitted the same outcomes.
    """
    trial = design.trial
    would_fit = trial.observed & ~listing.left_out
    changed = (design.fitted[:, design.lead :] != would_fit).any(axis=1)
    if changed.any():
        raise SpecificationError(
            f"This strategy changes which outcomes of subject {trial.named(changed)} are fitted, since those observed "
            "after an event are fitted under MAR alone. Call fit() again with this strategy."
        )


def stored_scale(design: Design) -> Section:
    return fields_of(design, SCALE_FIELDS)


def rescale(parameters: Parameters, saved: Section, design: Design) -> Parameters:
    """Put saved parameters on the scale of `design`, which another machine or release may have chosen differently."""
    check_undamaged(parameters.coef, parameters.root)
    ratio = saved["scale"] / design.scale
    coef = parameters.coef
    if not all(np.array_equal(saved[name], getattr(design, name)) for name in SCALE_FIELDS):
        change_of_basis = np.linalg.solve(design.transform, saved["transform"])
        coef = ratio * (saved["ols"] + coef) @ change_of_basis.T - design.ols
    _, first_arm = np.unique(design.arm_group, return_index=True)
    saved_group = saved["arm_group"][first_arm]
    return Parameters(coef=coef, root=parameters.root[:, saved_group] / ratio)
