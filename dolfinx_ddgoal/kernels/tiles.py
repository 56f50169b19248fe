"""The innermost loops of `add_product`, in `compiled.py`.

At these sizes a call to BLAS costs more than the arithmetic, and numba's own loops keep no sums in
registers. So these are written with LLVM's vectors, which suit any processor.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_INDEX, _LANE = ir.IntType(64), ir.IntType(32)


def _tile(height: int, lanes: int) -> Any:
    """`add_product` for at most `height` rows, and from `lanes` to twice as many columns."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        values = []
        for kind, value in zip(signature.args, arguments, strict=True):
            if isinstance(kind, types.BaseTuple):
                array, first, stride = cgutils.unpack_tuple(builder, value)
                data = context.make_array(kind[0])(context, builder, array).data
                values += [builder.gep(data, [first]), stride]
            else:
                values.append(value)
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        function = cgutils.get_or_insert_function(builder.module, kind, f"tile_{height}_{lanes}")
        if function.is_declaration:
            _define(function, height, lanes)
        builder.call(function, values)
        return context.get_dummy_value()

    def tile(_: Any, C: Any, alpha: Any, A: Any, step: Any, B: Any, m: Any, n: Any, k: Any) -> Any:
        whole = types.int64
        return types.void(C, types.float64, A, whole, B, whole, whole, whole), generate

    return intrinsic(tile)


def _define(function: ir.Function, height: int, lanes: int) -> None:
    """Each row is two vectors, which may overlap, and rows beyond the last repeat it.

    What is computed twice is stored twice, after everything has been loaded.
    """
    function.linkage = "internal"
    function.attributes.add("noinline")
    c, c_row, alpha, a, a_row, step, b, b_row, m, n, k = function.args
    code, vector = ir.IRBuilder(function.append_basic_block()), ir.VectorType(alpha.type, lanes)

    def entry(start: ir.Value, stride: ir.Value, row: ir.Value, column: ir.Value) -> ir.Value:
        return code.gep(start, [code.add(code.mul(row, stride), column)])

    def as_vector(address: ir.Value) -> ir.Value:
        return code.bitcast(address, vector.as_pointer())

    def add_scaled(total: ir.Value, factor: ir.Value, other: ir.Value) -> ir.Value:
        first = code.insert_element(vector(ir.Undefined), factor, _LANE(0))
        repeated = code.shuffle_vector(first, first, ir.VectorType(_LANE, lanes)(None))
        return code.fadd(total, code.fmul(repeated, other, flags=["contract"]), flags=["contract"])

    last, halves = code.sub(m, _INDEX(1)), [_INDEX(0), code.sub(n, _INDEX(lanes))]
    rows = [code.select(code.icmp_signed("<", i, m), i, last) for i in map(_INDEX, range(height))]
    sums = [[cgutils.alloca_once_value(code, vector(None)) for _ in halves] for _ in rows]
    with cgutils.for_range(code, k) as loop:
        right = [code.load(as_vector(entry(b, b_row, loop.index, j)), align=8) for j in halves]
        for row, totals in zip(rows, sums, strict=True):
            factor = code.load(entry(a, a_row, row, code.mul(loop.index, step)))
            for total, half in zip(totals, right, strict=True):
                code.store(add_scaled(code.load(total), factor, half), total)
    results = []
    for row, totals in zip(rows, sums, strict=True):
        for total, column in zip(totals, halves, strict=True):
            place = as_vector(entry(c, c_row, row, column))
            results.append((add_scaled(code.load(place, align=8), alpha, code.load(total)), place))
    for result, place in results:
        code.store(result, place, align=8)
    code.ret_void()


wide, flat, narrow, column = _tile(6, 4), _tile(2, 4), _tile(6, 2), _tile(6, 1)
