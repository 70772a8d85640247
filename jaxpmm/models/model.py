"""The multivariate normal model as the user states it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..data.labels import as_list
from ..data.trial import Trial
from ..errors import SpecificationError, check_choice, check_flag, check_type
from ..kernels.covariance import AnteDependence, Autoregressive, CompoundSymmetry, Structure, Toeplitz, Unstructured
from .formula import Factor, Formula, parse

_FAMILIES: dict[str, tuple[str, Any]] = {
    "toep": ("Toeplitz", Toeplitz),
    "ar1": ("AR(1)", Autoregressive),
    "cs": ("compound symmetry", CompoundSymmetry),
    "ad": ("ante-dependence", AnteDependence),
}
STRUCTURES = {"us": "unstructured"} | {
    code + suffix: prefix + name
    for code, (name, _) in _FAMILIES.items()
    for suffix, prefix in (("", ""), ("h", "heterogeneous "))
}


def structure(code: str, visits: int) -> Structure:
    if code == "us":
        return Unstructured(visits)
    return _FAMILIES[code.removesuffix("h")][1](visits, heterogeneous=code.endswith("h"))


@dataclass(frozen=True)
class Model:
    """`mean` is a formula; the default is `baseline*visit + arm*visit`.

    `covariance` is "us", "toep", "ar1", "cs" or "ad", the last four with an "h" for a variance per visit; or a list
    of these, tried in order until one fits. `by_arm` gives each arm its own covariance. With `joint_baseline` the
    baseline is the first element of the outcome vector, and the default mean is `arm*visit`.
    """

    mean: str | None = None
    covariance: str | Sequence[str] = "us"
    by_arm: bool = False
    joint_baseline: bool = False

    def __post_init__(self) -> None:
        if self.mean is not None:
            parse(self.mean)
        if not self.structures:
            raise SpecificationError("covariance must name at least one structure.")
        for code in self.structures:
            check_choice("covariance", code, STRUCTURES)
        check_flag("by_arm", self.by_arm)
        check_flag("joint_baseline", self.joint_baseline)

    @property
    def structures(self) -> list[str]:
        return as_list(self.covariance)

    def formula(self, trial: Trial) -> tuple[Formula, str]:
        """The mean, parsed and as text."""
        if self.mean is not None:
            return parse(self.mean), self.mean
        roles = trial.roles
        names = [roles.arm] if roles.baseline is None or self.joint_baseline else [roles.baseline, roles.arm]
        visit, others = role_factor(roles.visit), [role_factor(name) for name in names]
        terms = ((), (visit,), *((other,) for other in others), *((other, visit) for other in others))
        return Formula(terms), " + ".join(f"{name}*{roles.visit}" for name in names)


def role_factor(column: Any) -> Factor:
    return Factor(str(column), str(column))


def as_model(model: Model | str | None) -> Model:
    if model is None or isinstance(model, str):
        return Model(model)
    check_type("model", model, Model, "a formula or a Model")
    return model
