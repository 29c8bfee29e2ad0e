"""Find samples that appear twice, in time that grows with their number and not with their pairs.

Each sample's calls at a few hundred common markers are packed into bits. Sorting by a hash of a few
markers puts copies side by side, unless one of those calls is wrong, so many such bands are tried.
Neighbours are then compared on all markers.
"""

import logging
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from gwas_brrr.arrays import Floats, Ints, blocks
from gwas_brrr.io.genotypes.calls import WORD
from gwas_brrr.kernels.instructions import count_bits
from gwas_brrr.kernels.jit import kernel
from gwas_brrr.relatedness.kinship import Kinship
from gwas_brrr.relatedness.markers import RelatednessMarkers
from gwas_brrr.variants.dosages import DosageReader

log = logging.getLogger(__name__)

_MARKERS = 512  # They give a pair's share of differing calls to within 0.025.
_MAX_READ = 8 * _MARKERS  # A judgement: time against finding an exome's few common variants.
_MIN_MAF = 0.05  # the usual limit of a common variant
_MIN_CALLED = 0.8  # A judgement: a marker with fewer calls would spoil its bands.
_UNSURE = 0.3  # A judgement: a dosage this far from a whole number is no call.
_MIN_CARRIED = 20  # markers at which a pair has a minor allele: a judgement, of the least evidence
# Of the distance of a random pair. Siblings have over half, and 3% of wrong calls in each a tenth.
_CLOSE = 0.15
_BANDS = 64  # With a tenth of a pair's calls wrong or missing, a band of 24 matches one time in 12.
_PROBED = 2000  # samples, for a rough frequency; and pairs, for their usual distance
_WHOLE_GENOME = 10  # chromosomes: a judgement, of when no siblings can match on all of them
_BY_CHANCE = 0.01  # false pairs in a study, by an estimate that is only rough
_IDENTICAL = 0.75  # of a sample's relationship with itself: halfway from siblings to twins
_SIBLINGS = 0.35  # and the usual limit between the first and the second degree
_COMPARED_TRAITS = 32  # A judgement: enough to show that equal rows are no chance.
_GOLDEN = 0x9E3779B97F4A7C15  # 2^64 over the golden ratio, the usual multiplier of a hash


class Duplicates(NamedTuple):
    """The pairs of analysed samples that seem to be one individual."""

    pairs: Ints  # (m, 2)
    evidence: str  # what is the same in them
    is_complete: bool  # whether genotypes could be compared, so that none found means none
    may_be_siblings: bool = False  # who can share the whole of a few chromosomes

    def beyond(self, kinship: Kinship) -> "Duplicates":
        """Keep the pairs that this relationship matrix does not take as so close."""
        if not len(self.pairs):
            return self
        least = _SIBLINGS if self.may_be_siblings else _IDENTICAL
        return self._replace(pairs=self.pairs[kinship.closeness(self.pairs) < least])

    def copies(self, traits: Floats) -> Ints:
        """List all but one sample of each individual, keeping the one with the most traits."""
        samples, pairs = np.unique(self.pairs, return_inverse=True)
        if not len(samples):
            return samples
        links = np.ones(len(self.pairs)), tuple(pairs.reshape(-1, 2).T)
        groups = connected_components(coo_array(links, (len(samples),) * 2), directed=False)[1]
        order = np.argsort(np.isnan(traits[samples]).sum(axis=1), kind="stable")
        return np.delete(samples, order[np.unique(groups[order], return_index=True)[1]])


class _Packed(NamedTuple):
    """Calls of the minor allele, a bit for each marker."""

    bits: NDArray[np.uint64]  # (N, 3, words): at least one copy, two copies, and called
    surprises: Floats  # (markers,): minus the log of the chance that two samples' calls agree


def find_duplicates(dosages: DosageReader, traits: Floats) -> Duplicates:
    """Compare genotypes; or the traits, (N, K), where too few markers tell samples apart."""
    chromosomes = RelatednessMarkers.thinned(dosages, _MAX_READ).chromosomes
    packed, n_samples = _pack(dosages, np.concatenate(list(chromosomes.values()))), len(traits)
    rng, is_genome = np.random.default_rng(0), len(chromosomes) >= _WHOLE_GENOME
    first = rng.integers(n_samples, size=_PROBED)
    second = (first + rng.integers(1, n_samples, _PROBED)) % n_samples
    usual = _distances(packed.bits, first, second)
    if np.isfinite(usual).mean() > 0.5:
        # Quantiles, as the duplicates of a small study are among the random pairs.
        low, typical = np.nanquantile(usual, [0.16, 0.5])
        chance = math.sqrt(2 * math.log(n_samples**2 / _BY_CHANCE)) * (typical - low)
        if (1 - _CLOSE) * typical > (0 if is_genome else chance):
            pairs = _close_pairs(packed, _CLOSE * typical, rng)
            extent = "" if is_genome else f" on {len(chromosomes)} chromosome(s)"
            return Duplicates(pairs, f"genotypes{extent}", True, not is_genome)
    return Duplicates(_equal_rows(traits), "values of every trait", False)


def _pack(dosages: DosageReader, variants: Ints) -> _Packed:
    n_samples, surprises = len(dosages.samples), list[float]()
    planes = np.zeros((3, _MARKERS // 8, n_samples), np.uint8)
    for counts in _common_markers(dosages, variants):
        calls, (byte, bit) = np.rint(counts), divmod(len(surprises), 8)
        is_called = np.abs(counts - calls) < _UNSURE
        kinds = [is_called & (calls == copies) for copies in range(3)]
        shares = np.array([np.count_nonzero(kind) for kind in kinds]) / n_samples
        if shares[2] > shares[0]:
            kinds, shares = kinds[::-1], shares[::-1]
        if shares.sum() < _MIN_CALLED or min(shares[1] / 2 + shares[2], 1 - shares[1]) < _MIN_MAF:
            continue
        for plane, flags in zip(planes, (kinds[1] | kinds[2], kinds[2], is_called), strict=True):
            plane[byte] |= flags.view(np.uint8) * np.uint8(1 << bit)
        surprises.append(-math.log(shares @ shares / shares.sum() ** 2))
        if len(surprises) == _MARKERS:
            break
    bits = np.ascontiguousarray(planes.transpose(2, 0, 1)).view("<u8")
    return _Packed(bits, np.array(surprises))


def _common_markers(dosages: DosageReader, variants: Ints) -> Iterator[NDArray[np.float32]]:
    """Yield the variants that may be common, in rounds that span the genome, unless few are."""
    n_rounds, n_read, n_common = -(-len(variants) // _MARKERS), 0, 0
    for start in range(n_rounds):
        spread = variants[start::n_rounds]
        for part in blocks(len(spread), len(dosages.samples) // 8):
            block = dosages.genotypes.read(spread[part], dosages.samples)
            probed = np.nan_to_num(block[:, :: 1 + block.shape[1] // _PROBED])
            is_common = np.abs(probed.mean(axis=1) - 1) < 1 - _MIN_MAF
            n_read, n_common = n_read + len(block), n_common + int(is_common.sum())
            yield from block[is_common]
        if n_common * len(variants) < _MIN_CARRIED * n_read:
            return


def _close_pairs(packed: _Packed, limit: float, rng: np.random.Generator) -> Ints:
    bits, surprises = packed
    n_samples, found = len(bits), []
    index, shift = np.arange(n_samples, dtype=np.uint64), np.uint64(n_samples.bit_length())
    for _ in range(_BANDS):
        # So many markers that a sample matches some other by chance about one time in three.
        markers = rng.permutation(len(surprises))
        markers = markers[
            : 1 + np.searchsorted(surprises[markers].cumsum(), math.log(3 * n_samples))
        ]
        is_chosen = np.bincount(markers, minlength=_MARKERS) > 0
        mask = np.packbits(is_chosen, bitorder="little").view("<u8")
        keys = np.sort(_hashes(bits, mask) >> shift << shift | index)
        ties = np.flatnonzero(keys[1:] >> shift == keys[:-1] >> shift)
        first, second = (
            (keys[at] % (np.uint64(1) << shift)).astype(int) for at in (ties, ties + 1)
        )
        found.append((first * n_samples + second)[_distances(bits, first, second) < limit])
    return np.column_stack(np.divmod(np.unique(np.hstack(found)), n_samples))


@kernel
def _hashes(bits: NDArray[np.uint64], mask: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Hash each sample's calls at the markers of ``mask``, by Knuth's multiplier."""
    hashes = np.zeros(len(bits), dtype=np.uint64)
    for sample in range(len(bits)):
        value = np.uint64(0)
        for plane in range(2):
            for word in range(len(mask)):
                value = (value + (bits[sample, plane, word] & mask[word])) * np.uint64(_GOLDEN)
                value ^= value >> np.uint64(WORD // 2)
        hashes[sample] = value * np.uint64(_GOLDEN)
    return hashes


@kernel
def _distances(bits: NDArray[np.uint64], first: Ints, second: Ints) -> Floats:
    """Return the share of calls that differ, where either sample of a pair has a minor allele."""
    distances = np.full(len(first), np.nan)
    for pair in range(len(first)):
        one, other, n_differ, n_carried = bits[first[pair]], bits[second[pair]], 0, 0
        for word in range(bits.shape[2]):
            called = one[2, word] & other[2, word]
            differ = (one[0, word] ^ other[0, word]) | (one[1, word] ^ other[1, word])
            n_differ += count_bits(differ & called)
            n_carried += count_bits((one[0, word] | other[0, word]) & called)
        if n_carried >= _MIN_CARRIED:
            distances[pair] = n_differ / n_carried
    return distances


def _equal_rows(traits: Floats) -> Ints:
    """Pair the samples with equal traits, unless ties of so common values can be chance."""
    keys = np.zeros(len(traits), np.uint64)
    for column in traits.T:
        keys = (keys + np.nan_to_num(column, nan=np.inf).view(np.uint64)) * np.uint64(_GOLDEN)
        keys ^= keys >> np.uint64(WORD // 2)
    order = np.argsort(keys, kind="stable")
    ties = np.flatnonzero(keys[order[1:]] == keys[order[:-1]])
    pairs, surprises = np.column_stack([order[ties], order[ties + 1]]), np.zeros(len(ties))
    for column in traits.T[:_COMPARED_TRAITS] if len(ties) else ():
        ordered, values = np.sort(column), column[pairs[:, 0]]
        counts = np.searchsorted(ordered, values, "right") - np.searchsorted(ordered, values)
        surprises += np.where(np.isnan(values), 0, np.log(len(column) / counts))
    # Correlated traits tie together, so only half of the evidence counts.
    return np.asarray(pairs[surprises / 2 > math.log(len(traits) ** 2 / _BY_CHANCE)])


def check_duplicates(found: Duplicates, traits: Floats, kinship: Kinship | None) -> Ints | None:
    """Warn of duplicates that no kinship allows for, and return the samples to drop.

    Returns None if there are none to be seen, but the genotypes could not have shown them.
    """
    n_found, left = len(found.copies(traits)), found
    if kinship:
        left = found.beyond(kinship)
    if n_left := len(copies := left.copies(traits)):
        log.warning(
            "%s sample(s) have the same %s as another, or nearly: duplicated samples, or %s. "
            "Counted as unrelated, they make p-values too small. Drop them with --remove, for "
            "which assoc lists them in PREFIX.duplicates.id, or %s.",
            *(f"{n_left:,}", found.evidence),
            "close relatives" if found.may_be_siblings else "genetically identical ones",
            "add their pairs to --kinship" if kinship else "allow for them with --kinship",
        )
    elif n_found:
        log.info(
            "%s sample(s) have the same %s as another, or nearly. --kinship allows for that.",
            *(f"{n_found:,}", found.evidence),
        )
    return copies if n_left or found.is_complete else None
