"""Compiling our many small kernels in half of numba's usual time.

numba optimises every function with all that it calls, and makes machine code of that. For kernels
that are nested six deep this is most of the time of compiling, and all but the outermost is thrown
away. So the inner ones are only lowered, and left for their caller to link in. The outermost is
optimised once, and not twice, since no kernel has reference counts to prune.

That takes numba's private methods, so its version is bounded to those that are tested.
"""

import contextlib
import gc
from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

import llvmlite.binding as llvm
from numba.core.compiler import Compiler
from numba.core.postproc import PostProcessor
from numba.core.transforms import canonicalize_cfg
from numba.core.types.functions import BaseFunction

# numba's passes for parts of Python that our own kernels do not use. A user's kernels get them all.
_UNUSED_PASSES = {
    *("with_lifting", "inline_closure_likes", "make_function_op_code_to_jit_function"),
    *("find_literally", "literal_unroll", "LiteralPropagation", "nopython_rewrites"),
    *("ir_processing", "ir_legalization"),  # these place the releases of references
}
_PACKAGE = str(Path(__file__).parents[1])


_signatures: dict[tuple[object, ...], object] = {}  # by function and types of arguments


def _once(method: Any) -> Any:
    """Remember which signature of a function fits which types of arguments."""

    def remembering(own: Any, context: Any, given: Any, keywords: Any) -> object:
        if keywords or (key := (own, *given)) not in _signatures:
            found = method(own, context, given, keywords)
            return found if keywords else _signatures.setdefault(key, found)
        return _signatures[key]

    return remembering


def _without_lifetimes(run: Any) -> Any:
    def canonicalise(processor: Any, *given: Any, **more: Any) -> None:
        function = processor.func_ir
        if _is_ours(function.func_id):
            function.blocks, function.generator_info = canonicalize_cfg(function.blocks), None
        else:
            run(processor, *given, **more)

    return canonicalise


def _is_ours(function: Any) -> bool:
    return bool(function.code.co_filename.startswith(_PACKAGE))


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Spare numba three kinds of repeated work, while it compiles one of our kernels.

    It tries every overload of an operator at each use. It finds the lifetimes of all variables
    several times, though kernels count no references. And the garbage collector walks its millions
    of objects over and over.
    """
    functions, processors = cast(tuple[Any, Any], (BaseFunction, PostProcessor))
    resolve, process, collecting = functions.get_call_type, processors.run, gc.isenabled()
    functions.get_call_type, processors.run = _once(resolve), _without_lifetimes(process)
    gc.disable()
    try:
        yield
    finally:
        functions.get_call_type, processors.run = resolve, process
        if collecting:
            gc.enable()


class Outermost(Compiler):
    """The compiler of a kernel that Python calls, or that is called by its address."""

    def __init__(self, typing: Any, target: Any, library: Any, *rest: Any) -> None:
        if library is None:
            library = target.codegen().create_library("a kernel")
            library._optimize_functions = lambda module: _lay_out(library, module)
            self._adapt(library)
        super().__init__(typing, target, library, *rest)

    def _adapt(self, library: Any) -> None:
        def optimise() -> None:
            found = library._codegen._module_pass_manager()
            passes, *builder = found if isinstance(found, tuple) else [found]  # by numba's version
            passes.run(library._final_module, *builder)

        library.enable_object_caching()
        library._optimize_final_module = optimise

    def define_pipelines(self) -> list[Any]:
        """Leave out the passes that this function cannot need."""
        pipelines: list[Any] = super().define_pipelines()
        if _is_ours(self.state.func_id):
            for one in pipelines:
                one.passes = [step for step in one.passes if step[0].name() not in _UNUSED_PASSES]
        return pipelines


class Inner(Outermost):
    """The compiler of a kernel that only other kernels call."""

    def _adapt(self, library: Any) -> None:
        finish = library._finalize_final_module

        def keep_for_linking() -> None:
            library._finalized = True
            module = library._get_module_for_linking()
            # numba goes on to store the address of the function's environment in one of these.
            names = (one.name for one in module.global_variables if "NumbaEnv" in one.name)
            text = "".join(f'@"{name}" = common global i8* null\n' for name in names)
            library._final_module = llvm.parse_assembly(text)
            library._final_module.triple = module.triple
            finish()

        library._optimize_final_module = lambda: None
        library._finalize_final_module = keep_for_linking


def _lay_out(library: Any, module: Any) -> None:
    module.data_layout = library._codegen._data_layout
