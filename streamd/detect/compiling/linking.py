"""Has Numba optimise and make machine code once for each entry point, with all its kernels in view.

Left to itself it does so for each kernel together with all that the kernel calls, and so for the innermost
ones a dozen times. This leans on Numba's internals, which is why pyproject.toml bounds its version.
"""

import graphlib
from collections.abc import Callable
from typing import Any

from llvmlite import binding
from numba.core import codegen, compiler, compiler_machinery, ir, typed_passes, types, untyped_passes

from streamd.detect.compiling.layout import is_scattered

# For closures, `with` blocks and array expressions. A kernel has none of the first two, and gains nothing by the last.
_IDLE_PASSES = (untyped_passes.WithLifting, untyped_passes.InlineClosureLikes, typed_passes.NopythonRewrites)
# Numba's own option for this would have every kernel compiled twice that is called from both kinds of caller.
inlined: set[Callable[..., Any]] = set()
listeners: list[Callable[[], None]] = []  # each is called whenever the compilation of a function begins

# Numba spells out the argument types for a log in each pass, and for each candidate of an overload. A row's take pages.
types.Record.__repr__ = lambda record: "Record"  # type: ignore[method-assign]


class _WithoutEnvironments:
    """A code generator for code that is never run where it is made, and so has no address to give an environment."""

    def __init__(self, generator: Any) -> None:
        self._generator = generator

    def set_env(self, *_: Any) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        return getattr(self._generator, name)


class _Library(codegen.JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        """Only what makes it smaller to link."""
        module.data_layout, passes = self._codegen._data_layout, binding.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.run(module, self._codegen._pass_builder(opt=0))


class _KernelLibrary(_Library):
    is_inlined = False

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions if self.is_inlined else ():
            if not function.is_declaration:
                function.attributes.add("alwaysinline")
        super().add_ir_module(module)

    @property
    def codegen(self) -> Any:
        return _WithoutEnvironments(self._codegen)

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, _name: str) -> int:
        self._ensure_finalized()
        return 0


class _EntryLibrary(_Library):
    _linking_libraries: list[Any]

    def finalize(self) -> None:
        calls: dict[Any, list[Any]] = {}
        waiting = list(self._linking_libraries)
        while waiting:
            if (library := waiting.pop()) not in calls:
                calls[library] = library._linking_libraries if isinstance(library, _KernelLibrary) else []
                waiting += calls[library]
        # Callers first, because the linker takes from a library only what is already asked for.
        self._linking_libraries = list(graphlib.TopologicalSorter(calls).static_order())[::-1]
        super().finalize()

    def _optimize_final_module(self) -> None:
        """In one round, where Numba takes two. Nothing else calls the kernels, so the optimiser may reshape them."""
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr and function.name.startswith("_ZN7streamd"):
                function.linkage = binding.Linkage.internal
        passes, builder = self._codegen._module_pass_manager(opt=2, slp_vectorize=True)
        passes.run(self._final_module, builder)


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=True)
class _RefuseScatteredCopies(compiler_machinery.AnalysisPass):  # type: ignore[misc]
    _name = "refuse_scattered_copies"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for store in block.find_insts((ir.SetAttr, ir.SetItem, ir.StaticSetItem)):
                if isinstance(stored := state.typemap[store.value.name], types.Record) and is_scattered(stored.dtype):
                    raise TypeError(f"{store.loc}: a record with cold fields cannot be assigned; copy its fields")
        return False


class KernelCompiler(compiler.Compiler):  # type: ignore[misc]
    _library = _KernelLibrary

    def compile_extra(self, function: Any) -> Any:
        for listener in listeners:
            listener()
        self.state.library = self._library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.is_inlined = function in inlined
        self.state.library.enable_object_caching()
        return super().compile_extra(function)

    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [each for each in pipeline.passes if each[0] not in _IDLE_PASSES]
        pipeline.add_pass_after(_RefuseScatteredCopies, typed_passes.NopythonTypeInference)
        pipeline.finalize()
        return [pipeline]


class EntryCompiler(KernelCompiler):
    _library = _EntryLibrary
