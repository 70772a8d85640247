"""The multivariate normal model as the user states it."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..core.aliases import Label
from ..data.labels import as_list
from ..data.trial import Trial
from ..errors import SpecificationError, check_choice, check_flag, check_type
from ..kernels.covariance import (
    AnteDependence,
    Autoregressive,
    CompoundSymmetry,
    Patterned,
    SpatialPower,
    Structure,
    Toeplitz,
    Unstructured,
)
from ..names import register
from .formula.parsing import INTERCEPT, Factor, Formula, parse

SPATIAL = "sp_pow"
STRUCTURES = {
    "us": "unstructured",
    "toep": "Toeplitz",
    "toeph": "heterogeneous Toeplitz",
    "ar1": "AR(1)",
    "ar1h": "heterogeneous AR(1)",
    "cs": "compound symmetry",
    "csh": "heterogeneous compound symmetry",
    "ad": "ante-dependence",
    "adh": "heterogeneous ante-dependence",
    SPATIAL: "spatial power",
}
OTHER_NAMES = {"sp_exp": SPATIAL, "spatial_power": SPATIAL}
_PATTERNS: dict[str, type[Patterned]] = {
    "toep": Toeplitz,
    "ar1": Autoregressive,
    "cs": CompoundSymmetry,
    "ad": AnteDependence,
}


def structure(code: str, visits: int, times: Sequence[float] = ()) -> Structure:
    """Return the covariance structure that a key of STRUCTURES names. Only the spatial one needs the visits' times."""
    if code == SPATIAL:
        return SpatialPower(visits, heterogeneous=False, times=tuple(times))
    if code == "us":
        return Unstructured(visits)
    pattern = _PATTERNS[code.removesuffix("h")]
    return pattern(visits, heterogeneous=code.endswith("h"))


@register()
@dataclass(frozen=True)
class Model:
    """A multivariate normal model for each subject's outcomes over the visits.

    Args:
        mean: The right side of a formula, in which `baseline`, `visit` and `arm` stand for the trial's own columns.
            The default is `baseline*visit + arm*visit`, or `arm*visit` if the trial has no baseline.
        covariance: "us" (unstructured), "toep" (Toeplitz), "ar1", "cs" (compound symmetry) or "ad" (ante-dependence).
            The last four have one variance, or with an "h", as in "toeph", one for each visit. "sp_pow" (spatial
            power, also "sp_exp" or "spatial_power") has one variance, and a correlation that decays with the time
            between visits. A list of these is tried in order until one fits.
        by_arm: Whether each arm has its own covariance.
        joint_baseline: Whether the baseline is the first element of the outcome vector. The default mean is then
            `arm*visit`, and a missing baseline is imputed like any gap.

    Example:
        >>> model = pmm.Model("sex + baseline*visit + arm*visit", covariance=["us", "toeph"], by_arm=True)
        >>> model.structures
        ['us', 'toeph']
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
            check_choice("covariance", code, [*STRUCTURES, *OTHER_NAMES])
        check_flag("by_arm", self.by_arm)
        check_flag("joint_baseline", self.joint_baseline)

    @property
    def structures(self) -> list[str]:
        """The codes of the covariance structures, in the order in which they are tried."""
        return [OTHER_NAMES.get(str(code), str(code)) for code in as_list(self.covariance)]

    def formula(self, trial: Trial) -> tuple[Formula, str]:
        """Return the model's mean for one trial.

        Args:
            trial: The trial whose columns the default mean names.

        Returns:
            The formula, parsed and as text.
        """
        if self.mean is not None:
            return parse(self.mean), self.mean
        roles = trial.roles
        crossed = [roles.arm]
        if roles.baseline is not None and not self.joint_baseline:
            crossed = [roles.baseline, roles.arm]
        visit = role_factor(roles.visit)
        main_effects = [(role_factor(column),) for column in crossed]
        interactions = [(role_factor(column), visit) for column in crossed]
        terms = (INTERCEPT, (visit,), *main_effects, *interactions)
        text = " + ".join(f"{column}*{roles.visit}" for column in crossed)
        return Formula(terms), text


def role_factor(column: Label) -> Factor:
    """Return a column as a factor. It is not parsed, so its name may hold any sign."""
    return Factor(name=str(column), tree=str(column))


def as_model(model: Model | str | None) -> Model:
    """Return a model from what the verbs accept: a Model, its formula, or None for the default."""
    if model is None or isinstance(model, str):
        return Model(mean=model)
    check_type("model", model, Model, "a formula or a Model")
    return model
