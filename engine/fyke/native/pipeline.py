"""A shorter compiler pipeline for numba, which cuts the first start's compilation to a fraction.

numba optimises every function and emits its machine code, and then does both again for each caller
up the chain, since callees are linked in to be inlined. Here a kernel stops at LLVM's IR, and only
the entries that Python calls are optimised. The passes for arrays, closures and literals are cut.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import binding
from llvmlite.binding import Linkage
from numba import types
from numba.core import cgutils, codegen, compiler, typed_passes, untyped_passes
from numba.core.compiler_machinery import PassManager
from numba.core.registry import cpu_target
from numba.core.typing import make_concrete_template

OPTIONS = {
    "nopython": True,
    "error_model": "numpy",  # No test for a zero divisor.
    "_nrt": False,  # Kernels hold nothing whose references are counted.
    "no_cfunc_wrapper": True,
}

_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.IRProcessing,
    untyped_passes.GenericRewrites,
    untyped_passes.ReconstructSSA,
    typed_passes.NopythonTypeInference,
    typed_passes.PreLowerStripPhis,
    typed_passes.IRLegalization,
    typed_passes.AnnotateTypes,
    typed_passes.NativeLowering,
    typed_passes.NoPythonBackend,
)


class _EntryLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    def _optimize_final_module(self) -> None:
        # Once LLVM knows all of a kernel's callers, it can drop numba's status code and pointers.
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr and function.name.startswith("_ZN4fyke"):
                function.linkage = Linkage.internal
        # A loop in a kernel makes a few rounds, too few to repay unrolling or vectorising it.
        tuning = binding.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_unrolling = tuning.loop_vectorization = tuning.loop_interleaving = False
        builder = binding.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class Pipeline(compiler.CompilerBase):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        if self.state.library is None:
            self.state.library = _EntryLibrary(self.state.targetctx.codegen(), "entry")
            self.state.library.enable_object_caching()
        passes = PassManager("fyke")
        for stage in _PASSES:
            passes.add_pass(stage)
        passes.finalize()
        return [passes]


class _LinkOnlyLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def compile_for_callers(function: Callable[..., Any], signature: Any, hint: str | None) -> Any:
    """Compile a function to IR, and return the type through which kernels call it."""
    typing, target = cpu_target.typing_context, cpu_target.target_context
    flags = compiler.Flags()
    cpu_target.options.parse_as_flags(flags, OPTIONS | {"no_cpython_wrapper": True})
    flags.no_compile = True
    library = _LinkOnlyLibrary(target.codegen(), function.__qualname__)
    args, result = signature.args, signature.return_type
    compiled = compiler.compile_extra(
        typing, target, function, args, result, flags, {}, library, Pipeline
    )
    if hint is not None:
        library.get_function(compiled.fndesc.mangled_name).add_function_attribute(hint)
    target.insert_user_function(function, compiled.fndesc, [library])
    return types.Function(make_concrete_template(function.__name__, function, [signature]))


def declare_for_callers(function: Callable[..., Any], signature: Any, symbol: str) -> Any:
    """Return the type through which kernels call the separately compiled function `symbol`."""

    def lower(context: Any, builder: Any, _: Any, args: Any) -> Any:
        convention, result, kinds = context.call_conv, signature.return_type, signature.args
        shape = convention.get_function_type(result, kinds)
        callee = cgutils.get_or_insert_function(builder.module, shape, symbol)
        status, value = convention.call_function(builder, callee, result, kinds, args)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return value

    cpu_target.target_context.insert_func_defn([(lower, symbol, signature.args)])
    return types.Function(make_concrete_template(function.__name__, symbol, [signature]))
