"""Asks the processor for memory ahead of its use, so that it arrives all at once and not a line at a time."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Ints, Record

_READ, _SECOND_LEVEL, _DATA = 0, 2, 1


@kernel
def prefetch(record: Record, offsets: Ints) -> None:
    """For compiled code only."""
    for index in range(len(offsets)):
        _prefetch_line(record, offsets[index])


@intrinsic  # type: ignore[untyped-decorator]
def _prefetch_line(_typing: Any, record: Any, _offset: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        start, word = builder.bitcast(arguments[0], cgutils.voidptr_t), ir.IntType(32)
        signature = ir.FunctionType(ir.VoidType(), [start.type, word, word, word])
        request = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
        builder.call(request, [builder.gep(start, [arguments[1]]), *map(word, (_READ, _SECOND_LEVEL, _DATA))])
        return context.get_dummy_value()

    return types.none(record, types.intp), generate
