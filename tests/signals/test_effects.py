"""Each trait's effects are those of its measured samples, by plink2 and by statsmodels."""

import subprocess

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.optimize import minimize_scalar
from scipy.sparse import csr_array

import gwas_brrr
from gwas_brrr.cohort.adjusted import adjust_cohort
from gwas_brrr.cohort.matched import match_cohort
from gwas_brrr.options.data import DataOptions
from gwas_brrr.relatedness.families import whiten_families
from gwas_brrr.relatedness.loco import whiten_loco
from gwas_brrr.relatedness.mixed_effects import MixedTraits
from gwas_brrr.relatedness.whitening import KinshipSpectrum, whiten
from gwas_brrr.stats.effects import SnpEffects
from gwas_brrr.stats.marginal.to_joint import joint_from_marginal
from tests.support.cli import run
from tests.support.data import InMemory, linked_counts, read_tsv, write_plink, write_samples
from tests.support.exomes import rare_counts
from tests.support.summaries import gwas, named, write_gwas
from tests.support.tables import assert_same_p

N = 800
QUICK = {"permutations": 0, "chains": 1, "iterations": 100, "transform": "none"}
MARGINAL, JOINT = ["beta", "se", "p"], ["beta_joint", "se_joint", "p_joint"]


def regress(trait, x, covariates):
    """Give statsmodels' effect of the first column, in the adjusted trait's standard deviations."""
    design = np.column_stack([np.ones(len(trait)), covariates])
    design = design[:, np.append(True, np.ptp(design[~np.isnan(trait), 1:], axis=0) > 0)]
    spread = np.sqrt(sm.OLS(trait, design, missing="drop").fit().scale)
    fit = sm.OLS(trait / spread, np.column_stack([x, design]), missing="drop").fit()
    return fit.params[0], fit.bse[0], fit.pvalues[0], fit.nobs


def assert_effect(ours, expected, rtol=1e-4):
    beta, se, p = ours[:3]
    assert beta == pytest.approx(expected[0], abs=10 * rtol * expected[1], rel=rtol)
    assert se == pytest.approx(expected[1], rel=rtol)
    assert_same_p([p], [expected[2]], 20 * rtol)


def adjusted(counts, traits, covariates=None):
    matched = match_cohort(InMemory(counts), traits, DataOptions(covar=covariates))
    cohort = adjust_cohort(matched, "none", 1)
    return cohort, cohort.dosages.samples


@pytest.fixture(scope="module")
def study():
    """Two SNPs in LD move one trait each. The third follows the first, but no SNP moves it.

    The last is measured in one sex only, which leaves that covariate constant.
    """
    rng = np.random.default_rng(1)
    counts = linked_counts(rng, N, 40, linkage=0.5)
    counts[:, 25] = np.where(rng.random(N) < 0.7, counts[:, 10], rng.permutation(counts[:, 10]))
    covariates = np.column_stack([rng.normal(size=N), np.arange(N) % 2])
    traits = rng.normal(size=(N, 4))
    traits[:, 2] = 0.9 * traits[:, 0] + 0.4 * traits[:, 2]
    traits[:, :2] += [0.9, 0.8] * counts[:, [10, 25]]
    traits += covariates.sum(axis=1, keepdims=True)
    traits[rng.random((N, 4)) < [0, 0.2, 0.45, 0]] = np.nan
    traits[covariates[:, 1] == 1, 3] = np.nan
    return counts, traits, covariates


def test_effects_equal_plink2s_with_missing_cells_and_calls(study, plink2, tmp_path):
    counts, traits, covariates = study
    counts = np.where(np.random.default_rng(2).random(counts.shape) < 0.03, np.nan, counts)
    files = ["--bfile", write_plink(tmp_path / "g", counts)]
    files += ["--covar", write_samples(tmp_path / "c", covariates, ["a", "b"])]
    files += ["--pheno", write_samples(tmp_path / "t", traits[:, :3])]
    options = ["--transform", "none", "--no-report", "--tile-kb", 2, "--permutations", 0]
    run("assoc", *files, *options, "--out", tmp_path / "o")
    effects = read_tsv(tmp_path / "o.lead_effects.tsv")
    assert list(effects.columns[-4:]) == ["n", *JOINT]
    assert sorted(set(effects["snp"])) == ["rs10", "rs25"]
    glm = [plink2, *files, "--threads", "1", "--out", tmp_path / "p", "--glm", "hide-covar"]
    for snp, other in (("rs10", "rs25"), ("rs25", "rs10")):
        for columns, flags in ((MARGINAL, []), (JOINT, ["--condition", other])):
            subprocess.run([*glm, "omit-ref", *flags], check=True, capture_output=True)
            for trait, (_, row) in zip(
                traits.T, effects[effects["snp"] == snp].iterrows(), strict=False
            ):
                theirs = (
                    read_tsv(tmp_path / f"p.{row['trait']}.glm.linear").set_index("ID").loc[snp]
                )
                spread = np.sqrt(sm.OLS(trait, sm.add_constant(covariates), "drop").fit().scale)
                expected = theirs["BETA"] / spread, theirs["SE"] / spread, theirs["P"]
                assert_effect(row[columns].tolist(), expected)
                assert flags or row["n"] == theirs["OBS_CT"]


def test_a_signals_traits_are_those_that_it_moves_given_the_other(study):
    counts, traits, covariates = study
    options = QUICK | {"covar": covariates, "tile_kb": 0.02}
    _, loci, effects, *_ = gwas_brrr.scan_signals(InMemory(counts), traits, **options)
    assert dict(zip(loci["lead_snp"], loci["top_traits"], strict=True)) == {
        "rs10": "PHENO1",
        "rs25": "PHENO2",
    }
    for snps in ([10, 25], [25, 10]):
        rows = effects[effects["snp"] == f"rs{snps[0]}"].iterrows()
        for trait, (_, row) in zip(traits.T, rows, strict=True):
            alone = regress(trait, counts[:, snps[0]], covariates)
            assert_effect(row[MARGINAL].tolist(), alone)
            assert_effect(row[JOINT].tolist(), regress(trait, counts[:, snps], covariates))
            assert row["n"] == alone[3]


@pytest.mark.parametrize("is_sparse", [False, True])
def test_many_snps_at_once(study, is_sparse):
    """Over one block of SNPs. One is constant where the last trait is measured."""
    counts, traits, covariates = study
    counts = counts.copy()
    counts[:, 0] *= covariates[:, 1]
    if not is_sparse:
        counts[:30, 1:5] = np.nan
    cohort, samples = adjusted(counts, traits, covariates)
    x = np.tile(counts[samples].T.astype(np.float32), (140, 1))
    effects = cohort.measured.marginal(csr_array(x) if is_sparse else x)
    assert np.argwhere(np.isnan(effects.p_values[:40])).tolist() == [[0, 3]]
    for snp in (1, 10, len(x) - 1):
        for number, trait in enumerate(traits.T):
            expected = regress(trait, counts[:, snp % 40], covariates)
            assert_effect([part[snp, number] for part in effects], expected)
            assert effects.counts[snp, number] == expected[3]


def test_effects_stay_in_the_traits_units_where_variances_are_equalised():
    """A fifth of the samples vary more, in their traits and at most SNPs."""
    rng, group = np.random.default_rng(7), (np.arange(2000) < 400)[:, None] * 1.0
    counts = rng.binomial(2, 0.05 + 0.4 * group, (2000, 300)).astype(float)
    traits = rng.normal(size=(2000, 20)) * (1 + group) + counts[:, [5]] * (np.arange(20) == 0)
    traits[rng.random(traits.shape) < 0.1] = np.nan
    options = QUICK | {"covar": group, "tile_kb": 0.01}
    found, plain = (
        gwas_brrr.scan_signals(InMemory(counts), traits, ignore_unequal_variance=flag, **options)
        for flag in (False, True)
    )
    assert found.table["p_omnibus"].median() > 3 * plain.table["p_omnibus"].median()
    rows = found.lead_effects.query("snp == 'rs5'").iterrows()
    for trait, (_, row) in zip(traits.T, rows, strict=True):
        assert_effect(row[MARGINAL].tolist(), regress(trait, counts[:, 5], group))


def test_a_shuffled_trait_takes_its_missing_cells_along(study):
    cohort = adjusted(study[0], np.where(np.isnan(study[1]), np.nan, np.sign(study[1])))[0]
    shuffled = cohort.shuffled(1)
    is_measured = shuffled.measured.is_measured(np.array([2]))[0]
    assert len(np.unique(shuffled.traits[is_measured, 2].round(6))) == 2
    assert is_measured.sum() == np.isfinite(study[1][:, 2]).sum()


def test_the_best_snps_r2_is_that_of_the_measured_samples(study, tmp_path):
    counts, traits, covariates = study
    files = ["--bfile", write_plink(tmp_path / "g", counts[:, :20])]
    files += ["--covar", write_samples(tmp_path / "c", covariates, ["a", "b"])]
    files += ["--pheno", write_samples(tmp_path / "t", traits), "--transform", "none"]
    run(
        "assoc", *files, "--no-report", "--tile-kb", 9, "--permutations", 0, "--out", tmp_path / "o"
    )
    rows = read_tsv(tmp_path / "o.trait_effects.tsv").itertuples()
    for trait, row, n_terms in zip(traits.T, rows, (4, 4, 4, 3), strict=True):
        fits = np.array([regress(trait, x, covariates) for x in counts[:, :20].T])
        t2 = np.max((fits[:, 0] / fits[:, 1]) ** 2)
        assert row.n == fits[0, 3]
        assert row.best_snp_r2 == pytest.approx(t2 / (t2 + row.n - n_terms), rel=1e-3)


def reml(trait, design, kinship):
    """Estimate the heritability by a dense REML."""
    values, vectors = np.linalg.eigh(kinship)
    y, x = vectors.T @ trait, vectors.T @ design

    def loss(h):
        v = h * values + 1 - h
        residual = np.linalg.lstsq(x / v[:, None] ** 0.5, y / v**0.5, rcond=None)[1][0]
        volume = np.log(v).sum() + np.linalg.slogdet(x.T / v @ x)[1]
        return (len(y) - x.shape[1]) * np.log(residual) + volume

    return minimize_scalar(loss, bounds=(0, 0.99), method="bounded").x


@pytest.mark.parametrize("kind", ["dense", "sparse", "loco"])
def test_effects_under_kinship_are_those_of_each_traits_own_mixed_model(kind):
    """Strains of five, as in a panel of inbred mice. The twin is statsmodels' GLS at dense REML."""
    rng, strains = np.random.default_rng(3), np.arange(300) // 5
    counts = linked_counts(rng, 60, 30, linkage=0.7)[strains]
    counts[:, 1] = np.where(rng.random(300) < 0.3, rng.permutation(counts[:, 0]), counts[:, 0])
    kinship, covariates = (strains[:, None] == strains) * 1.0, rng.normal(size=(300, 2))
    traits = rng.normal(size=(60, 3))[strains] * [1.5, 0.2, 1.2] + rng.normal(size=(300, 3))
    traits += rng.normal(size=(300, 1)) / 2 + np.outer(counts[:, 0], [2, 0, 0])
    traits[rng.random((300, 3)) < [0, 0, 0.45]] = np.nan
    cohort, samples = adjusted(counts, traits, covariates)
    ordered = kinship[np.ix_(samples, samples)].astype(np.float32)
    if kind == "loco":
        markers = (counts[samples, 10:] - counts[:, 10:].mean(axis=0)).T.astype(np.float32) / 9
        whole = KinshipSpectrum.of(cohort, ordered + markers.T @ markers, "")
        whitened = whiten_loco(markers, whole, cohort.space)
    elif kind == "sparse":
        whitened = whiten_families(cohort, csr_array(ordered.astype(float)), "")
    else:
        whitened = whiten(cohort, ordered, "")
    model = MixedTraits(cohort.measured, whitened.relationship, np.ones(3))
    x = counts[samples].T.astype(np.float32)
    (ours, _), quick = model.leads(x[:2], [[1], [0]]), model.marginal(x[:2]).row(0)
    design = sm.add_constant(covariates)
    basis = np.linalg.qr(design)[0]
    kinship /= (300 - np.trace(basis.T @ kinship @ basis)) / 297
    for number, trait in enumerate(traits.T):
        kept = ~np.isnan(trait)
        y, related = trait[kept], kinship[np.ix_(kept, kept)]
        h = whitened.heritabilities[number] if kept.all() else reml(y, design[kept], related)
        covariance = h * related + (1 - h) * np.eye(len(y))
        y = y / np.sqrt(sm.GLS(y, design[kept], covariance).fit().scale)
        for effects, size in zip(ours[:2], (1, 2), strict=True):
            fit = sm.GLS(y, np.column_stack([counts[:, :size], design])[kept], covariance).fit()
            expected = fit.params[0], fit.bse[0], fit.pvalues[0]
            # Random probes give the heritability of a trait with many missing cells.
            assert_effect(
                [part[number] for part in effects], expected, 1e-3 if kept.all() else 0.01
            )
            assert effects.counts[number] == kept.sum()
    z, exact = (one.betas / one.errors for one in (quick, ours.marginal))
    np.testing.assert_allclose(z, exact, rtol=0.1, atol=0.2)
    # A genome's fits use the model of the leads, also for a marker that LOCO takes out.
    fits, exact = model.fits([x[12:13]])[0], model.leads(x[12:13], [[]])[0].marginal
    ratios = fits.betas[0] / fits.errors[0] / (exact.betas / exact.errors)
    # It is approximate for missing cells, and for a sparse GRM's covariates.
    is_exact = np.array([True, True, False]) & (kind != "sparse")
    np.testing.assert_array_less(np.abs(ratios - 1), np.where(is_exact, 1e-3, 0.05))


def test_rare_effects_come_from_measured_samples_and_hide_a_lone_carrier():
    """Two genes share some carriers. The last trait is measured in two carriers of the first."""
    rng, n = np.random.default_rng(4), 2000
    counts, traits = rare_counts(rng, n, 120), rng.normal(size=(n, 4))
    counts[:, 60:80] = counts[:, :20]
    burdens = np.column_stack([counts[:, :60].sum(axis=1), counts[:, 60:].sum(axis=1)])
    traits[:, 2] = 0.9 * traits[:, 0] + 0.4 * traits[:, 2]
    traits[:, :2] += 1.2 * burdens
    traits[rng.random((n, 4)) < [0, 0.2, 0.45, 0]] = np.nan
    traits[np.flatnonzero(burdens[:, 0])[2:], 3] = np.nan
    options = QUICK | {"rare": True, "weights": "flat", "pool_mac": 1000, "max_maf": 0.05}
    regions = pd.DataFrame(
        {"region": ["first", "second"], "chrom": "1", "start": [1, 61], "end": [60, 120]}
    )
    found = gwas_brrr.scan_signals(InMemory(counts), traits, regions, **options)
    tops = found.signals.set_index("lead_region")["top_traits"]
    assert tops.to_dict() == {"first": "PHENO1", "second": "PHENO2"}
    effects = found.burden_effects.set_index("region")
    assert effects.loc["first", [*MARGINAL, *JOINT]].iloc[3].isna().all()
    for name, x in (("first", burdens), ("second", burdens[:, ::-1])):
        for trait, (_, row) in zip(traits.T[:3], effects.loc[name].iterrows(), strict=False):
            for columns, size in ((MARGINAL, 1), (JOINT, 2)):
                beta, se, p, count = regress(trait, x[:, :size], np.empty((n, 0)))
                assert row[columns[:2]].tolist() == pytest.approx([beta, se], rel=1e-4)
                assert p * 0.999 <= row[columns[2]] <= p**0.7
                assert row["n"] == count


def marginal_of(traits, counts):
    fits = [[regress(y, x, np.empty((len(y), 0))) for y in traits.T] for x in counts.T]
    return SnpEffects(*np.moveaxis(np.array(fits), 2, 0))


def test_joint_effects_from_marginal_ones_and_ld(study):
    """The second trait's file lacks the last SNP."""
    counts, traits = study[0][:, [10, 25, 11]], np.nan_to_num(study[1][:, :2])
    alone = marginal_of(traits, counts)
    alone.betas[2, 1] = alone.errors[2, 1] = np.nan
    joint = joint_from_marginal(alone, np.corrcoef(counts.T), 0.0)
    for number, size in enumerate((3, 2)):
        expected = regress(traits[:, number], counts[:, :size], np.empty((N, 0)))
        assert_effect([part[number] for part in joint], expected)


@pytest.mark.parametrize("is_in_sample", [True, False])
def test_joint_effects_from_summary_files(study, tmp_path, is_in_sample):
    """A panel's LD may be in error, which widens the errors of the joint effects only."""
    counts = study[0]
    traits = np.random.default_rng(6).normal(size=(N, 2)) + 0.8 * counts[:, [10, 25]]
    panel = write_plink(tmp_path / "g", counts)
    variants = gwas_brrr.read_plink(panel).variants
    files = [
        write_gwas(tmp_path / f"t{k}.tsv", gwas(counts, traits[:, k], variants), "fastgwa")
        for k in range(2)
    ]
    options = {"trait_correlation": named(np.corrcoef(traits.T)), "ld_in_sample": is_in_sample}
    _, loci, effects, *_ = gwas_brrr.scan_signals(panel, sumstats=files, tile_kb=2, **options)
    assert loci.set_index("lead_snp")["top_traits"].to_dict() == {"rs10": "t0", "rs25": "t1"}
    for snps in ([10, 25], [25, 10]):
        rows = effects[effects["snp"] == f"rs{snps[0]}"].itertuples()
        for trait, row in zip(traits.T, rows, strict=True):
            beta, se, _, count = regress(trait, counts[:, snps], np.empty((N, 0)))
            assert (row.beta_joint, row.n) == (pytest.approx(beta, abs=1e-3), count)
            fit = sm.OLS(trait, sm.add_constant(counts[:, snps])).fit()
            other = N * np.var(fit.params[2] * counts[:, snps[1]]) / fit.scale
            noise = 0 if is_in_sample else 2 / N  # the variance of two samples' gap in r
            assert row.se_joint == pytest.approx(se * np.sqrt(1 + noise * other), rel=2e-3)


def test_a_panels_error_of_ld_is_not_taken_for_an_effect():
    """One SNP moves the trait strongly; a panel of 300 gives its LD with a null one."""
    rng, n, z = np.random.default_rng(5), 50_000, {0.0: [], 1 / 300: []}
    for _ in range(300):
        r = np.corrcoef(rng.multivariate_normal([0, 0], [[1, 0.3], [0.3, 1]], 300).T)
        t = rng.multivariate_normal([0.3 * 40, 40], [[1, 0.3], [0.3, 1]])[:, None]
        alone = SnpEffects(t / n**0.5, np.full((2, 1), n**-0.5), t, np.full((2, 1), n))
        for noise, scores in z.items():
            joint = joint_from_marginal(alone, r, noise)
            scores.append(joint.betas[0] / joint.errors[0])
    assert np.std(z[0.0]) > 2
    assert 0.8 < np.std(z[1 / 300]) < 1.1
