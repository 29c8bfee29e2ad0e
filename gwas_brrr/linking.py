"""How kernels that call each other become machine code: together, and once.

Left alone, Numba wraps every callee for Python, optimises it and builds it, and then optimises and
builds it again in each caller. Here every kernel is only translated. One that Python calls is then
built with private copies of its callees, so it runs the same instructions fresh and from the cache.
"""

from copy import copy
from functools import cached_property, partial
from typing import Any

from numba.core import compiler, types
from numba.core.codegen import JITCodeLibrary
from numba.core.environment import Environment
from numba.core.registry import CPUDispatcher
from numba.core.types.misc import unliteral
from numba.core.typing.templates import AbstractTemplate

_MANGLED = "_ZN"  # Starts the name of all that was Python; Numba's runtime does no arithmetic.


class Kernel(CPUDispatcher):  # type: ignore[misc]
    """What ``numba.njit(nogil=True, **options)(function)`` gives, but for how it is linked."""

    def __init__(self, function: Any, is_compact: bool, **options: Any) -> None:
        options |= {"nopython": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
        super().__init__(function, targetoptions=options, pipeline_class=partial(_Linker, self))
        self._is_compact = is_compact
        self._translations: dict[tuple[Any, ...], Any] = {}

    def translated(self, arguments: tuple[Any, ...]) -> Any:
        """The LLVM code for arguments of these types, which other kernels can call from now on."""
        if arguments not in self._translations:
            flags = compiler.Flags()
            self.targetdescr.options.parse_as_flags(flags, self.targetoptions)
            flags.no_compile = True
            part = _Part(self.targetctx.codegen(), self.py_func.__qualname__)
            part.attributes = ["optsize"] if self._is_compact else []
            if not all(isinstance(kind, types.Number) for kind in arguments):
                # Inlining more than scalar helpers makes one huge function, which compiles slowly.
                part.attributes.append("noinline")
            result = compiler.compile_extra(
                self.typingctx, self.targetctx, self.py_func, arguments, None, flags, {}, part
            )
            self.targetctx.insert_user_function(self.py_func, result.fndesc, [part])
            self._translations[arguments] = result
        return self._translations[arguments]

    @cached_property
    def _numba_type_(self) -> Any:
        """What other kernels see."""
        callee = self

        class Call(AbstractTemplate):  # type: ignore[misc]
            key = callee.py_func

            def generic(self, positional: Any, keywords: Any) -> Any:
                parameters, arguments = callee.fold_argument_types(positional, keywords)
                result = callee.translated(tuple(map(unliteral, arguments)))
                return result.signature.replace(pysig=parameters)

        return types.Function(Call)


class _Linker(compiler.CompilerBase):  # type: ignore[misc]
    """Takes the place of Numba's pipeline, to make a kernel callable from Python."""

    def __init__(self, kernel: Kernel, *settings: Any) -> None:
        super().__init__(*settings)
        self._kernel = kernel

    def compile_extra(self, function: Any) -> Any:
        result = self._kernel.translated(tuple(self.state.args))
        # The wrapper keeps constants in an environment of its own: the kernel's may come back empty
        # from the cache of a program that only calls it.
        context, description = result.target_context, copy(result.fndesc)
        description.env_name += "_wrapper"
        environment = Environment.from_fndesc(description)
        program = _Program(context.codegen(), function.__qualname__)
        program.enable_object_caching()
        program.add_linking_library(result.library)
        with context.push_code_library(program):
            context.create_cpython_wrapper(
                program, description, environment, result.call_helper, release_gil=True
            )
        entry_point = context.get_executable(program, description, environment)
        return result._replace(
            library=program, fndesc=description, environment=environment, entry_point=entry_point
        )


class _Part(JITCodeLibrary):  # type: ignore[misc]
    """A translated kernel, which is optimised and built only within a program."""

    attributes: list[str]

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if function.name.startswith(_MANGLED) and not function.is_declaration:
                for attribute in self.attributes:
                    function.attributes.add(attribute)
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Program(JITCodeLibrary):  # type: ignore[misc]
    """The wrapper that Python calls, with every kernel that it needs."""

    def _optimize_final_module(self) -> None:
        # A shared name would bind to whichever build was loaded first, and builds can round
        # differently.
        for function in self._final_module.functions:
            if function.name.startswith(_MANGLED) and function.linkage.name == "linkonce_odr":
                function.linkage = "internal"
        super()._optimize_final_module()
