"""From a trial and a model to well-conditioned arrays that hold no label and no unit.

In the shapes, N counts subjects, J visits, A arms, K a subject's features and P the formula's columns.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Int

from ...core.aliases import Label
from ...data.trial import Trial
from ...errors import DataError, FitError, SpecificationError, show, show_all
from ...kernels.arrays import Array
from ...kernels.likelihood import Sample
from ...runtime.padding import bucket, classes, pad
from ..formula.matrix import ModelMatrix, Part, model_matrix, product
from ..formula.variables import grid_visits
from ..model import Model
from .aliasing import Aliasing, find_aliasing
from .levels import Levels, condensed, many_levels, with_indicators

NEGLIGIBLE = 1e-11  # a residual or singular value this small, beside the largest value, is only rounding
ORDER_DECIMALS = 6  # fitted means are rounded to these, so that rounding error cannot reorder the subjects
PROBE_SEED = 0  # fixes the canonical basis, in which stored draws are held


@dataclass(frozen=True, eq=False)
class Design:
    """Subject i's mean in arm a is scale * features[a, i] @ basis @ (ols + coef), and kernels work with `coef`.

    Attributes:
        trial: The data.
        model: The model as it was stated.
        formula: The mean, as text.
        matrix: The formula's columns that are fitted.
        aliasing: Those that are not, because no fitted outcome determines them.
        y: The outcomes. With `joint_baseline` the grid has the baseline as one more visit in front.
        fitted: The outcomes that the model is fitted to.
        features: Each subject's features, as if in each arm.
        basis: From features to the columns at each visit, which are orthonormal over the fitted outcomes.
        transform: From the coefficients of those columns back to the formula's.
        ols: The least-squares coefficients, in units of `scale`.
        scale: The root mean square of the least-squares residuals.
        rows: Each subject's own features and then least-squares residuals, which are zero where not fitted.
        order: The subjects, in an order that no label or unit affects.
        arm_group: Which covariance each arm has.
    """

    trial: Trial
    model: Model
    formula: str
    matrix: ModelMatrix
    aliasing: Aliasing
    y: Float[np.ndarray, "N J"]
    fitted: Bool[np.ndarray, "N J"]
    features: Float[np.ndarray, "A N K"]
    basis: Float[np.ndarray, "K J P"]
    transform: Float[np.ndarray, "P P"]
    ols: Float[np.ndarray, " P"]
    scale: float
    rows: Float[np.ndarray, "N K+J"]
    order: Int[np.ndarray, " N"]
    arm_group: Int[np.ndarray, " A"]

    @property
    def lead(self) -> int:
        """How many visits of the grid come before the trial's first."""
        return int(self.model.joint_baseline)

    @property
    def visits(self) -> list[Label]:
        """The labels of the grid's visits."""
        return grid_visits(self.trial, self.model.joint_baseline)

    @property
    def groups(self) -> int:
        """How many covariances there are."""
        return int(self.arm_group.max()) + 1

    @property
    def group(self) -> Int[np.ndarray, " N"]:
        """Which covariance each subject has."""
        return self.arm_group[self.trial.arm]

    @property
    def looks_like_change(self) -> bool:
        """With `joint_baseline`: whether the first visit's mean is nearer zero than it is to the baseline's."""
        first_mean = np.nanmean(self.trial.y[:, 0])
        baseline_mean = np.nanmean(self.y[:, 0])
        return bool(abs(first_mean - baseline_mean) > abs(first_mean))

    @property
    def own_features(self) -> Float[np.ndarray, "N K"]:
        """Each subject's features in their own arm."""
        return self.rows[:, : len(self.basis)]

    def require_means(self, arm: Int[np.ndarray, " N"], needed: Bool[np.ndarray, "N J"]) -> None:
        """Refuse to impute from a mean that needs a dropped column. Each subject is taken to be in `arm`."""
        trial = self.trial
        for code, label in enumerate(trial.arms):
            for j, visit in enumerate(self.visits):
                needs = self.aliasing.needs(self.aliasing.full.at(j, code))
                needs[(arm != code) | ~needed[:, j]] = False
                if needs.any():
                    whose = f"subject {trial.named(needs.sum(1) > 0)}"
                    purpose = f"imputing {whose} from the mean of arm {show(label)} at visit {show(visit)}"
                    raise self.aliasing.refusal(needs.sum(0) > 0, purpose)

    def within(self, group: int | np.integer) -> str:
        """Return words for a message about one covariance."""
        if not self.model.by_arm:
            return ""
        arm = self.trial.arms[np.argmax(self.arm_group == group)]
        return f" in arm {show(arm)}"

    def coefficients(self, coef: Float[Array, "*draws P"]) -> Float[Array, "*draws P"]:
        """Return the formula's coefficients, in the outcome's units."""
        return self.scale * (self.ols + coef) @ self.transform.T

    def sample(self) -> Sample:
        """Return what the likelihood's kernels need. A pattern is a covariance and a set of fitted visits."""
        first, pattern = classes(self.group, self.fitted)
        subjects = bucket(len(pattern))
        patterns = bucket(len(first))
        in_group = np.eye(self.groups)[self.group[first]]
        return Sample(
            basis=self.basis,
            rows=pad(self.rows, subjects),
            pattern=pad(pattern, subjects),
            observed=pad(self.fitted[first], patterns),
            group=pad(in_group, patterns),
        )


def outcome_grid(trial: Trial, model: Model) -> Float[np.ndarray, "N J"]:
    """Return the outcomes, after the baseline if that is modelled as a visit. A missing one is then a gap."""
    if not model.joint_baseline:
        return trial.y
    if trial.baseline is None or np.isnan(trial.baseline).all():
        return np.column_stack([trial.complete_baseline("joint_baseline"), trial.y])
    return np.column_stack([trial.baseline, trial.y])


def build(
    trial: Trial, model: Model, left_out: Bool[np.ndarray, "N visits"] | None = None, imputing: bool = True
) -> Design:
    """Build the design.

    `left_out` marks outcomes not to fit. A model that is not `imputing` needs covariates for fitted rows alone.
    """
    _check_continuous(trial)
    y = outcome_grid(trial, model)
    subjects, visits = y.shape
    lead = int(model.joint_baseline)
    fitted = ~np.isnan(y)
    if left_out is not None:
        fitted[:, lead:] &= ~left_out

    formula, text = model.formula(trial)
    matrix = model_matrix(trial, formula, model.joint_baseline)
    is_default_mean = type(model) is Model and model.mean is None
    if is_default_mean and model.joint_baseline and not fitted[:, 0].all():
        matrix = _with_one_baseline_mean(matrix)
        text += ", with one baseline mean for all arms since some baselines are missing"
    matrix.require(trial, fitted | imputing)
    check_every_arm_is_seen(trial, fitted[:, lead:])

    levels = many_levels(matrix)
    if levels is None:
        features, basis = factorise(matrix, len(trial.arms), visits)
    else:
        features, basis = factorise(levels.rest, len(trial.arms), visits)
        features, basis = with_indicators(levels, features, basis, NEGLIGIBLE)
    own = features[trial.arm, np.arange(subjects)]
    reduced = reduced_rows(own, basis, fitted, levels)
    aliasing = find_aliasing(matrix, reduced, visits)
    if aliasing.dropped:
        matrix = aliasing.matrix
        basis = basis[..., aliasing.kept]
        reduced = reduced[:, aliasing.kept]
    # R^-1, where X = Q R over the fitted outcomes.
    transform = np.linalg.inv(matrix.triangular(reduced, "the model"))
    basis = basis @ transform

    ols, residual = _least_squares(own, basis, y, fitted)
    scale = float(np.sqrt(np.mean(residual[fitted] ** 2)))
    if not scale > NEGLIGIBLE * np.abs(y[fitted]).max():
        raise FitError(
            f"The model fits {show(trial.roles.outcome)} exactly, so there is no variance to estimate. "
            "Check the outcome column, and that no covariate is computed from it."
        )

    means = own @ (basis @ ols)
    order = canonical_order(trial, np.round((means - means.mean()) / scale, ORDER_DECIMALS))
    rotation = canonical_rotation(own[order], basis)
    return Design(
        trial=trial,
        model=model,
        formula=text,
        matrix=matrix,
        aliasing=aliasing,
        y=y,
        fitted=fitted,
        features=features,
        basis=basis @ rotation,
        transform=transform @ rotation,
        ols=ols @ rotation / scale,
        scale=scale,
        rows=np.hstack([own, residual / scale]),
        order=order,
        arm_group=_arm_groups(trial, model, order),
    )


def _with_one_baseline_mean(matrix: ModelMatrix) -> ModelMatrix:
    """Give all arms one mean at baseline.

    The arms differ at baseline only by chance. Their main effect is that difference, as it is the first visit.
    """
    kept = [column for column in matrix.columns if [part.variable.role for part in column] != ["arm"]]
    return replace(matrix, columns=kept)


def _check_continuous(trial: Trial) -> None:
    if trial.levels is not None:
        raise SpecificationError(
            f"The outcome {show(trial.roles.outcome)} is categorical, and this model is for a continuous one. "
            "Use method=Sequential(family='binary'), 'ordinal' or 'nominal'."
        )


def check_every_arm_is_seen(trial: Trial, fitted: Bool[np.ndarray, "N J"]) -> None:
    """Refuse an arm that has no fitted outcome at some visit."""
    for code, arm in enumerate(trial.arms):
        members = trial.arm == code
        empty = np.flatnonzero(~fitted[members].any(0))
        if empty.size:
            when = " before an intercurrent event" if trial.observed[members][:, empty].any() else ""
            raise DataError(
                f"Arm {show(arm)} has no observed outcome{when} at visit {show_all(trial.visits[j] for j in empty)}, "
                "so its mean there cannot be estimated. Remove the visit or the arm, or check that "
                f"{show(trial.roles.visit)} holds planned visits and not dates or days."
            )


def factorise(
    matrix: ModelMatrix, arms: int, visits: int
) -> tuple[Float[np.ndarray, "A N K"], Float[np.ndarray, "K J P"]]:
    """Factorise X_i = sum_k w_ik A_k with orthonormal features w.

    A time-varying covariate takes one feature for each visit.
    """
    # A feature is the product of a column's parts that differ among subjects, read at one visit.
    numbers: dict[tuple[tuple[Part, ...], int], int] = {}
    entries: dict[tuple[int, int, int], float] = {}
    for p, column in enumerate(matrix.columns):
        personal = tuple(part for part in column if part.variable.varies_by_subject)
        common = product(part for part in column if part not in personal)
        by_visit = np.broadcast_to(common, (1, visits))[0]
        time_varying = any(part.variable.varies_by_visit for part in personal)
        for j in np.flatnonzero(by_visit).tolist():
            read_at = j if time_varying else 0
            k = numbers.setdefault((personal, read_at), len(numbers))
            entries[k, j, p] = by_visit[j]

    basis = np.zeros((len(numbers), visits, len(matrix.columns)))
    for position, value in entries.items():
        basis[position] = value
    features = np.empty((arms, matrix.subjects, len(numbers)))
    for (personal, read_at), k in numbers.items():
        for arm in range(arms):
            features[arm, :, k] = product(personal, arm, read_at)[:, 0]

    unit_features, back = orthonormal(np.nan_to_num(features).reshape(-1, len(numbers)))
    return unit_features.reshape(arms, matrix.subjects, -1), np.tensordot(back, basis, 1)


def reduced_rows(
    own: Float[np.ndarray, "N K"],
    basis: Float[np.ndarray, "K J P"],
    fitted: Bool[np.ndarray, "N J"],
    levels: Levels | None = None,
) -> Float[np.ndarray, "rows P"]:
    """Return at most K rows for each visit, with the same cross-products as the fitted outcomes' rows."""
    by_visit = []
    for j, seen in enumerate(fitted.T):
        few = np.linalg.qr(own[seen], mode="r") if levels is None else condensed(levels, own, seen)
        by_visit.append(few @ basis[:, j])
    rows = np.vstack(by_visit)
    # A column that is zero on every fitted row comes back from the features as rounding error, and not as zero.
    length_over_trial = np.sqrt(len(own)) * np.linalg.norm(basis, axis=(0, 1))
    rows[:, np.linalg.norm(rows, axis=0) <= NEGLIGIBLE * length_over_trial] = 0
    return rows


def _least_squares(
    own: Float[np.ndarray, "N K"],
    basis: Float[np.ndarray, "K J P"],
    y: Float[np.ndarray, "N J"],
    fitted: Bool[np.ndarray, "N J"],
) -> tuple[Float[np.ndarray, " P"], Float[np.ndarray, "N J"]]:
    """Return the coefficients X' y of orthonormal columns, and the residuals."""
    ols = np.zeros(basis.shape[2])
    residual = np.where(fitted, y, 0)
    # The second pass takes off what rounding left in the first, which matters when the mean is far from zero.
    for _ in range(2):
        step = np.tensordot(own.T @ residual, basis, 2)
        ols = ols + step
        residual = np.where(fitted, residual - own @ (basis @ step), 0)
    return ols, residual


def _arm_groups(trial: Trial, model: Model, order: Int[np.ndarray, " N"]) -> Int[np.ndarray, " A"]:
    """Return each arm's covariance, numbered as the arms first appear in the canonical order and not by their
    labels."""
    if not model.by_arm:
        return np.zeros(len(trial.arms), int)
    _, first_appearance = np.unique(trial.arm[order], return_index=True)
    return np.argsort(np.argsort(first_appearance))


def orthonormal(
    x: Float[np.ndarray, "rows columns"],
) -> tuple[Float[np.ndarray, "rows rank"], Float[np.ndarray, "rank columns"]]:
    """Return U and B with x = U B, where U's columns are orthogonal with mean square one, and as many as x's rank."""
    norms = np.linalg.norm(x, axis=0)
    left, singular, right = np.linalg.svd(x / np.where(norms > 0, norms, 1), full_matrices=False)
    rank = int((singular > NEGLIGIBLE * singular[0]).sum())
    root_n = np.sqrt(len(x))
    columns = left[:, :rank] * root_n
    back = singular[:rank, None] * right[:rank] * norms / root_n
    return columns, back


def canonical_order(trial: Trial, means: Float[np.ndarray, "N columns"]) -> Int[np.ndarray, " N"]:
    """Order the subjects by their data.

    Random numbers go to subjects in this order, so renaming subjects, arms or levels changes no result.
    """
    baseline = [] if trial.baseline is None else [trial.baseline]
    in_reference = trial.arm == 0
    # The last key sorts first.
    return np.lexsort([in_reference, *means.T, *baseline, trial.events.visit, *trial.y.T])


def canonical_rotation(
    features: Float[np.ndarray, "N K"], basis: Float[np.ndarray, "K J P"]
) -> Float[np.ndarray, "P P"]:
    """Return the rotation that takes every orthonormal basis of one column space to the same basis.

    It is Q of X' Z = Q R, with R's diagonal positive, where Z holds P fixed pseudo-random columns.
    """
    _, visits, columns = basis.shape
    probe = np.random.Generator(np.random.PCG64(PROBE_SEED))
    by_subject = probe.random((len(features), columns)) - 0.5
    by_visit = probe.random((visits, columns)) - 0.5
    by_feature = features.T @ by_subject
    projection = np.tensordot(basis, by_feature[:, None] * by_visit, ((0, 1), (0, 1)))
    q, r = np.linalg.qr(projection)
    return q * np.where(np.diag(r) < 0, -1, 1)
