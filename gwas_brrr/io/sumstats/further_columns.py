"""Recognise the columns that a format does not list, but that change what its rows mean.

They name the effect allele, the trait or the kind of test, or flag a test that failed.
"""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa

from gwas_brrr.arrays import Bools
from gwas_brrr.io.text_arrays import factorise

FAILURE = "failure:"  # With a column's name, the role of a column that can flag failed tests.

# Names are compared in lower case, without punctuation.
_EFFECT_ALLELE = re.compile(
    r"(a[12]?|allele[12ab]?)(eff|effect|tested|coded|counted|assessed)|ea"
    r"|(a1)?(ea|eff|effect|effective|tested|test|coded|counted|assessed)all?(ele)?(ea|a?1)?"
)
# These may be the effect allele, or only the one that raises the trait.
_MAYBE_EFFECT_ALLELE = re.compile(
    r"(risk|inc|increasing|dosage|beta|scored)allele|ra|effect.*all|(a|allele)1|tested|coded"
    r"|counted|(ref|alt)effect"
)
_NO_EFFECT_ALLELE = re.compile(r"(minor|major|other|non?eff|noncoded|baseline).*|nea|oa")
_EFFECT_FREQUENCY = re.compile(r"eaf|eafreq|freqea|(effect|tested|coded)allelefreq(uency)?")
_TRAIT = re.compile(
    r"(molecular)?(trait|phenotype|pheno|outcome|endpoint|metabolite|analyte|biomarker)"
    r"(id|name|code)?|phecode"
)
_TEST = re.compile(r"(test|model|geneticmodel)(type|name)?|term")
_INFO = re.compile(r"(imp|imputation)?(info(score)?|rsq|quality)|(mach|minimac|imputation)r2|dr2")
_FAILS_IF_TRUE = re.compile(
    r".*(fail(ed|ure)?|low(confidence|quality)|(no|not|non|un)converge(d|nce)?)(variant|qc)?"
    r"|(is)?(excluded?|invalid)"
)
_FAILS_IF_FALSE = re.compile(r".*converge(d|nce)?|(qc|filter)?pass(ed)?(qc|filters?)?|(is)?valid")
_FAILS_IF_FILLED = re.compile(r"(err|error)(code|message|msg)?|filters?")
_REMARKS = re.compile(r"extra|(qc|test|fit)?(status|flags?)|qc|notes?|comments?|warnings?")
# Whole cells only, as a remark on "heart failure" flags nothing.
_FAILED = re.compile(
    r"((test|qc|firth|spa|fit|model|converge\w*).)?(fail(ed|ure)?|error)([_:;].*| to .*| qc)?"
    r"|unfinished|(did.)?(no|not|non|un).?converge\w*"
)
_TRUE = ("true", "t", "yes", "y", "1", "1.0")
_FALSE = ("false", "f", "no", "n", "0", "0.0")
_NO_FAULT = ("", ".", "-", "pass", "passed", "ok", "none")


def _bare(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower())


def roles(
    header: Sequence[str], used: Mapping[str, int], passed_over: Sequence[str], is_named: bool
) -> dict[str, int]:
    """Give roles to the columns beside ``used``. ``is_named``: the user chose the effect allele.

    A ``stated_allele`` outranks the format's effect allele; a ``rival_allele`` is only compared.
    """
    free = {
        at: _bare(name)
        for at, name in enumerate(header)
        if at not in used.values() and name not in passed_over
    }

    def first(role: str, pattern: re.Pattern[str]) -> dict[str, int]:
        fitting = [at for at, name in free.items() if pattern.fullmatch(name)]
        return {role: fitting[0]} if fitting else {}

    found = first("trait", _TRAIT) | first("info", _INFO)
    if "test" not in used:
        found |= first("model", _TEST)
    own = _bare(header[used["effect_allele"]]) if "effect_allele" in used else ""
    if is_named or _EFFECT_ALLELE.fullmatch(own):
        found |= first("rival_allele", _EFFECT_ALLELE)
    elif stated := first("stated_allele", _EFFECT_ALLELE):
        found |= stated | first("stated_frequency", _EFFECT_FREQUENCY)
    else:
        found |= first("rival_allele", _MAYBE_EFFECT_ALLELE)
    if "stated_allele" in found and "frequency" in used and names_allele(header[used["frequency"]]):
        found |= {"frequency_allele": used["effect_allele"]} if own else {}
    flags = (_FAILS_IF_TRUE, _FAILS_IF_FALSE, _FAILS_IF_FILLED, _REMARKS)
    for at, name in free.items():
        if any(pattern.fullmatch(name) for pattern in flags):
            found[FAILURE + header[at]] = at
    return {role: at for role, at in found.items() if role not in used}


def names_allele(frequency: str) -> bool:
    """Whether a column of frequencies says whose they are, as ``af_alt`` and ``A1FREQ`` do."""
    return bool(re.search(r"[12]|alt", frequency.lower()))


def denies_effect_allele(name: str) -> bool:
    """Whether a column's name says that it holds another allele, as ``minor_allele`` does."""
    return bool(_NO_EFFECT_ALLELE.fullmatch(_bare(name)))


def failed_rows(role: str, cells: pa.Array) -> Bools:
    """Mark the rows that a column of flags or remarks calls failed."""
    name = _bare(role.removeprefix(FAILURE))

    def is_failure(cell: str) -> bool:
        if _FAILS_IF_TRUE.fullmatch(name) and cell in (*_TRUE, *_FALSE):
            return cell in _TRUE
        if _FAILS_IF_FALSE.fullmatch(name) and cell in (*_TRUE, *_FALSE):
            # As R's optim writes it, a convergence of 0 is a success.
            return cell in _FALSE and not (name.endswith("convergence") and cell[0] == "0")
        if _FAILS_IF_FILLED.fullmatch(name):  # A number there may be a standard error.
            return cell not in (*_NO_FAULT, *_TRUE, *_FALSE) and cell[0].isalpha()
        return bool(_FAILED.fullmatch(cell))

    places, spelt = factorise(cells.fill_null(""))
    return np.array([is_failure(cell.lower()) for cell in spelt], dtype=bool)[places]
