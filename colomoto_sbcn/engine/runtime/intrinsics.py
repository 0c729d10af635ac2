"""Give the machine instructions for the operations that Numba has no name for."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from . import atomics, bits, lanes

_READ, _KEEP_IN_ALL_CACHES, _DATA = 0, 3, 1


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        entry = _entry_address(context, builder, array, *arguments)
        address = builder.bitcast(entry, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        options = map(cgutils.int32_t, (_READ, _KEEP_IN_ALL_CACHES, _DATA))
        # This keeps the loop around it whole. Unrolled, a short one mispredicts its end twice.
        builder.call(hint, [address, *options], attrs=["convergent"])
        return context.get_dummy_value()

    return types.void(array, types.intp), generate


@intrinsic
def _trailing_zeros(_: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], cgutils.true_bit)

    return types.int64(types.int64), generate


def _entry_address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


@intrinsic
def _published(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.load_atomic(
            _entry_address(context, builder, array, *arguments), "acquire", 8
        )

    return types.int64(array, types.intp), generate


@intrinsic
def _publish(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        address = _entry_address(context, builder, array, *arguments[:2])
        builder.store_atomic(arguments[2], address, "release", 8)
        return context.get_dummy_value()

    return types.void(array, types.intp, types.int64), generate


class _LanesType(types.Type):
    """Is the type of `lanes.LANES` floats that stay in vector registers."""


_LANES, _VECTOR = _LanesType("lanes"), ir.VectorType(ir.DoubleType(), lanes.LANES)
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _row_address(context: Any, builder: Any, kind: Any, array: Any, row: Any) -> Any:
    first = _entry_address(context, builder, kind, array, builder.mul(row, row.type(lanes.LANES)))
    return builder.bitcast(first, _VECTOR.as_pointer())


def _in_every_lane(builder: Any, value: Any) -> Any:
    empty = ir.VectorType(value.type, lanes.LANES)(None)
    first = builder.insert_element(empty, value, cgutils.int32_t(0))
    return builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, lanes.LANES)(None))


def _product(builder: Any, weight: Any, address: Any, is_on: Any = None) -> Any:
    values = builder.load(builder.bitcast(address, _VECTOR.as_pointer()), align=8)
    if is_on is not None:
        values = builder.select(is_on, values, _VECTOR(None))
    return builder.fmul(_in_every_lane(builder, weight), values, flags=["contract"])


@intrinsic
def _scaled(_: Any, weight: Any, array: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        address = _row_address(context, builder, array, *arguments[1:])
        return _product(builder, arguments[0], address)

    return _LANES(types.float64, array, types.intp), generate


@intrinsic
def _multiplied(_: Any, weights: Any, array: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        addresses = (_row_address(context, builder, array, a, arguments[2]) for a in arguments[:2])
        return builder.fmul(*(builder.load(own, align=8) for own in addresses), flags=["contract"])

    return _LANES(weights, array, types.intp), generate


@intrinsic
def _plus_scaled(_: Any, total: Any, weight: Any, array: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        address = _row_address(context, builder, array, *arguments[2:])
        product = _product(builder, arguments[1], address)
        return builder.fadd(arguments[0], product, flags=["contract"])

    return _LANES(_LANES, types.float64, array, types.intp), generate


@intrinsic
def _plus_masked(_: Any, total: Any, weight: Any, array: Any, first: Any, mask: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        address = _entry_address(context, builder, array, *arguments[2:4])
        # Without AVX-512, a mask is quickest to apply if its lanes are as wide as the floats.
        masks = _in_every_lane(builder, builder.zext(arguments[4], ir.IntType(64)))
        own_bits = masks.type([1 << lane for lane in range(lanes.LANES)])
        is_on = builder.icmp_unsigned("!=", builder.and_(masks, own_bits), masks.type(None))
        product = _product(builder, arguments[1], address, is_on)
        return builder.fadd(arguments[0], product, flags=["contract"])

    return _LANES(_LANES, types.float64, array, types.intp, types.int32), generate


@intrinsic
def _lanes_below(_: Any, total: Any, bound: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        is_below = builder.fcmp_unordered("<", arguments[0], _in_every_lane(builder, arguments[1]))
        return builder.zext(builder.bitcast(is_below, ir.IntType(lanes.LANES)), ir.IntType(64))

    return types.int64(_LANES, types.float64), generate


@intrinsic
def _store(_: Any, array: Any, row: Any, total: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _row_address(context, builder, array, *arguments[:2]), align=8)
        return context.get_dummy_value()

    return types.void(array, types.intp, _LANES), generate


FOR_PYTHON_FORMS: dict[Callable[..., Any], Any] = {
    atomics.published: _published,
    atomics.publish: _publish,
    bits.trailing_zeros: _trailing_zeros,
    lanes.scaled: _scaled,
    lanes.multiplied: _multiplied,
    lanes.plus_scaled: _plus_scaled,
    lanes.plus_masked: _plus_masked,
    lanes.lanes_below: _lanes_below,
    lanes.store: _store,
}
