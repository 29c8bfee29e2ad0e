"""Decorators for the public functions with many keywords."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from gwas_brrr.checks import suggest

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


def suggests_keywords(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Help with a misspelt keyword, which Python itself gives only from 3.13 on."""
    known = inspect.signature(function).parameters

    @wraps(function)
    def checked(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
        for name in keywords:
            if name not in known:
                raise TypeError(
                    f"{function.__name__}() has no option {name!r}.{suggest(name, known)}"
                )
        return function(*arguments, **keywords)

    return checked


def takes_arguments_of(
    model: Callable[Parameters, Any],
) -> Callable[[Callable[[dict[str, Any]], Result]], Callable[Parameters, Result]]:
    """Give a function the signature of ``model``. It receives all of the arguments by name."""
    signature = inspect.signature(model)

    def decorate(function: Callable[[dict[str, Any]], Result]) -> Callable[Parameters, Result]:
        @wraps(function)
        def spelt_out(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
            bound = signature.bind(*arguments, **keywords)
            bound.apply_defaults()
            return function(bound.arguments)

        returns = inspect.signature(function).return_annotation
        vars(spelt_out)["__signature__"] = signature.replace(return_annotation=returns)
        return suggests_keywords(spelt_out)

    return decorate
