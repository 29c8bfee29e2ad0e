"""Match one trait's summary statistics to the panel, and say what was dropped and what is amiss."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from gwas_brrr.arrays import Bools, Floats32, Ints
from gwas_brrr.errors import InputError
from gwas_brrr.io.sumstats.manifest import TraitFiles
from gwas_brrr.io.text_arrays import as_text
from gwas_brrr.io.variant_table import VariantTable
from gwas_brrr.sumstats.z_scores import LOW_SHARE, Scores, numbers, scores_of, usual_size
from gwas_brrr.variants.alleles import AlleleMatch, AlleleMatcher, VariantList
from gwas_brrr.variants.dosages import describe_dropped
from gwas_brrr.variants.identity import identities

_VARIANT = ["chrom", "id", "pos", "effect_allele", "other_allele"]
_FEWEST = 20  # variants, to judge a file by their share
_MAX_CONTRADICTED = 0.1  # a judgement: more such rows mean a wrong column, not stray faults
_FAR_RARER = 0.1  # of the panel's MAF; a judgement, as is the count below which that matters
_FEW_COPIES = 100
_MIN_ALIKE = 0.7  # Where positions meet by chance, the alleles agree less than half of the time.
_NO_OVERLAP = 0.01  # On another build about so few positions meet.
_LOW_OVERLAP = 0.2  # a judgement: the share of matches below which a warning is due
_MAX_FST = 0.01  # European populations differ by less, and those of two continents by about 0.1.


class TraitReport(NamedTuple):
    n_samples: float  # the usual number
    most_samples: float  # of any row
    note: str
    warnings: dict[str, str]  # by kind


class TraitScores(NamedTuple):
    rows: Ints  # of the panel
    z: Floats32  # for the allele that the panel counts
    shares: NDArray[np.uint8]
    report: TraitReport


@dataclass(frozen=True)
class TraitMatcher:
    matcher: AlleleMatcher
    panel: VariantTable
    sample_size: int | None  # for files that give none

    def __call__(self, trait: TraitFiles) -> TraitScores:
        table, n_rows, most, first = self._in_panel(trait)
        usual = usual_size(table) or trait.n_samples or self.sample_size
        wanted = _variant_list(trait.source, table, usual or np.inf)
        match = self.matcher.match(wanted)
        self._require_overlap(match, n_rows, first)
        if not usual:
            raise InputError(
                f"{trait.source} ({trait.parts[0].layout.format}) gives no sample size. Add "
                "--sample-size N, or give each trait its n in a manifest."
            )
        table = table if len(match.found) == len(table) else table.take(match.found)
        scores = scores_of(table, usual, any(part.layout.corrects_p for part in trait.parts))
        faults = {
            "without a result": np.isnan(scores.z),
            "that fit several rows of the panel": match.is_tied,
            "with a frequency far from the panel's": match.is_far & (not match.is_mirrored),
            "far rarer than in the panel": _is_far_rarer(wanted, match),
            "whose p-value contradicts the effect": scores.is_contradicted,
            f"with under {LOW_SHARE:.0%} of the usual sample size": scores.is_low,
        }
        if match.n_twins:
            faults["repeated"] = pd.Index(match.rows).duplicated()
        unmatched = {
            "ambiguous in strand": match.strands.n_unsettled,
            "indels that may be the opposite change": len(match.doubtful_indels),
            "repeated": match.n_repeats,
            "with other alleles than the panel's": match.n_unlike,
        }
        dropped, kept = Counter(unmatched), np.ones(len(table), dtype=bool)
        n_absent = n_rows - len(table) - dropped.total()
        for reason, is_faulty in faults.items():
            dropped[reason] += int(np.count_nonzero(kept & is_faulty))
            kept &= ~is_faulty
        warnings = _score_warnings(wanted, match, scores)
        warnings |= self._variant_warnings(wanted, match, n_rows)
        if not kept.any():
            raise InputError(
                f"{trait.source} has no usable result for a variant of the panel: there are "
                f"{describe_dropped(+dropped)}. Check its columns, or leave the trait out."
            )
        note = (
            f"{trait.trait}: {_reading(trait)}; N = {usual:,.0f}. Of {n_rows:,} rows, "
            f"{n_absent:,} are absent from the panel and {len(table):,} match: {match.tally}."
        )
        if (strands := match.strands).n_pairs:
            how = "by frequency or the other variants" if strands.some_changed else "as written"
            note += (
                f" {strands.n_pairs:,} are A/T or C/G pairs, ambiguous in strand, and read {how}."
            )
        if np.isnan(wanted.frequencies).all() and self.panel.paths:
            note += " It has no allele frequencies to check the panel against."
        if +dropped:
            note += f" Dropped: {describe_dropped(+dropped)}."
        if n_corrected := np.count_nonzero(scores.is_corrected & kept):
            note += f" {n_corrected:,} z-score(s) follow a corrected p-value, not beta / se."
        z = np.where(match.swapped, -scores.z, scores.z)[kept]
        report = TraitReport(usual, max(most, usual), note, warnings)
        return TraitScores(match.rows[kept], z, scores.shares[kept], report)

    def _in_panel(self, trait: TraitFiles) -> tuple[pa.Table, int, float, VariantList]:
        """Read the rows that may match the panel. Of all rows, give the count, top N and two."""
        held, n_rows, most, first = [], 0, 0.0, None
        for block in (block for part in trait.parts for block in part.blocks() if len(block)):
            n_rows, sizes = n_rows + len(block), numbers(block, "n")
            most = float(sizes.max(initial=most, where=np.isfinite(sizes)))
            first = first or _variant_list(trait.source, block.take([0, len(block) - 1]), np.inf)
            chroms, ids = as_text(block["chrom"]), as_text(block["id"])
            may = self.matcher.lookup.may_hold(chroms, identities(block).positions, ids)
            held.append(block if may.all() else block.filter(may))
        if not first:
            tests = " of the additive test (ADD)" if "test" in trait.parts[0].layout.columns else ""
            raise InputError(f"{trait.source} has no rows{tests}. Check that its run finished.")
        return pa.concat_tables(held), n_rows, most, first

    def _require_overlap(self, match: AlleleMatch, n_rows: int, first: VariantList) -> None:
        n_found, possible = len(match.found), min(n_rows, len(self.panel.variants))
        n_met = n_found + match.n_unlike
        is_chance = n_met >= _FEWEST and n_found < _MIN_ALIKE * n_met
        if n_found and n_found >= min(_NO_OVERLAP * possible, _FEWEST) and not is_chance:
            return
        listed, two = VariantList("", self.panel.variants, np.empty(0)), np.array([0, -1])
        raise InputError(
            f"Only {n_found:,} of the {n_rows:,} variants of {first.source} are in "
            f"{self.panel.source}, and {match.n_unlike:,} more meet other alleles there. The first "
            f"has {first.examples(two)}; the panel has {listed.examples(two)}, with IDs such as "
            f"{self.panel.labels[0]}. The likely cause is another genome build: give both rsIDs, "
            "or take a panel of the file's build. Else check chromosomes (--chr-map) and alleles."
        )

    def _variant_warnings(
        self, wanted: VariantList, match: AlleleMatch, n_rows: int
    ) -> dict[str, str]:
        source, panel, n_found, found = wanted.source, self.panel.source, len(match.found), {}
        if match.n_moved:
            cause = ", which seems to be on another genome build"
            found["build"] = (
                f"{match.n_moved:,} variant(s) of {source} lie elsewhere in {panel}"
                f"{cause if match.n_moved > _NO_OVERLAP * n_found else ''}. They are matched by "
                "rsID and alleles instead. Regions must be on the panel's build."
            )
        if n_found < _LOW_OVERLAP * min(n_rows, len(self.panel.variants)):
            found["overlap"] = (
                f"Only {n_found:,} of the {n_rows:,} variants of {source} are in {panel}. Check "
                "that both are on one genome build, or take a denser panel."
            )
        if (distance := _fst(wanted, match)) > _MAX_FST:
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


def _variant_list(source: str, table: pa.Table, n_samples: float) -> VariantList:
    variants = table.select(_VARIANT).to_pandas(types_mapper=pd.ArrowDtype, use_threads=False)
    frequencies = numbers(table, "frequency")
    frequencies = np.where(np.abs(frequencies - 0.5) <= 0.5, frequencies, np.nan)
    return VariantList(source, variants, frequencies, n_samples)


def _reading(trait: TraitFiles) -> str:
    layouts = [part.layout for part in trait.parts]
    ways = (f"{one.format}, effect allele {one.name('effect_allele')}" for one in layouts)
    return f"{trait.source} read as {' and '.join(dict.fromkeys(ways))}"


def _score_warnings(wanted: VariantList, match: AlleleMatch, scores: Scores) -> dict[str, str]:
    found, n_known = {}, np.count_nonzero(np.isfinite(scores.z))
    if len(faulty := match.found[scores.is_contradicted & np.isfinite(scores.z)]):
        found["p"] = (
            f"In {wanted.source} the p-value contradicts the effect and its standard error for "
            f"{len(faulty):,} of {n_known:,} variants, such as {wanted.examples(faulty)}."
        )
        if len(faulty) > max(_MAX_CONTRADICTED * n_known, _FEWEST):
            raise InputError(
                f"{found['p']} Check that the effect is no odds ratio, and that the p-value is no "
                "logarithm. A manifest can name the columns to use, and leave out the rest."
            )
        found["p"] += " They are dropped from this trait."
    if len(low := match.found[scores.is_low & np.isfinite(scores.z)]):
        found["n"] = (
            f"In {wanted.source}, {len(low):,} variant(s) rest on under {LOW_SHARE:.0%} of the "
            f"usual sample size, such as {wanted.examples(low)}. They are dropped from this trait."
        )
    return found


def _is_far_rarer(wanted: VariantList, match: AlleleMatch) -> Bools:
    """Whether the panel's MAF, by which the tests allow for few carriers, overstates them."""
    maf, panel = 0.5 - np.abs(np.stack((wanted.frequencies[match.found], match.frequencies)) - 0.5)
    return np.asarray((maf < _FAR_RARER * panel) & (2 * maf * wanted.n_samples < _FEW_COPIES))


def _fst(wanted: VariantList, match: AlleleMatch) -> float:
    """Estimate Hudson's Fst between study and panel, with the alleles the closer way round."""
    p, q = wanted.frequencies[match.found], match.frequencies
    if (known := np.isfinite(p + q)).sum() < _FEWEST:
        return 0.0
    p, q, n_called = p[known], q[known], match.n_called[known]
    p = np.where((p - 0.5) * (q - 0.5) < -0.04, 1 - p, p)
    by_chance = q * (1 - q) / (2 * n_called - 1) + p * (1 - p) / (2 * wanted.n_samples)
    excess = np.sum((p - q) ** 2 - by_chance) - 4 * np.sqrt(2 * by_chance @ by_chance)
    total = max(np.sum(p * (1 - q) + q * (1 - p)), 1e-9)
    return float(np.sum((p - q) ** 2 - by_chance) / total) if excess > 0 else 0.0
