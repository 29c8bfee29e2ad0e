"""Word the warnings about a summary file: a doubtful header, a poor match, or a large loss."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from gwas_brrr.checks import listing
from gwas_brrr.errors import InputError
from gwas_brrr.io.sumstats.columns import RowFlag, has_flag
from gwas_brrr.io.sumstats.further_columns import FAILURE, denies_effect_allele
from gwas_brrr.io.sumstats.manifest import TraitFiles
from gwas_brrr.io.variant_table import VariantTable
from gwas_brrr.sumstats.frequencies import FEWEST, fst
from gwas_brrr.sumstats.z_scores import LOW_SHARE, Scores
from gwas_brrr.variants.alleles import AlleleMatch, VariantList

LARGE_LOSS = 0.1  # of a file's variants; a judgement: above what ordinary quality control takes
NO_OVERLAP = 0.01  # On another build about so few positions meet.
_LOW_OVERLAP = 0.2  # a judgement: the share of matches below which a warning is due
_MAX_CONTRADICTED = 0.1  # a judgement: more such rows mean a wrong column, not stray faults
_MAX_FST = 0.01  # European populations differ by less, and those of two continents by about 0.1.
_FEW_LOST = 3  # variants, which are no large loss even in a tiny file

# Reasons to drop a row, as the log words them.
NO_RESULT, FAILED = "without a result", "flagged as failed or unreliable"
AMBIGUOUS, DOUBTFUL_INDEL = "ambiguous in strand", "indels that may be the opposite change"
UNLIKE, TIED = "with other alleles than the panel's", "that fit several rows of the panel"
FAR_RARER, OUTRANKED = "far rarer than in the panel", "repeated under another ID or alleles"
_LIKELY_CAUSES = {
    NO_RESULT: "Their effect, error or p-value is missing, or rounded to nothing: check the GWAS's "
    "log, and the columns that are read.",
    FAILED: "The flags are in {flags}. Check the GWAS's log; to use these rows, delete the column.",
    AMBIGUOUS: "The file mixes both strands. Align it to the forward strand, or give frequencies.",
    DOUBTFUL_INDEL: "Give the file frequencies, or the panel's IDs.",
    UNLIKE: "Check that both code alleles alike (not as I and D, or 1 and 2), on one genome build.",
    TIED: "The panel repeats variants, or the file lacks the other allele or IDs to choose by.",
    FAR_RARER: "Check the column of frequencies, and that the panel has the study's ancestry.",
    OUTRANKED: "It may hold two cohorts or traits, of which only the one with the panel's IDs is "
    "used. Keep one, or meta-analyse them first.",
}


def header_warnings(trait: TraitFiles, rows: pa.Table, is_confirmed: bool) -> dict[str, str]:
    """Doubt the effect allele. ``is_confirmed``: its frequencies agree with the panel's."""
    found, n_disputed = {}, np.count_nonzero(has_flag(rows, RowFlag.DISPUTED))
    for layout in (part.layout for part in trait.parts):
        own = layout.name("effect_allele" if "effect_allele" in layout.columns else "id")
        differs = (
            f"In {trait.source}, {{}} and {own} name different alleles in {n_disputed:,} rows."
        )
        if n_disputed and "stated_allele" in layout.columns:
            name = layout.name("stated_allele")
            found["allele"] = (
                f"{differs.format(name)} {name} is taken as the effect allele, though the "
                f"{layout.format} format has it in {own}. If that is wrong, so are those signs: "
                f"add --sumstats-columns effect_allele={own}."
            )
        elif n_disputed and "rival_allele" in layout.columns:
            name = layout.name("rival_allele")
            found["allele"] = (
                f"{differs.format(name)} {own} is taken as the effect allele. If the effects "
                f"belong to {name}, those signs are wrong: name it with --sumstats-columns."
            )
        elif layout.is_named and denies_effect_allele(own):
            found["allele"] = (
                f"{own} is given as the effect allele of {trait.source}, but its name says "
                "otherwise. Wherever the effect belongs to the other allele, its sign is wrong."
            )
        elif layout.format == "LDSC" and layout.unused[1:] and not is_confirmed:
            found["allele"] = (
                f"{trait.source} is read as LDSC, with A1 as the effect allele. But it has further "
                f"columns ({listing(layout.unused)}), and no frequency confirms A1. In files from "
                "MungeSumstats it is A2, and every sign would be reversed. Say which, with "
                "--sumstats-columns effect_allele=A2 (or A1) or in a manifest."
            )
    return found


def loss_warnings(trait: TraitFiles, dropped: Mapping[str, int], n_met: int) -> dict[str, str]:
    """Warn if much is lost for reasons that have no warning of their own; name the largest."""
    losses = {reason: dropped.get(reason, 0) for reason in _LIKELY_CAUSES}
    if sum(losses.values()) <= max(LARGE_LOSS * n_met, _FEW_LOST):
        return {}
    reason = max(losses, key=losses.__getitem__)
    roles = (role for part in trait.parts for role in part.layout.columns)
    flags = {role.removeprefix(FAILURE) for role in roles if role.startswith(FAILURE)}
    cause = _LIKELY_CAUSES[reason].format(flags=listing(sorted(flags)) or "its missing p-values")
    return {
        "loss": f"{trait.source} loses {sum(losses.values()):,} of its {n_met:,} rows at the "
        f"panel's variants, above all {losses[reason]:,} {reason}. {cause}"
    }


def variant_warnings(
    wanted: VariantList, match: AlleleMatch, table: VariantTable, n_rows: int
) -> dict[str, str]:
    source, panel, n_found, found = wanted.source, table.source, len(match.found), {}
    if match.n_moved:
        cause = ", which seems to be on another genome build"
        found["build"] = (
            f"{match.n_moved:,} variant(s) of {source} lie elsewhere in {panel}"
            f"{cause if match.n_moved > NO_OVERLAP * n_found else ''}. They are matched by "
            "rsID and alleles instead. Regions must be on the panel's build."
        )
    if n_found < _LOW_OVERLAP * min(n_rows, len(table.variants)):
        found["overlap"] = (
            f"Only {n_found:,} of the {n_rows:,} variants of {source} are in {panel}. Check "
            "that both are on one genome build, or take a denser panel."
        )
    if (distance := fst(wanted, match)) > _MAX_FST:
        found["ancestry"] = (
            f"The allele frequencies of {source} and {panel} differ as those of two ancestries "
            f"do (Fst {distance:.3f}). The panel's LD is then not the study's, so p_multi_snp, "
            "p_omnibus and the signals can be wrong. Take a panel of the study's ancestry, or "
            "choose its samples with --keep."
        )
    if match.is_mirrored:
        found["mirror"] = (
            f"The allele frequencies of {source} mostly mirror those in {panel}. Either they "
            "are the other allele's, or the alleles are the wrong way round, and so is the "
            "sign of every effect. Check how the files were converted."
        )
    elif match.is_far.any():
        found["frequency"] = (
            f"{source}: dropped {match.is_far.sum():,} of {n_found:,} variants, such as "
            f"{wanted.examples(match.found[match.is_far])}, whose allele frequency is far from "
            "the panel's. Their alleles may be mixed up."
        )
    return found


def score_warnings(wanted: VariantList, match: AlleleMatch, scores: Scores) -> dict[str, str]:
    found, n_known = {}, np.count_nonzero(np.isfinite(scores.z))
    if len(faulty := match.found[scores.is_contradicted & np.isfinite(scores.z)]):
        found["p"] = (
            f"In {wanted.source} the p-value contradicts the effect and its standard error for "
            f"{len(faulty):,} of {n_known:,} variants, such as {wanted.examples(faulty)}."
        )
        if len(faulty) > max(_MAX_CONTRADICTED * n_known, FEWEST):
            raise InputError(
                f"{found['p']} Check that the effect is no odds ratio, and that the p-value is no "
                "logarithm. --sumstats-columns can name the columns to use, and no others."
            )
        found["p"] += " They are dropped from this trait."
    if len(low := match.found[scores.is_low & np.isfinite(scores.z)]):
        found["n"] = (
            f"In {wanted.source}, {len(low):,} variant(s) rest on under {LOW_SHARE:.0%} of the "
            f"usual sample size, such as {wanted.examples(low)}. They are dropped from this trait."
        )
    return found
