"""Shorten names for messages and figures, so that different names stay different."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from itertools import takewhile
from operator import eq

_ELLIPSIS = "\u2026"
_LAST_WORD = re.compile(r"[^\W_]{0,8}$")  # A judgement: enough of a word to recognise it.


def short(name: object, length: int = 24) -> str:
    """Shorten a name in the middle, as related names differ at either end."""
    text, head = _printable(str(name)), (length - 1) // 2
    return text if len(text) <= length else f"{text[:head]}{_ELLIPSIS}{text[head + 1 - length :]}"


def short_names(names: Iterable[object], length: int = 24) -> list[str]:
    """Shorten each name. Those that would look alike show where they differ, or get a number."""
    whole = list(map(str, names))
    alike = defaultdict(list)
    for name in dict.fromkeys(whole):
        alike[short(name, length)].append(name)
    labels: dict[str, str] = {}
    for label, group in alike.items():
        labels |= _differences(group, length) if group[1:] else {group[0]: label}
    counts = Counter(labels.values())
    for number, (name, label) in enumerate(labels.items(), 1):
        if counts[label] > 1:
            labels[name] = f"{short(label, length - len(str(number)) - 2)} #{number}"
    return [labels[name] for name in whole]


def _differences(names: list[str], length: int) -> dict[str, str]:
    """Label each name by its start, and by the word at which it parts from the most similar."""
    ordered, labels, head = sorted(names), {}, length // 4
    for place, name in enumerate(ordered):
        neighbours = (other for other in ordered[max(place - 1, 0) : place + 2] if other != name)
        n_shared = max(sum(takewhile(bool, map(eq, name, other))) for other in neighbours)
        start = len(_LAST_WORD.sub("", name[:n_shared]))
        text = name if start <= head else f"{name[:head]}{_ELLIPSIS}{name[start:]}"
        labels[name] = _printable(text if len(text) <= length else text[: length - 1] + _ELLIPSIS)
    return labels


def _printable(text: str) -> str:
    if text.isprintable():
        return text
    return "".join(letter if letter.isprintable() else " " for letter in text)
