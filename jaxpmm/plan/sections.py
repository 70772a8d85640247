"""From a section of a plan to a step. Its keys are the fields of the analysis that it names."""

import dataclasses
from pathlib import Path

import numpy as np

from .. import names
from ..analysis import as_method
from ..data.trial import Trial
from ..errors import SpecificationError, check_number, quiet, unknown
from ..imputation.deltas import Delta
from ..imputation.handlings import StrategyLike, restated
from ..inference.base import Analysis, AnyAnalysis, DirectAnalysis
from ..inference.choosing import make, named
from ..runtime.seeds import check_seed
from ..sensitivity.surface import target_of
from . import values
from .showing import SHOWING_KEYS, read_showing
from .step import DirectStep, Imputing, ImputingStep, Range, TippingStep
from .values import Table

OWN_KEYS = ("name", "analysis", "data", "endpoint")
ONLY_IMPUTING = ("delta", "method", "seed", "strategy")
ASKS_TO_IMPUTE = ("delta", "method", "strategy")  # any of these makes "mmrm" the MMRM of each completed data set
IMPUTING_KEYS = ("model", "after_event", *ONLY_IMPUTING)
TIPPING_KEYS = ("axes", "ranges", "arm", "term")
MOST_AXES = 2  # that the report can draw


def analysis_name(section: Table, primary: Table, trial: Trial) -> object:
    return section.get("analysis", primary.get("analysis", trial.usual_analysis))


def _options(kind: type[AnyAnalysis], section: Table, primary: Table, trial: Trial, others: tuple[str, ...]) -> dict:
    """Return the analysis's own options. It takes from [primary] those that the section does not give."""
    what = f"the analysis {names.name_of(kind)!r}"
    values.check_keys(section, [*OWN_KEYS, *kind.option_names(), *others], what)
    options = kind.inherited(primary, section)
    options |= {key: value for key, value in section.items() if key in kind.option_names()}
    for key in options.keys() & {"model", "analysis_model"}:
        options[key] = values.model(options[key])
    if "visit" in options:
        options["visit"] = values.visit(options["visit"])
    if "estimand" in kind.option_names():
        options["estimand"] = _direct_estimand(section, primary, trial)
    return options


def primary_strategy(primary: Table) -> StrategyLike:
    """Read the strategy of [primary]. An analysis that does not impute calls it `estimand`."""
    return values.strategy(primary.get("strategy", primary.get("estimand")))


def _direct_estimand(section: Table, primary: Table, trial: Trial) -> StrategyLike:
    """Return the section's own, or else the handlings of [primary] with none of its assumptions."""
    if "estimand" in section:
        return values.strategy(section["estimand"])
    if "estimand" in primary:
        return primary_strategy(primary)
    return restated(trial, primary_strategy(primary), "MAR")


def section_strategy(section: Table, primary: Table, trial: Trial) -> StrategyLike:
    inherited = primary_strategy(primary)
    return restated(trial, inherited, values.strategy(section["strategy"])) if "strategy" in section else inherited


def _imputing(section: Table, primary: Table, folder: Path, analysis: Analysis, trial: Trial) -> Imputing:
    keys = {**primary, **section}
    seed = keys.get("seed", 0)
    check_seed(seed)
    return Imputing(
        model=values.model(keys.get("model")),
        strategy=section_strategy(section, primary, trial),
        method=as_method(values.method(keys.get("method", "Bayes")), trial).for_visit(analysis.visit),
        seed=seed,
        after_event=keys.get("after_event", True),
        analysis=analysis,
        delta=values.deltas(keys.get("delta", []), folder),
    )


def read_analysis(name: str, section: Table, primary: Table, folder: Path, trial: Trial) -> DirectStep | ImputingStep:
    """Read [primary], an [[endpoint]] or a [[sensitivity]]."""
    showing = read_showing({**primary, **section})
    wanted = analysis_name(section, primary, trial)
    stated = section if "analysis" in section else {**primary, **section}
    kind = named(wanted, imputing="analysis" not in stated or any(key in stated for key in ASKS_TO_IMPUTE))
    if issubclass(kind, Analysis):
        analysis = make(kind, _options(kind, section, primary, trial, (*IMPUTING_KEYS, *SHOWING_KEYS)))
        imputing = _imputing(section, primary, folder, analysis, trial)
        return ImputingStep(name=name, analysis=analysis, imputing=imputing, showing=showing)
    assert issubclass(kind, DirectAnalysis)
    for key in ONLY_IMPUTING:
        if key in section:
            raise SpecificationError(
                f"{wanted!r} does not impute, so it has no {key}. Add analysis = {trial.usual_analysis!r} to impute."
            )
    return DirectStep(
        name=name, analysis=make(kind, _options(kind, section, primary, trial, SHOWING_KEYS)), showing=showing
    )


def read_tipping(name: str, section: Table, primary: Table, folder: Path, trial: Trial) -> TippingStep:
    wanted = analysis_name(section, primary, trial)
    kinds = names.matches(Analysis, wanted)
    if not kinds:
        raise SpecificationError(unknown("analysis for a tipping point:", wanted, names.choices(Analysis)))
    options = _options(kinds[0], section, primary, trial, (*IMPUTING_KEYS, *TIPPING_KEYS))
    visit = options.pop("visit", None)
    if isinstance(visit, list) and "visit" not in section:
        visit = visit[-1]
    axes = _axes(section.get("axes", []), folder)
    method = values.method({**primary, **section}.get("method", "Bayes"))
    target = target_of(
        trial, kinds[0], arm=section.get("arm"), visit=visit, term=section.get("term"), options=options, method=method
    )
    imputing = _imputing(section, primary, folder, target.analysis, trial)
    with quiet():  # the step's check gives the estimand's warnings
        imputed = imputing.imputed_in(imputing.analysed(trial))
    flat = {k: _flat_note(axis) for k, axis in enumerate(axes) if _is_flat(axis, imputed)}
    return TippingStep(
        name=name,
        target=target,
        imputing=imputing,
        axes=[dataclasses.replace(axis, allow_empty=True) if k in flat else axis for k, axis in enumerate(axes)],
        flat=flat,
        ranges=_ranges(section["ranges"], len(axes)) if "ranges" in section else None,
    )


def _is_flat(axis: Delta, trial: Trial) -> bool:
    """Say whether an axis moves nothing because its arms have nothing to move, or because the plan allows that.

    One that is empty for its reason, visit or subjects alone is more likely a mistake, and the step refuses it.
    """
    if dataclasses.replace(axis, allow_empty=True).reach(trial).rows.size:
        return False
    return axis.allow_empty or not Delta(1, arm=axis.arm, allow_empty=True).reach(trial).rows.size


def _flat_note(axis: Delta) -> str:
    return (
        f"The axis {axis.label!r} is flat: none of its subjects has a value imputed from an intercurrent event on, so "
        "no shift along it changes the result."
    )


def _axes(value: object, folder: Path) -> list[Delta]:
    given = values.deltas(value, folder, default_shift=1.0)
    axes = [axis for axis in given if isinstance(axis, Delta)]
    if not 1 <= len(axes) <= MOST_AXES or len(axes) < len(given):
        raise SpecificationError("axes needs one or two fixed deltas, as in [{ arm = 'Placebo' }, { arm = 'Drug' }].")
    return axes


def _ranges(ranges: list, axes: int) -> list[Range]:
    if np.array(ranges, object).shape != (axes, 2):
        raise SpecificationError("ranges needs a [lowest, highest] for each of the axes, as in [[-5, 5], [0, 10]].")
    for low, high in ranges:
        check_number("The start of a range", low)
        check_number("The end of a range", high, above=low)
    return [(low, high) for low, high in ranges]
