"""SIMD vectors (lanes): neighbours in a matrix's row, as one value that stays in registers.

LLVM vectorises only innermost loops, which then pass every partial sum through memory. With lanes
a kernel says itself what stays in registers. They take ``+ - * /`` with each other and with floats
of their own precision.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir  # type: ignore[import-untyped]
from numba import extending
from numba.core import cgutils, types

from gwas_brrr.kernels.instructions import repeated

WIDTH = 8  # lanes of double precision
WIDTH32 = 64  # and of single

_LANE = ir.IntType(32)
_intrinsic: Callable[[Any], Any] = extending.intrinsic


class _Lanes(types.Type):
    def __init__(self, scalar: Any, count: int) -> None:
        super().__init__(f"v{count}f{scalar.bitwidth}")
        self.scalar, self.count = scalar, count

    @property
    def vector(self) -> Any:
        is_double = self.scalar == types.float64
        return ir.VectorType(ir.DoubleType() if is_double else ir.FloatType(), self.count)


_FLOATS64, _FLOATS32 = _Lanes(types.float64, WIDTH), _Lanes(types.float32, WIDTH32)


@extending.register_model(_Lanes)
class _Model(extending.models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.vector)


@_intrinsic
def load(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Load ``matrix[row, column:]`` as far as the lanes reach, with zeros beyond the row's end."""
    lanes = _lanes_of(matrix)

    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        place = _place(context, builder, matrix, *given)
        return _call(builder, f"lanes.load.{lanes}", lanes.vector, place, partial(_load, lanes))

    return lanes and (lanes(matrix, types.intp, types.intp), build)


@_intrinsic
def load_row(_: Any, matrix: Any, row: Any) -> Any:
    """Load a row of a matrix that is exactly as wide as the lanes, which is not checked."""
    lanes = _lanes_of(matrix)

    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        view = context.make_array(matrix)(context, builder, given[0])
        rows = builder.bitcast(view.data, lanes.vector.as_pointer())
        return builder.load(builder.gep(rows, [given[1]]), align=4)

    return lanes and (lanes(matrix, types.intp), build)


@_intrinsic
def store(_: Any, matrix: Any, row: Any, column: Any, values: Any) -> Any:
    """Store lanes at ``matrix[row, column:]``; those beyond the row's end are dropped."""
    lanes = _lanes_of(matrix)

    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        arguments = [*_place(context, builder, matrix, *given[:3]), given[3]]
        _call(builder, f"lanes.store.{lanes}", ir.VoidType(), arguments, partial(_store, lanes))
        return context.get_dummy_value()

    return lanes and (types.void(matrix, types.intp, types.intp, lanes), build)


@_intrinsic
def spread(_: Any, value: Any) -> Any:
    """Broadcast one float to every lane of double precision."""
    return _FLOATS64(types.float64), lambda _, builder, __, given: repeated(
        builder, given[0], WIDTH
    )


@_intrinsic
def root(_: Any, lanes: Any) -> Any:
    """Take the square root of each lane."""

    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return _call(builder, "llvm.sqrt.v8f64", _FLOATS64.vector, given)

    return _FLOATS64(_FLOATS64), build


@_intrinsic
def lane_sum(_: Any, lanes: Any) -> Any:
    """Sum the lanes, always in the same order."""
    return types.float64(_FLOATS64), partial(_fold, "fadd")


@_intrinsic
def lane_product(_: Any, lanes: Any) -> Any:
    """Multiply the lanes, always in the same order."""
    return types.float64(_FLOATS64), partial(_fold, "fmul")


def _fold(instruction: str, context: Any, builder: Any, signature: Any, given: Any) -> Any:
    lanes = given[0]
    for distance in (4, 2, 1):
        partners = ir.VectorType(_LANE, WIDTH)([lane ^ distance for lane in range(WIDTH)])
        lanes = getattr(builder, instruction)(lanes, builder.shuffle_vector(lanes, lanes, partners))
    return builder.extract_element(lanes, _LANE(0))


def _lanes_of(kind: Any) -> Any:
    """Return the lanes for a type of C-ordered float matrix; None for any other type."""
    is_matrix = isinstance(kind, types.Array) and (kind.ndim, kind.layout) == (2, "C")
    by_scalar = {types.float64: _FLOATS64, types.float32: _FLOATS32}
    return by_scalar.get(kind.dtype) if is_matrix else None


def _place(context: Any, builder: Any, kind: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Return an entry's address, and the number of entries from there to the end of its row."""
    view = context.make_array(kind)(context, builder, matrix)
    width = builder.extract_value(view.shape, 1)
    entry = builder.gep(view.data, [builder.add(builder.mul(row, width), column)])
    return builder.bitcast(entry, _lanes_of(kind).vector.as_pointer()), builder.sub(width, column)


def _load(lanes: _Lanes, builder: Any, address: Any, n_left: Any) -> None:
    with builder.if_then(builder.icmp_signed(">=", n_left, n_left.type(lanes.count)), likely=True):
        builder.ret(builder.load(address, align=4))
    arguments = address, _LANE(4), _mask(builder, n_left, lanes.count), lanes.vector(None)
    builder.ret(_call(builder, f"llvm.masked.load.{lanes}.p0{lanes}", lanes.vector, arguments))


def _store(lanes: _Lanes, builder: Any, address: Any, n_left: Any, values: Any) -> None:
    with builder.if_then(builder.icmp_signed(">=", n_left, n_left.type(lanes.count)), likely=True):
        builder.store(values, address, align=4)
        builder.ret_void()
    arguments = values, address, _LANE(4), _mask(builder, n_left, lanes.count)
    _call(builder, f"llvm.masked.store.{lanes}.p0{lanes}", ir.VoidType(), arguments)
    builder.ret_void()


def _mask(builder: Any, n_left: Any, count: int) -> Any:
    n_left = n_left if count == WIDTH else builder.trunc(n_left, _LANE)  # as wide as the floats
    numbers = ir.VectorType(n_left.type, count)(list(range(count)))
    return builder.icmp_signed("<", numbers, repeated(builder, n_left, count))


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
    results = {
        pair: lanes
        for lanes in (_FLOATS64, _FLOATS32)
        for pair in ((lanes, lanes), (lanes, lanes.scalar), (lanes.scalar, lanes))
    }

    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        lanes = signature.return_type
        left, right = (
            one if one.type == lanes.vector else repeated(builder, one, lanes.count)
            for one in given
        )
        return getattr(builder, instruction)(left, right, flags=["contract"])  # Allows FMA.

    extending.type_callable(operation)(lambda _: lambda left, right: results.get((left, right)))
    for pair in results:
        extending.lower_builtin(operation, *pair)(build)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)
