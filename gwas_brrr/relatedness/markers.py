"""Measure kinship, principal components and population structure on genome-wide markers."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from gwas_brrr.arrays import Floats, Floats32, Ints
from gwas_brrr.checks import listing
from gwas_brrr.cohort.adjusted import AdjustedCohort
from gwas_brrr.errors import InputError
from gwas_brrr.io.genotypes.sparse import in_blocks
from gwas_brrr.parallel import map_threads
from gwas_brrr.stats.traits import TraitSpectrum
from gwas_brrr.variants.carriers import CarrierReader
from gwas_brrr.variants.dosages import DosageReader
from gwas_brrr.variants.index import all_variants

log = logging.getLogger(__name__)

MAX_VARIANTS = 50_000
_MIN_MAF = 0.01  # Standardising gives rarer variants too much weight.
_PROBED = 2000
_BLOCK_CALLS = 2**24
_EXTRA_COMPONENTS, _MAX_PASSES = 10, 20
_SNPS, _BLOCK_SNPS, _DIRECTIONS = 4000, 100, 50
_FEWEST_SNPS = 20
_MIN_Z, _MIN_CORRELATION = 4.5, 0.02


@dataclass(frozen=True)
class RelatednessMarkers:
    """Evenly thinned variants of the whole file, whichever regions are tested."""

    dosages: DosageReader
    chromosomes: dict[str, Ints]
    step: int  # One variant in so many is used.

    @classmethod
    def of(cls, dosages: DosageReader) -> "RelatednessMarkers":
        markers = cls.thinned(dosages, MAX_VARIANTS)
        if (
            markers.step > 1
            and dosages.maf < _MIN_MAF
            and (share := markers._common_share()) < 0.25
        ):
            # An exome's thinned variants would hold few that are common.
            markers = cls.thinned(dosages, int(MAX_VARIANTS / max(share, 1 / _PROBED)))._common()
        which = f"one variant in every {markers.step}" if markers.step > 1 else "all variants"
        names = listing(markers.chromosomes, 30)
        log.info("The genome-wide markers are %s of chromosomes %s.", which, names)
        return markers

    @classmethod
    def thinned(cls, dosages: DosageReader, n_variants: int) -> "RelatednessMarkers":
        index = all_variants(dosages.genotypes)
        every = {key: one.rows for key, one in index.chromosomes.items() if len(one.rows)}
        autosomes = set(index.matcher.autosomes())
        chosen = {key: rows for key, rows in every.items() if key in autosomes} or every
        step = -(-sum(map(len, chosen.values())) // n_variants)
        thinned = {key: rows[::step] for key, rows in chosen.items()}
        return cls(replace(dosages, maf=max(dosages.maf, _MIN_MAF)), thinned, step)

    def _common_share(self) -> float:
        rows = np.concatenate(list(self.chromosomes.values()))
        probed = rows[:: 1 + len(rows) // _PROBED]
        return len(self._passing(probed)) / len(probed)

    def _common(self) -> "RelatednessMarkers":
        kept = {key: self._passing(rows) for key, rows in self.chromosomes.items()}
        return replace(self, chromosomes={key: rows for key, rows in kept.items() if len(rows)})

    def _passing(self, rows: Ints) -> Ints:
        """Those that pass the filters, found without a row for each sample."""
        reader = CarrierReader(self.dosages)
        return np.concatenate([reader.read(part).variants for part in in_blocks(rows, 1, 256)])

    def relationship(self, chromosomes: Iterable[str], threads: int = 1) -> tuple[Floats32, int]:
        """ZZ' over these chromosomes' standardised variants, and their number."""

        def product(variants: Ints) -> tuple[Floats32, int]:
            block = self._standardised(variants)
            return block.T @ block, len(block)

        total, count = np.zeros((len(self.dosages.samples),) * 2, dtype=np.float32), 0
        for part, size in map_threads(product, self._blocks(chromosomes), threads):
            total += part
            count += size
        return total, count

    def standardised(self, chromosomes: Iterable[str]) -> Floats32:
        """Z', (variants, N), for the same variants."""
        none = np.empty((0, len(self.dosages.samples)), dtype=np.float32)
        return np.vstack([none, *map(self._standardised, self._blocks(chromosomes))])

    def principal_components(self, count: int, threads: int) -> Floats:
        """(N, count), by randomised subspace iteration that streams the file."""
        n_samples = len(self.dosages.samples)
        width = min(2 * count + _EXTRA_COMPONENTS, n_samples)
        basis = np.linalg.qr(np.random.default_rng(0).standard_normal((n_samples, width)))[0]

        def product(variants: Ints) -> Floats32:
            block = self._standardised(variants)
            return block.T @ (block @ basis.astype(np.float32))

        previous = np.zeros(count)
        for _ in range(_MAX_PASSES):
            image = np.zeros_like(basis)
            for part in map_threads(product, self._blocks(self.chromosomes), threads):
                image += part
            basis, values, _ = np.linalg.svd(image, full_matrices=False)
            if np.allclose(values[:count], previous, rtol=1e-3):
                break
            previous = values[:count]
        if not values[count - 1] > 1e-5 * values[0]:
            raise InputError(
                f"{self.dosages.genotypes.source} has too few common variants for {count} "
                "principal components. Lower --pcs; or, if it holds only rare variants, compute "
                "them from other genotypes and give them in --covar."
            )
        log.info("Added %d genotype principal components to the covariates.", count)
        return basis[:, :count]

    def _blocks(self, chromosomes: Iterable[str]) -> list[Ints]:
        parts = [self.chromosomes[key] for key in chromosomes]
        size = min(max(_BLOCK_CALLS // len(self.dosages.samples), 32), 2048)
        rows = np.concatenate(parts) if parts else np.empty(0, dtype=np.int64)
        return [rows[start : start + size] for start in range(0, len(rows), size)]

    def _standardised(self, variants: Ints) -> Floats32:
        block = self.dosages.read(variants)
        scale = np.sqrt(len(self.dosages.samples) / block.sums_of_squares).astype(np.float32)
        return np.multiply(block.values, scale[:, None], out=block.values)


def has_structure(cohort: AdjustedCohort, spectrum: TraitSpectrum) -> bool | None:
    """None if the genotypes cannot tell, as with one chromosome.

    Each half of the chromosomes gives a score for each direction of the traits: its SNPs weighted
    by their z-scores. Beyond the traits themselves, true effects leave the two halves' scores
    uncorrelated. Structure that moves the traits is seen by both, and correlates them.
    """
    n_directions = min(_DIRECTIONS, spectrum.cca_rank, max(cohort.space.dof // 10, 1))
    traits = cohort.traits @ spectrum.to_directions[:, :n_directions]
    known = np.hstack([cohort.space.basis, traits])
    scores, counts = np.zeros((2, *traits.shape)), [0, 0]
    markers = RelatednessMarkers.thinned(cohort.dosages, _SNPS)
    for number, rows in enumerate(markers.chromosomes.values()):
        for start in range(0, len(rows), _BLOCK_SNPS):
            block = markers.dosages.read(rows[start : start + _BLOCK_SNPS])
            weights = block.values @ traits.astype(np.float32) / block.sums_of_squares[:, None]
            scores[number % 2] += block.values.T @ weights.astype(np.float32)
            counts[number % 2] += len(weights)
    if min(counts) < _FEWEST_SNPS:
        return None
    scores -= known @ (known.T @ scores)
    scores /= np.maximum(np.linalg.norm(scores, axis=1, keepdims=True), 1e-30)
    least = max(_MIN_Z / np.sqrt(cohort.space.dof - n_directions), _MIN_CORRELATION)
    return bool(np.sum(scores[0] * scores[1], axis=0).max() > least)
