"""Convert any format's columns of summary statistics to the standard ones."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gwas_brrr.arrays import Floats
from gwas_brrr.errors import InputError

log = logging.getLogger(__name__)

TINY_P = "tiny_p"  # Beside the roles: -log10 p, where p is too small for a float.
NO_PLACE = -1  # The position of a variant that has only an ID.
# When positive effects look like odds ratios. Judgements: refusing true betas against missing ORs.
_MIN_EFFECTS = 100
_MIN_LOWER_QUARTILE = 0.65
_MAX_MEDIAN_FROM_ONE = 0.15
_PLACE_IN_ID = r"^(?P<chrom>(?i:chr)?(?:\d{1,2}|[XY]|MT?))[:_](?P<pos>\d{1,10})(?:[:_].*)?$"
_VCF_FIELDS = {"ES": "beta", "SE": "se", "LP": "log10p", "AF": "frequency", "SS": "n", "EZ": "z"}


def standard_columns(
    source: str, given: Mapping[str, pa.Array], n_samples: float | None = None
) -> pa.Table:
    """Standardise the additive test's rows. ``given`` holds the columns by role.

    The result has chrom, pos, id, effect_allele and other_allele, with empty text where unknown;
    and beta, se, z, log10p, frequency and n, with NaN.
    """
    if "test" in given:
        is_additive = pc.equal(given["test"], "ADD").fill_null(False)
        if not pc.all(is_additive).as_py():
            given = {role: cells.filter(is_additive) for role, cells in given.items()}
    size = len(given["effect_allele"])
    numbers = {
        role: cells.to_numpy(zero_copy_only=False)
        for role, cells in given.items()
        if pa.types.is_floating(cells.type)
    }
    if "values" in given:
        numbers |= _vcf_fields(source, given["keys"], given["values"])
    unknown, texts = np.full(size, np.nan), dict(given)
    if "other_allele" not in given and {"ref", "alt"} <= given.keys():
        is_ref = pc.equal(given["effect_allele"], given["ref"])
        texts["other_allele"] = pc.if_else(is_ref, given["alt"], given["ref"])
    if not {"chrom", "pos"} <= given.keys():
        texts["chrom"], numbers["pos"] = loci_in_ids(given["id"])

    _check_scales(source, numbers.get("beta", unknown), numbers.get("odds_ratio", unknown))
    with np.errstate(divide="ignore", invalid="ignore"):
        if "odds_ratio" in numbers:
            numbers["beta"] = _coalesce(numbers.get("beta"), np.log(numbers["odds_ratio"]))
        if "p" in numbers:
            numbers["log10p"] = _coalesce(numbers.get("log10p"), -np.log10(numbers["p"]))
    if "n" not in numbers and {"cases", "controls"} <= numbers.keys():
        numbers["n"] = numbers["cases"] + numbers["controls"]
    if n_samples:
        numbers["n"] = _coalesce(numbers.get("n"), np.full(size, n_samples))
    if len(broken := numbers["pos"][np.floor(numbers["pos"]) < numbers["pos"]]):
        raise InputError(
            f"{source} has the position {broken[0]}. Give base pairs, in plain digits."
        )
    is_placed = (numbers["pos"] > 0) & (numbers["pos"] < 2**53)
    positions = np.where(is_placed, numbers["pos"], NO_PLACE).astype(np.int64)
    columns: dict[str, Any] = {"pos": positions}
    for role in ("chrom", "id", "effect_allele", "other_allele"):
        columns[role] = texts[role].fill_null("") if role in texts else pa.repeat("", size)
    for role in ("beta", "se", "z", "log10p", "frequency", "n"):
        columns[role] = numbers.get(role, unknown)
    columns["log10p"] = _without_underflow(source, columns, numbers.get(TINY_P, unknown))
    return pa.table(columns)


def _check_scales(source: str, betas: Floats, odds: Floats) -> None:
    """Refuse log odds ratios that are named as odds ratios, and the reverse."""
    if len(negative := odds[odds < 0]):
        raise InputError(
            f"{source} has the odds ratio {negative[0]:g}, but none can be negative. If the column "
            "holds logarithms, name it as beta in a manifest."
        )
    if (betas < 0).any() or len(known := betas[betas > 0]) < _MIN_EFFECTS:
        return
    # Effects of the increasing allele are positive too, but they crowd toward 0, not toward 1.
    lower, median = np.quantile(known, [0.25, 0.5])
    if lower > _MIN_LOWER_QUARTILE and abs(median - 1) < _MAX_MEDIAN_FROM_ONE:
        raise InputError(
            f"The effects of {source} are never negative, and centre on 1, so they look like odds "
            "ratios. Name that column as odds_ratio in a manifest."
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
    return numbers
