"""Asks the processor for memory ahead of its use, so that it arrives all at once and not a line at a time."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from streamd.detect.compiling.layout import CACHE_LINE

_READ, _SECOND_LEVEL, _DATA = 0, 2, 1


@intrinsic  # type: ignore[untyped-decorator]
def prefetch(_typing: Any, record: Any, size: Any) -> Any:
    """The first `size` bytes of a record. For compiled code only."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        start, word = builder.bitcast(arguments[0], cgutils.voidptr_t), ir.IntType(32)
        signature = ir.FunctionType(ir.VoidType(), [start.type, word, word, word])
        request = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
        first, step = (context.get_constant(types.intp, number) for number in (0, CACHE_LINE))
        with cgutils.for_range_slice(builder, first, arguments[1], step) as (offset, _):
            builder.call(request, [builder.gep(start, [offset]), *map(word, (_READ, _SECOND_LEVEL, _DATA))])
        return context.get_dummy_value()

    return types.none(record, types.intp), generate
