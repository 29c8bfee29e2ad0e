"""Check option values and keywords, with the same messages in Python and at the shell."""

import difflib
import inspect
import math
from collections.abc import Callable, Iterable, Sequence
from functools import wraps
from itertools import accumulate
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

from gwas_brrr.errors import InputError
from gwas_brrr.shortening import short_names

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

_NAME_LENGTH = 150  # A judgement: it leaves whole the descriptions that biobanks use as names.
_LIST_LENGTH = 700  # characters: a judgement, of a few lines on a terminal


def require_count(name: str, value: object, minimum: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")


def require_between(name: str, value: object, low: float, high: float) -> None:
    if not isinstance(value, Real) or not low <= float(value) <= high:
        raise InputError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}.")


def require_positive(name: str, value: object) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}.")


def require_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(
            f"{name} must be one of {', '.join(choices)}, not {value!r}."
            f"{suggest(str(value), choices)}"
        )


def suggest(name: str, known: Iterable[str]) -> str:
    """Offer the nearest known name, in a sentence with a leading space; empty if none is near."""
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.lower(), by_lower_case, n=1, cutoff=0.5)
    return f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""


def listing(names: Iterable[object], limit: int = 8) -> str:
    """List the first few names, for a message; fewer if they are long."""
    words = list(map(str, names))
    if any(len(word) > _NAME_LENGTH for word in words[:limit]):
        words = short_names(words, _NAME_LENGTH)
    ends = accumulate(len(word) + 2 for word in words[:limit])
    count = sum(end <= _LIST_LENGTH for end in ends)
    more = f" and {len(words) - count:,} more" if len(words) > count else ""
    return ", ".join(words[:count]) + more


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
