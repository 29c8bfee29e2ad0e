"""Weight a gene's variants, choose those of each mask, and pool the rarest."""

import logging
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from gwas_brrr import defaults
from gwas_brrr.arrays import Bools, Floats, Ints, Sparse
from gwas_brrr.checks import listing
from gwas_brrr.options.rare import RareOptions
from gwas_brrr.variants.annotated_alleles import EFFECT, OTHER
from gwas_brrr.variants.carriers import CarrierBlock
from gwas_brrr.variants.categories import ALL, is_in_mask
from gwas_brrr.variants.dosages import is_at_most
from gwas_brrr.variants.regions import Region

log = logging.getLogger(__name__)

# With fewer, a test is one of outlying individuals, and an effect is little but their values.
MIN_CARRIERS = 3
_LEAST_VARIANCE = 1e-5  # of the region's; about a hundred times the precision of float32
_LEAST_WEIGHT = 0.01  # A judgement: no weight is raised above this share of the largest.
_ROUNDING = 1e-3  # in copies; dosages are commonly written with three decimals


class MaskCounts(NamedTuple):
    """The counts of one mask at one MAF cut-off, named as the columns of ``.masks.tsv``."""

    mask: str
    max_maf: float
    n_variants: int
    n_pooled: int
    n_carriers: int
    mac: float


@dataclass(frozen=True)
class VariantSet:
    """Variants, by their number in a block, as P weighted columns. Pooled ones share the last."""

    unpooled: Ints
    pooled: Ints
    weights: Floats  # of every variant of the block

    @property
    def members(self) -> Ints:
        return np.append(self.unpooled, self.pooled)

    @property
    def columns(self) -> list[Ints]:
        return [*self.unpooled[:, None], *([self.pooled] if len(self.pooled) else [])]

    @property
    def mixing(self) -> Sparse:
        """The (P, V) matrix of weights that turns the block's variants into the columns."""
        members = self.members.astype(np.int32)
        starts = np.arange(len(self.unpooled) + 1 + bool(len(self.pooled)), dtype=np.int32)
        starts[-1] = len(members)
        values = self.weights[members].astype(np.float32)
        return csr_array((values, members, starts), (len(starts) - 1, len(self.weights)))


@dataclass(frozen=True)
class MaskRules:
    """The masks, MAF cut-offs, pooling and weights of a scan, with the defaults filled in."""

    # Each mask's categories; None takes every variant.
    masks: dict[str, frozenset[str] | None] = field(default_factory=lambda: {ALL: None})
    cut_offs: tuple[float, ...] = (0.5,)  # falling
    mac: int = 0
    pool_mac: int | None = None  # None without --rare
    shapes: tuple[float, float] | None = None
    has_own_weights: bool = False  # whether the regions bring them

    @classmethod
    def of(
        cls,
        options: RareOptions,
        masks: dict[str, frozenset[str] | None],
        shapes: tuple[float, float] | None,
        has_own_weights: bool,
    ) -> "MaskRules":
        pool_mac = defaults.POOL_MAC if options.pool_mac is None else options.pool_mac
        pooling = pool_mac if options.is_rare else None
        return cls(masks, options.cut_offs, options.mac or 0, pooling, shapes, has_own_weights)

    @property
    def is_rare(self) -> bool:
        return self.pool_mac is not None

    @property
    def is_weighted(self) -> bool:
        return self.has_own_weights or self.shapes is not None

    @property
    def weights_text(self) -> str:
        if self.has_own_weights:
            return "from a table"
        return "Beta({:g}, {:g})".format(*self.shapes) if self.shapes else "flat"

    @property
    def flags(self) -> dict[str, str]:
        """The flags in use, for a run's fingerprint."""
        masks = (f"{name}={','.join(sorted(mask))}" for name, mask in self.masks.items() if mask)
        flags = {
            "--rare": self.is_rare,
            "--max-maf": self.cut_offs != (0.5,) and ", ".join(f"{x:g}" for x in self.cut_offs),
            "--mac": self.mac,
            "--pool-mac": self.pool_mac,
            "--weights": self.is_weighted and self.weights_text,
            # Masks that nobody named follow the categories, which can differ between chromosomes.
            "--masks": None not in self.masks.values() and " ".join(masks),
        }
        return {flag: str(value) for flag, value in flags.items() if value}

    def wanted(self, region: Region) -> tuple[Ints, dict[str, int]]:
        """Return the variants that have a mask and a weight, and count the others by reason."""
        kept, dropped = np.ones(len(region.variants), dtype=bool), {}
        faults = {"in no mask": ~np.any(self._in_masks(region, slice(None)), axis=0)}
        if region.weights is not None:
            faults["with no weight, or one of 0"] = ~(region.weights > 0)
        for reason, failed in faults.items():
            if count := int(np.count_nonzero(kept & failed)):
                dropped[reason] = count
            kept &= ~failed
        return region.variants[kept], dropped

    def weights(self, region: Region, variants: Ints, frequencies: Floats) -> Floats:
        """Weight these variants of the region, scaled so that the largest weight is 1."""
        logs = np.zeros(len(variants))
        if region.weights is not None:
            logs = np.log(region.weights[places_in(region, variants)])
        elif self.shapes:
            first, second = self.shapes
            logs = (first - 1) * np.log(frequencies) + (second - 1) * np.log1p(-frequencies)
        weights = np.exp(logs - logs.max(initial=-np.inf))
        # A far smaller column would be lost in rounding. Raised to this it still counts for nothing
        # in a weighted test, and the tests of single variants can lead with it.
        least = np.sqrt(_LEAST_VARIANCE * (weights**2 @ frequencies) / frequencies)
        return np.asarray(np.maximum(weights, np.minimum(least, _LEAST_WEIGHT)))

    def variant_sets(
        self, region: Region, block: CarrierBlock
    ) -> tuple[list[VariantSet], list[tuple[MaskCounts, int | None]]]:
        """Return the distinct sets to test, and each mask and cut-off's counts and set number."""
        weights = self.weights(region, block.variants, block.frequencies)
        is_pooled = block.copies <= (self.pool_mac or -1) + _ROUNDING
        sets: list[VariantSet] = []
        known: dict[bytes, tuple[int, int | None]] = {}
        masks = []
        in_masks = self._in_masks(region, places_in(region, block.variants))
        is_minor = ~has_major_annotation(region, block)
        for (name, mask), is_listed in zip(self.masks.items(), in_masks, strict=True):
            in_mask = is_listed if mask is None else is_listed & is_minor
            for cut_off in self.cut_offs:
                is_member = in_mask & is_at_most(block.frequencies, cut_off)
                members, pooled = np.flatnonzero(is_member), np.flatnonzero(is_member & is_pooled)
                unpooled = np.flatnonzero(is_member & ~is_pooled)
                if len(pooled) == 1:
                    unpooled, pooled = members, pooled[:0]
                if (key := is_member.tobytes()) not in known:
                    n_carriers = block.n_carriers(members)
                    known[key] = n_carriers, len(sets) if n_carriers >= MIN_CARRIERS else None
                    if n_carriers >= MIN_CARRIERS:
                        sets.append(VariantSet(unpooled, pooled, weights))
                n_carriers, number = known[key]
                copies = round(float(block.copies[members].sum()), 2)
                counts = MaskCounts(name, cut_off, len(members), len(pooled), n_carriers, copies)
                masks.append((counts, number))
        return sets, masks

    def _in_masks(self, region: Region, places: Ints | slice) -> list[Bools]:
        if region.categories is None:
            return [np.ones(len(region.variants), dtype=bool)[places]] * len(self.masks)
        return [
            np.array([mask is None or is_in_mask(name, mask) for name in region.categories], bool)[
                places
            ]
            for mask in self.masks.values()
        ]


def log_rules(rules: MaskRules, maf: float) -> None:
    if not rules.flags:
        return
    highest = " or ".join(f"{cut_off:g}" for cut_off in rules.cut_offs)
    parts = [f"a minor allele frequency from {maf:g} to {highest}"]
    parts += [f"at least {rules.mac} copies"] if rules.mac else []
    parts += [f"weights {rules.weights_text}"]
    parts += [f"those with at most {rules.pool_mac} copies pooled"] if rules.pool_mac else []
    parts += [f"the masks {listing(rules.masks, 20)}"] if list(rules.masks) != [ALL] else []
    subject = "Rare variants" if rules.is_rare else "Variants"
    log.info("%s are tested with %s.", subject, "; ".join(parts))


def has_major_annotation(region: Region, block: CarrierBlock) -> Bools:
    """Whether each variant's category describes its major allele, which its carriers then lack."""
    if region.sides is None:
        return np.zeros(len(block.variants), dtype=bool)
    sides = region.sides[places_in(region, block.variants)]
    is_even = block.frequencies == 0.5
    return np.asarray((sides == np.where(block.is_minor_other, EFFECT, OTHER)) & ~is_even)


def places_in(region: Region, variants: Ints) -> Ints:
    """Return the places of these variants in the region, given that they keep its order."""
    if len(variants) == len(region.variants):
        return np.arange(len(variants))
    return np.flatnonzero(np.isin(region.variants, variants))
