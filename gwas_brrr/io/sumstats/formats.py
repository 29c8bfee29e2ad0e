"""Recognise a format of GWAS summary statistics by its header, and find each column's role."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

from gwas_brrr.checks import listing, suggest
from gwas_brrr.errors import InputError
from gwas_brrr.io.tables.layout import find_column

# What a column can hold. A manifest names a file's columns under these headings.
TEXT_ROLES = ("chrom", "id", "effect_allele", "other_allele")
NUMBER_ROLES = ("pos", "beta", "odds_ratio", "se", "z", "p", "log10p", "frequency", "n")
ROLES = (*TEXT_ROLES, *NUMBER_ROLES)
# Besides the roles: some formats spread one over several columns, or hold rows of other tests.
TEXT_COLUMNS = (*TEXT_ROLES, "ref", "alt", "test", "keys", "values")
_EFFECTS = {"beta", "odds_ratio", "z"}
_P_VALUES = {"p", "log10p"}


@dataclass(frozen=True)
class SummaryFormat:
    """A format's identifying columns and each role's names (the first counts), in lower case."""

    name: str
    signature: str
    columns: Mapping[str, str]
    corrects_p: bool = False  # by Firth's or a saddlepoint method, which beta / se may not show


def _format(name: str, signature: str, corrects_p: bool = False, **columns: str) -> SummaryFormat:
    return SummaryFormat(name, signature, columns, corrects_p)


# One name can mean opposite alleles in two formats, so a header must have a whole signature.
# fmt: off
_FORMATS = (
    _format("GWAS-VCF", "chrom pos id ref alt qual filter info format",
            chrom="chrom", pos="pos", id="id", effect_allele="alt", other_allele="ref",
            keys="format"),
    # The file's other columns of effects are not harmonised, so they can have the opposite sign.
    _format("GWAS Catalog (older harmonised)", "hm_effect_allele hm_other_allele hm_chrom hm_pos",
            chrom="hm_chrom", pos="hm_pos", id="hm_rsid", effect_allele="hm_effect_allele",
            other_allele="hm_other_allele", beta="hm_beta", odds_ratio="hm_odds_ratio",
            se="standard_error", p="p_value", frequency="hm_effect_allele_frequency", n="n"),
    _format("GWAS-SSF", "chromosome base_pair_location effect_allele",
            chrom="chromosome", pos="base_pair_location", id="rsid rs_id variant_id",
            effect_allele="effect_allele", other_allele="other_allele", beta="beta",
            odds_ratio="odds_ratio hazard_ratio", se="standard_error", p="p_value",
            log10p="neg_log_10_p_value", frequency="effect_allele_frequency", n="n"),
    _format("FinnGen", "chrom pos ref alt beta sebeta", corrects_p=True,
            chrom="chrom", pos="pos", id="rsids rsid", effect_allele="alt", other_allele="ref",
            beta="beta", se="sebeta", p="pval", log10p="mlogp", frequency="af_alt"),
    _format("regenie", "chrom genpos id allele0 allele1 log10p", corrects_p=True,
            chrom="chrom", pos="genpos", id="id", effect_allele="allele1", other_allele="allele0",
            beta="beta", se="se", log10p="log10p", frequency="a1freq", n="n", test="test"),
    # BETA and SE belong to the infinitesimal model, so that model's p-value goes with them.
    _format("BOLT-LMM", "snp chr bp genpos allele1 allele0",
            chrom="chr", pos="bp", id="snp", effect_allele="allele1", other_allele="allele0",
            beta="beta", se="se", p="p_bolt_lmm_inf", frequency="a1freq", n="n"),
    _format("GEMMA", "chr rs ps allele1 allele0",
            chrom="chr", pos="ps", id="rs", effect_allele="allele1", other_allele="allele0",
            beta="beta", se="se", p="p_wald", frequency="af", n="n_obs"),
    _format("SAIGE", "chr pos allele1 allele2 af_allele2 p.value", corrects_p=True,
            chrom="chr", pos="pos", id="markerid rsid snpid", effect_allele="allele2",
            other_allele="allele1", beta="beta", se="se", p="p.value", frequency="af_allele2",
            n="n", cases="n_case", controls="n_ctrl"),
    _format("METAL", "markername allele1 allele2 p-value|log(p)",
            chrom="chromosome", pos="position", id="markername", effect_allele="allele1",
            other_allele="allele2", beta="effect", se="stderr", z="zscore", p="p-value",
            frequency="freq1", n="n totalsamplesize weight"),
    _format("plink2", "id a1 obs_ct|test|ref|t_stat|z_stat",
            chrom="chrom", pos="pos", id="id", effect_allele="a1", other_allele="omitted ax",
            ref="ref", alt="alt alt1", beta="beta", odds_ratio="or", se="se log(or)_se",
            z="t_stat z_stat t_or_f_stat z_or_f_stat", p="p", log10p="neg_log10_p log10_p",
            frequency="a1_freq", n="obs_ct", test="test"),
    _format("PLINK 1.9", "chr snp bp a1 test nmiss stat",
            chrom="chr", pos="bp", id="snp", effect_allele="a1", other_allele="a2", beta="beta",
            odds_ratio="or", se="se", z="stat", p="p", n="nmiss", test="test"),
    _format("fastGWA", "chr snp pos a1 a2 af1 beta se", corrects_p=True,
            chrom="chr", pos="pos", id="snp", effect_allele="a1", other_allele="a2", beta="beta",
            se="se", p="p", frequency="af1", n="n"),
    _format("GCTA", "snp a1 a2 freq b se p",
            chrom="chr", pos="bp", id="snp", effect_allele="a1", other_allele="a2", beta="b",
            se="se", p="p", frequency="freq", n="n"),
    _format("LDSC", "snp a1 a2 z",
            chrom="chr", pos="bp", id="snp", effect_allele="a1", other_allele="a2", z="z", p="p",
            frequency="frq", n="n"),
)
# fmt: on
_UNSIGNED = {"chr", "snp", "bp", "nmiss", "beta", "r2", "t"}  # PLINK's .qassoc


@dataclass(frozen=True)
class SummaryLayout:
    format: str
    header: tuple[str, ...]
    columns: Mapping[str, int]  # by role
    corrects_p: bool = False

    def name(self, role: str) -> str:
        return self.header[self.columns[role]]


def find_layout(
    source: str, header: Sequence[str], named: Mapping[str, str]
) -> SummaryLayout | None:
    """Find each role's column; None for an unknown header. ``named`` has a manifest's columns.

    A manifest that names the effect allele describes the file alone: a format's other columns
    could belong to the other allele. Only its rows of other tests are still left out.
    """
    plain = [name.lstrip("#").lower() for name in header]
    found = next((form for form in _FORMATS if _has_signature(form, plain)), None)
    if "effect_allele" in named:
        if find_column(list(header), [named["effect_allele"]]) is None:
            return None
        tests = {"test": "test"} if found and "test" in found.columns else {}
        known = SummaryFormat("columns from the manifest", "", tests)
    elif found:
        known = found
    elif _UNSIGNED.issubset(plain):
        raise InputError(
            f"{source} is a PLINK .qassoc file, which does not say whose effect BETA is, so the "
            "sign cannot be known. Run plink --linear or plink2 --glm instead."
        )
    else:
        return None
    columns = {
        role: plain.index(present[0])
        for role, names in known.columns.items()
        if (present := [name for name in names.split() if name in plain])
    }
    chosen: dict[str, int] = {}
    for role, name in named.items():
        if (column := find_column(list(header), [name])) is None:
            raise InputError(
                f"{source} has no column {name!r}, which the manifest gives as its {role}."
                f"{suggest(name, header)} Its columns are {listing(header, 20)}."
            )
        chosen[role] = column
    columns = _overridden(columns, chosen)
    for (role, at), (other, place) in combinations(columns.items(), 2):
        if at == place and {role, other} <= set(ROLES):
            raise InputError(
                f"{source} would have {header[at]} as both its {role} and its {other}. Name "
                "effect_allele in the manifest, and a column of its own for each heading."
            )
    if twice := [header[at] for at in columns.values() if header.count(header[at]) > 1]:
        raise InputError(f"{source} has two columns named {twice[0]}. Rename or delete one.")
    if "keys" in columns:
        if len(header) != columns["keys"] + 2:
            raise InputError(
                f"{source} is a VCF file with {len(header) - columns['keys'] - 1} samples. A "
                "GWAS-VCF file must hold one study: split it with bcftools view -s."
            )
        columns["values"] = len(header) - 1
    layout = SummaryLayout(known.name, tuple(header), columns, known.corrects_p)
    _require_roles(source, layout)
    return layout


def _overridden(default: dict[str, int], chosen: dict[str, int]) -> dict[str, int]:
    """Apply the chosen columns, dropping those that outrank one or belong to another test."""
    effects = {default[role] for role in default.keys() & _EFFECTS}
    unfit = _P_VALUES if chosen.keys() & _P_VALUES else set()
    if effects and any(chosen[role] not in effects for role in chosen.keys() & _EFFECTS):
        unfit = {*_EFFECTS, "se", *_P_VALUES}
    elif "se" in default and chosen.get("se", default["se"]) != default["se"]:
        unfit = {"z", *_P_VALUES}
    return {role: at for role, at in default.items() if role not in unfit} | chosen


def _has_signature(known: SummaryFormat, plain: list[str]) -> bool:
    return all(set(names.split("|")) & set(plain) for names in known.signature.split())


def _require_roles(source: str, layout: SummaryLayout) -> None:
    roles = layout.columns.keys()
    has_effect = roles & {"beta", "odds_ratio"} and roles & {"se", "p", "log10p"}
    needs = {
        "a signed effect: z, or beta or odds_ratio with se or p": has_effect
        or roles & {"z", "values"},
        "the variants: id, or chrom and pos": "id" in roles or {"chrom", "pos"} <= roles,
    }
    if lacking := [need for need, is_met in needs.items() if not is_met]:
        raise InputError(
            f"{source} ({layout.format}) has no column for {lacking[0]}. Its columns are "
            f"{listing(layout.header, 20)}. Name them under those headings in a manifest."
        )


def unknown_format(source: str, header: Sequence[str], named: Mapping[str, str]) -> InputError:
    if name := named.get("effect_allele"):
        return InputError(
            f"{source} has no column {name!r}, which the manifest gives as its effect_allele."
            f"{suggest(name, header)} It starts with {listing(header, 20)}."
        )
    return InputError(
        f"{source} has no header of a known format, so its effect allele cannot be told. It starts "
        f"with {listing(header, 20) or 'nothing'}. Give --sumstats a manifest: a table with the "
        "columns trait and file, and with this file's column names under effect_allele, "
        "other_allele, id (or chrom and pos), beta and se (or z)."
    )
