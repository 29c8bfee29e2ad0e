"""``scan`` and ``power`` for Python."""

from typing import Any

import pandas as pd

from gwas_brrr.assoc.execution import Execution
from gwas_brrr.assoc.options import PowerOptions, ScanOptions, power_request, scan_request
from gwas_brrr.assoc.power import run_power
from gwas_brrr.assoc.scan import run_scan
from gwas_brrr.assoc.verdicts import log_verdicts
from gwas_brrr.checks import suggest
from gwas_brrr.cohort.options import DataOptions, RegionOptions, field_names, pick
from gwas_brrr.io.genotype_files import as_genotypes
from gwas_brrr.io.tables import TableSource
from gwas_brrr.io.text import FilePath
from gwas_brrr.model.settings import FIELD_OF_FLAG


def scan(
    genotypes: Any,
    pheno: TableSource,
    regions: FilePath | pd.DataFrame | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Test each region against all traits, as ``gwas-brrr assoc`` does.

    Args:
        genotypes: a PLINK prefix, or what ``read_plink`` or pandas-plink's ``read_plink1_bin``
            returns.
        pheno: the traits: a file; a DataFrame with sample IDs in an IID column or in its index; or
            a (samples, traits) array in the order of the genotypes.
        regions: a file, or a DataFrame with region, chrom, start and end (1-based, inclusive).
            Leave it out to use ``tile_kb``.
        **options: the command's flags with underscores, such as ``covar``, ``tile_kb``, ``gene``,
            ``maf``, ``kinship``, ``pcs``, ``rank``, ``snr``, ``engine``, ``permutations``, ``seed``
            and ``threads``. ``covar`` takes the same forms as ``pheno``.

    Returns:
        The rows and columns of the ``.assoc.tsv`` file, best ``p_brrr`` first. What was dropped,
        and any warning, goes to the ``gwas_brrr`` logger.

    Raises:
        InputError: for bad input, with its cause and cure.
    """
    _require_known("scan", options, ScanOptions)
    request = scan_request(options | {"regions": regions})
    table = run_scan(as_genotypes(genotypes), pheno, request, pick(Execution, options)).table
    log_verdicts(table, request.options.kinship is not None)
    return table


def power(
    genotypes: Any,
    pheno: TableSource,
    regions: FilePath | pd.DataFrame | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Compare each method's score with its scores on permuted traits, as ``gwas-brrr power`` does.

    Takes the arguments of ``scan``, and the options ``methods``, ``sample_sizes`` and ``repeats``.
    Every region is run, so choose a few with ``gene``, or pass the head of a scan as ``regions``.

    Returns:
        The rows and columns of the ``.power.tsv`` file.
    """
    _require_known("power", options, PowerOptions)
    request = power_request(options | {"regions": regions})
    execution = pick(Execution, options)
    return run_power(as_genotypes(genotypes), pheno, request, execution, regions).table


def keyword_names(own: type) -> list[str]:
    shared = [*field_names(DataOptions), *field_names(RegionOptions), *FIELD_OF_FLAG]
    return [*shared, *field_names(own), "threads", "scheduler"]


def _require_known(function: str, options: dict[str, Any], own: type) -> None:
    known = keyword_names(own)
    for name in options:
        if name not in known:
            raise TypeError(f"{function}() has no option {name!r}.{suggest(name, known)}")
