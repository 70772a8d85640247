"""The compiled imputer of the multivariate normal model.

Shapes: n subjects with a missing outcome, J visits, K features of a subject, P coefficients, S distinct covariances
and B draws. A root is U = chol(covariance)^-1, whose row j is visit j's regression on the earlier visits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from ...errors import SpecificationError
from ...kernels.arrays import Array
from ...kernels.conditional import splice
from ...kernels.gibbs import Parameters
from ...kernels.imputation import Missing, Move, complete
from ...kernels.integrated import Spread
from ...kernels.linalg import SHORT_SUM, contract, covariance_of, inverse_root, take
from ...kernels.random import normal
from ...models.normal.importance import Integrated
from ..imputer import Imputer
from ..strategies import Strategy, Subject

# How many arrays of each size are alive at once, for the estimate of working memory.
GRIDS = 2
GRIDS_WITH_USER_STRATEGY = 12
CELL_ARRAYS = 4
ROOT_ARRAYS = 4


class Means(NamedTuple):
    """The fields of `Subject` that depend on the coefficients, with the visits first."""

    own: Float[Array, "J n *B"]
    reference: Float[Array, "J n *B"]
    last_own: Float[Array, "1 n *B"]
    last_reference: Float[Array, "1 n *B"]
    baseline: Float[Array, "1 n *B"]


class Covariances(NamedTuple):
    """Each distinct covariance takes its first `own_rows` regressions from one group, and the rest from another."""

    own_group: Int[Array, " S"]
    reference_group: Int[Array, " S"]
    own_rows: Int[Array, " S"]


class UserStrategy(NamedTuple):
    """A user's strategy, which is run on every draw in the outcome's units."""

    strategy: Strategy
    centre: Subject  # every subject, at the least-squares fit
    centre_mean: Float[Array, "n J"]  # what the strategies make of that
    subjects: Bool[Array, " n"]  # those who have this strategy
    covariances: Bool[Array, " S"]  # the covariances that they use
    after: Bool[Array, "S J"]  # the visits from the event on, for each covariance
    scale: Float[Array, ""]

    def apply(
        self, means: Means, own_root: Array, reference_root: Array, mean: Array, roots: Array
    ) -> tuple[Array, Array]:
        """Return one draw's means and roots, with this strategy's in place."""
        drawn = {name: getattr(self.centre, name) + self.scale * part.T for name, part in means._asdict().items()}
        wanted = user_mean(self.strategy, self.centre._replace(**drawn))
        mean = jnp.where(self.subjects, (wanted - self.centre_mean).T / self.scale, mean)

        both_roots = jnp.moveaxis(jnp.stack([own_root, reference_root]), 3, 1)
        own, reference = self.scale**2 * covariance_of(both_roots)
        covariance = jax.vmap(self.strategy.covariance_matrix)(own, reference, self.after)
        if covariance is not None:
            user_roots = jnp.moveaxis(inverse_root(covariance / self.scale**2), 0, 2)
            roots = jnp.where(self.covariances, user_roots, roots)
        return mean, jnp.asarray(roots)


class JointImputer(Imputer):
    """Built-in strategies are linear in a subject's means, so they arrive as `loadings` and share compiled code."""

    basis: Float[Array, "K J P"]
    own_features: Float[Array, "K n"]
    reference_features: Float[Array, "K n"]  # had the subject been in their reference arm
    last_visit: Int[Array, " n"]  # the visit before the event
    has_last: Float[Array, " n"]  # 1 where a subject's mean at that visit counts
    has_baseline: Float[Array, " n"]  # 1 where the mean of a modelled baseline does
    loadings: Float[Array, "means J n"]  # the weight of each of `Means` in a subject's mean under their strategy
    covariances: Covariances
    missing: Missing
    noise: Float[Array, ""]  # 1, or 0 for conditional means
    user_strategies: tuple[UserStrategy, ...]

    @property
    def foreign(self) -> bool:
        return bool(self.user_strategies)

    @property
    def workspace(self) -> int:
        """The working memory of one imputation."""
        missing = self.missing
        visits = len(missing.cell)
        grids = (GRIDS_WITH_USER_STRATEGY if self.foreign else GRIDS) * missing.cell.size
        cells = CELL_ARRAYS * (missing.tails.tail.size + missing.position.size)
        roots = ROOT_ARRAYS * len(self.covariances.own_rows) * visits**2
        gaps = 0 if missing.gaps is None else missing.gaps.workspace
        return grids + cells + roots + gaps

    def __call__(self, parameters: Parameters, key_data: jax.Array, move: Move) -> jax.Array:
        noise = self.noise * normal(key_data, self.missing.position.size, move.dtype)
        mean, roots = self.distribution(parameters)
        return jnp.transpose(complete(self.missing, mean, roots, noise, move))

    def normal_cells(self, draws: Integrated, by_visit: Array, move: Move) -> tuple[jax.Array, Spread]:
        def cells(coef: Array, noise: Array) -> jax.Array:
            return complete(self.missing, *self.distribution(Parameters(coef=coef, root=draws.root)), noise, move)

        # The cells are linear in the coefficients and in the noise, so their slopes are exact.
        zero = jnp.zeros((by_visit.shape[1], len(draws.coef)), move.dtype)
        mean, by_coef = jax.linearize(lambda coef: cells(coef, zero), draws.coef)
        _, by_noise = jax.linearize(lambda noise: cells(draws.coef, noise), zero)
        shared = jax.vmap(by_coef, 2)(draws.spread)
        return mean, Spread(shared=shared, own=jax.vmap(by_noise)(by_visit[..., None] + zero))

    def distribution(self, parameters: Parameters) -> tuple[Float[Array, "J n B"], Float[Array, "J J S B"]]:
        """Return the subjects' means under their strategies, and the root of each covariance that they use."""
        means = self._means(parameters.coef)
        mean: Array = jnp.asarray(sum(loading[..., None] * part for loading, part in zip(self.loadings, means)))
        by_group = parameters.root.transpose(2, 3, 1, 0)
        own_root = take(by_group, self.covariances.own_group, 2)
        reference_root = take(by_group, self.covariances.reference_group, 2)
        roots: Array = splice(own_root, reference_root, self.covariances.own_rows)
        for user in self.user_strategies:
            mean, roots = jax.vmap(user.apply, in_axes=-1, out_axes=-1)(means, own_root, reference_root, mean, roots)
        return mean, jnp.asarray(roots)

    def _means(self, coef: Float[Array, "B P"]) -> Means:
        """Compute the subjects' means. A mean at visit j is the sum over k of features[k] * (basis[k, j] @ coef)."""
        by_feature = (self.basis @ coef.T)[:, :, None]
        at_last_visit = take(by_feature[:, :, 0], self.last_visit, 1)
        at_baseline = by_feature[:, 0]

        def at_every_visit(features: Array) -> Array:
            return contract(features[:, None, :, None], by_feature)

        def at_one_visit(features: Array, coefficients: Array) -> Array:
            return contract(features[..., None], coefficients)[None]

        if len(self.basis) > SHORT_SUM:
            # With many features it is cheaper to read one visit's means off those of every visit.
            own = at_every_visit(self.own_features)
            reference = at_every_visit(self.reference_features)
            is_last = (self.has_last * (jnp.arange(len(own))[:, None] == self.last_visit))[..., None]
            return Means(
                own=own,
                reference=reference,
                last_own=contract(is_last, own)[None],
                last_reference=contract(is_last, reference)[None],
                baseline=self.has_baseline[:, None] * own[:1],
            )
        return Means(
            own=at_every_visit(self.own_features),
            reference=at_every_visit(self.reference_features),
            last_own=at_one_visit(self.has_last * self.own_features, at_last_visit),
            last_reference=at_one_visit(self.has_last * self.reference_features, at_last_visit),
            baseline=at_one_visit(self.has_baseline * self.own_features, at_baseline),
        )


def user_mean(strategy: Strategy, subjects: Subject) -> Float[Array, "n J"]:
    """Return a user's `mean` of each subject in turn. It sees plain numbers where `subjects` has columns of one."""
    one_by_one = subjects._replace(
        last_own=subjects.last_own[:, 0],
        last_reference=subjects.last_reference[:, 0],
        baseline=subjects.baseline[:, 0],
    )
    mean = jax.vmap(strategy.mean)(one_by_one)
    if jnp.shape(mean) != subjects.own.shape:
        visits = subjects.own.shape[1]
        raise SpecificationError(f"{strategy.name}.mean must return one value for each of {visits} visits.")
    return mean
