"""Processor instructions for kernels, which Numba does not offer by name."""

from typing import Any

from llvmlite import ir  # type: ignore[import-untyped]
from numba.core import cgutils, types
from numba.extending import intrinsic


@intrinsic  # type: ignore[misc,untyped-decorator,unused-ignore]
def count_bits(_: Any, word: Any) -> Any:
    """Count the bits that are set in a 64-bit word."""
    return types.int64(types.uint64), lambda _, builder, __, given: builder.ctpop(given[0])


@intrinsic  # type: ignore[misc,untyped-decorator,unused-ignore]
def prefetch(_: Any, array: Any, row: Any, column: Any) -> Any:
    """Start to load ``array[row, column]`` into the cache."""

    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        view = context.make_array(array)(context, builder, given[0])
        item = cgutils.get_item_pointer(context, builder, array, view, given[1:])
        address, number = builder.bitcast(item, cgutils.voidptr_t), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, number, number, number])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, number(0), number(3), number(1)])
        return context.get_dummy_value()

    return types.void(array, types.intp, types.intp), build


@intrinsic  # type: ignore[misc,untyped-decorator,unused-ignore]
def lowest_bit(_: Any, word: Any) -> Any:
    """Find the lowest bit that is set in a 64-bit word, which must not be 0."""

    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return builder.cttz(given[0], cgutils.true_bit)

    return types.int64(types.uint64), build


@intrinsic  # type: ignore[misc,untyped-decorator,unused-ignore]
def bits_of_bytes(_: Any, array: Any, start: Any, bit: Any) -> Any:
    """Pack one ``bit`` of each byte in ``array[start : start + 64]`` into a word."""

    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        view, byte = context.make_array(array)(context, builder, given[0]), ir.IntType(8)
        vector = ir.VectorType(byte, 64)
        address = builder.bitcast(builder.gep(view.data, [given[1]]), vector.as_pointer())
        mask = repeated(builder, builder.shl(byte(1), builder.trunc(given[2], byte)), 64)
        masked = builder.and_(builder.load(address, align=1), mask)
        return builder.bitcast(builder.icmp_unsigned("!=", masked, vector(None)), ir.IntType(64))

    return types.uint64(array, types.intp, types.intp), build


def repeated(builder: Any, value: Any, count: int) -> Any:
    """Build LLVM's vector with ``value`` in every lane."""
    lane = ir.IntType(32)
    first = builder.insert_element(ir.VectorType(value.type, count)(None), value, lane(0))
    return builder.shuffle_vector(first, first, ir.VectorType(lane, count)(None))


@intrinsic  # type: ignore[misc,untyped-decorator,unused-ignore]
def keep_compact(_: Any) -> Any:
    """Keep the calling kernel's loops as written, and the kernel itself out of its callers.

    It then compiles much sooner, and loses nothing if its loops are short or use lanes.
    """

    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        builder.function.attributes.add("optsize")
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return types.void(), build
