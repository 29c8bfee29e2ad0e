"""Processor instructions for kernels, which Numba does not offer by name."""

from typing import Any

from llvmlite import ir  # type: ignore[import-untyped]
from numba.core import cgutils, types
from numba.extending import intrinsic


@intrinsic  # type: ignore[misc,untyped-decorator,unused-ignore]
def count_bits(_: Any, word: Any) -> Any:
    """The bits that are set in a 64-bit word."""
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
