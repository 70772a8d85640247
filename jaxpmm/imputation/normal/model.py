"""Imputation from the multivariate normal model, under each subject's strategy."""

import numpy as np

from ...errors import SpecificationError
from ...files.archive import Section, fields_of
from ...kernels.gibbs import Parameters
from ...models.normal.design import Design
from ..assignment import Assignment
from ..draws import Draws, MethodTraits, check_undamaged
from ..imputations import Imputations
from ..strategies import ALMCF, CIR, CR, J2R, LMCF, MAR, RTB, Causal, Strategy
from .arrays import build_imputer

# The fields of a design that say what its parameters mean. Saved draws hold them under these names.
SCALE_FIELDS = ("transform", "ols", "scale", "arm_group")


def check(design: Design, assignment: Assignment) -> None:
    """Refuse a strategy that this trial and model leave undefined."""
    trial = design.trial
    incomplete = np.isnan(design.y).any(axis=1)
    event_at_first = incomplete & (assignment.event == 0)

    nothing_to_carry = event_at_first & assignment.having(LMCF, ALMCF)
    if not design.lead and nothing_to_carry.any():
        name = assignment.strategies[assignment.which[nothing_to_carry][0]].name
        raise SpecificationError(
            f"{name} has no earlier mean to carry forward for subject {trial.named(nothing_to_carry)}, whose event "
            "is at the first visit. Use Model(joint_baseline=True), or give these subjects another strategy."
        )

    carries_baseline = event_at_first & assignment.having(LMCF, ALMCF, CIR, Causal)
    if design.lead and carries_baseline.any() and design.looks_like_change:
        trial.is_change("Carrying the baseline mean forward")  # which refuses a trial that does not say

    if (incomplete & assignment.having(RTB)).any() and not trial.is_change("RTB"):
        if not design.lead:
            trial.complete_baseline("RTB")
        if not (design.lead or design.matrix.uses("baseline")):
            raise SpecificationError(
                "RTB needs the baseline in the model: put it in the formula, or use joint_baseline."
            )

    reference_based = incomplete & assignment.having(J2R, CR, CIR, Causal)
    if reference_based.any() and not design.matrix.uses("arm"):
        raise SpecificationError(
            f"A reference-based strategy needs the arm in the model. Add {trial.roles.arm}*{trial.roles.visit} to it."
        )

    decays = any(isinstance(strategy, Causal) and strategy.k1 != 1 for strategy in assignment.strategies)
    if decays and trial.times is None:
        raise SpecificationError("Causal's k1 is a decay per unit of time. Give the trial the visits' times=.")

    if design.aliasing.dropped:
        _check_means_are_determined(design, assignment)


def _check_means_are_determined(design: Design, assignment: Assignment) -> None:
    """Refuse a strategy that reads a mean, in the subject's own arm or the reference, which needs a dropped column."""
    trial = design.trial
    incomplete = np.isnan(design.y).any(axis=1, keepdims=True)
    since_event = np.arange(len(design.visits)) - (assignment.event[:, None] + design.lead)

    def under(*kinds: type[Strategy]) -> np.ndarray:
        return assignment.having(*kinds)[:, None]

    own_unused = under(CR) | (under(J2R, CIR, Causal, LMCF) & (since_event >= 0))
    design.require_means(trial.arm, incomplete & ~own_unused)
    # CIR and Causal also read the reference's mean at the visit before the event.
    too_early = (under(J2R) & (since_event < 0)) | (under(CIR, Causal) & (since_event < -1))
    design.require_means(assignment.reference, incomplete & ~under(MAR, LMCF, ALMCF, RTB) & ~too_early)
    # ALMCF reads the mean of every subject, as if in the arm, from the visit before the event on.
    averaged = incomplete & under(ALMCF) & (since_event >= -1)
    for arm in np.unique(trial.arm[averaged.any(axis=1)]):
        visits = averaged[trial.arm == arm].any(axis=0)
        design.require_means(np.full_like(trial.arm, arm), np.broadcast_to(visits, averaged.shape))


def imputations(draws: Draws[MethodTraits, Design, Parameters], assignment: Assignment, seed: int) -> Imputations:
    design = draws.design
    _check_same_fit(design, assignment)
    check(design, assignment)
    cells = build_imputer(design, assignment, draws.method.random)
    assumptions = {"Assumption": assignment.describe()}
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
        floats=cells.imputer.floats,
        assumptions=assumptions,
        drawn_baselines=cells.baselines,
    )


def _check_same_fit(design: Design, assignment: Assignment) -> None:
    """Draws serve another strategy only if it would have fitted the same outcomes."""
    trial = design.trial
    would_fit = trial.observed & ~assignment.left_out
    changed = (design.fitted[:, design.lead :] != would_fit).any(axis=1)
    if changed.any():
        raise SpecificationError(
            f"This strategy changes which outcomes of subject {trial.named(changed)} are fitted, since those observed "
            "after an event are fitted under MAR alone. Call fit() again with this strategy."
        )


def stored_scale(design: Design) -> Section:
    return fields_of(design, SCALE_FIELDS)


def rescale(parameters: Parameters, saved: Section, design: Design) -> Parameters:
    """Saved parameters on the scale of `design`, which another machine or release may have chosen differently."""
    check_undamaged(parameters.coef, parameters.root)
    ratio = saved["scale"] / design.scale
    coef = parameters.coef
    if not all(np.array_equal(saved[name], getattr(design, name)) for name in SCALE_FIELDS):
        change_of_basis = np.linalg.solve(design.transform, saved["transform"])
        coef = ratio * (saved["ols"] + coef) @ change_of_basis.T - design.ols
    _, first_arm = np.unique(design.arm_group, return_index=True)
    saved_group = saved["arm_group"][first_arm]
    return Parameters(coef=coef, root=parameters.root[:, saved_group] / ratio)
