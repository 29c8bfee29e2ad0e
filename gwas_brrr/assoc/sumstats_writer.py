"""Make the rows of ``--write-sumstats``: each trait's own GWAS, in GWAS-SSF."""

import logging
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import log_ndtr

from gwas_brrr import limits
from gwas_brrr.arrays import Floats, Floats32, Ints
from gwas_brrr.assoc.streaming import RunRows, VariantRun, VariantWriter
from gwas_brrr.assoc.study import Study
from gwas_brrr.checks import listing
from gwas_brrr.errors import InputError
from gwas_brrr.io.chromosomes import chromosome_key
from gwas_brrr.io.genotypes.calls import Calls
from gwas_brrr.io.output import safe_names
from gwas_brrr.io.sumstats import ssf_rows
from gwas_brrr.io.sumstats.folder import NOT_REPORTED, SUFFIX, FolderDescription, FolderTrait
from gwas_brrr.io.sumstats.ssf_rows import TraitRows
from gwas_brrr.io.variant_table import VariantTable
from gwas_brrr.options.prediction import genome_build
from gwas_brrr.options.scan import ScanOptions
from gwas_brrr.relatedness.mixed_effects import MixedTraits
from gwas_brrr.results.sumstats_folder import RowFacts, SumstatsFolder, finish_folder, packed
from gwas_brrr.sources.cohort import CohortSources
from gwas_brrr.sources.dense import DenseSource
from gwas_brrr.sources.summary import SummarySources
from gwas_brrr.stats.effects import MeasuredTraits, SnpFits
from gwas_brrr.stats.marginal.student import student_log_p
from gwas_brrr.sumstats.meta.analysis import MetaAnalysis
from gwas_brrr.sumstats.meta.cohort import Cohort
from gwas_brrr.sumstats.panel import Panel
from gwas_brrr.variants.chromosomes import ChromosomeMatcher
from gwas_brrr.variants.dosages import DosageBlock

log = logging.getLogger(__name__)

# With fewer, a row would tell of their traits, and its test is poor. Five is regenie's least count.
_MIN_CARRIERS = 5
_PROBED = 200  # variants of a file, or bytes of a mask; a judgement: enough for a first look
_CODES = {"X": "23", "Y": "24", "MT": "25"}  # GWAS-SSF's; PLINK's 25 is a part of X
_FEW_CARRIERS = f"whose allele fewer than {_MIN_CARRIERS} of the trait's samples carry"
_FEW_COPIES = f"with fewer than {_MIN_CARRIERS} copies of an allele"
_NO_ESTIMATE = "without an estimate for the trait"


class _Results(NamedTuple):
    variants: Ints  # those of a run that pass the filters
    rows: TraitRows
    left_out: dict[str, int]
    covariance: Floats | None = None  # the sum of their null covariances, where those differ


@dataclass
class SumstatsWriter(VariantWriter):
    table: VariantTable
    description: FolderDescription
    covariance: Floats  # of the z-scores, unless the runs give it
    chromosomes: dict[str, str] = field(init=False)  # each key's label in the files
    has_markers: bool = field(init=False)
    kind = SumstatsFolder()

    def __post_init__(self) -> None:
        self.chromosomes = _chromosome_labels(self.table)
        self.has_markers = ssf_rows.needs_markers(self.table.variants["id"])
        self.header = ssf_rows.header(self.has_markers)
        self.names = [trait.file for trait in self.description.traits]

    @abstractmethod
    def results(self, run: VariantRun) -> _Results | None:
        """Fit a run's variants; None if none passes the filters."""

    def rows(self, run: VariantRun) -> RunRows:
        if (results := self.results(run)) is None:
            return RunRows([b""] * len(self.names), RowFacts().to_json())
        variants, rows, left_out, covariance = results
        key, listed = run.region.chromosome, self.table.variants.iloc[variants]
        has_rows = rows.is_written.any(axis=1)
        facts = RowFacts(
            n_rows=int(rows.is_written.sum()),
            n_nonstandard=int(np.sum(has_rows & ~ssf_rows.is_standard(listed))),
            left_out=left_out,
            chromosomes={key: self.chromosomes[key]} if has_rows.any() else {},
            covariance=None if covariance is None else packed(covariance),
        )
        markers = self.table.labels[variants].tolist() if self.has_markers else None
        texts = ssf_rows.trait_texts(self.chromosomes[key], listed, markers, rows)
        return RunRows(texts, facts.to_json())

    def finish(self, folder: Path, facts: Any) -> None:
        finish_folder(folder, self.description, self.covariance, facts)


@dataclass
class _CohortWriter(SumstatsWriter):
    scales: Floats  # (K,): from the adjusted traits back to the transformed ones

    def results(self, run: VariantRun) -> _Results | None:
        source = run.source
        assert isinstance(source, DenseSource)
        block, model = source.dosages.read(run.region.variants), source.regression
        if not len(variants := block.variants):
            return None
        snp_blocks = _counts(source, block)
        if isinstance(model, MixedTraits):
            fits, covariance = model.fits(snp_blocks)
        else:
            fits, covariance = SnpFits.stacked(list(map(model.measured.fits, snp_blocks))), None
        is_shared = fits.carriers >= _MIN_CARRIERS
        is_written = is_shared & np.isfinite(fits.errors)
        log_p = student_log_p(fits.betas / fits.errors, fits.dofs)
        sizes = fits.betas * self.scales, fits.errors * self.scales
        rows = TraitRows(*sizes, fits.frequencies, log_p, fits.counts, is_written)
        left_out = {_FEW_CARRIERS: ~is_shared, _NO_ESTIMATE: is_shared & ~is_written}
        return _Results(variants, rows, {k: int(v.sum()) for k, v in left_out.items()}, covariance)


def _counts(source: DenseSource, block: DosageBlock) -> Iterator[Floats32]:
    """Yield a few SNPs' counts at a time. Dosages are read again, for their missing calls."""
    for rows in source.regression.measured.snp_blocks(np.arange(len(block.variants))):
        if isinstance(block.stored, Calls):
            yield block.stored[rows].as_counts()
        else:
            yield source.counts(block.variants[rows])


@dataclass
class _CombinedWriter(SumstatsWriter):
    """The writer of a scan of summary statistics, from one cohort or several."""

    meta: MetaAnalysis
    panel: Panel

    def results(self, run: VariantRun) -> _Results | None:
        variants = run.region.variants
        has_result = np.any([cohort.has_snp[variants] for cohort in self.meta.cohorts], axis=0)
        if not has_result.any():
            return None
        if not len(variants := self.panel.read(variants[has_result]).variants):
            return None
        betas, errors, sizes, frequencies = self.meta.combined(variants)
        is_known, counts = np.isfinite(errors), np.rint(np.nan_to_num(sizes)).astype(np.int64)
        is_rare = np.rint(2 * sizes * np.minimum(frequencies, 1 - frequencies)) < _MIN_CARRIERS
        if self.description.n_cohorts == 1:  # A meta-analysis's z-scores are normal.
            log_p = student_log_p(betas / errors, counts - 2)
        else:
            log_p = np.minimum(log_ndtr(-np.abs(betas / errors)) + np.log(2), 0)
        rows = TraitRows(betas, errors, frequencies, log_p, counts, is_known & ~is_rare)
        left_out = {_FEW_COPIES: int(is_rare.sum()), _NO_ESTIMATE: int(np.sum(~is_known))}
        return _Results(variants, rows, left_out)


def sumstats_writer(options: ScanOptions, study: Study) -> SumstatsWriter:
    sources = study.sources
    if (n_traits := len(sources.trait_names)) > limits.TRAITS:
        raise InputError(
            f"--write-sumstats takes at most {limits.TRAITS:,} traits, not {n_traits:,}, as it "
            "stores their correlation. Choose some with --pheno-name."
        )
    description = FolderDescription(
        traits=(),
        n_samples=sources.n_samples,
        build=NOT_REPORTED if options.build is None else genome_build(str(options.build)),
        shard=study.settings.shard,
    )
    unknown = "ancestry and genotyping technology"
    if options.build is None:
        unknown = f"genome build (--build), {unknown}"
    log.info("The summary files' metadata give the %s as NR, for not reported.", unknown)
    if isinstance(sources, SummarySources):
        return _combined_writer(sources, description)
    assert isinstance(sources, CohortSources)
    components = (f"PC{number + 1}" for number in range(options.pcs))
    description = replace(
        description,
        is_shuffled=options.shuffle,
        covariates=(*study.covariates, *components),
        conditioned_on=tuple(study.settings.conditioned_on or ()),
    )
    assert study.sample_ids is not None
    _warn_of_revealed_samples(sources, study.sample_ids)
    return _cohort_writer(sources, description, options)


def _cohort_writer(
    sources: CohortSources, description: FolderDescription, options: ScanOptions
) -> SumstatsWriter:
    cohort, measured = sources.cohort, sources.cohort.measured
    units = ["rint" if options.transform == "rint" else "raw"] * len(cohort.trait_names)
    deviations = measured.deviations * cohort.scales
    description = replace(
        description,
        traits=_traits(cohort.trait_names, measured.fit.counts, units, deviations),
        has_kinship=sources.kinship is not None,
        min_carriers=_MIN_CARRIERS,
    )
    if sources.variance.found and not options.ignore_unequal_variance:
        log.warning(
            "The summary files lack the correction for unequal variance, as PLINK's do, so their "
            "p-values can be too small. For groups such as ancestries, scan each with --keep, and "
            "combine the folders with --sumstats."
        )
    return _CohortWriter(sources.table, description, measured.null_covariance(), cohort.scales)


def _warn_of_revealed_samples(sources: CohortSources, ids: pd.DataFrame) -> None:
    measured, names = sources.cohort.measured, sources.cohort.trait_names
    if pair := _nearly_same_samples(measured):
        log.warning(
            "The samples of %s and %s differ by fewer than %d, so comparing their files would "
            "reveal those samples' genotypes. Before sharing them, leave such samples out with "
            "--remove; the log names these.",
            *(names[pair[0]], names[pair[1]], _MIN_CARRIERS),
        )
        apart = ids[np.logical_xor(*measured.is_measured(np.array(pair)))]
        named = listing(" ".join(row) for row in apart.to_numpy(str))
        log.info(
            "The samples (FID IID) with only one of those traits: %s.",
            named,
            extra={"is_private": True},
        )


def _nearly_same_samples(measured: MeasuredTraits) -> tuple[int, int] | None:
    """Find two traits whose samples differ, but only by very few."""
    traits = np.unique(measured.pattern_of, return_index=True)[1]
    patterns, counts = measured.patterns, measured.fit.counts[traits]
    for one, pattern in enumerate(patterns):
        close = np.flatnonzero(np.abs(counts[:one] - counts[one]) < _MIN_CARRIERS)
        for part in (slice(_PROBED), slice(None)):  # The first samples rule out most pairs.
            n_apart = np.unpackbits(patterns[close, part] ^ pattern[part], axis=1).sum(axis=1)
            close = close[n_apart < _MIN_CARRIERS]
        if len(close):
            return int(traits[close[0]]), int(traits[one])
    return None


def _combined_writer(sources: SummarySources, description: FolderDescription) -> SumstatsWriter:
    meta, panel = sources.meta, sources.only.panel
    assert meta is not None
    if panel.samples is None:
        raise InputError(
            "write_sumstats needs alleles and their frequencies, which an LD matrix lacks. Give "
            "genotypes as the panel, or leave it out."
        )
    known = [cohort.description for cohort in meta.cohorts if cohort.description]
    n_others = len(meta.cohorts) - len(known)
    description = replace(
        description,
        traits=_traits(
            meta.trait_names, meta.sizes.sum(axis=0), meta.units.names, meta.units.true_sds
        ),
        has_kinship=any(one.has_kinship for one in known),
        min_carriers=0 if n_others else min(one.min_carriers for one in known),
        is_shuffled=any(one.is_shuffled for one in known),
        conditioned_on=tuple(dict.fromkeys(snp for one in known for snp in one.conditioned_on)),
        n_cohorts=n_others + sum(one.n_cohorts for one in known),
        is_exact=False,
    )
    log.info("The summary files hold the panel's variants, with its positions and alleles.")
    if bare := list(compress(meta.trait_names, meta.units.is_from_z)):
        log.warning(
            "The results of %s have no standard errors, so the written effects are in standard "
            "deviations, from z-scores, sample sizes and the panel's frequencies.",
            listing(bare),
        )
    if lacking := [cohort.name for cohort in meta.cohorts if _lacks_frequencies(cohort)]:
        log.warning(
            "The results%s have no allele frequencies, so the summary files take the panel's.",
            f" of {listing(lacking)}" if meta.cohorts[1:] else "",
        )
    return _CombinedWriter(panel.table, description, meta.correlation.to_numpy(), meta, panel)


def _lacks_frequencies(cohort: Cohort) -> bool:
    variants = np.flatnonzero(cohort.has_snp)
    estimates = cohort.estimates(variants[:: 1 + len(variants) // _PROBED])
    return bool(np.any(np.isfinite(estimates.betas) & np.isnan(estimates.frequencies)))


def _traits(
    names: tuple[str, ...], counts: Iterable[float], units: Iterable[str], sds: Iterable[float]
) -> tuple[FolderTrait, ...]:
    files = safe_names(names)
    if changed := [f"{a} as {b}" for a, b in zip(names, files, strict=True) if a != b]:
        log.info("Summary files name %s.", listing(changed))
    return tuple(
        FolderTrait(name=name, file=file + SUFFIX, n_samples=int(n), units=unit, sd=float(sd))
        for name, file, n, unit, sd in zip(names, files, counts, units, sds, strict=True)
    )


def _chromosome_labels(table: VariantTable) -> dict[str, str]:
    """Number the chromosomes as GWAS-SSF does. X keeps its name beside an autosome 23."""
    given = {chromosome_key(label): label for label in table.variants["chrom"].unique()}
    matcher, labels, names = ChromosomeMatcher(table, given), {}, {}
    for key, label in given.items():
        name, meaning = matcher.plain_name(key), matcher.meaning(key)
        if name in _CODES:
            names[key] = name
        else:
            labels[key] = meaning if meaning.isdecimal() or key in table.chr_map else label
    is_taken = not set(_CODES.values()).isdisjoint(labels.values())
    return labels | {key: name if is_taken else _CODES[name] for key, name in names.items()}
