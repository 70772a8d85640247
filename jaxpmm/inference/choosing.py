"""From whatever a user passes as `analysis=` to an `Analysis`."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import ClassVar, NoReturn, TypeAlias, TypeVar

from .. import names
from ..errors import KeywordError, SpecificationError
from ..imputation.imputations import Imputations
from ..imputation.methods import Method
from ..imputation.moves import DeltaLike, Moves
from ..models.model import Model
from ..results.result import Result
from ..results.terms import COMMON, Term
from .base import Analysis, AnyAnalysis, DirectAnalysis

AnalysisLike: TypeAlias = Analysis | type[Analysis] | Callable[..., Result] | str
Verb = TypeVar("Verb", bound=Callable[..., Result])
A = TypeVar("A", bound=AnyAnalysis)

_behind: dict[object, type[Analysis]] = {}


def verb_of(kind: type[Analysis]) -> Callable[[Verb], Verb]:
    """Mark a function as the thin wrapper of an analysis, so that `analysis=function` means that class."""

    def mark(function: Verb) -> Verb:
        _behind[function] = kind
        return function

    return mark


@dataclass(frozen=True, kw_only=True)
class OwnFunction(Analysis):
    """A user's function from imputations to a finished result. It takes `delta` and its options as keywords."""

    terms: ClassVar[Mapping[str, Term]] = COMMON
    trial_kind: ClassVar[str | None] = None
    takes_failures: ClassVar[bool] = True  # the analysis that the function calls will say

    function: Callable[..., Result]
    options: Mapping[str, object] = field(default_factory=dict)

    def check_method(self, method: Method) -> None:
        """Allow any method, since only the function knows what it is valid for."""

    def estimates(self, imputed: Imputations, moves: Moves) -> NoReturn:
        raise SpecificationError("A function gives a pooled result, and no estimates by data set. Subclass Analysis.")

    def run(self, imputed: Imputations, delta: DeltaLike = None) -> Result:
        return self.function(imputed, delta=delta, **self.options)


def named(name: object, imputing: bool) -> type[AnyAnalysis]:
    """Find an analysis by name. Where a name, such as "mmrm", has two, `imputing` chooses between them."""
    preferred = Analysis if imputing else DirectAnalysis
    kinds = [kind for kind in names.matches(AnyAnalysis, name) if issubclass(kind, preferred)]
    return kinds[0] if kinds else names.find(AnyAnalysis, name, "analysis")


def sharing_model(analysis: Analysis, model: Model | str | None) -> Analysis:
    """Give the imputation model to an analysis that can use it, unless the analysis has a model already."""
    options = {name: getattr(analysis, name) for name in analysis.option_names()}
    if "analysis_model" not in options or options.get("model", "") is not None:
        return analysis
    return make(type(analysis), options | {"model": model})


def check_options(options: Iterable[str], known: list[str]) -> None:
    """Refuse a misspelt option before any long work."""
    for name in options:
        if name not in known:
            raise KeywordError.among("option", name, known)


def make(kind: type[A], options: Mapping[str, object]) -> A:
    check_options(options, kind.option_names())
    for option in dataclasses.fields(kind):
        has_default = option.default is not dataclasses.MISSING or option.default_factory is not dataclasses.MISSING
        if not has_default and option.name not in options:
            raise SpecificationError(f"The analysis needs the option {option.name!r}. Add it.")
    constructor: Callable[..., A] = kind
    return constructor(**options)


def options_besides(arguments: Mapping[str, object], *others: str) -> dict[str, object]:
    """Take an analysis's options from the arguments of its verb, which are `locals()` at the verb's start."""
    return {name: value for name, value in arguments.items() if name not in others}


def run_verb(kind: type[Analysis], imputed: Imputations, delta: DeltaLike, **options: object) -> Result:
    """Run the analysis behind a verb. Every other argument of the verb must be one of its options."""
    return make(kind, options).run(imputed, delta)


def _own_function(function: Callable[..., Result], options: Mapping[str, object]) -> OwnFunction:
    parameters = list(inspect.signature(function).parameters.values())[1:]
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        check_options(options, [parameter.name for parameter in parameters])
    shared = {name: options[name] for name in Analysis.option_names() if name in options}
    return make(OwnFunction, {"function": function, "options": options, **shared})


def as_analysis(given: AnalysisLike, **options: object) -> Analysis:
    """Make the analysis that `analysis=` means.

    `adjust` and `visit` count only where they are not None, since every verb passes them on.
    """
    options = {name: value for name, value in options.items() if value is not None or name not in ("adjust", "visit")}
    if isinstance(given, str):
        return make(names.find(Analysis, given, "analysis"), options)
    if isinstance(given, Analysis):
        current = {name: getattr(given, name) for name in given.option_names()}
        return make(type(given), current | options)
    if isinstance(given, type) and issubclass(given, Analysis):
        return make(given, options)
    if not callable(given) or isinstance(given, type):
        raise SpecificationError(
            f"analysis must be a function such as responder, an Analysis or its name, not a {type(given).__name__}."
        )
    if inspect.isfunction(given) and given in _behind:
        return make(_behind[given], options)
    return _own_function(given, options)
