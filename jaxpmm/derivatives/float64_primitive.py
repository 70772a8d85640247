"""A call that keeps its own precision under a user's transforms.

`jax.enable_x64` holds only while its block runs, and JAX does a backward pass, a batching or a compilation later, when
the block has ended. So the call is a JAX primitive. Each transform of it is the same primitive around the transformed
function, which is only ever traced inside `Placement.active`. The user's program sees no dtype but its own.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..runtime.compiling import compiled
from ..runtime.placement import Placement

Item = TypeVar("Item")
Arrays: TypeAlias = Sequence[jax.Array]
Mask: TypeAlias = tuple[bool, ...]
# From the constants and the operands to the results. Functions that are equal share their compiled code.
Function: TypeAlias = Callable[[Arrays, Arrays], Arrays]

POINTS_AT_ONCE = 32  # a longer vmap is a loop, so that its memory does not grow with the number of points


@dataclass(frozen=True, eq=False)
class Constants:
    """Arrays that no transform of the user's can see, and where they are."""

    arrays: Arrays
    where: Placement


def chosen(items: Sequence[Item], mask: Mask) -> list[Item]:
    return [item for item, wanted in zip(items, mask) if wanted]


def merged(mask: Mask, where_true: Sequence[Item], where_false: Sequence[Item]) -> list[Item]:
    """Undo `chosen`, given what it took and what it left."""
    sources = {True: iter(where_true), False: iter(where_false)}
    return [next(sources[wanted]) for wanted in mask]


def opposite(mask: Mask) -> Mask:
    return tuple(not wanted for wanted in mask)


@dataclass(frozen=True)
class Tangents:
    """The results' tangents, from the operands and then the tangents of those that are `moving`."""

    function: Function
    moving: Mask

    def __call__(self, constants: Arrays, operands: Arrays) -> Arrays:
        at = operands[: len(self.moving)]
        along = operands[len(self.moving) :]
        still = chosen(at, opposite(self.moving))

        def of_moving(*moving: jax.Array) -> Arrays:
            return self.function(constants, merged(self.moving, moving, still))

        _, tangents = jax.jvp(of_moving, chosen(at, self.moving), list(along))
        return list(tangents)


@dataclass(frozen=True)
class Transposed:
    """The cotangents of the `linear` operands, from the others and then the cotangents of the `used` results."""

    function: Function
    linear: Mask
    shapes: tuple[jax.ShapeDtypeStruct, ...]  # of the linear operands
    used: Mask

    def __call__(self, constants: Arrays, operands: Arrays) -> Arrays:
        known = operands[: self.linear.count(False)]
        cotangents = operands[len(known) :]

        def of_linear(*linear: jax.Array) -> Arrays:
            return chosen(self.function(constants, merged(self.linear, linear, known)), self.used)

        _, pull_back = jax.vjp(of_linear, *(jnp.zeros(one.shape, one.dtype) for one in self.shapes))
        return list(pull_back(list(cotangents)))


@dataclass(frozen=True)
class Batched:
    """The function at many points. The operands that are `mapped`, and all the results, have them as the first axis."""

    function: Function
    mapped: Mask

    def __call__(self, constants: Arrays, operands: Arrays) -> Arrays:
        points = chosen(operands, self.mapped)
        shared = chosen(operands, opposite(self.mapped))
        at_each = jax.vmap(lambda point: self.function(constants, merged(self.mapped, point, shared)))
        count = len(points[0])
        if count <= POINTS_AT_ONCE:
            return list(at_each(points))
        steps = math.ceil(count / POINTS_AT_ONCE)
        rows = np.minimum(np.arange(steps * math.ceil(count / steps)), count - 1).reshape(steps, -1)
        results = jax.lax.map(at_each, [array[rows] for array in points])
        return [result.reshape(rows.size, *result.shape[2:])[:count] for result in results]


def _apply(function: Function, constants: Arrays, operands: Arrays) -> Arrays:
    return function(constants, operands)


analyse_at = compiled(_apply)  # for a call from the host
_traced = jax.jit(_apply, static_argnums=0)  # for a call inside the user's program, which has its own compiler options

_sealed = Primitive("jaxpmm_analysis")
_sealed.multiple_results = True


def sealed_call(function: Function, constants: Constants, operands: Arrays) -> Arrays:
    """Call function(constants.arrays, operands), and all its derivatives, under the settings of `constants.where`."""
    return list(_sealed.bind(*operands, function=function, constants=constants))


@_sealed.def_impl
def _run(*operands: jax.Array, function: Function, constants: Constants) -> Arrays:
    placement = constants.where
    with placement.active():
        return analyse_at(function, constants.arrays, jax.device_put(list(operands), placement.devices[0]))


@_sealed.def_abstract_eval
def _shapes(*operands: jax.core.ShapedArray, function: Function, constants: Constants) -> list[jax.core.ShapedArray]:
    with constants.where.active():
        results = _traced.eval_shape(function, constants.arrays, [_shape_of(operand) for operand in operands])
    return [jax.core.ShapedArray(result.shape, result.dtype) for result in results]


def _shape_of(array: jax.core.ShapedArray) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype)


def _lower(context: mlir.LoweringRuleContext, *operands: object, function: Function, constants: Constants) -> Sequence:
    def call(*arrays: jax.Array) -> Arrays:
        return list(_traced(function, constants.arrays, list(arrays)))

    with constants.where.active():
        return mlir.lower_fun(call, multiple_results=True)(context, *operands)


def _differentiate(at: Arrays, along: Arrays, *, function: Function, constants: Constants) -> tuple[Arrays, Arrays]:
    moving = tuple(not isinstance(tangent, ad.Zero) for tangent in along)
    results = sealed_call(function, constants, at)
    tangents = sealed_call(Tangents(function, moving), constants, [*at, *chosen(along, moving)])
    return results, tangents


def _transpose(
    cotangents: Arrays, *operands: jax.Array, function: Function, constants: Constants
) -> list[jax.Array | None]:
    linear = tuple(ad.is_undefined_primal(operand) for operand in operands)
    used = tuple(not isinstance(cotangent, ad.Zero) for cotangent in cotangents)
    if not any(used):
        return [None] * len(operands)
    shapes = tuple(_shape_of(operand.aval) for operand in chosen(operands, linear))
    known = chosen(operands, opposite(linear))
    transposed = Transposed(function=function, linear=linear, shapes=shapes, used=used)
    pulled = sealed_call(transposed, constants, [*known, *chosen(cotangents, used)])
    return merged(linear, pulled, [None] * len(known))


def _batch(
    operands: Arrays, axes: Sequence[int | None], *, function: Function, constants: Constants
) -> tuple[Arrays, list[int]]:
    mapped = tuple(axis is not None for axis in axes)
    leading = [operand if axis is None else jnp.moveaxis(operand, axis, 0) for operand, axis in zip(operands, axes)]
    results = sealed_call(Batched(function, mapped), constants, leading)
    return results, [0] * len(results)


mlir.register_lowering(_sealed, _lower)
ad.primitive_jvps[_sealed] = _differentiate
ad.primitive_transposes[_sealed] = _transpose
batching.primitive_batchers[_sealed] = _batch
