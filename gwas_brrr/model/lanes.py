"""Eight neighbours in a row of a matrix, as one value that kernels keep in vector registers.

LLVM vectorises only innermost loops, which then pass every partial sum through memory. With lanes
a kernel says itself what stays in registers. They take ``+ - * /`` with each other and with floats.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir  # type: ignore[import-untyped]
from numba import extending
from numba.core import cgutils, types

WIDTH = 8

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_LANE = ir.IntType(32)
_intrinsic: Callable[[Any], Any] = extending.intrinsic


class _Lanes(types.Type):
    pass


_LANES = _Lanes("lanes")


@extending.register_model(_Lanes)
class _Model(extending.models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


@_intrinsic
def load(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """``matrix[row, column : column + WIDTH]``, with zeros beyond the row's end."""

    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return _call(
            builder, "lanes.load", _VECTOR, _place(context, builder, matrix, *given), _load
        )

    return (_LANES(matrix, types.intp, types.intp), build) if _is_matrix(matrix) else None


@_intrinsic
def store(_: Any, matrix: Any, row: Any, column: Any, lanes: Any) -> Any:
    """The reverse of ``load``; lanes beyond the row's end are dropped."""

    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        place = _place(context, builder, matrix, *given[:3])
        _call(builder, "lanes.store", ir.VoidType(), [*place, given[3]], _store)
        return context.get_dummy_value()

    signature = types.void(matrix, types.intp, types.intp, _LANES)
    return (signature, build) if _is_matrix(matrix) else None


@_intrinsic
def spread(_: Any, value: Any) -> Any:
    """One float in every lane."""
    return _LANES(types.float64), lambda _, builder, __, given: _repeated(builder, given[0])


@_intrinsic
def root(_: Any, lanes: Any) -> Any:
    """The square root of each lane."""

    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return _call(builder, "llvm.sqrt.v8f64", _VECTOR, given)

    return _LANES(_LANES), build


@_intrinsic
def lane_sum(_: Any, lanes: Any) -> Any:
    """The sum of the lanes, always in the same order."""

    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        sums = given[0]
        for distance in (4, 2, 1):
            partners = ir.VectorType(_LANE, WIDTH)([lane ^ distance for lane in range(WIDTH)])
            sums = builder.fadd(sums, builder.shuffle_vector(sums, sums, partners))
        return builder.extract_element(sums, _LANE(0))

    return types.float64(_LANES), build


def _is_matrix(kind: Any) -> bool:
    is_array = isinstance(kind, types.Array)
    return is_array and (kind.dtype, kind.ndim, kind.layout) == (types.float64, 2, "C")


def _place(context: Any, builder: Any, kind: Any, matrix: Any, row: Any, column: Any) -> Any:
    """The address of an entry, and the number of entries from there to the end of its row."""
    view = context.make_array(kind)(context, builder, matrix)
    width = builder.extract_value(view.shape, 1)
    entry = builder.gep(view.data, [builder.add(builder.mul(row, width), column)])
    return builder.bitcast(entry, _VECTOR.as_pointer()), builder.sub(width, column)


def _load(builder: Any, address: Any, n_left: Any) -> None:
    with builder.if_then(builder.icmp_signed(">=", n_left, n_left.type(WIDTH)), likely=True):
        builder.ret(builder.load(address, align=8))
    arguments = address, _LANE(8), _mask(builder, n_left), _VECTOR(None)
    builder.ret(_call(builder, "llvm.masked.load.v8f64.p0v8f64", _VECTOR, arguments))


def _store(builder: Any, address: Any, n_left: Any, lanes: Any) -> None:
    with builder.if_then(builder.icmp_signed(">=", n_left, n_left.type(WIDTH)), likely=True):
        builder.store(lanes, address, align=8)
        builder.ret_void()
    arguments = lanes, address, _LANE(8), _mask(builder, n_left)
    _call(builder, "llvm.masked.store.v8f64.p0v8f64", ir.VoidType(), arguments)
    builder.ret_void()


def _mask(builder: Any, n_left: Any) -> Any:
    numbers = ir.VectorType(n_left.type, WIDTH)(list(range(WIDTH)))
    return builder.icmp_signed("<", numbers, _repeated(builder, n_left))


def _repeated(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, WIDTH)(None), value, _LANE(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_LANE, WIDTH)(None))


def _call(builder: Any, name: str, result: Any, arguments: Any, write: Any = None) -> Any:
    """Call one of LLVM's functions, or one whose body ``write`` gives on first use."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    if write and function.is_declaration:
        function.linkage = "internal"
        function.attributes.add("alwaysinline")
        write(ir.IRBuilder(function.append_basic_block()), *function.args)
    return builder.call(function, arguments)


def _define(operation: Any, instruction: str) -> None:
    pairs = (_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)

    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        left, right = (one if one.type == _VECTOR else _repeated(builder, one) for one in given)
        return getattr(builder, instruction)(left, right, flags=["contract"])  # Allows FMA.

    def typer(left: Any, right: Any) -> Any:
        return _LANES if (left, right) in pairs else None

    extending.type_callable(operation)(lambda _: typer)
    for pair in pairs:
        extending.lower_builtin(operation, *pair)(build)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)
