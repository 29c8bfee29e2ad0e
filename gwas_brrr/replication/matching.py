"""Find a discovery's variants, genes and traits in this cohort."""

import logging
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gwas_brrr.arrays import Bools
from gwas_brrr.checks import listing
from gwas_brrr.errors import InputError
from gwas_brrr.io.chromosomes import chromosome_key
from gwas_brrr.io.genotypes.plink_text import variant_frame
from gwas_brrr.options.data import RegionOptions
from gwas_brrr.replication import statuses
from gwas_brrr.replication.discovery import Discovered, Discovery, Variant
from gwas_brrr.variants.alleles import AlleleMatch, AlleleMatcher, VariantList, is_clear_frequency
from gwas_brrr.variants.index import VariantIndex, all_variants
from gwas_brrr.variants.regions import Region, resolve_regions

log = logging.getLogger(__name__)

_PALINDROMES = ({"A", "T"}, {"C", "G"})
_UNPLACED = "0"  # PLINK's unknown chromosome; an LD matrix without positions has it too
_Key = tuple[str, int, str, str]  # a variant's chromosome, position and alleles


class Candidate(NamedTuple):
    """A variant of this cohort that may be tested for a signal."""

    row: int
    r: float  # of the allele that this cohort counts with the lead's effect allele
    is_lead: bool


@dataclass(frozen=True)
class Target:
    """A signal, with the ways to test it here in order of preference."""

    signal: Discovered
    candidates: tuple[Candidate, ...] = ()
    gene: Region | None = None  # for its burden
    obstacle: str = statuses.ABSENT  # its status if there is no way


class _Reading(NamedTuple):
    row: int
    sign: int  # 0 if the strand is in doubt


def find_targets(
    discovery: Discovery, index: VariantIndex, places: RegionOptions | None
) -> list[Target]:
    """Match every signal. Genes are sought only under ``--rare``, which ``places`` stands for."""
    variants: dict[_Key, Variant] = {}
    for is_lead in (True, False):  # A lead comes with its frequency.
        for signal in filter(lambda one: one.has_variant, discovery.signals):
            for variant in [signal.lead] if is_lead else signal.stand_ins:
                variants.setdefault(_key(signal, variant), variant)
    readings, has_moved = _match_variants(variants, index) if variants else ({}, False)
    leads = {readings[key].row for s in discovery.signals if (key := _key(s, s.lead)) in readings}
    genes = _genes(discovery, index, places, has_moved) if places else {}
    usable, targets = set(index.rows.tolist()), []
    for signal in discovery.signals:
        gene, candidates, obstacle = genes.get(signal.number), [], statuses.ABSENT
        is_by_variant = signal.has_variant and (signal.is_one_variant or not places)
        for variant in (signal.lead, *signal.stand_ins) if is_by_variant else ():
            reading, is_lead = readings.get(_key(signal, variant)), variant is signal.lead
            if reading and reading.sign and reading.row in usable:
                if is_lead or reading.row not in leads:
                    candidates.append(Candidate(reading.row, reading.sign * variant.r, is_lead))
            elif reading and is_lead:
                obstacle = statuses.FILTERED if reading.sign else statuses.STRAND
        if not places and (signal.burden or not signal.has_variant):
            obstacle = statuses.NEEDS_RARE
        targets.append(Target(signal, tuple(candidates), gene, obstacle))
    return targets


def lead_region(target: Target, index: VariantIndex) -> Region:
    """Make a region of a signal's candidates, by which a study knows its chromosome."""
    rows = np.array([candidate.row for candidate in target.candidates])
    found = index.table.variants.iloc[rows]
    label, start, end = found["chrom"].iloc[0], int(found["pos"].min()), int(found["pos"].max())
    return Region(target.signal.region, label, start, end, np.sort(rows), chromosome_key(label))


def _key(signal: Discovered, variant: Variant) -> _Key:
    return signal.chrom, variant.position, variant.effect_allele, variant.other_allele


def _match_variants(
    variants: dict[_Key, Variant], index: VariantIndex
) -> tuple[dict[_Key, _Reading], bool]:
    """Match by place or rsID, or else by any ID. Say too whether the genome builds differ."""
    keys, listed, table = list(variants), list(variants.values()), index.table
    chroms, positions, effect, other = map(list, zip(*keys, strict=True))
    frame = variant_frame(chroms, [one.name for one in listed], positions, effect, other)
    frequencies = np.array([one.frequency for one in listed])
    matcher = AlleleMatcher(all_variants(table))
    match = matcher.match(VariantList("the discovery", frame, frequencies))
    if (is_unplaced := set(chroms) == {_UNPLACED}) or len(match.found) < len(keys):
        named = matcher.match(VariantList("the discovery", frame.assign(pos=-1), frequencies))
        # IDs that only number a file's variants would fit a few more than the places do.
        if is_unplaced or len(named.found) > 2 * len(match.found):
            moved = table.variants["pos"].to_numpy()[named.rows] != np.array(positions)[named.found]
            is_placed = not is_unplaced and _UNPLACED not in index.labels
            match = replace(named, n_moved=int(moved.sum()) if is_placed else 0)
    log.info(
        "%s of the discovery's %s leads and credible SNPs are in %s%s.",
        *(f"{len(match.found):,}", f"{len(keys):,}", table.source),
        f": {match.tally}" if len(match.found) else "",
    )
    if match.n_moved:
        log.warning(
            "%s of them lie elsewhere in %s, which seems to be on another genome build. They are "
            "matched by ID and alleles instead.",
            *(f"{match.n_moved:,}", table.source),
        )
    if len(lost := match.doubtful_indels):
        log.warning(
            "%s may be the opposite insertion or deletion here. Neither ID nor frequency tells, so "
            "each counts as absent.",
            listing(listed[number].name for number in lost),
        )
    if match.strands.n_unsettled:
        log.warning(
            "Some variants changed strand and others did not, and frequency cannot tell that of "
            "%d A/T or C/G pair(s). Those count as absent.",
            match.strands.n_unsettled,
        )
    signs = _signs([listed[number] for number in match.found], match)
    found = zip(match.found.tolist(), match.rows.tolist(), signs, strict=True)
    return {keys[number]: _Reading(row, sign) for number, row, sign in found}, match.n_moved > 0


def _signs(variants: list[Variant], match: AlleleMatch) -> list[int]:
    """Orient each matched variant; 0 for an A/T or C/G pair whose frequency contradicts that.

    The matcher takes such pairs to be on the strand of the other variants. But a cohort whose
    strands were mended keeps its errors in just these, and a short list may have no others.
    """
    signs = np.where(match.swapped, -1, 1)
    theirs, ours = np.array([one.frequency for one in variants]), match.frequencies
    alleles = ({one.effect_allele.upper(), one.other_allele.upper()} for one in variants)
    is_pair = np.array([pair in _PALINDROMES for pair in alleles], dtype=bool)
    is_sure = is_clear_frequency(theirs, ours, match.n_called)
    is_opposed = is_pair & is_sure & ((theirs - 0.5) * (ours - 0.5) < 0)

    def warn(which: Bools, text: str) -> None:
        if which.any():
            log.warning(text, listing(variants[n].name for n in np.flatnonzero(which)))

    if is_pair.all():
        signs[is_opposed] *= -1
        warn(is_opposed, "By their frequency, the A/T or C/G pair(s) %s changed strand.")
        warn(
            ~is_sure & np.isfinite(theirs),
            "Nothing tells the strand of the A/T or C/G pair(s) %s, so they are read as written. "
            "If the cohorts' strands differ, their effects are reversed.",
        )
    elif is_opposed.any():
        # The other pairs of a set are likely to share their lead's fault, and have no frequency.
        signs[is_opposed | (is_pair & np.isnan(theirs))] = 0
        warn(
            is_opposed,
            "The A/T or C/G pair(s) %s have the frequency of the other strand, though no other "
            "variant changed strand. They are not used.",
        )
    warn(
        match.is_far & ~is_opposed,
        "The allele frequency of %s is far from the discovery's. Unless the populations differ, "
        "check that the alleles are not mixed up.",
    )
    return list(map(int, signs))


def _genes(
    discovery: Discovery, index: VariantIndex, places: RegionOptions, has_moved: bool
) -> dict[int, Region]:
    """Find each signal's gene among the regions, if any are given, or else by its span."""
    by_name = defaultdict(list)
    if places.regions is not None:
        for region in resolve_regions(index, replace(places, gene=None)):
            by_name[region.name].append(region)
    signals = [signal for signal in discovery.signals if signal.burden]
    keys, genes, spanned = index.matcher.match({signal.chrom for signal in signals}), {}, []
    for signal in signals:
        meant = [key for key in keys.get(signal.chrom, ()) if key in index.chromosomes]
        if named := [one for one in by_name[signal.region] if one.chromosome in meant]:
            genes[signal.number] = min(named, key=lambda one: abs(one.start - signal.span[0]))
        elif meant:
            rows = index.between(meant, *signal.span)
            genes[signal.number] = Region(signal.region, signal.chrom, *signal.span, rows, meant[0])
            spanned.append(signal.region)
    if spanned and has_moved:
        raise InputError(
            f"The discovery is on another genome build, so its spans of {listing(spanned)} would "
            "hold the wrong variants. Give these genes with --regions, on this cohort's build."
        )
    if spanned:
        log.info(
            "The variants of %s are those in the discovery's spans. If the genome builds differ, "
            "or a list of variants defined the genes, give them with --regions.",
            listing(spanned),
        )
    return {number: gene for number, gene in genes.items() if len(gene.variants)}


def trait_places(discovery: Discovery, names: Sequence[str]) -> dict[str, int]:
    """Give each of these traits its place in the discovery's, if that has it.

    Names match as they are, or else apart from letter case and the kind of separator.
    """
    places = {trait: place for place, trait in enumerate(discovery.traits)}
    theirs, ours = _by_spelling(places.keys() - set(names)), _by_spelling(set(names) - set(places))
    for spelling in theirs.keys() & ours.keys():
        if len(theirs[spelling]) == len(ours[spelling]) == 1:
            places[ours[spelling][0]] = places[theirs[spelling][0]]
    return {name: places[name] for name in names if name in places}


def shared_traits(discovery: Discovery, names: list[str]) -> list[str]:
    """Select the traits that the discovery has too; others' effects would reach filled cells."""
    places = trait_places(discovery, names)
    if not places:
        raise InputError(
            f"No trait of this cohort is in {discovery.source}. Traits are matched by name: it has "
            f"{listing(discovery.traits, 5)}, and this cohort {listing(names, 5)}. Rename them."
        )
    pairs = ((name, discovery.traits[place]) for name, place in places.items())
    if respelt := [f"{name} as {theirs}" for name, theirs in pairs if name != theirs]:
        log.info("Traits are matched despite their spelling: %s.", listing(respelt, 200))
    if extra := [name for name in names if name not in places]:
        log.info(
            "The discovery lacks %d trait(s), which the replication does not use: %s.",
            *(len(extra), listing(extra, 200)),
        )
    return list(places)


def _by_spelling(names: Iterable[str]) -> dict[str, list[str]]:
    found = defaultdict(list)
    for name in names:
        plain = unicodedata.normalize("NFKC", name).casefold()
        found[re.sub(r"(?<=\w)[ _.-](?=\w)", "_", plain)].append(name)
    return found
