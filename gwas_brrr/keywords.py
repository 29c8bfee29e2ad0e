"""Help with a misspelt keyword, which Python itself gives only from 3.13 on."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from gwas_brrr.checks import suggest

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


def suggests_keywords(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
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
