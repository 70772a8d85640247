"""A factor of many levels, such as the site, that shifts every visit alike. Its indicators need no factorisation."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Int

from ..formula.matrix import ModelMatrix

LEAST_LEVELS = 12  # fewer cost little as ordinary columns


@dataclass(frozen=True, eq=False)
class Levels:
    """The factor's part of a model matrix, and the rest."""

    code: Int[np.ndarray, " N"]  # zero where it is missing, which no fitted subject's is
    columns: list[int]  # the positions of the indicators of every level but the first
    rest: ModelMatrix  # the other columns, in their order

    @property
    def count(self) -> int:
        return len(self.columns) + 1


def many_levels(matrix: ModelMatrix) -> Levels | None:
    """Find the subjects' factor with the most levels, if they are many and it is in no interaction."""
    crossed = {part.variable for column in matrix.columns if len(column) > 1 for part in column}
    factors = [
        covariate
        for covariate in matrix.variables
        if covariate.role is None
        and covariate.varies_by_subject
        and not covariate.varies_by_visit
        and covariate not in crossed
    ]
    factor = max(factors, key=lambda covariate: covariate.level_count, default=None)
    if factor is None or factor.level_count < LEAST_LEVELS:
        return None
    is_own = [bool(column) and column[0].variable is factor for column in matrix.columns]
    rest = [column for column, own in zip(matrix.columns, is_own) if not own]
    return Levels(
        code=np.nan_to_num(factor.values[:, 0]).astype(int),
        columns=np.flatnonzero(is_own).tolist(),
        rest=replace(matrix, columns=rest),
    )


def sum_by(
    code: Int[np.ndarray, " n"], count: int, rows: Float[np.ndarray, "n width"]
) -> Float[np.ndarray, "count width"]:
    """Return the sum of the rows that have each code."""
    width = rows.shape[1]
    cell = code[:, None] * width + np.arange(width)
    return np.bincount(cell.ravel(), rows.ravel(), count * width).reshape(count, width).astype(float)


def level_means(
    code: Int[np.ndarray, " n"], count: int, rows: Float[np.ndarray, "n width"]
) -> Float[np.ndarray, "count width"]:
    """Return the mean of the rows at each level, or zero where there is none."""
    return sum_by(code, count, rows) / np.maximum(np.bincount(code, minlength=count), 1)[:, None]


def with_indicators(
    levels: Levels, features: Float[np.ndarray, "A N k"], basis: Float[np.ndarray, "k J rest"], negligible: float
) -> tuple[Float[np.ndarray, "A N K"], Float[np.ndarray, "K J P"]]:
    """Return the whole matrix's orthonormal features and basis, from those of the rest.

    The features are what the rest's vary by within levels, and then each level's indicator, scaled.
    """
    arms, subjects, width = features.shape
    means = level_means(levels.code, levels.count, features.mean(0))
    within = (features - means[levels.code]).reshape(-1, width)
    root_n = np.sqrt(len(within))
    left, singular, right = np.linalg.svd(within / root_n, full_matrices=False)
    varies = singular > negligible
    back = singular[varies, None] * right[varies]

    root_share = np.sqrt(np.maximum(np.bincount(levels.code, minlength=levels.count), 1) / subjects)
    k = len(back)
    whole_features = np.zeros((arms, subjects, k + levels.count))
    whole_features[..., :k] = root_n * left[:, varies].reshape(arms, subjects, k)
    whole_features[:, np.arange(subjects), k + levels.code] = 1 / root_share[levels.code]

    columns = basis.shape[2] + len(levels.columns)
    rest_columns = np.setdiff1d(np.arange(columns), levels.columns)
    whole_basis = np.zeros((k + levels.count, basis.shape[1], columns))
    whole_basis[..., rest_columns] = np.tensordot(np.vstack([back, root_share[:, None] * means]), basis, 1)
    whole_basis[k + np.arange(1, levels.count), :, levels.columns] = root_share[1:, None]
    return whole_features, whole_basis


def condensed(
    levels: Levels, own: Float[np.ndarray, "N K"], seen: Bool[np.ndarray, " N"]
) -> Float[np.ndarray, "rows K"]:
    """Return at most K rows with the cross-products of own[seen], for the features of `with_indicators`.

    They are each level's mean row, times the root of its count, and a triangle for what varies within levels.
    """
    k = own.shape[1] - levels.count
    code = levels.code[seen]
    varying = own[seen, :k]
    means = level_means(code, levels.count, varying)
    heights = np.zeros(levels.count)
    heights[code] = own[np.flatnonzero(seen), k + code]
    root_count = np.sqrt(np.bincount(code, minlength=levels.count))
    between = root_count[:, None] * np.hstack([means, np.diag(heights)])
    within = np.linalg.qr(varying - means[code], mode="r")
    return np.vstack([between, np.pad(within, ((0, 0), (0, levels.count)))])
