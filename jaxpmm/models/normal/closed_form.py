"""The maximum of the likelihood where it is a product of one regression for each visit, and so needs no search."""

import numpy as np
from jaxtyping import Float

from ...kernels.covariance import Unstructured
from ...kernels.likelihood import LEAST_VARIANCE, Maximum
from .design import Design
from .gaps import reached

# If the earlier visits leave less than this share of a visit's variance, the search decides whether there is a maximum.
LEAST_SHARE = 1e-4


def is_monotone(design: Design) -> bool:
    """Say whether no subject has a gap before a fitted outcome."""
    return bool((reached(design.fitted) == design.fitted).all())


def closed_form(design: Design, reml: bool) -> Maximum | None:
    """Return the maximum for an unstructured covariance, or None if it must be searched for.

    It takes one covariance, no gaps, and a coefficient for each of the K features at each visit. Visit j is regressed
    on the features and the earlier visits, in the n_j subjects who are seen there. The variance that is left is
    RSS_j / n_j under ML, and RSS_j / (n_j - K) under REML, which integrates out the features' coefficients alone.
    """
    k, visits, terms = design.basis.shape
    if design.groups > 1 or terms != k * visits or not is_monotone(design):
        return None
    triangles = _triangles(design)
    if triangles is None:
        return None
    slopes = np.zeros((visits, k + visits))
    for j, triangle in enumerate(triangles):
        slopes[j, : k + j] = np.linalg.solve(triangle[:-1, :-1], triangle[:-1, -1])
    df = design.fitted.sum(0) - reml * k
    variance = np.array([triangle[-1, -1] ** 2 for triangle in triangles]) / df

    from_innovations = np.linalg.inv(np.eye(visits) - slopes[:, k:])
    lower = from_innovations * np.sqrt(variance)
    covariance = lower @ lower.T
    basis = design.basis.reshape(terms, terms)
    deviance = df @ (np.log(variance) + 1)
    if reml:  # the rest of log|X' V X|
        pivots = np.abs([np.diag(triangle)[:k] for triangle in triangles])
        deviance += 2 * (np.log(pivots).sum() + np.linalg.slogdet(basis).logabsdet)
    return Maximum(
        theta=Unstructured(visits).start(covariance)[None],
        covariance=covariance[None],
        coef=np.linalg.solve(basis, (from_innovations @ slopes[:, :k]).T.ravel()),
        deviance=np.asarray(deviance),
        converged=np.array(True),
        iterations=np.array(0),
    )


def _triangles(design: Design) -> list[Float[np.ndarray, "n n"]] | None:
    """Return each visit's R of Q R = (features, outcomes so far), or None if one is nearly singular.

    Going back from the last visit, each adds the subjects who were last seen there.
    """
    k, visits, _ = design.basis.shape
    attended = design.fitted.sum(1)
    triangle = np.empty((0, k + visits))
    triangles = []
    for j in reversed(range(visits)):
        width = k + j + 1
        rows = np.vstack([triangle[:, :width], design.rows[attended == j + 1, :width]])
        triangle = np.asarray(np.linalg.qr(rows, mode="r"))
        squares = np.maximum((triangle[:, k:] ** 2).sum(0), LEAST_VARIANCE * np.sum(attended > j))
        if len(triangle) < width or (np.diag(triangle)[k:] ** 2 < LEAST_SHARE * squares).any():
            return None
        triangles.append(triangle)
    return triangles[::-1]
