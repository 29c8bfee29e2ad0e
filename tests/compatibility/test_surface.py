"""Programs written against a release keep working: its names, flags and columns are all here."""

import inspect

import pytest

import gwas_brrr
from gwas_brrr.model.settings import FIELD_OF_FLAG
from gwas_brrr.options.data import DataOptions, RegionOptions, field_names
from gwas_brrr.options.power import PowerOptions, power_request
from gwas_brrr.options.scan import ScanOptions, scan_request
from tests.support.cli import run
from tests.support.paths import ROOT
from tests.support.surface import surface

DATA = ROOT / "tests/data"
RELEASED_COLUMNS = {
    ".assoc.tsv": "region chrom start end n_snps n_samples ptve ptve_null p_brrr p_factor p_lm "
    "p_cca p_combined q_combined rank_brrr rank_lm rank_cca lm_min_p cca_min_p top_snp top_trait "
    "p_perm n_perm status",
    ".snp_effects.tsv": "region chrom snp pos effect_allele other_allele share beta_met1 beta_met2 "
    "beta_met3",
    ".trait_effects.tsv": "region chrom trait variance_explained best_snp_r2 loading factor",
    ".power.tsv": "region n_samples method score power p_perm n_perm rhat",
    ".null_scores.tsv": "region n_samples method permutation score",
    ".weights.tsv": "snp effect_allele met1 met2 met3",
    ".fit.tsv": "trait r2 mse mse_mean intercept",
    ".pred.tsv": "FID IID met1 met2 met3",
    ".compare.tsv": "method mse mse_sd mse_predictable seconds",
    ".differences.tsv": "method other difference se p",
}


@pytest.mark.parametrize(
    ("release", "spelt_out"),
    [("0.1.0", {"scan [3] options", "power [3] options"}), ("0.2.0", set()), ("0.3.0", set())],
)
def test_the_released_surface_is_a_subset_of_todays(release, spelt_out):
    """0.1.0 took its keywords as ``**options``; its lines ``scan option NAME`` list them."""
    released = set((DATA / release / "surface.txt").read_text().splitlines())
    # Gaining a default is safe.
    today = {text for line in surface() for text in (line, line.partition(" = ")[0])}
    assert released - today == spelt_out


def test_todays_surface_is_recorded():
    """So that what the next release will promise shows in review."""
    assert list(surface()) == (DATA / "surface.txt").read_text().splitlines()


def test_the_released_columns_come_first_in_their_order(tmp_path):
    tiny = DATA / "tiny"
    files = ["--bfile", tiny, "--pheno", f"{tiny}.pheno.tsv", "--regions", f"{tiny}.genes.txt"]
    for command in ("assoc", "power --methods lm", "fit", "predict", "compare --methods ridge"):
        run(*command.split(), *files, "--iterations", 20, "--no-report", "--out", tmp_path / "o")
    for suffix, columns in RELEASED_COLUMNS.items():
        header = (tmp_path / f"o{suffix}").read_text().split("\n")[0].split("\t")
        assert header[: len(columns.split())] == columns.split()


@pytest.mark.parametrize(
    ("function", "own", "request_of"),
    [(gwas_brrr.scan, ScanOptions, scan_request), (gwas_brrr.power, PowerOptions, power_request)],
)
def test_each_option_is_a_typed_and_documented_keyword(function, own, request_of):
    parameters = inspect.signature(function).parameters
    options = [name for kind in (DataOptions, RegionOptions, own) for name in field_names(kind)]
    assert set(parameters) == {
        *("genotypes", "pheno", "sample", "threads", "scheduler"),
        *options,
        *["sort_by"] * (function is gwas_brrr.scan),
        *FIELD_OF_FLAG,
    }
    documented = function.__doc__.partition("Args:")[2].replace(":", ",").split()
    for name, parameter in parameters.items():
        assert parameter.annotation is not parameter.empty
        assert f"{name}," in documented
    defaults = {name: parameter.default for name, parameter in parameters.items()}
    assert request_of(defaults) == request_of(dict.fromkeys(defaults)) == request_of({})
