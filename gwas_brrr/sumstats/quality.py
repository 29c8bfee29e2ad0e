"""Match one trait's summary statistics to the panel, and say what was dropped and what is amiss."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from gwas_brrr.arrays import Bools, Floats, Floats32, Ints
from gwas_brrr.errors import InputError
from gwas_brrr.io.sumstats.columns import RowFlag, has_flag
from gwas_brrr.io.sumstats.manifest import FEWEST_SAMPLES, TraitFiles
from gwas_brrr.sumstats import doubts
from gwas_brrr.sumstats.doubts import LARGE_LOSS, NO_OVERLAP
from gwas_brrr.sumstats.frequencies import FEWEST, as_proportions, is_far_rarer, is_folded, unfolded
from gwas_brrr.sumstats.repeats import find_repeats, several_studies
from gwas_brrr.sumstats.trait_rows import TraitTable, read_trait, with_23_as_x, with_25_as_mt
from gwas_brrr.sumstats.z_scores import (
    LOW_SHARE,
    Scores,
    has_errors_of_odds,
    numbers,
    scores_of,
    usual_size,
)
from gwas_brrr.variants.alleles import AlleleMatch, AlleleMatcher, VariantList
from gwas_brrr.variants.dosages import describe_dropped
from gwas_brrr.variants.index import VariantIndex

_VARIANT = ["chrom", "id", "pos", "effect_allele", "other_allele"]
_MIN_ALIKE = 0.7  # Where positions meet by chance, the alleles agree less than half of the time.
_FEW_DISPUTED = 5  # variants, which are stray faults even in a tiny file
_LARGEST_INFO = 2  # MaCH's r2 reaches this if no sample is heterozygous.
_MINOR = re.compile(r"maf|minor|^ma_", re.IGNORECASE)
_DISPUTED = "repeated with different results"


class TraitReport(NamedTuple):
    n_samples: float  # the usual number
    most_samples: float  # of any row
    note: str
    warnings: dict[str, str]  # by kind
    is_revised: bool  # whether release 0.2.0 took other z-scores from these files


class TraitScores(NamedTuple):
    rows: Ints  # of the panel
    z: Floats32  # for the allele that the panel counts
    shares: NDArray[np.uint16]
    information: Floats32  # as in ``Scores``
    rounding: Floats32
    frequencies: Floats  # in the files, of either allele
    report: TraitReport
    estimates: Floats32  # (P, 4): beta (or z, if there is no se), se, N and frequency, as for ``z``


@dataclass
class _Reading:
    """One trait's files on their way to z-scores, with what is to be said of them."""

    trait: TraitFiles
    table: pa.Table
    notes: list[str]
    warnings: dict[str, str]
    is_revised: bool = False

    def revise(self, name: str, values: Floats) -> None:
        self.table = self.table.drop_columns(name).append_column(name, pa.array(values))
        self.is_revised = True

    def names(self, role: str) -> list[str]:
        layouts = (part.layout for part in self.trait.parts)
        return [layout.name(role) for layout in layouts if role in layout.columns]


@dataclass(frozen=True)
class TraitMatcher:
    matcher: AlleleMatcher
    index: VariantIndex
    sample_size: int | None  # for files that give none
    min_info: float | None

    def __call__(self, trait: TraitFiles) -> TraitScores:
        read = read_trait(trait, self.matcher.lookup)
        reading = _Reading(trait, read.rows, read.notes, read.warnings)
        usual = self._usual_size(reading)
        wanted, match, is_confirmed = self._match(reading, read, usual or np.inf)
        if not usual:
            raise InputError(
                f"{trait.source} ({trait.parts[0].layout.format}) gives no sample size. Add "
                "--sample-size N, or give each trait its n in a manifest."
            )
        if len(match.found) < len(reading.table):
            reading.table = reading.table.take(match.found)
        reading.warnings |= doubts.header_warnings(trait, reading.table, is_confirmed)
        if reading.names("odds_ratio") and has_errors_of_odds(reading.table):
            se, beta = numbers(reading.table, "se"), numbers(reading.table, "beta")
            reading.revise("se", se / np.exp(beta))
            reading.warnings["se"] = (
                f"By its p-values, the standard errors of {trait.source} are those of the odds "
                "ratio, not of its logarithm. They are divided by the odds ratio."
            )
        corrects_p = any(part.layout.corrects_p for part in trait.parts)
        scores = scores_of(reading.table, usual, corrects_p)
        reading.warnings |= doubts.score_warnings(wanted, match, scores)
        reading.warnings |= doubts.variant_warnings(wanted, match, self.index.table, read.n_rows)
        z = np.where(match.swapped, -scores.z, scores.z)
        kept, dropped = self._choose(reading, wanted, match, scores._replace(z=z))
        n_met = int(kept.sum()) + dropped.total()
        reading.warnings |= doubts.loss_warnings(trait, dropped, n_met)
        note = (
            f"{trait.trait}: {_how_read(trait)}; N = {usual:,.0f}. Of {read.n_rows:,} rows, "
            f"{read.n_rows - n_met:,} are absent from the panel and {len(z):,} match: "
            f"{match.tally}."
        )
        if (strands := match.strands).n_pairs:
            how = "by frequency or the other variants" if strands.some_changed else "as written"
            note += (
                f" {strands.n_pairs:,} are A/T or C/G pairs, ambiguous in strand, and read {how}."
            )
        if np.isnan(wanted.frequencies).all() and self.index.table.paths:
            note += " It has no allele frequencies to check the panel against."
        if +dropped:
            note += f" Dropped: {describe_dropped(+dropped)}."
        if n_corrected := np.count_nonzero(scores.is_corrected & kept):
            note += f" {n_corrected:,} z-score(s) follow a corrected p-value, not beta / se."
        if n_rounded := np.count_nonzero(scores.is_rounded & kept):
            note += f" {n_rounded:,} z-score(s) follow the p-value, as beta or se is too rounded."
        is_revised = reading.is_revised or match.is_revised or bool(n_rounded)
        if reading.names("stated_allele"):
            is_revised |= bool(has_flag(reading.table, RowFlag.DISPUTED).any())
        note, most = " ".join([note, *reading.notes]), max(read.most_samples, usual)
        return TraitScores(
            *(match.rows[kept], z[kept], scores.shares[kept]),
            *(scores.information[kept], scores.rounding[kept]),
            wanted.frequencies[match.found[kept]],
            TraitReport(usual, most, note, reading.warnings, is_revised),
            _estimates(reading.table, scores, wanted, match, usual)[kept],
        )

    def _usual_size(self, reading: _Reading) -> float | None:
        """Return the median N of the rows, unless their column cannot hold samples."""
        listed, given = usual_size(reading.table), reading.trait.n_samples or self.sample_size
        if not listed or listed >= max(FEWEST_SAMPLES, (given or 0) / 100):
            return listed or given
        finding = (
            f"{reading.trait.source} has a median N of {listed:g}, which seems to count studies "
            "and not samples."
        )
        if not given:
            raise InputError(f"{finding} Add --sample-size N, or give its n in a manifest.")
        reading.warnings["size"] = f"{finding} That column is ignored."
        reading.revise("n", np.full(len(reading.table), np.nan))
        return given

    def _match(
        self, reading: _Reading, read: TraitTable, usual: float
    ) -> tuple[VariantList, AlleleMatch, bool]:
        """Match the rows to the panel. Say too whether frequencies confirm the effect alleles."""
        source, parts = reading.trait.source, reading.trait.parts
        if is_ssf := all(part.layout.format.startswith("GWAS-SSF") for part in parts):
            reading.table = with_23_as_x(reading.table, self.index)
        reading.table, n_relabelled = with_25_as_mt(reading.table, self.index, is_ssf)
        if n_relabelled:
            reading.notes.append(f"Chromosome 25 is read as MT in {n_relabelled:,} rows.")
            reading.is_revised = True
        wanted = _variant_list(source, reading.table, usual)
        match = self.matcher.match(wanted)
        self._require_overlap(match, read.n_rows, _variant_list(source, read.ends, np.inf))
        names = [] if reading.names("frequency_allele") else reading.names("frequency")
        if not is_folded(wanted, match, is_called_minor := any(map(_MINOR.search, names))):
            return wanted, match, bool(np.isfinite(wanted.frequencies).any())
        finding = (
            "never pass 0.5, even where the panel has the effect allele as the major one. They are "
            "read as the minor allele's, so they cannot confirm alleles or strands."
        )
        if is_called_minor:
            reading.notes.append(f"Its frequencies {finding}")
        else:
            reading.warnings["folded"] = f"The frequencies of {source} {finding}"
        reading.is_revised, unknown = True, np.full(len(wanted.frequencies), np.nan)
        return *unfolded(wanted, self.matcher.match(replace(wanted, frequencies=unknown))), False

    def _choose(
        self, reading: _Reading, wanted: VariantList, match: AlleleMatch, scores: Scores
    ) -> tuple[Bools, Counter[str]]:
        """Mark the matched rows that are used, and count the others by reason."""
        is_failed = has_flag(reading.table, RowFlag.FAILED) | scores.is_withheld
        reading.is_revised |= bool((is_failed & np.isfinite(scores.z)).any())
        faults = {
            doubts.NO_RESULT: np.isnan(scores.z),
            doubts.FAILED: is_failed,
            "below --min-info": self._is_poorly_imputed(reading),
            doubts.TIED: match.is_tied,
            "with a frequency far from the panel's": match.is_far & (not match.is_mirrored),
            doubts.FAR_RARER: is_far_rarer(wanted, match),
            "whose p-value contradicts the effect": scores.is_contradicted,
            f"with under {LOW_SHARE:.0%} of the usual sample size": scores.is_low,
        }
        unmatched = {
            doubts.AMBIGUOUS: match.strands.n_unsettled,
            doubts.DOUBTFUL_INDEL: len(match.doubtful_indels),
            doubts.OUTRANKED: match.n_repeats,
            doubts.UNLIKE: match.n_unlike,
        }
        dropped, kept = Counter(unmatched), np.ones(len(is_failed), dtype=bool)
        for reason, is_faulty in faults.items():
            dropped[reason] += int(np.count_nonzero(kept & is_faulty))
            kept &= ~is_faulty
        if not kept.any():
            raise InputError(
                f"{wanted.source} has no usable result for a variant of the panel: there are "
                f"{describe_dropped(+dropped)}. Check its columns, or leave the trait out."
            )
        rows = np.flatnonzero(kept)
        repeats = find_repeats(match.rows[rows], scores.z[rows], scores.shares[rows])
        if len(disputed := rows[repeats.is_disputed]):
            firsts = disputed[np.unique(match.rows[disputed], return_index=True)[1]]
            finding = (
                f"{wanted.source} has rows with different results for each of {len(firsts):,} "
                f"variant(s), such as {wanted.examples(match.found[firsts])}."
            )
            n_variants = len(np.unique(match.rows[rows]))
            if len(firsts) > min(max(LARGE_LOSS * n_variants, _FEW_DISPUTED), n_variants - 1):
                raise several_studies(reading.trait, reading.table.take(firsts[:1]), finding)
            reading.warnings["repeats"] = f"{finding} They are dropped from this trait."
            reading.is_revised = True
        dropped.update({"repeated": int(repeats.is_spare.sum()), _DISPUTED: len(disputed)})
        kept[rows[repeats.is_spare | repeats.is_disputed]] = False
        return kept, dropped

    def _is_poorly_imputed(self, reading: _Reading) -> Bools:
        """Apply ``--min-info``. A row without a value passes, as genotyped variants have none."""
        quality = numbers(reading.table, "info")
        if self.min_info and np.isnan(quality).all():
            reading.warnings["info"] = (
                f"{reading.trait.source} gives no imputation quality, so --min-info leaves it as "
                "it is. If it has such a column, name it with --sumstats-columns info=NAME."
            )
        elif self.min_info and np.nanmedian(quality) > _LARGEST_INFO:
            quality = quality / 100
            reading.warnings["info"] = (
                f"The imputation quality of {reading.trait.source} is mostly above "
                f"{_LARGEST_INFO}, so --min-info reads it as a percentage."
            )
        return np.asarray(quality < (self.min_info or -np.inf))

    def _require_overlap(self, match: AlleleMatch, n_rows: int, first: VariantList) -> None:
        panel = self.index.table
        n_found, possible = len(match.found), min(n_rows, len(panel.variants))
        n_met = n_found + match.n_unlike
        is_chance = n_met >= FEWEST and n_found < _MIN_ALIKE * n_met
        if n_found and n_found >= min(NO_OVERLAP * possible, FEWEST) and not is_chance:
            return
        listed, two = VariantList("", panel.variants, np.empty(0)), np.array([0, -1])
        raise InputError(
            f"Only {n_found:,} of the {n_rows:,} variants of {first.source} are in "
            f"{panel.source}, and {match.n_unlike:,} more meet other alleles there. The first "
            f"has {first.examples(two)}; the panel has {listed.examples(two)}, with IDs such as "
            f"{panel.labels[0]}. The likely cause is another genome build: give both rsIDs, "
            "or take a panel of the file's build. Else check chromosomes (--chr-map) and alleles."
        )


def _estimates(
    table: pa.Table, scores: Scores, wanted: VariantList, match: AlleleMatch, usual: float
) -> Floats32:
    betas = np.where(match.swapped, -scores.t, scores.t) * np.nan_to_num(scores.errors, nan=1)
    listed, sizes = wanted.frequencies[match.found], numbers(table, "n")
    frequencies = np.where(match.swapped != match.is_mirrored, 1 - listed, listed)
    columns = betas, scores.errors, np.where(np.isnan(sizes), usual, sizes), frequencies
    return np.stack(columns, axis=1, dtype=np.float32)


def _variant_list(source: str, table: pa.Table, n_samples: float) -> VariantList:
    variants = table.select(_VARIANT).to_pandas(types_mapper=pd.ArrowDtype, use_threads=False)
    frequencies = as_proportions(numbers(table, "frequency"))
    return VariantList(source, variants, frequencies, n_samples, keeps_repeats=True)


def _how_read(trait: TraitFiles) -> str:
    ways = (f"{p.layout.format}, effect allele {p.layout.effect_allele}" for p in trait.parts)
    return f"{trait.source} read as {' and '.join(dict.fromkeys(ways))}"
