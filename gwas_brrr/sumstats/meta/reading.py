"""Read each cohort as a scan of its own would, and combine them."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from gwas_brrr.cohort import matched
from gwas_brrr.errors import InputError
from gwas_brrr.io.sumstats.cohorts import CohortFiles
from gwas_brrr.io.sumstats.formats import OF_ONE_STUDY
from gwas_brrr.io.sumstats.manifest import TraitFiles
from gwas_brrr.io.tables.matrices import MatrixSource
from gwas_brrr.options.data import DataOptions
from gwas_brrr.options.scan import SummaryOptions
from gwas_brrr.stages import begin_stage
from gwas_brrr.sumstats import matching, null, shares
from gwas_brrr.sumstats.common_losses import common_shares, lower_shares
from gwas_brrr.sumstats.matching import MatchedSummaries, chosen_traits, match_summaries
from gwas_brrr.sumstats.meta.analysis import MetaAnalysis
from gwas_brrr.sumstats.meta.cohort import Cohort, floor_of
from gwas_brrr.sumstats.meta.combining import aligned, combined_summaries
from gwas_brrr.sumstats.meta.store import EstimateStore
from gwas_brrr.sumstats.null import (
    ENDLESS,
    SummaryNull,
    given_correlation,
    summary_null,
)
from gwas_brrr.sumstats.panel import Panel
from gwas_brrr.sumstats.shares import with_inferred_shares

log = logging.getLogger(__name__)


class ChosenCohort(NamedTuple):
    """A cohort's files for the traits that are scanned."""

    files: CohortFiles
    correlation: pd.DataFrame | None  # unless it is to be estimated

    @property
    def is_combined(self) -> bool:
        """Whether it is the written result of a meta-analysis."""
        return bool(self.files.description and self.files.description.n_cohorts > 1)

    @property
    def origin(self) -> str:
        """Where its null correlation comes from: "stored", "given" or "estimated"."""
        if self.files.description:
            return "stored"
        return "estimated" if self.correlation is None else "given"


def chosen_cohorts(
    cohorts: list[CohortFiles],
    data: DataOptions,
    for_all: MatrixSource | None,
    choose: Callable[[list[str]], Iterable[str]],
) -> list[ChosenCohort]:
    """Apply ``--pheno-name``, then ``choose``. ``for_all`` serves those without a correlation."""
    known = {trait.trait: trait for cohort in cohorts for trait in cohort.traits}
    names = [trait.trait for trait in chosen_traits(list(known.values()), data)]
    wanted, chosen = set(choose(names)), []
    for cohort in cohorts:
        own = {trait.trait: trait for trait in cohort.traits}
        if not (traits := [own[name] for name in names if name in own and name in wanted]):
            log.warning("%s has none of the chosen traits, and is left out.", cohort.name)
            continue
        source = for_all if cohort.correlation is None else cohort.correlation
        present, correlation = [trait.trait for trait in traits], None
        if cohort.description and isinstance(source, pd.DataFrame):
            correlation = source.loc[present, present]
        elif source is not None:
            correlation = given_correlation(source, present)
        chosen.append(ChosenCohort(replace(cohort, traits=traits), correlation))
    if for_all is not None and all(one.files.correlation is not None for one in chosen):
        log.warning("--trait-correlation is ignored, as each cohort has its own correlation.")
    return chosen


def read_cohort(
    cohort: ChosenCohort,
    panel: Panel,
    options: SummaryOptions,
    data: DataOptions,
    threads: int,
    store: EstimateStore | None = None,
) -> MatchedSummaries:
    """Match one cohort's files to the panel. ``store`` receives their estimates."""
    files, keep = cohort.files, store.add if store else None
    summaries = match_summaries(panel, files.traits, options.sample_size, data, threads, keep)
    summaries = replace(summaries, has_own_correlation=files.description is not None)
    # One study's errors vary for other reasons, and its own genotypes show any loss themselves.
    formats = {part.layout.format for trait in files.traits for part in trait.parts}
    is_one_study = formats <= OF_ONE_STUDY or options.ld_in_sample or summaries.has_own_correlation
    common = None if is_one_study else common_shares(summaries, panel)
    summaries = with_inferred_shares(summaries, panel, cohort.correlation)
    if common:
        lower_shares(summaries, *common)
    return summaries


def meta_analyse(
    chosen: list[ChosenCohort],
    panel: Panel,
    options: SummaryOptions,
    data: DataOptions,
    threads: int,
) -> tuple[MetaAnalysis, MatchedSummaries]:
    """Read the cohorts one at a time, check them against each other, and combine them."""
    cohorts, frequencies = [], np.full(len(panel.table.variants), np.nan)
    for one in chosen:
        begin_stage(f"reading cohort {one.files.name}")
        with _named(one.files.name):
            store = EstimateStore(len(one.files.traits), len(frequencies))
            summaries = read_cohort(one, panel, options, data, threads, store)
            is_in_sample, floor = options.ld_in_sample, floor_of(one.files.description)
            fitted = summary_null(summaries, panel, one.correlation, ENDLESS, is_in_sample, floor)
        cohorts.append(as_cohort(one, summaries, store, fitted))
        frequencies = np.fmax(frequencies, summaries.frequencies)
        del summaries
    begin_stage("combining the cohorts")
    meta = aligned(cohorts, panel, frequencies)
    return meta, combined_summaries(meta)


def as_cohort(
    chosen: ChosenCohort,
    summaries: MatchedSummaries,
    store: EstimateStore,
    fitted: SummaryNull,
) -> Cohort:
    numbers = {trait.trait: number for number, trait in enumerate(chosen.files.traits)}
    stored = np.array([numbers[name] for name in summaries.trait_names])
    description = chosen.files.description
    return Cohort(
        chosen.files.name,
        summaries.trait_names,
        stored,
        store,
        summaries.shares,
        summaries.n_samples,
        max(summaries.most_samples, description.n_samples if description else 0),
        summaries.is_inferred,
        fitted,
        np.array([_is_binary(chosen.files.traits[number]) for number in stored]),
        description,
    )


def _is_binary(trait: TraitFiles) -> bool:
    return all(part.layout.columns.keys() & {"odds_ratio", "cases"} for part in trait.parts)


@contextmanager
def _named(cohort: str) -> Iterator[None]:
    """Name the cohort in whatever is said while it is read."""

    def name(record: logging.LogRecord) -> bool:
        record.msg, record.args = f"Cohort {cohort}: {record.getMessage()}", ()
        return True

    loggers = [module.log for module in (matched, matching, null, shares)]
    for logger in loggers:
        logger.addFilter(name)
    try:
        yield
    except InputError as error:
        raise InputError(f"Cohort {cohort}: {error}") from error
    finally:
        for logger in loggers:
            logger.removeFilter(name)
