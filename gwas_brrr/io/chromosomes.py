"""The one matcher of chromosome labels."""

import logging
import re
from collections.abc import Iterable

log = logging.getLogger(__name__)

_HUMAN_CODES = {"23": "X", "24": "Y", "25": "XY", "26": "MT"}


def chromosome_key(label: str) -> str:
    """The same for ``chr1``, ``01`` and ``1``, and for ``M`` and ``MT``."""
    key = label.upper()
    key = key.removeprefix("CHR") or key
    if key.removesuffix(".0").isdecimal():  # pandas writes 1.0 where a column has gaps.
        return key.removesuffix(".0").lstrip("0") or "0"
    return "MT" if key == "M" else key


def chromosome_order(label: str) -> tuple[bool, list[tuple[int, str]]]:
    """Sorts numbers first, then names, with ``scaffold_9`` before ``scaffold_10``."""
    key = chromosome_key(label)
    parts = re.findall(r"\d+|\D+", key)
    return not key.isdecimal(), [(len(part) if part.isdecimal() else 0, part) for part in parts]


def match_chromosomes(labels: Iterable[str], genotyped: Iterable[str]) -> dict[str, str]:
    """Map each of ``labels`` to the key of the genotyped chromosome that it means, if any."""
    keys = {label: chromosome_key(label) for label in labels}
    asked, known = set(keys.values()), {chromosome_key(label) for label in genotyped}
    aliases = {letter: code for code, letter in _human_codes(known, asked).items()}
    aliases |= _human_codes(asked, known)
    for given, meant in aliases.items():
        log.info("Chromosome %s is taken to be the genotypes' %s.", given, meant)
    meanings = {label: aliases.get(key, key) for label, key in keys.items()}
    return {label: key for label, key in meanings.items() if key in known}


def _human_codes(coded: set[str], lettered: set[str]) -> dict[str, str]:
    """PLINK's human codes in ``coded`` that stand for a letter in ``lettered``."""
    # Cattle and dogs have autosomes with these numbers.
    if "23" in lettered or {"27", "28", "29"} & (coded | lettered):
        return {}
    return {
        code: letter
        for code, letter in _HUMAN_CODES.items()
        if code in coded and code not in lettered and letter in lettered and letter not in coded
    }
