"""Read the signals of a discovery, from the tables that its scan wrote."""

import hashlib
import json
import logging
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from gwas_brrr.arrays import Floats, Ints
from gwas_brrr.checks import listing
from gwas_brrr.errors import InputError
from gwas_brrr.io.tables.named import NamedColumns
from gwas_brrr.io.text import require_file
from gwas_brrr.options.scan import DiscoveryTables, Replicated
from gwas_brrr.results.record import ScanRecord
from gwas_brrr.results.table import CONTROL

log = logging.getLogger(__name__)

_LOCI = ("signal", "chrom", "start", "end", "lead_region", "lead_snp", "lead_pos")
_BY_TRAIT = ("signal", "trait", "beta", "se")
_ALLELES = ("effect_allele", "other_allele")
_NEEDED = {
    "lead_effects": (*_BY_TRAIT, "snp", *_ALLELES),
    "burden_effects": (*_BY_TRAIT, "region", "mask", "max_maf"),
    "credible": ("signal", "snp", "chrom", "pos"),
    "assoc": ("region", "chrom", "start", "end"),
}
_SAME = 0.1  # of a standard error: a judgement, of a change that no test would notice
_MIN_R = 0.5  # of a stand-in with the lead: what SuSiE asks of the SNPs of a credible set


class Variant(NamedTuple):
    name: str
    position: int
    effect_allele: str
    other_allele: str
    r: float = 1.0  # of its effect allele with the lead's
    frequency: float = np.nan


class Estimates(NamedTuple):
    """Effects on each trait, (K,), with NaN where there is none."""

    betas: Floats
    errors: Floats

    @property
    def z_scores(self) -> Floats:
        return self.betas / self.errors


class Claim(NamedTuple):
    """The effects that the discovery found for a SNP or a burden."""

    marginal: Estimates
    joint: Estimates | None  # given its other signals; release 0.2.0 wrote none
    counts: Floats  # of each trait's samples; NaN if unknown

    @property
    def scales(self) -> Floats:
        """What turns its effects into correlations; without the counts, into z-scores."""
        betas, errors = self.marginal
        return np.where(self.counts > 0, np.hypot(self.counts**0.5 * errors, betas), errors) ** -1

    def times(self, factors: Floats | float) -> "Claim":
        def scaled(one: Estimates) -> Estimates:
            return Estimates(one.betas * factors, one.errors * factors)

        return Claim(scaled(self.marginal), self.joint and scaled(self.joint), self.counts)

    @property
    def is_conditioned(self) -> bool:
        """Whether other signals change any of its effects."""
        gaps = self.marginal.betas - (self.joint or self.marginal).betas
        return bool(np.any(np.abs(gaps) > _SAME * self.marginal.errors))


class Burden(NamedTuple):
    mask: str
    max_maf: float
    claim: Claim
    p_omnibus: float  # of its gene


@dataclass(frozen=True, kw_only=True)
class Discovered:
    """One signal of the discovery."""

    number: int
    chrom: str
    region: str
    span: tuple[int, int]  # of that region
    lead: Variant
    claim: Claim
    stand_ins: tuple[Variant, ...] = ()  # from its credible set, the closest first
    burden: Burden | None = None
    is_one_variant: bool = True  # False for a gene that no single rare variant explains
    is_listed: bool = True  # False if its row was deleted, so that it is only conditioned on
    has_lost_neighbours: bool = False  # whether it is given signals that the tables do not place

    @property
    def has_variant(self) -> bool:
        """Whether the lead is a variant, and not a gene's burden or its pooled variants."""
        return (self.lead.effect_allele, self.lead.other_allele) != ("minor", "major")

    @property
    def precedence(self) -> tuple[float, ...]:
        """Its place in the discovery's search, where the first gene kept any shared variants."""
        return (self.burden.p_omnibus, *self.span) if self.burden else (self.number,)


@dataclass(frozen=True)
class Discovery:
    source: str
    traits: list[str]
    signals: list[Discovered]
    samples: Path | None = None  # its list of the samples that were used
    conditioned_on: Sequence[str] = ()  # by --condition, as far as its .assoc.json tells

    @property
    def listed(self) -> list[Discovered]:
        return [signal for signal in self.signals if signal.is_listed]

    @property
    def is_rare(self) -> bool:
        return any(signal.burden for signal in self.signals)

    @property
    def digest(self) -> str:
        """A hash of the traits and signals, by which a resumed run knows its discovery."""

        def spelt(value: object) -> object:
            return value.tobytes().hex() if isinstance(value, np.ndarray) else vars(value)

        text = json.dumps([self.traits, self.signals], default=spelt)
        return hashlib.sha256(text.encode()).hexdigest()[:24]


def read_discovery(given: Replicated) -> Discovery:
    """Read a ``.loci.tsv`` file with the tables beside it, or what ``scan_signals`` returned."""
    if isinstance(given, str | PathLike):
        loci, others, prefix = _files(Path(given))
    elif isinstance(given, DiscoveryTables):
        loci, prefix = NamedColumns.of(given.signals, "the discovery", _LOCI), None
        frames = given.lead_effects, given.burden_effects, given.credible, given.table
        others = {
            kind: NamedColumns.of(frame, f"The discovery's {kind}", needed)
            for (kind, needed), frame in zip(_NEEDED.items(), frames, strict=True)
            if frame is not None
        }
    else:
        raise InputError(
            "replicate takes the path of a .loci.tsv file, or all that scan_signals returned, not "
            f"a {type(given).__name__}. The direction of each effect is in the other tables."
        )
    if not loci.lines:
        log.warning("%s lists no signal, so there is nothing to replicate.", loci.source)
        return Discovery(loci.source, [], [])
    if CONTROL in loci:
        log.warning("%s is a negative control, so all of its signals are false.", loci.source)
    traits = list(dict.fromkeys(others["lead_effects"].texts("trait")))
    if "credible" not in others and "beta_joint" in others["lead_effects"]:
        log.info("%s has no .credible.tsv beside it, so no lead has a stand-in.", loci.source)
    signals = _signals(loci, others["lead_effects"], others.get("credible"), traits)
    if "trait_sd" in others["lead_effects"]:
        signals = _in_sds(signals, others["lead_effects"], traits)
    if "burden_effects" in others:
        signals = _with_burdens(signals, loci, others["burden_effects"], traits)
        signals = _with_own_spans(signals, others.get("assoc"))
    elif not all(signal.has_variant for signal in signals):
        raise InputError(
            f"{loci.source} has genes of rare variants, whose masks and effects are in that scan's "
            ".burden_effects.tsv. Keep that file beside it."
        )
    record = ScanRecord()
    if prefix and (path := Path(f"{prefix}.assoc.json")).is_file():
        record = ScanRecord.read(path)
    n_found = max(len(record.signals or []), *others["lead_effects"].integers("signal").tolist())
    signals = _with_lost_neighbours(signals, n_found, loci.source)
    discovery = Discovery(loci.source, traits, signals, None, record.settings.conditioned_on or ())
    if prefix and (samples := Path(f"{prefix}.used.id")).is_file():
        discovery = replace(discovery, samples=samples)
    _log_discovery(discovery)
    return discovery


def _files(path: Path) -> tuple[NamedColumns, dict[str, NamedColumns], str]:
    """Read the table of signals and those beside it; return their prefix too."""
    if not path.is_file() and (whole := Path(f"{path}.loci.tsv")).is_file():
        path = whole
    if not (parts := re.fullmatch(r"(.*)\.loci(\..+)", require_file(path).name)):
        raise InputError(
            f"--replicate takes a scan's PREFIX.loci.tsv, under that name, not {path}. Its "
            "effects are read from PREFIX.lead_effects.tsv beside it."
        )
    prefix, loci = str(path).removesuffix(f".loci{parts[2]}"), NamedColumns.read(path, _LOCI)
    others: dict[str, NamedColumns] = {}
    for kind, needed in _NEEDED.items():
        names = (Path(f"{prefix}.{kind}{end}") for end in (parts[2], ".tsv", ".tsv.gz"))
        is_wanted = loci.lines and (kind != "assoc" or "burden_effects" in others)
        if is_wanted and (found := next(filter(Path.exists, names), None)):
            others[kind] = NamedColumns.read(found, needed)
    if loci.lines and "lead_effects" not in others:
        raise InputError(
            f"{prefix}.lead_effects.tsv is missing. It holds the alleles and effects of the "
            f"signals in {path}: keep the two side by side, with any .credible.tsv."
        )
    return loci, others, prefix


def _rows_by_signal(table: NamedColumns) -> dict[int, Ints]:
    rows = defaultdict(list)
    for row, number in enumerate(table.integers("signal").tolist()):
        rows[number].append(row)
    return {number: np.array(found) for number, found in rows.items()}


def _claims(table: NamedColumns, traits: list[str]) -> dict[int, tuple[int, Claim]]:
    """Return each signal's first row, and its effects on these traits."""
    places = {trait: place for place, trait in enumerate(traits)}
    columns = np.array([places.get(trait, -1) for trait in table.texts("trait")])
    pairs = [
        np.array([table.numbers(f"beta{end}"), table.numbers(f"se{end}", low=1e-300)])
        for end in ("", "_joint")
    ]
    claims, sizes = {}, table.numbers("n", low=0)
    for number, rows in _rows_by_signal(table).items():
        known = rows[columns[rows] >= 0]
        if len(np.unique(columns[known])) < len(known):
            raise InputError(
                f"{table.source} gives signal {number} two effects on one trait. Give the tables "
                "of one scan, as it wrote them."
            )
        marginal, joint = both = np.full((2, 2, len(traits)), np.nan)
        for values, pair in zip(both, pairs, strict=True):
            values[:, columns[known]] = np.where(
                np.isnan(pair[:, known]).any(0), np.nan, pair[:, known]
            )
        given = Estimates(*joint) if np.isfinite(joint).any() else None
        counts = np.full(len(traits), np.nan)
        counts[columns[known]] = sizes[known]
        claims[number] = int(rows[0]), Claim(Estimates(*marginal), given, counts)
    if n_lacking := len(claims) * len(traits) - np.count_nonzero(columns >= 0):
        log.warning(
            "%s lacks %s row(s), so those traits are left out of their signals' tests. Unless you "
            "deleted them, the file is cut short.",
            *(table.source, f"{n_lacking:,}"),
        )
    return claims


def _signals(
    loci: NamedColumns, effects: NamedColumns, credible: NamedColumns | None, traits: list[str]
) -> list[Discovered]:
    claims, frequencies = _claims(effects, traits), effects.numbers("frequency", 0, 1)
    names, *alleles = map(effects.texts, ("snp", *_ALLELES))
    sets = _credible_sets(credible) if credible else {}

    def signal(number: int, chrom: str, region: str, span: Sequence[int], at: int) -> Discovered:
        row, claim = claims[number]
        lead = Variant(names[row], at, alleles[0][row], alleles[1][row], 1.0, frequencies[row])
        members = sets.get(number, ("", []))[1]
        if members and lead.name not in [one.name for one in members]:
            message = "The credible set of signal %d lacks its lead, %s, so it gives no stand-in."
            log.warning(message, number, lead.name)
            members = []
        close = [one for one in members if one.name != lead.name and abs(one.r) >= _MIN_R]
        return Discovered(
            number=number,
            chrom=chrom,
            region=region,
            span=(span[0], span[1]),
            lead=lead,
            claim=claim,
            stand_ins=tuple(sorted(close, key=lambda one: -abs(one.r))),
        )

    signals = {}
    numbers, starts, ends, places = (
        loci.integers(name).tolist() for name in ("signal", "start", "end", "lead_pos")
    )
    texts = zip(loci.labels("chrom"), *map(loci.texts, ("lead_region", "lead_snp")), strict=True)
    for row, (chrom, region, snp) in enumerate(texts):
        if (number := numbers[row]) in signals:
            raise InputError(f"{loci.source} lists signal {number} twice. Give one scan's table.")
        if number not in claims or names[claims[number][0]] != snp:
            raise InputError(
                f"{effects.source} has no effects of {snp} as signal {number} of {loci.source}. "
                "Give the tables of one scan, and keep their signal numbers."
            )
        signals[number] = signal(number, chrom, region, (starts[row], ends[row]), places[row])
    for number in sorted(claims.keys() & sets.keys() - signals.keys()):
        chrom, members = sets[number]
        for lead in (one for one in members if one.name == names[claims[number][0]]):
            found = signal(number, chrom, lead.name, [lead.position] * 2, lead.position)
            signals[number] = replace(found, is_listed=False)
    return list(signals.values())


def _with_lost_neighbours(signals: list[Discovered], n_found: int, source: str) -> list[Discovered]:
    """Mark the signals whose joint effects may be given others, of which rows were deleted."""
    on_chromosome = Counter(signal.chrom for signal in signals)
    numbers = [
        signal.number
        for signal in signals
        if signal.claim.is_conditioned
        and (len(signals) < n_found or on_chromosome[signal.chrom] == 1)
    ]
    if numbers:
        log.warning(
            "Signal(s) %s of %s are given other signals that its tables no longer place. What "
            "those would add through LD is subtracted, which is rougher than conditioning on "
            "them. For that, keep their rows: in .loci.tsv, or else in .lead_effects.tsv and "
            ".credible.tsv.",
            *(listing(numbers, 20), source),
        )
    return [replace(one, has_lost_neighbours=one.number in numbers) for one in signals]


def _in_sds(signals: list[Discovered], table: NamedColumns, traits: list[str]) -> list[Discovered]:
    """Convert a meta-analysis's effects, which are in its files' units, to standard deviations."""
    sds = pd.Series(table.numbers("trait_sd")).groupby(np.array(table.texts("trait"))).median()
    scales = sds[traits].to_numpy()
    log.info(
        "The discovery is a meta-analysis, whose effects are in its files' units. They are divided "
        "by its trait_sd, which changes effect_ratio but no p-value."
    )
    return [replace(signal, claim=signal.claim.times(1 / scales)) for signal in signals]


def _credible_sets(table: NamedColumns) -> dict[int, tuple[str, list[Variant]]]:
    """Return each set's chromosome and SNPs, as far as their alleles and LD are known."""
    if not all(name in table for name in _ALLELES):
        return {}
    positions, r = table.whole_numbers("pos"), table.numbers("r_lead", -1, 1)
    chroms, (names, effect, other) = table.labels("chrom"), map(table.texts, ("snp", *_ALLELES))
    sets = {}
    for number, rows in _rows_by_signal(table).items():
        known = rows[np.isfinite(positions[rows] + r[rows])].tolist()
        snps = [Variant(names[n], int(positions[n]), effect[n], other[n], r[n]) for n in known]
        sets[number] = chroms[rows[0]], snps
    return sets


def _with_burdens(
    signals: list[Discovered], loci: NamedColumns, table: NamedColumns, traits: list[str]
) -> list[Discovered]:
    claims, cut_offs = _claims(table, traits), table.numbers("max_maf", 0, 0.5)
    regions, masks = table.texts("region"), table.texts("mask")
    sets = loci.texts("credible_snps") if "credible_snps" in loci else [""] * len(loci.lines)
    found, p_values = signals.copy(), np.nan_to_num(loci.numbers("p_omnibus")).tolist()
    for place, (signal, members) in enumerate(zip(signals, sets, strict=False)):
        if signal.number not in claims or regions[claims[signal.number][0]] != signal.region:
            raise InputError(
                f"{table.source} has no effects of {signal.region} as signal {signal.number} of "
                f"{loci.source}. Give the tables of one scan, and keep their signal numbers."
            )
        row, claim = claims[signal.number]
        burden = Burden(masks[row], float(cut_offs[row]), claim, p_values[place])
        found[place] = replace(signal, burden=burden, is_one_variant=signal.lead.name in members)
    return found


def _with_own_spans(signals: list[Discovered], scan: NamedColumns | None) -> list[Discovered]:
    """Narrow each signal's span, which covers all of its genes, to the gene that leads it."""
    if scan is None:
        return signals
    names = zip(scan.texts("region"), scan.labels("chrom"), strict=True)
    spans = zip(scan.integers("start").tolist(), scan.integers("end").tolist(), strict=True)
    by_name = defaultdict(list)
    for name, span in zip(names, spans, strict=True):
        by_name[name].append(span)

    def own(signal: Discovered) -> tuple[int, int]:
        found = by_name[signal.region, signal.chrom]
        return next((one for one in found if one[0] <= signal.lead.position <= one[1]), signal.span)

    return [replace(signal, span=own(signal)) for signal in signals]


def _log_discovery(discovery: Discovery) -> None:
    kind = " of rare variants" if discovery.is_rare else ""
    counts = f"{len(discovery.listed):,}", kind, f"{len(discovery.traits):,}"
    log.info("%s: %s signal(s)%s, with effects on %s trait(s).", discovery.source, *counts)
    if unlisted := [signal.number for signal in discovery.signals if not signal.is_listed]:
        log.info("It does not list signal(s) %s, which are only conditioned on.", listing(unlisted))
    if not any(signal.claim.joint for signal in discovery.signals):
        log.info(
            "The discovery has no joint effects, as in release 0.2.0, so they are derived with "
            "this cohort's LD. Nor are the alleles of its credible sets known, which stand-ins "
            "need. Running assoc --from-scan on the discovery writes both."
        )
