"""Read the rows of a trait's files that may match the panel, and choose those of one test."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gwas_brrr import limits
from gwas_brrr.checks import listing
from gwas_brrr.errors import InputError
from gwas_brrr.io.sumstats.columns import RowFlag, has_flag, tests_of
from gwas_brrr.io.sumstats.manifest import TraitFiles
from gwas_brrr.io.text_arrays import as_text, factorise
from gwas_brrr.sumstats.z_scores import numbers
from gwas_brrr.variants.identity import identities
from gwas_brrr.variants.index import VariantIndex
from gwas_brrr.variants.lookup import VariantLookup

_KINDS = RowFlag.CONDITIONAL.value | RowFlag.OTHER_TEST.value  # The lowest kind present is used.
_MT_BASES = 17_000  # above the length of the human mitochondrion
_SSF_CHROMOSOMES = {str(number) for number in range(1, 26)}
# Labels of further terms in PLINK's model, and what each makes of the ADD rows.
_TERMS = {
    r"ADDx.+": "its ADD rows hold a SNP's effect where the covariates are 0, not its mean effect",
    r"DOMDEV|GENO_2DF": "its ADD rows hold a SNP's effect given a term for dominance",
    r"rs\d+(_.+)?|(chr)?\w{1,2}:\d+.*|CSNP\d+": "its ADD rows are conditional on other SNPs",
}
_NOT_ADDITIVE = re.compile(r"dom|rec|het|hom|geno|int|(snp|g|add|dosage)[ _]?[:*x]", re.IGNORECASE)


class TraitTable(NamedTuple):
    rows: pa.Table  # with the standard columns
    n_rows: int  # of the chosen test, in the whole of the files
    most_samples: float  # of any row with an effect
    ends: pa.Table  # two rows, to show in a message
    notes: list[str]
    warnings: dict[str, str]  # by kind


def read_trait(trait: TraitFiles, lookup: VariantLookup) -> TraitTable:
    held, most, size, ends = [], 0.0, 0, None
    counts: Counter[int] = Counter()
    tests: set[str] = set()
    for block in (block for part in trait.parts for block in part.blocks()):
        tests.update(tests_of(block))
        if not len(block):
            continue
        counts.update(dict(enumerate(np.bincount(block["flags"].to_numpy() & _KINDS).tolist())))
        sizes, has_effect = numbers(block, "n"), np.isfinite(numbers(block, "beta"))
        has_effect |= np.isfinite(numbers(block, "z"))
        most = float(sizes.max(initial=most, where=np.isfinite(sizes) & has_effect))
        ends = ends or block.take([0, len(block) - 1])
        chroms, ids = as_text(block["chrom"]), as_text(block["id"])
        may = lookup.may_hold(chroms, identities(block).positions, ids)
        held.append(block if may.all() else block.filter(may))
        if (size := size + held[-1].nbytes) > limits.TEXT_BYTES:
            raise InputError(
                f"{trait.source} has more than {limits.TEXT_BYTES / 2**30:g} GiB of rows for the "
                "panel's variants, which is the limit. Take a smaller panel, or one chromosome."
            )
    if not ends and tests:
        raise InputError(
            f"{trait.source} has no rows of the additive test (ADD), only {listing(sorted(tests))}."
            " Run the GWAS with the additive model."
        )
    if not ends:
        raise InputError(f"{trait.source} has no rows. Check that its run finished.")
    rows, kind = pa.concat_tables(held), min(+counts)
    if len(+counts) > 1:
        rows = rows.filter(rows["flags"].to_numpy() & _KINDS == kind)
    notes = []
    if has_flag(rows, RowFlag.CONDITIONAL).any():
        notes.append("It has no ADD rows, so those of ADD-CONDTL are used.")
    warnings = _test_warnings(trait.source, sorted(tests), kind)
    return TraitTable(rows, counts[kind], most, ends, notes, warnings)


def _test_warnings(source: str, tests: list[str], kind: int) -> dict[str, str]:
    if kind == RowFlag.OTHER_TEST and any(map(_NOT_ADDITIVE.match, tests)):
        return {
            "test": f"{source} has no rows of the additive test, only {listing(tests)}. They are "
            "used, but the panel's LD is that of additive coding, so p-values can be wrong."
        }
    for pattern, meaning in _TERMS.items():
        if terms := [label for label in tests if re.fullmatch(pattern, label)]:
            return {
                "test": f"{source} has rows for {listing(terms, 3)}, so {meaning}. They are used, "
                "but a scan needs marginal effects: run the GWAS without these terms."
            }
    return {}


def with_25_as_mt(rows: pa.Table, index: VariantIndex, is_ssf: bool) -> tuple[pa.Table, int]:
    """Relabel the rows that have 25 for MT, as GWAS-SSF does, and count them.

    PLINK's 25 is the pseudo-autosomal part of X, so in other formats all of 25 must fit MT.
    """
    places, labels = factorise(as_text(rows["chrom"]))
    is_25 = np.array([index.matcher.meaning(label) == "25" for label in labels], dtype=bool)[places]
    fits = is_25 & (rows["pos"].to_numpy() <= _MT_BASES)
    if not fits.any() or "25" in index.table.chr_map or not (is_ssf or fits.sum() == is_25.sum()):
        return rows, 0
    names = {index.matcher.plain_name(key): one.label for key, one in index.chromosomes.items()}
    if "MT" not in names or "25" in names:  # In cattle and dogs, 25 is an autosome.
        return rows, 0
    chroms = pc.if_else(fits, names["MT"], as_text(rows["chrom"]))
    return rows.set_column(rows.column_names.index("chrom"), "chrom", chroms), int(fits.sum())


def with_23_as_x(rows: pa.Table, index: VariantIndex) -> pa.Table:
    """Relabel GWAS-SSF's 23 and 24 for a panel that spells X and Y. That needs no guess."""
    chroms, matcher = as_text(rows["chrom"]), index.matcher
    known = {matcher.meaning(one.label): one.label for one in index.chromosomes.values()}
    labels = set(map(matcher.meaning, factorise(chroms)[1]))
    if not labels <= _SSF_CHROMOSOMES or {"23", "24"} & {*known, *index.table.chr_map}:
        return rows
    for code, name in (("23", "X"), ("24", "Y")):
        if code in labels and name in known:
            chroms = pc.if_else(pc.equal(chroms, code), known[name], chroms)
    return rows.set_column(rows.column_names.index("chrom"), "chrom", chroms)
