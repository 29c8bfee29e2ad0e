"""Run a scan for a caller in Python, and hand back its tables."""

import logging
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gwas_brrr.api.streamed import destinations
from gwas_brrr.assoc.scan import run_scan
from gwas_brrr.errors import InputError
from gwas_brrr.io.genotypes.base import Genotypes
from gwas_brrr.io.genotypes.files import as_genotypes
from gwas_brrr.io.sumstats.ld_matrix import LdMatrix
from gwas_brrr.options.data import pick, plain_values
from gwas_brrr.options.scan import Request, ScanOptions, asks_for_scan, scan_request
from gwas_brrr.replication.run import run_replication
from gwas_brrr.results.signals import (
    burden_effects_table,
    credible_table,
    lead_effects_table,
    loci_table,
)
from gwas_brrr.results.table import finish_table, labelled, sort_column, sorted_by
from gwas_brrr.results.variants import read_variants
from gwas_brrr.results.verdicts import inflation_note, log_verdicts, permutation_limit
from gwas_brrr.running.execution import Execution

log = logging.getLogger(__name__)


class _Unpacked(NamedTuple):
    table: pd.DataFrame  # a row for each region
    signals: pd.DataFrame  # a row for each independent signal
    lead_effects: pd.DataFrame  # a row for each signal and trait
    masks: pd.DataFrame | None = None  # with ``rare``: a row for each gene, mask and cut-off
    burden_effects: pd.DataFrame | None = None  # with ``rare``: a row for each signal and trait


class Findings(_Unpacked):
    """The tables that ``scan_signals`` returns.

    Programs unpack five of them, so any other is an attribute only, as in ``os.stat_result``.
    """

    credible: pd.DataFrame | None = None  # a row for each SNP of each credible set
    variants: pd.DataFrame | None = None  # with ``variants=True``: a row for each variant
    replication: pd.DataFrame | None = None  # with ``replicate``: a row for each of its signals
    replication_effects: pd.DataFrame | None = None  # and a row for each signal and trait

    def _replace(self, **tables: Any) -> "Findings":
        changed = Findings(*(tables.pop(name, getattr(self, name)) for name in self._fields))
        if unknown := [name for name in tables if name not in Findings.__annotations__]:
            raise ValueError(f"Got unexpected field names: {unknown!r}")
        vars(changed).update(vars(self) | tables)
        return changed


def _genotypes(given: dict[str, Any]) -> Genotypes | LdMatrix:
    source, sumstats = given["genotypes"], given["sumstats"]
    if sumstats is None or not isinstance(source, pd.DataFrame | np.ndarray):
        return as_genotypes(source, given["sample"])
    if not isinstance(sumstats, pd.DataFrame):
        raise InputError(
            "An LD matrix does not say which alleles it counts, so files cannot be matched to it. "
            "Give a DataFrame of z-scores for the matrix's alleles, or a panel of genotypes."
        )
    return LdMatrix(source, sumstats)


def scan_table(given: dict[str, Any]) -> pd.DataFrame:
    """Run a scan for a function that returns one table: the replication's, if there is one."""
    if plain_values(given)["variants"] is True:
        raise InputError(
            "Only scan_signals can return the table of variants. Call that, or give a file to "
            "write, as in variants='scan.variants.tsv.gz'."
        )
    given = plain_values(given)
    request = scan_request(given)
    if request.options.replicate is None or request.options.writes_by_variant:
        found = findings(given)
        return found.table if found.replication is None else found.replication
    if asks_for_scan(request):
        log.log(
            logging.INFO if request.options.is_rare else logging.WARNING,
            "With replicate, only the replication is returned, so the regions are not scanned. "
            "scan_signals does both.",
        )
    return _replication(given, request, _genotypes(given))["replication"]


def findings(given: dict[str, Any]) -> Findings:
    """Run a scan with the arguments of ``scan``, by name, and collect its tables."""
    given = plain_values(given)
    if given["variants"] is True:
        with TemporaryDirectory() as folder:
            path = Path(folder, "variants.tsv.gz")
            return findings(given | {"variants": path})._replace(variants=read_variants(path))
    request, genotypes = scan_request(given), _genotypes(given)
    more = {} if request.options.replicate is None else _replication(given, request, genotypes)
    if asks_for_scan(request):
        return _scan(given, request, genotypes)._replace(**more)
    nothing = Findings(finish_table([]), loci_table([], []), lead_effects_table([], []))
    return nothing._replace(credible=credible_table([]), **more)


def _replication(
    given: dict[str, Any], request: Request[ScanOptions], genotypes: Genotypes | LdMatrix
) -> dict[str, pd.DataFrame]:
    execution = pick(Execution, given)
    result = run_replication(genotypes, given["pheno"], request, execution, given["sort_by"])
    return {"replication": result.table, "replication_effects": result.effects}


def _scan(
    given: dict[str, Any], request: Request[ScanOptions], genotypes: Genotypes | LdMatrix
) -> Findings:
    column = sort_column(given["sort_by"])
    with destinations(given) as outputs:
        execution = pick(Execution, given | {"spool": outputs.spool})
        result = run_scan(genotypes, given["pheno"], request, execution)
        outputs.write(result)
    table, record = result.table, result.record
    log_verdicts(table, record)
    for note in filter(None, (inflation_note(result), permutation_limit(table))):
        log.info("%s", note)
    signals = record.signals or []
    return Findings(
        sorted_by(table, column),
        labelled(loci_table(signals, record.traits, record.settings.is_summary), table),
        labelled(lead_effects_table(signals, record.traits, record.settings.cohorts), table),
        result.masks,
        None
        if result.masks is None
        else labelled(burden_effects_table(signals, record.traits), table),
    )._replace(credible=labelled(credible_table(signals), table))
