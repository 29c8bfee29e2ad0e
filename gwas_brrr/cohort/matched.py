"""Match genotypes, traits and covariates on one list of samples."""

import logging
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

import numpy as np
import pandas as pd

from gwas_brrr import limits
from gwas_brrr.arrays import Bools, Floats, Ints, blocks
from gwas_brrr.checks import listing
from gwas_brrr.cohort.cell_codes import missing_codes, rank_lowest
from gwas_brrr.cohort.columns import choose_traits, trait_columns
from gwas_brrr.cohort.covariates import Covariate, CovariateTable, independent_columns
from gwas_brrr.cohort.sample_ids import canonical_order, match_samples
from gwas_brrr.cohort.tables import load_table, require_id_names, wanted_samples
from gwas_brrr.errors import InputError
from gwas_brrr.io.genotypes.base import Genotypes
from gwas_brrr.io.tables.samples import SampleTable, TableSource
from gwas_brrr.options.data import DataOptions, split_names
from gwas_brrr.parallel import map_threads
from gwas_brrr.variants.dosages import DosageReader
from gwas_brrr.variants.index import with_chr_map

log = logging.getLogger(__name__)

MIN_DOF = 5  # Residual degrees of freedom. A judgement: fewer support no test.


@dataclass(frozen=True)
class MatchedCohort:
    """The samples in the analysis. Row i of each array is the sample ``dosages.samples[i]``."""

    dosages: DosageReader
    traits: Floats  # (N, K) in their own units; NaN where missing
    trait_names: tuple[str, ...]
    covariates: Floats  # (N, terms) without the intercept; may be collinear
    coding: tuple[Covariate, ...]
    source: str  # The trait table, for messages.
    below_limit: dict[str, dict[str, float]]  # as in the tables, for "traits" and "covariates"

    @property
    def n_samples(self) -> int:
        return len(self.traits)

    @property
    def sample_ids(self) -> pd.DataFrame:
        """FID and IID as the genotypes spell them, and in their order."""
        samples = self.dosages.genotypes.samples
        return samples.iloc[np.sort(self.dosages.samples)].rename(columns=str.upper)

    def subset(self, rows: Ints) -> "MatchedCohort":
        return replace(
            self,
            dosages=replace(self.dosages, samples=self.dosages.samples[rows]),
            traits=self.traits[rows],
            covariates=self.covariates[rows],
        )


def match_cohort(
    genotypes: Genotypes,
    pheno: TableSource,
    options: DataOptions,
    *,
    threads: int = 1,
    takes_wide: bool = False,
    choose: Callable[[list[str]], list[str]] = list,
) -> MatchedCohort:
    """Read and match the tables. ``takes_wide`` allows more traits if they outnumber samples.

    ``choose`` selects the traits to use from the names that the options leave.
    """
    codes = missing_codes(options)
    wanted = wanted_samples(genotypes, options)
    # How many samples match is not yet known, so this check allows for the fewest.
    early = partial(_require_few_traits, 0, takes_wide)
    check = None if split_names(options.pheno_name) else early
    table = load_table(
        pheno, genotypes.samples, "pheno", codes, (), options.id_name, threads, check
    )

    def load_covariates(categories: Collection[str]) -> SampleTable:
        assert options.covar is not None
        ids = genotypes.samples
        return load_table(options.covar, ids, "covar", codes, categories, options.id_name)

    marked = split_names(options.covar_categorical)
    covariate_table = None if options.covar is None else load_covariates(marked)
    require_id_names(options.id_name, [table, covariate_table] if covariate_table else [table])
    trait_rows = match_samples(genotypes, table)
    table = rank_lowest(table, options)
    names, traits = _read_traits(table, options, choose)
    _drop(wanted, trait_rows < 0, f"are not in {table.source}")
    _drop(wanted, _is_empty(traits)[trait_rows], "have no trait values")

    covariates = None
    if covariate_table:
        covariate_rows = match_samples(genotypes, covariate_table)
        covariate_table = rank_lowest(covariate_table, options)
        covariates = CovariateTable.chosen(covariate_table, options)
        covariates.restore_spellings(load_covariates)
        _drop(wanted, covariate_rows < 0, f"are not in {covariates.source}")
        covariates.log_missing(covariate_rows[wanted])
        _drop(wanted, ~covariates.complete[covariate_rows], "have a missing covariate")
    elif split_names(options.covar_name) or split_names(options.covar_categorical):
        raise InputError(
            "--covar-name and --covar-categorical need --covar. If the covariates are in "
            f"{table.source}, give that file to --covar too, and name the traits with --pheno-name."
        )
    require_samples(int(wanted.sum()), 1, table.source)
    _require_few_traits(int(wanted.sum()), takes_wide, len(names), table.source)

    usable = _usable_traits(traits, trait_rows[wanted], names, options, table.source)
    if not usable.all():
        traits = list(compress(traits, usable))
        _drop(wanted, _is_empty(traits)[trait_rows], "have values only for dropped traits")
    samples = canonical_order(genotypes, wanted)
    coding: tuple[Covariate, ...] = ()
    design = np.empty((len(samples), 0))
    if covariates:
        coding = covariates.learn(covariate_rows[samples])
        design = covariates.encode(coding, covariate_rows[samples])
    matched = MatchedCohort(
        DosageReader.of(with_chr_map(genotypes, options), samples, options),
        _gathered(traits, trait_rows[samples], threads),
        tuple(compress(names, usable)),
        design,
        coding,
        table.source,
        {
            "traits": table.below_limit,
            "covariates": covariate_table.below_limit if covariate_table else {},
        },
    )
    _log_cohort(matched)
    if matched.dosages.info:
        matched.dosages.info.log_basis(genotypes, samples)
    return matched


def require_samples(n_samples: int, n_terms: int, source: str) -> None:
    """Refuse too few samples for ``n_terms`` covariate columns, the intercept among them."""
    if n_samples - n_terms < MIN_DOF:
        raise InputError(
            f"Only {n_samples} samples of {source} are left, for {n_terms} covariate column(s) "
            f"with the intercept; at least {n_terms + MIN_DOF} are needed. The log says why "
            "samples were dropped. Add samples, or use fewer covariates."
        )


def _require_few_traits(n_samples: int, takes_wide: bool, n_traits: int, source: str) -> None:
    limit = limits.WIDE_TRAITS if takes_wide and n_traits > n_samples else limits.TRAITS
    if n_traits > limit:
        wide = f", or {limits.WIDE_TRAITS:,} where they outnumber the samples" if takes_wide else ""
        raise InputError(
            f"{source} has at least {n_traits:,} traits; the limit is {limits.TRAITS:,}{wide}. "
            "Choose some with --pheno-name, or split the table."
        )


def _read_traits(
    table: SampleTable, options: DataOptions, choose: Callable[[list[str]], list[str]]
) -> tuple[list[str], list[Floats]]:
    names = choose(choose_traits(table, options.pheno_name))
    return names, trait_columns(table, names, options.keep_minus_nine)


def _is_empty(traits: list[Floats]) -> Bools:
    empty = np.arange(len(traits[0]))
    for column in traits:
        empty = empty[np.isnan(column[empty])]
    return np.bincount(empty, minlength=len(traits[0])) > 0


def _gathered(traits: list[Floats], rows: Ints, threads: int) -> Floats:
    """Gather (rows, traits) in column-major order, as most later steps go trait by trait."""
    gathered = np.empty((len(rows), len(traits)), order="F")

    def gather(block: slice) -> None:
        for column, out in zip(traits[block], gathered.T[block], strict=True):
            out[:] = column[rows]

    list(map_threads(gather, blocks(len(traits), len(rows)), threads))
    return gathered


def _drop(wanted: Bools, faulty: Bools, reason: str) -> None:
    if count := np.count_nonzero(wanted & faulty):
        log.info("Dropped %s genotyped samples that %s.", f"{count:,}", reason)
    wanted &= ~faulty


def _usable_traits(
    traits: list[Floats], rows: Ints, names: list[str], options: DataOptions, source: str
) -> Bools:
    sparse, constant = np.empty((2, len(traits)), dtype=bool)
    for block in blocks(len(traits), len(rows)):
        values = _gathered(traits[block], rows, threads=1)
        sparse[block] = np.isnan(values).sum(axis=0) / len(rows) > options.max_trait_missing
        constant[block] = ~(np.fmax.reduce(values) > np.fmin.reduce(values)) & ~sparse[block]
    reason = f"missing in over {options.max_trait_missing:.0%} (--max-trait-missing)"
    log_dropped_traits(names, sparse, reason)
    log_dropped_traits(names, constant, "constant")
    if (sparse | constant).all():
        raise InputError(
            f"{source} has no usable trait: each is constant or mostly missing in the matched "
            "samples. Check the table, or raise --max-trait-missing."
        )
    return np.asarray(~(sparse | constant))


def log_dropped_traits(names: list[str] | tuple[str, ...], faulty: Bools, reason: str) -> None:
    if dropped := list(compress(names, faulty)):
        log.warning("Dropped %d trait(s), %s: %s.", len(dropped), reason, listing(dropped, 200))


def _log_cohort(matched: MatchedCohort) -> None:
    terms = np.array([term for covariate in matched.coding for term in covariate.terms], object)
    kept = independent_columns(matched.covariates)
    require_samples(matched.n_samples, 1 + int(kept.sum()), matched.source)
    if not kept.all():
        log.warning(
            "Dropped covariate column(s) that are constant or collinear with earlier ones: %s.",
            listing(terms[~kept], 200),
        )
    log.info(
        "Using %s samples, %s traits (%.1f%% of cells missing) and %d covariate column(s)%s.",
        f"{matched.n_samples:,}",
        f"{len(matched.trait_names):,}",
        100 * np.count_nonzero(np.isnan(matched.traits)) / matched.traits.size,
        kept.sum(),
        f": {listing(terms[kept])}" if kept.any() else "",
    )
    log.info("Traits: %s.", listing(matched.trait_names, 20))
