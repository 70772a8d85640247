"""The options of sequential regression, and its steps."""

import dataclasses
from collections.abc import Mapping, Sized
from dataclasses import KW_ONLY, dataclass
from typing import NoReturn

from jaxpmm import names

from ..core import limits
from ..data.trial import Trial
from ..errors import SpecificationError, check_choice, check_count, check_flag, unknown, warn
from ..files.values import check_savable
from ..imputation.draws import Draws, Stored
from ..imputation.handlings import StrategyLike
from ..imputation.imputations import Imputations
from ..imputation.methods import FEWEST, Method
from ..imputation.outcomes import Outcome
from ..models.formula.parsing import Formula
from ..models.formula.terms import Adjust, analysis_formula
from ..models.model import Model
from ..names import register
from .categorical.families import Binary, Nominal, Ordinal
from .continuous.families import MeanMatching, Normal
from .design import SequentialDesign, check_gaps, check_parameters, coded_layout, draw_parameters, fill_gaps
from .donors import PATTERN_RULES, DonorsLike, as_donors, assign_donors, warn_of_idle_rules
from .family import Family
from .fitting import Drawn
from .layout import Layout, Task, Terms
from .notes import describe_model
from .regressions import build_regressions
from .steps import describe_method, imputations_of, listing_of, refuse_strategy, restored, stored_draws
from .support import Support

MOST_MATCHES = 100
IN_DATA_UNITS = "support_in_data_units"  # a key of saved draws


# Importing these registers them. This is the order in which a message lists them, before any of a user's.
BUILT_IN = (Normal, MeanMatching, Binary, Ordinal, Nominal)


def family_named(name: object) -> type[Family]:
    """Find a family by its name. The name must be exact, since results and saved draws repeat it."""
    for kind in names.matches(Family, name):
        if name in names.names_of(kind):
            return kind
    choices = [*map(names.name_of, BUILT_IN), *names.choices(Family)]
    raise SpecificationError(unknown("family", name, choices))


@register()
@dataclass(frozen=True)
class Sequential(Method):
    """Multiple imputation by a regression for each visit in turn, pooled by Rubin's rules.

    Intermittent gaps are filled first, under MAR. The assumption about the rest comes from `donors`, not a strategy.

    Args:
        m: The number of imputations.
        donors: Whom each regression is fitted on: a rule's name, a `Donors`, or a dict from reason to either.
        family: "normal", "pmm" (predictive mean matching), "binary", "ordinal" or "nominal".
        k: The number of patterns, where `donors` names "ccmv" or "ncmv".
        predictors: The covariates that the regressions take besides the arm. The default is the model's.
        history: How many of the latest outcomes a regression takes. The default is all.
        by_arm: Whether to fit each regression in each arm.
        matches: How many of the nearest donors "pmm" draws from.
        augment: Whether a logistic regression's pseudo-observations take the levels in their "observed" shares, or in
            "equal" ones as in mice and PROC MI. "none" leaves out both them and the prior, and refuses separation.
        bounds: The lowest and highest value of a continuous outcome, with None where there is no bound.
        step: What a continuous outcome's values are multiples of. Like `bounds` it is in the data's units, also for a
            trial with `log=True`.
    """

    m: int = 1000
    donors: DonorsLike = "available"
    family: str = "normal"
    _: KW_ONLY
    k: int | None = None
    predictors: Adjust = None
    history: int | None = None
    by_arm: bool = False
    matches: int = 5
    augment: str = "observed"
    bounds: tuple[float | None, float | None] | None = None
    step: float | None = None

    def __post_init__(self) -> None:
        check_count("m", self.m, FEWEST, limits.IMPUTATIONS)
        family = self._family
        check_choice("augment", self.augment, ("observed", "equal", "none"))
        check_flag("by_arm", self.by_arm)
        check_count("matches", self.matches, 1, MOST_MATCHES)
        given = self.donors.values() if isinstance(self.donors, Mapping) else [self.donors]
        rules = [as_donors(rule, self.k) for rule in given]
        if self.k is not None and not any(rule.rule in PATTERN_RULES and rule.k == self.k for rule in rules):
            raise SpecificationError("k counts the patterns of donors='ccmv' or 'ncmv'. Remove it.")
        if self.history is not None:
            check_count("history", self.history, 0, limits.VISITS)
        family.check_options()

    @property
    def _family(self) -> Family:
        return family_named(self.family)(matches=self.matches, augment=self.augment, support=self._support)

    @property
    def _support(self) -> Support:
        return Support(bounds=self.bounds, step=self.step)

    @property
    def categorical(self) -> bool:
        """Whether the outcome is imputed as one of some levels."""
        return self._family.categorical

    @property
    def limits(self) -> tuple[float, float]:
        """The bounds, infinite where there is none."""
        return self._support.limits

    def ordinal(self, levels: Sized) -> bool:
        """Say whether the regressions are of cumulative odds. On two levels every logistic family is the binary one.

        Args:
            levels: The outcome's levels.

        Returns:
            True for proportional odds.
        """
        return self._family.is_ordinal(len(levels))

    def outcome(self, trial: Trial) -> Outcome:
        return self._family.outcome(trial)

    def check_scale(self, trial: Trial) -> None:
        """Refuse an observed outcome that the bounds or the step rule out.

        Args:
            trial: The trial.
        """
        self._support.of(trial.log).check_observed(trial)

    def check(self, trial: Trial, model: Model, strategy: StrategyLike) -> None:
        check_strategy(trial, strategy)
        design = self.design(trial, model)
        check_gaps(self._family, design.layout, self.m)
        check_parameters(self._family, design, self.m)

    def design(self, trial: Trial, model: Model) -> SequentialDesign:
        """Work out the regressions, without fitting them.

        Args:
            trial: The trial.
            model: The imputation model, which gives the covariates unless `predictors` does.

        Returns:
            The coded trial, each regression's donors and recipients, and its predictors.
        """
        layout = self._layout(trial, model)
        tasks = self._tasks(layout)
        regressions = build_regressions(self._family, layout, tasks) if tasks else None
        self._family.check_data(layout)
        warn_of_idle_rules(trial, self.donors, self.k)
        self._warn_of_idle_options()
        return SequentialDesign(layout=layout, tasks=tasks, regressions=regressions)

    def _warn_of_idle_options(self) -> None:
        kind = type(self._family)
        if kind not in BUILT_IN:  # a user's family may use either option
            return
        if self.matches != Sequential.matches and self.family != "pmm":
            warn(f"matches={self.matches} does nothing for family={self.family!r}. Remove it, or use family='pmm'.")
        if self.augment != Sequential.augment and not kind.categorical:
            warn(
                f"augment={self.augment!r} does nothing for family={self.family!r}. Remove it, or use "
                "family='binary', 'ordinal' or 'nominal'."
            )

    def _layout(self, trial: Trial, model: Model) -> Layout:
        terms = Terms(model=model, predictors=self.predictors, history=self.history, by_arm=self.by_arm or model.by_arm)
        return coded_layout(self._family, trial, terms)

    def _tasks(self, layout: Layout) -> list[Task]:
        return layout.tasks(assign_donors(layout.trial, self.donors, self.k), wanted=layout.tail)

    def fit(
        self, trial: Trial, model: Model, strategy: StrategyLike, seed: int
    ) -> Draws[Method, SequentialDesign, Drawn]:
        check_strategy(trial, strategy)
        design = self.design(trial, model)
        filled = fill_gaps(self._family, design.layout, self.m, seed)
        return Draws(
            trial=trial,
            model=model,
            method=self,
            strategy=strategy,
            seed=seed,
            design=design,
            parameters=draw_parameters(self._family, design, filled.gaps, seed),
            notes={
                "Method": describe_method(
                    f"multiple imputation by sequential regression, M = {self.m:,}; {filled.words}",
                    self.m,
                    filled,
                    seed,
                ),
                "Model": describe_model(self._family, design),
            },
            diagnostics=filled.diagnostics,
            chains=filled.chains,
        )

    def impute(self, draws: Draws[Method, SequentialDesign, Drawn], strategy: StrategyLike, seed: int) -> Imputations:
        trial = draws.trial
        check_strategy(trial, strategy)
        listing = listing_of(draws, strategy)
        assumption = assign_donors(trial, self.donors, self.k).describe(listing)
        return imputations_of(self._family, draws, seed, listing, assumption)

    @property
    def unrestricted(self) -> bool:
        """Whether the values are normal ones that are not rounded."""
        return self.family == "normal" and self.step is None

    def formula(self, trial: Trial, model: Model) -> Formula:
        formula, _ = model.formula(trial) if self.predictors is None else analysis_formula(trial, self.predictors)
        return formula

    def normal_model(self, draws: Draws) -> NoReturn:
        raise SpecificationError(
            "Sequential has a regression for each visit, and no one mean or covariance. Use Bayes."
        )

    def store(self, draws: Draws[Method, SequentialDesign, Drawn]) -> Stored:
        check_savable(type(self._family))
        stored = stored_draws(draws)
        if draws.design.layout.coding.log:
            return stored._replace(design={**stored.design, IN_DATA_UNITS: True})
        return stored

    def restore(
        self, trial: Trial, model: Model, strategy: StrategyLike, stored: Stored
    ) -> tuple[SequentialDesign, Drawn]:
        if trial.log and self._support.is_restricted and not stored.design.get(IN_DATA_UNITS):
            # Up to version 0.2.0 the bounds and the step were those of the logarithms, and saved draws keep that.
            layout = dataclasses.replace(self._layout(dataclasses.replace(trial, log=False), model), trial=trial)
        else:
            layout = self._layout(trial, model)
        layout = layout.in_order(stored.design["order"])
        return restored(layout, self._tasks(layout), stored)


def check_strategy(trial: Trial, strategy: StrategyLike) -> None:
    reason = "Sequential takes its assumption from donors=, such as donors='reference' for control-based imputation."
    refuse_strategy(trial, strategy, reason)
