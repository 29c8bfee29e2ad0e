"""The known formats of GWAS summary statistics, and the roles that a column can have."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

# What a column can hold. Users name a file's columns by these roles.
TEXT_ROLES = ("chrom", "id", "effect_allele", "other_allele", "trait")
_SIZES = ("beta", "odds_ratio", "se", "ci_lower", "ci_upper", "z", "p", "log10p")
NUMBER_ROLES = ("pos", *_SIZES, "frequency", "n", "info")
ROLES = (*TEXT_ROLES, *NUMBER_ROLES)
# Formats and further columns bring roles of their own. All but these hold text.
NUMBER_COLUMNS = (*NUMBER_ROLES, "cases", "controls", "stated_frequency")


@dataclass(frozen=True)
class SummaryFormat:
    """A format's identifying columns and each role's names (the first counts), in lower case."""

    name: str
    signature: str
    columns: Mapping[str, str]
    corrects_p: bool = False  # by Firth's or a saddlepoint method, which beta / se may not show
    passed_over: str = ""  # columns that seem to matter, but are known not to

    def find(self, header: Sequence[str]) -> dict[str, int]:
        """Find the column of each role in a header in lower case."""
        return {
            role: header.index(present[0])
            for role, names in self.columns.items()
            if (present := [name for name in names.split() if name in header])
        }


def _format(
    name: str, signature: str, corrects_p: bool = False, passed_over: str = "", **columns: str
) -> SummaryFormat:
    return SummaryFormat(name, signature, columns, corrects_p, passed_over)


# One name can mean opposite alleles in two formats, so a header must have a whole signature.
# fmt: off
# The effect allele is the last of the ID, chrom:pos:ref:alt, whichever is the minor one.
NEALE = _format("Neale lab", "variant minor_allele minor_af n_complete_samples beta se",
                id="variant", beta="beta", se="se", z="tstat", p="pval", frequency="minor_af",
                frequency_allele="minor_allele", n="n_complete_samples")
_FORMATS = (
    NEALE,
    _format("GWAS-VCF", "chrom pos id ref alt qual filter info format",
            chrom="chrom", pos="pos", id="id", effect_allele="alt", other_allele="ref",
            keys="format", annotations="info"),
    # The file's other columns of effects are not harmonised, so they can have the opposite sign.
    _format("GWAS Catalog (older harmonised)", "hm_effect_allele hm_other_allele hm_chrom hm_pos",
            passed_over="effect_allele",
            chrom="hm_chrom", pos="hm_pos", id="hm_rsid", effect_allele="hm_effect_allele",
            other_allele="hm_other_allele", beta="hm_beta", odds_ratio="hm_odds_ratio",
            se="standard_error", p="p_value", frequency="hm_effect_allele_frequency", n="n"),
    _format("GWAS-SSF", "chromosome base_pair_location effect_allele",
            chrom="chromosome", pos="base_pair_location", id="rsid rs_id variant_id",
            effect_allele="effect_allele", other_allele="other_allele", beta="beta",
            odds_ratio="odds_ratio hazard_ratio", se="standard_error", p="p_value",
            log10p="neg_log_10_p_value", frequency="effect_allele_frequency", n="n",
            ci_lower="ci_lower", ci_upper="ci_upper"),
    _format("Million Veteran Program", "snp_id chrom pos ref alt ea af", corrects_p=True,
            chrom="chrom", pos="pos", id="snp_id", effect_allele="ea", ref="ref", alt="alt",
            beta="beta", odds_ratio="or", se="sebeta", p="pval", frequency="af", n="num_samples",
            info="r2"),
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
# A meta-analysis never comes in these.
OF_ONE_STUDY = {
    NEALE.name, "FinnGen", "regenie", "BOLT-LMM", "GEMMA", "SAIGE", "plink2", "PLINK 1.9",
    "fastGWA",
}
# fmt: on


def format_of(header: Sequence[str]) -> SummaryFormat | None:
    """Recognise a header in lower case by its signature."""
    for known in _FORMATS:
        if all(set(names.split("|")) & set(header) for names in known.signature.split()):
            return known
    return None
