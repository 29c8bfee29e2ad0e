"""Convert any format's columns of summary statistics to the standard ones."""

import logging
from collections.abc import Mapping
from enum import IntFlag
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gwas_brrr.arrays import Bools, Floats
from gwas_brrr.errors import InputError
from gwas_brrr.io.sumstats.further_columns import FAILURE, failed_rows
from gwas_brrr.io.text_arrays import factorise

log = logging.getLogger(__name__)

TINY_P = "tiny_p"  # Beside the roles: -log10 p, where p is too small for a float.
NO_PLACE = -1  # The position of a variant that has only an ID.
# When positive effects look like odds ratios. Judgements: refusing true betas against missing ORs.
_MIN_EFFECTS = 100
_MIN_LOWER_QUARTILE = 0.65
_MAX_MEDIAN_FROM_ONE = 0.15
_PLACE_IN_ID = r"^(?P<chrom>(?i:chr)?(?:\d{1,2}|[XY]|MT?))[:_-](?P<pos>\d{1,10})(?:[:_-].*)?$"
_ALLELES_IN_ID = r"[:_-](?P<ref>[A-Za-z]+)[:_/>-](?P<alt>[A-Za-z]+)$"
_RSID_IN_INFO = r"(?:^|;)RSID=(?P<id>[^;,]+)"
# The sample size is SS in version 1.0 of GWAS-VCF, and NS since.
_VCF_FIELDS = {"ES": "beta", "SE": "se", "LP": "log10p", "AF": "frequency", "EZ": "z"}
_VCF_FIELDS |= {"SS": "n", "NS": "n", "SI": "info"}
_UNDERFLOW = 37.5  # the z-score whose p-value is the smallest float
_INTERVAL = 2 * 1.959964  # the width of a 95% confidence interval, in standard errors
_MOST_LABELS = 1000  # of tests, that are remembered; a judgement


class RowFlag(IntFlag):
    """What the further columns say of a row."""

    FAILED = 1
    DISPUTED = 2  # Another column names the other allele as the effect's.
    CONDITIONAL = 4  # regenie's additive test, adjusted for the variable of an interaction
    OTHER_TEST = 8


_TESTS = {"ADD": 0, "ADDITIVE": 0, "ADD-CONDTL": RowFlag.CONDITIONAL}


def standard_columns(
    source: str, given: Mapping[str, pa.Array], n_samples: float | None = None
) -> pa.Table:
    """Standardise a block of rows. ``given`` holds the columns by role.

    The result has chrom, pos, id, effect_allele and other_allele, with empty text where unknown;
    beta, se, z, log10p, frequency, n and info, with NaN; flags; and any trait. The rows of a known
    format's other tests are left out, but ``tests_of`` lists them.
    """
    flags, tests = _test_flags(given)
    if "test" in given and not (is_additive := flags != RowFlag.OTHER_TEST).all():
        given = {role: cells.filter(is_additive) for role, cells in given.items()}
        flags = flags[is_additive]
    for role in (role for role in given if role.startswith(FAILURE)):
        flags[failed_rows(role, given[role])] |= RowFlag.FAILED.value
    size, unknown, numbers = len(flags), np.full(len(flags), np.nan), _numbers(source, given)
    texts, is_disputed = _with_alleles(given)
    flags[is_disputed] |= RowFlag.DISPUTED.value
    if "stated_frequency" in numbers:
        numbers["frequency"] = numbers["stated_frequency"]
    elif "frequency_allele" in given and "frequency" in numbers:
        is_own = _is_same(given["frequency_allele"], texts["effect_allele"])
        numbers["frequency"] = np.where(is_own, numbers["frequency"], 1 - numbers["frequency"])
    if "annotations" in given and given["id"].null_count:
        (rsids,) = pc.extract_regex(given["annotations"], _RSID_IN_INFO).flatten()
        texts["id"] = pc.coalesce(given["id"], rsids)
    if not {"chrom", "pos"} <= given.keys():
        texts["chrom"], numbers["pos"] = loci_in_ids(given["id"])
    if n_samples:
        numbers["n"] = _coalesce(numbers.get("n"), np.full(size, n_samples))
    if len(broken := numbers["pos"][np.floor(numbers["pos"]) < numbers["pos"]]):
        raise InputError(
            f"{source} has the position {broken[0]}. Give base pairs, in plain digits."
        )
    is_placed = (numbers["pos"] > 0) & (numbers["pos"] < 2**53)
    positions = np.where(is_placed, numbers["pos"], NO_PLACE).astype(np.int64)
    columns: dict[str, Any] = {"pos": positions, "flags": flags}
    for role in ("chrom", "id", "effect_allele", "other_allele", "trait"):
        columns[role] = texts[role].fill_null("") if role in texts else pa.repeat("", size)
    for role in ("beta", "se", "z", "log10p", "frequency", "n", "info"):
        columns[role] = numbers.get(role, unknown)
    columns["log10p"] = _without_underflow(source, columns, numbers.get(TINY_P, unknown))
    return pa.table(columns, metadata={"tests": "\n".join(tests[:_MOST_LABELS])})


def tests_of(block: pa.Table) -> list[str]:
    """List the labels of the tests in the lines behind a block."""
    return [label for label in block.schema.metadata[b"tests"].decode().split("\n") if label]


def has_flag(rows: pa.Table, flag: RowFlag) -> Bools:
    return np.asarray(rows["flags"].to_numpy() & flag.value > 0)


def _test_flags(given: Mapping[str, pa.Array]) -> tuple[NDArray[np.uint8], list[str]]:
    if (cells := given.get("test", given.get("model"))) is None:
        return np.zeros(len(next(iter(given.values()))), dtype=np.uint8), []
    places, labels = factorise(cells.fill_null(""))
    kinds = [_TESTS.get(label.upper(), RowFlag.OTHER_TEST) for label in labels]
    return np.array(kinds, dtype=np.uint8)[places], labels


def _numbers(source: str, given: Mapping[str, pa.Array]) -> dict[str, Floats]:
    """Read the numbers, and derive beta, se, log10p and n from their other forms."""
    numbers = {
        role: cells.to_numpy(zero_copy_only=False)
        for role, cells in given.items()
        if pa.types.is_floating(cells.type)
    }
    if "values" in given:
        numbers |= _vcf_fields(source, given["keys"], given["values"])
    unknown = np.full(len(next(iter(given.values()))), np.nan)
    betas, odds = numbers.get("beta", unknown), numbers.get("odds_ratio", unknown)
    _check_scales(source, betas, odds)
    logs = numbers.get("log10p", unknown)
    if np.count_nonzero(logs < 0) >= _MIN_EFFECTS / 2 and not (logs > 0).any():
        raise InputError(
            f"{source} has only negative values for -log10 p, so they seem to be ln p or log10 p. "
            "Convert them, or name the columns with --sumstats-columns and leave that one out."
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        if "odds_ratio" in numbers:
            numbers["beta"] = _coalesce(betas, np.log(odds))
        if "p" in numbers:
            numbers["log10p"] = _coalesce(numbers.get("log10p"), -np.log10(numbers["p"]))
        log10p, se = numbers.get("log10p", unknown), numbers.get("se", unknown)
        if {"ci_lower", "ci_upper"} <= numbers.keys():
            lower, upper = numbers["ci_lower"], numbers["ci_upper"]
            is_ratio = (lower <= odds) & (odds <= upper)
            widths = np.where(is_ratio, np.log(upper / lower), upper - lower)
            fits = is_ratio | ((lower <= betas) & (betas <= upper))
            se = _coalesce(se, np.where(fits & np.isnan(log10p), widths / _INTERVAL, np.nan))
    if (is_zero := se == 0).any():  # It was rounded to nothing, or derived from a p-value of 0.
        is_void = is_zero & ((log10p == 0) | ((betas == 0) & (log10p == np.inf)))
        numbers["beta"] = np.where(is_void, np.nan, numbers.get("beta", unknown))
    numbers["se"] = np.where(is_zero, np.nan, se)
    if "n" not in numbers and {"cases", "controls"} <= numbers.keys():
        numbers["n"] = numbers["cases"] + numbers["controls"]
    return numbers


def _with_alleles(given: Mapping[str, pa.Array]) -> tuple[dict[str, pa.Array], Bools]:
    """Settle both alleles, and mark the rows in which two columns disagree on the effect's."""
    texts = dict(given)
    if "effect_allele" not in given:
        pair = pc.extract_regex(given["id"], _ALLELES_IN_ID).flatten()
        texts["other_allele"], texts["effect_allele"] = pair
    effect = texts["effect_allele"]
    if "other_allele" not in texts and {"ref", "alt"} <= given.keys():
        is_ref = _is_same(effect, given["ref"])
        texts["other_allele"] = pc.if_else(is_ref, given["alt"], given["ref"])
    if (second := given.get("stated_allele", given.get("rival_allele"))) is None:
        return texts, np.zeros(len(effect), dtype=bool)
    if "other_allele" in texts:
        is_disputed = _is_same(second, texts["other_allele"])
    else:
        is_allele = pc.match_substring_regex(second, "^[ACGTacgt]+$").fill_null(False)
        is_disputed = is_allele.to_numpy(zero_copy_only=False) & ~_is_same(second, effect)
    if "stated_allele" in given:
        texts["effect_allele"] = pc.if_else(is_disputed, second, effect)
        other = texts.get("other_allele", pa.nulls(len(effect), pa.string()))
        texts["other_allele"] = pc.if_else(is_disputed, effect, other)
    return texts, is_disputed


def _is_same(alleles: pa.Array, others: pa.Array) -> Bools:
    is_same = pc.equal(pc.ascii_upper(alleles), pc.ascii_upper(others)).fill_null(False)
    return np.asarray(is_same.to_numpy(zero_copy_only=False))


def _check_scales(source: str, betas: Floats, odds: Floats) -> None:
    """Refuse log odds ratios that are named as odds ratios, and the reverse."""
    if len(negative := odds[odds < 0]):
        raise InputError(
            f"{source} has the odds ratio {negative[0]:g}, but none can be negative. If the column "
            "holds logarithms, name it as beta with --sumstats-columns."
        )
    if (betas < 0).any() or len(known := betas[betas > 0]) < _MIN_EFFECTS:
        return
    # Effects of the increasing allele are positive too, but they crowd toward 0, not toward 1.
    lower, median = np.quantile(known, [0.25, 0.5])
    if lower > _MIN_LOWER_QUARTILE and abs(median - 1) < _MAX_MEDIAN_FROM_ONE:
        raise InputError(
            f"The effects of {source} are never negative, and centre on 1, so they look like odds "
            "ratios. Name that column as odds_ratio with --sumstats-columns."
        )


def _without_underflow(source: str, columns: Mapping[str, Any], exact: Floats) -> Floats:
    """Return -log10 p, from ``exact`` where a p-value of 0 is all that gives an effect's size."""
    log10p = columns["log10p"]
    is_needed = (log10p == np.inf) & np.isnan(columns["se"]) & np.isnan(columns["z"])
    if len(lost := np.flatnonzero(is_needed & np.isnan(exact) & ~np.isnan(columns["beta"]))):
        row = int(lost[0])
        log.warning(
            "%s: dropped %d variant(s) with a p-value of 0 and no standard error, such as %s. They "
            "may be its strongest: give their standard errors, or -log10 p.",
            source,
            len(lost),
            columns["id"][row].as_py() or f"{columns['chrom'][row]}:{columns['pos'][row]}",
        )
    return np.where(is_needed, exact, log10p)


def loci_in_ids(ids: pa.Array) -> tuple[pa.Array, Floats]:
    """Extract chromosome and position from IDs like ``1:12345`` or ``1_12345_A_G``, if any."""
    if pc.all(pc.starts_with(ids, "rs"), min_count=0).as_py():
        return pa.repeat("", len(ids)), np.full(len(ids), np.nan)
    chroms, positions = pc.extract_regex(ids, _PLACE_IN_ID).flatten()
    return chroms, positions.cast(pa.float64()).to_numpy(zero_copy_only=False)


def _coalesce(first: Floats | None, second: Floats) -> Floats:
    return second if first is None else np.where(np.isnan(first), second, first)


def _vcf_fields(source: str, keys: pa.Array, values: pa.Array) -> dict[str, Floats]:
    """Read the GWAS-VCF fields that each row's FORMAT names. Multiallelic values are NaN."""
    numbers = {role: np.full(len(keys), np.nan) for role in _VCF_FIELDS.values()}
    cells = pc.split_pattern(values.fill_null("."), ":")
    lengths = pc.list_value_length(cells).to_numpy()
    for names in keys.drop_null().unique().to_pylist():
        if not {"ES", "EZ"} & set(names.split(":")) and "GT" in names:
            raise InputError(
                f"{source} holds genotypes, not the ES and SE of a GWAS-VCF file. Check the order "
                "of your files."
            )
        has_names = pc.equal(keys, names).fill_null(False).to_numpy(zero_copy_only=False)
        for at, name in enumerate(names.split(":")):
            if name in _VCF_FIELDS and len(rows := np.flatnonzero(has_names & (lengths > at))):
                field = pc.list_element(cells.take(rows), at)
                is_unknown = pc.or_(pc.equal(field, "."), pc.match_substring(field, ","))
                try:
                    field = pc.if_else(is_unknown, "nan", field).cast(pa.float64())
                except pa.ArrowInvalid as error:
                    raise InputError(
                        f"{source} has text in the field {name} ({error}). Write a number or a dot."
                    ) from error
                numbers[_VCF_FIELDS[name]][rows] = field.to_numpy()
    # OpenGWAS has files with an LP of 0 where the p-value underflowed.
    is_lost = (numbers["log10p"] == 0) & (np.abs(numbers["beta"]) > _UNDERFLOW * numbers["se"])
    numbers["log10p"][is_lost] = np.nan
    return numbers
