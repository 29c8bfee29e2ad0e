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

MAX_VARIANTS = 50_000  # A judgement: time against the GRM's noise.
_MIN_MAF = 0.01  # The usual cut-off, as standardising gives rarer variants too much weight.
_PROBED = 2000  # A judgement: enough variants to estimate the share that is common.
_MIN_COMMON = 0.25  # A judgement: below this share, as in an exome, common variants are sought out.
_BLOCK_CALLS = 2**24  # 64 MB of float32
_EXTRA_COMPONENTS = 10  # A judgement: oversampling, for fewer but costlier passes.
_MAX_PASSES = 20  # A judgement: time against the accuracy of the weakest components.
# The check for structure. All are judgements: time against power, unless noted.
_STRUCTURE_SNPS = 4000
_BLOCK_SNPS = 100
_MAX_DIRECTIONS = 50
_MIN_SNPS = 20  # in each half of the chromosomes
_MIN_Z = 4.5  # keeps false alarms rare over all directions
_MIN_CORRELATION = 0.02  # ignores slight structure in a large study


@dataclass(frozen=True)
class RelatednessMarkers:
    """Evenly thinned variants of the whole file, whichever regions are tested."""

    dosages: DosageReader
    chromosomes: dict[str, Ints]
    step: int  # One variant in so many is used.

    @classmethod
    def of(cls, dosages: DosageReader) -> "RelatednessMarkers":
        markers = cls.thinned(dosages, MAX_VARIANTS)
        may_be_rare = markers.step > 1 and dosages.maf < _MIN_MAF
        if may_be_rare and (share := markers._common_share()) < _MIN_COMMON:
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
        """Return the variants that pass the filters, reading only their carriers."""
        reader = CarrierReader(self.dosages)
        return np.concatenate([reader.read(part).variants for part in in_blocks(rows, 1, 256)])

    def relationship(self, chromosomes: Iterable[str], threads: int = 1) -> tuple[Floats32, int]:
        """Return the unscaled GRM ZZ' of these chromosomes, and their number of variants."""

        def product(variants: Ints) -> tuple[Floats32, int]:
            block = self._standardised(variants)
            return block.T @ block, len(block)

        total, count = np.zeros((len(self.dosages.samples),) * 2, dtype=np.float32), 0
        for part, size in map_threads(product, self._blocks(chromosomes), threads):
            total += part
            count += size
        return total, count

    def standardised(self, chromosomes: Iterable[str]) -> Floats32:
        """Return these chromosomes' standardised genotypes Z', (variants, N)."""
        none = np.empty((0, len(self.dosages.samples)), dtype=np.float32)
        return np.vstack([none, *map(self._standardised, self._blocks(chromosomes))])

    def principal_components(self, count: int, threads: int) -> Floats:
        """Compute (N, count) components by randomised subspace iteration, streaming the file."""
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
    """Whether ancestry or relatives affect the traits; None if unknown, as with one chromosome.

    Each half of the chromosomes gives a polygenic score for each principal component of the traits.
    Given the traits, true effects leave the two halves' scores uncorrelated. Structure that moves
    the traits is seen by both, and correlates them.
    """
    markers = RelatednessMarkers.thinned(cohort.dosages, _STRUCTURE_SNPS)
    if len(markers.chromosomes) < 2:
        return None
    n_directions = min(_MAX_DIRECTIONS, spectrum.cca_rank, max(cohort.space.dof // 10, 1))
    traits = cohort.traits @ spectrum.to_directions[:, :n_directions]
    known = np.hstack([cohort.space.basis, traits])
    scores, counts = np.zeros((2, *traits.shape)), [0, 0]
    for number, rows in enumerate(markers.chromosomes.values()):
        for start in range(0, len(rows), _BLOCK_SNPS):
            block = markers.dosages.read(rows[start : start + _BLOCK_SNPS])
            weights = block.values @ traits.astype(np.float32) / block.sums_of_squares[:, None]
            scores[number % 2] += block.values.T @ weights.astype(np.float32)
            counts[number % 2] += len(weights)
    if min(counts) < _MIN_SNPS:
        return None
    scores -= known @ (known.T @ scores)
    scores /= np.maximum(np.linalg.norm(scores, axis=1, keepdims=True), 1e-30)
    least = max(_MIN_Z / np.sqrt(cohort.space.dof - n_directions), _MIN_CORRELATION)
    return bool(np.sum(scores[0] * scores[1], axis=0).max() > least)
