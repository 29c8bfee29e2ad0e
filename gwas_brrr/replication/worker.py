"""Test the signals of some chromosomes, on a thread or on a cluster worker."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gwas_brrr.arrays import Floats, Ints
from gwas_brrr.replication import statuses
from gwas_brrr.replication.direction import Direction, TraitNoise
from gwas_brrr.replication.discovery import Claim, Discovered, Estimates
from gwas_brrr.replication.evidence import Evidence, SampleEvidence, SummaryFileEvidence
from gwas_brrr.replication.matching import Target
from gwas_brrr.replication.outcome import Outcome
from gwas_brrr.signals.linked import N_CLOSEST
from gwas_brrr.sources.dense import DenseSource
from gwas_brrr.sources.rare import BURDEN, CarrierSource
from gwas_brrr.sources.source import Snp, Sources
from gwas_brrr.sources.summary import SummarySource
from gwas_brrr.stats.effects import LeadEffects, SnpEffects
from gwas_brrr.stats.suite import Suite

_MIN_INFLUENCE = 0.1  # Condition above this induced chi-square too: a judgement, of time.
_MIN_CHI2 = 25.0  # A lead counts as at least this chi-square: a judgement, about genome-wide level.
_CHANCE_LD = 9.0  # n r2 that few unlinked SNPs reach: three standard errors, squared
_ROWS_PER_SIGNAL = 4  # at least, for each that is conditioned on: a judgement
_REACH = 500_000  # base pairs within which any signal may be in LD: a judgement
_LARGEST_SD = 0.8  # Allele counts reach 0.71, and a standardised SNP has 1.


class ReplicationTask(NamedTuple):
    group: int  # of the study's sources
    chromosomes: list[list[Target]]  # each one's signals, the strongest first


class _Column(NamedTuple):
    """A signal's SNP or burden in this cohort."""

    signal: Discovered
    claim: Claim  # for this cohort's traits, and for the allele that it counts
    sign: float  # that turns the discovery's allele into that one
    outcome: Outcome  # so far


@dataclass(frozen=True)
class ReplicationWorker:
    sources: Sources
    places: Ints  # of this cohort's traits among the discovery's
    signals: list[Discovered]  # all, as one that is untestable may still be a neighbour

    def __call__(self, task: ReplicationTask) -> dict[str, Any]:
        """Run a task, and return its outcomes as JSON for the journal."""
        source, facts = self.sources.source(task.group)
        suite = Suite(source.traits, has_panel_ld=isinstance(source, SummarySource))

        @lru_cache(maxsize=4)
        def noise(traits: tuple[int, ...]) -> TraitNoise:
            return TraitNoise(source.traits.to_traits[:, traits])

        outcomes: list[Outcome] = []
        for targets in task.chromosomes:
            if isinstance(source, SummarySource):
                evidence: Evidence = SummaryFileEvidence(source, suite)
            else:
                assert isinstance(source, DenseSource | CarrierSource)
                evidence = SampleEvidence(source, suite)
            found = [self._column(target, evidence) for target in targets]
            outcomes += [one for one in found if isinstance(one, Outcome)]
            if columns := [one for one in found if isinstance(one, _Column)]:
                outcomes += _Chromosome(columns, evidence, noise, self._beside(columns)).outcomes()
        return {"group": task.group, "facts": asdict(facts), "outcomes": list(map(vars, outcomes))}

    def _column(self, target: Target, evidence: Evidence) -> _Column | Outcome:
        """Add the first of a signal's candidates that can be tested, or else its gene's burden."""
        signal, table, obstacles = target.signal, self.sources.table, []
        for row, r, is_lead in target.candidates:
            if obstacle := evidence.add_variant(row):
                obstacles.append(obstacle)
                continue
            if target.gene and signal.burden:
                evidence.reserve(target.gene, signal.burden)
            name, position, *alleles = Snp.listed(table, np.array([row]))[0]
            sign, frequency = (1 if r > 0 else -1), evidence.frequencies[-1]
            outcome = Outcome(
                signal=signal.number,
                status=statuses.OK if is_lead else statuses.STAND_IN,
                snp=name,
                chrom=table.variants["chrom"].iloc[row],
                position=position,
                effect_allele=alleles[::sign][0],
                other_allele=alleles[::sign][1],
                frequency=frequency if r > 0 else 1 - frequency,
                r_lead=abs(r),
            )
            return _Column(signal, self._aligned(signal.claim, sign), sign, outcome)
        if target.gene and signal.burden:
            if not (obstacle := evidence.add_burden(target.gene, signal.burden)):
                outcome = Outcome(
                    signal=signal.number,
                    status=statuses.STAND_IN if signal.is_one_variant else statuses.OK,
                    snp=f"{target.gene.name}:{BURDEN}",
                    chrom=target.gene.chrom,
                    effect_allele="minor",
                    other_allele="major",
                    is_burden=True,
                )
                return _Column(signal, self._aligned(signal.burden.claim, 1), 1, outcome)
            obstacles.insert(0, obstacle)
        is_first = target.obstacle == statuses.STRAND or not obstacles
        return Outcome(signal=signal.number, status=target.obstacle if is_first else obstacles[0])

    def _aligned(self, claim: Claim, sign: int) -> Claim:
        def aligned(one: Estimates) -> Estimates:
            return Estimates(sign * one.betas[self.places], one.errors[self.places])

        joint = claim.joint and aligned(claim.joint)
        return Claim(aligned(claim.marginal), joint, claim.counts[self.places])

    def _beside(self, columns: list[_Column]) -> list[Discovered]:
        """List all signals of these columns' chromosome, with effects on this cohort's traits."""
        along = (one for one in self.signals if one.chrom == columns[0].signal.chrom)
        return [replace(one, claim=self._aligned(one.claim, 1)) for one in along]


def _in_same_units(column: _Column, effects: LeadEffects) -> _Column:
    """Convert a claim to this cohort's scale of the SNP, if either is per standard deviation.

    Such effects come from a matrix of correlations, and have no allele frequency.
    """
    claim, here = column.claim, effects.marginal
    sds = np.array([claim.scales, 1 / np.hypot(here.counts**0.5 * here.errors, here.betas)])
    is_known = np.isfinite(sds).all(axis=0) & (claim.counts > 0)
    if column.outcome.is_burden or not is_known.any():
        return column
    sds = np.median(sds[:, is_known], axis=1)
    is_matrix = np.isnan([column.signal.lead.frequency, column.outcome.frequency])
    if not np.any(is_matrix & (sds > _LARGEST_SD)):
        return column
    return column._replace(claim=claim.times(sds[0] / sds[1]))


class _Chromosome:
    """The tests of one chromosome's signals, each given the others."""

    def __init__(
        self,
        columns: list[_Column],
        evidence: Evidence,
        noise: Callable[[tuple[int, ...]], TraitNoise],
        signals: list[Discovered],
    ) -> None:
        self._columns, self._evidence, self._noise = columns, evidence, noise
        self._signals = signals
        self._r = evidence.correlations()
        self._z = np.nan_to_num([column.claim.marginal.z_scores for column in columns])
        # The share of each signal's SNP that conditioning misses. A burden stands for its gene.
        self._missed = {c.signal.number: np.nan_to_num(1 - c.outcome.r_lead**2) for c in columns}

    def outcomes(self) -> list[Outcome]:
        given = list(map(self._given, range(len(self._columns))))
        effects = self._evidence.effects(given)
        self._columns = list(map(_in_same_units, self._columns, effects))
        found = zip(self._columns, given, effects, strict=True)
        return [
            self._outcome(own, others, estimates)
            for own, (column, others, estimates) in enumerate(found)
            if column.signal.is_listed
        ]

    def _given(self, own: int) -> list[int]:
        """Choose the columns to condition on, by the chi-square that each may induce in this."""
        r2 = self._r[own] ** 2
        influence = r2 * np.maximum((self._z**2).max(axis=1), _MIN_CHI2)
        influence[own] = 0
        order: list[int] = np.argsort(-influence, kind="stable").tolist()
        size = self._evidence.sizes[own]
        n_linked = np.count_nonzero((influence > _MIN_INFLUENCE) & (size * r2 > _CHANCE_LD))
        most = min(int(np.count_nonzero(influence)), size // _ROWS_PER_SIGNAL)
        return order[: min(max(int(n_linked), N_CLOSEST), most)]

    def _outcome(self, own: int, given: list[int], effects: LeadEffects) -> Outcome:
        signal, claim, sign, outcome = self._columns[own]
        claimed, new = claim.joint or self._derived_joint(own, given), effects.joint
        traits = np.flatnonzero(np.isfinite(claimed.betas + new.betas))
        if not len(traits):
            is_known = np.isfinite(claimed.betas + effects.marginal.betas).any()
            return replace(outcome, status=statuses.COLLINEAR if is_known else statuses.NO_TRAITS)
        noise = self._noise(tuple(traits.tolist()))
        direction = noise.direction(claimed.z_scores[traits])
        weights, shrunk = np.zeros(len(new.betas)), np.full(len(new.betas), np.nan)
        weights[traits] = direction.weights
        shrunk[traits] = direction.effects * claimed.errors[traits]

        missed, alone = self._missed_nearby(signal), effects.marginal
        leak = np.nan_to_num(self._leak(own, given, missed) / new.errors)[traits]  # in z
        variance = direction.weights @ noise.times(direction.weights, direction.nugget)
        offset = max(float(direction.weights @ leak) / math.sqrt(variance), 0.0)
        if not (score := self._evidence.test(own, given, weights, offset)):
            return replace(outcome, status=statuses.COLLINEAR)
        z = (new.betas / new.errors)[traits] - (leak if offset else 0)
        ratio, error = self._ratio(z, (shrunk / new.errors)[traits], noise, direction)
        gaps = (claim.marginal.betas - alone.betas) / np.hypot(claim.marginal.errors, alone.errors)
        is_alone = not given and not offset and np.array_equal(claimed, claim.marginal, True)
        return replace(
            outcome,
            n=self._evidence.sizes[own],
            n_traits=len(traits),
            p=score.p,
            p_any_direction=score.p_any_direction,
            p_marginal=score.p if is_alone else self._marginal_p(own, alone),
            ratio=ratio,
            ratio_error=error,
            given=sorted(self._columns[other].signal.number for other in given),
            offset=offset,
            is_unadjusted=bool(missed and not claim.joint),
            gap=noise.n_independent * float(np.mean(np.nan_to_num(gaps[traits], nan=1.0) ** 2)),
            gap_dof=noise.n_independent,
            claimed=(sign * claimed.betas).tolist(),
            claimed_errors=claimed.errors.tolist(),
            shrunk=(sign * shrunk).tolist(),
            betas=(sign * new.betas).tolist(),
            errors=new.errors.tolist(),
            p_values=new.p_values.tolist(),
            counts=new.counts.tolist(),
        )

    def _marginal_p(self, own: int, new: SnpEffects) -> float:
        """Test along the discovery's marginal effects, with no regard to any other signal."""
        claimed = self._columns[own].claim.marginal
        traits = np.flatnonzero(np.isfinite(claimed.betas + new.betas))
        if not len(traits):
            return math.nan
        noise, weights = self._noise(tuple(traits.tolist())), np.zeros(len(new.betas))
        weights[traits] = noise.direction(claimed.z_scores[traits]).weights
        score = self._evidence.test(own, [], weights, 0.0)
        return score.p if score else math.nan

    def _derived_joint(self, own: int, given: list[int]) -> Estimates:
        """Condition the discovery's marginal effects on the other signals, with the LD here."""
        claim, columns = self._columns[own].claim, [own, *given]
        inverse = np.linalg.pinv(self._r[np.ix_(columns, columns)], hermitian=True)[0]
        if not inverse[0] > 0:
            return claim.marginal
        # A stand-in has its share of the lead's effects.
        shares = np.sqrt([1 - self._missed[self._columns[n].signal.number] for n in columns])
        claims = (self._columns[number].claim for number in columns)
        sizes = np.nan_to_num([one.marginal.betas * one.scales for one in claims])
        betas = inverse * shares @ sizes / claim.scales / shares[0]
        return Estimates(betas, claim.marginal.errors * math.sqrt(inverse[0]))

    def _leak(self, own: int, given: list[int], missed: list[tuple[Claim, float]]) -> Floats:
        """Return the effects that this column takes up from signals that are not conditioned on.

        They are the gap between the discovery's effects given the signals here, and given all.
        """
        signal, claim, *_ = self._columns[own]
        if not claim.joint or not (missed or signal.has_lost_neighbours):
            return np.zeros(len(claim.counts))
        derived = self._derived_joint(own, given)
        # The cohorts' LD differs too, but no neighbour can lend more than its own missed effects.
        most = np.full(len(claim.counts), np.inf if signal.has_lost_neighbours else 0.0)
        for other, share in missed:
            size = np.fmax(abs(other.marginal.betas), abs((other.joint or other.marginal).betas))
            most += math.sqrt(share) * np.nan_to_num(size * other.scales, nan=np.inf, posinf=np.inf)
        most *= derived.errors / claim.marginal.errors / claim.scales
        return np.asarray(np.clip(derived.betas - claim.joint.betas, -most, most))

    def _missed_nearby(self, signal: Discovered) -> list[tuple[Claim, float]]:
        """List the neighbours' effects, each with any share that is not conditioned on."""
        others = [other for other in self._signals if other.number != signal.number]
        gaps = [other.lead.position - signal.lead.position for other in others]
        lowest = min(max((gap for gap in gaps if gap < 0), default=0), -_REACH)
        highest = max(min((gap for gap in gaps if gap > 0), default=0), _REACH)
        near = (other for other, gap in zip(others, gaps, strict=True) if lowest <= gap <= highest)
        shares = ((other.claim, float(self._missed.get(other.number, 1.0))) for other in near)
        return [(claim, share) for claim, share in shares if share > 0]

    def _ratio(
        self, z: Floats, expected: Floats, noise: TraitNoise, direction: Direction
    ) -> tuple[float, float]:
        """Regress the z-scores on the ``expected`` ones, by generalised least squares."""
        missing = self._evidence.missing_share
        weights = noise.solve(expected, max(direction.nugget, missing))
        scale = float(weights @ expected)
        error = math.sqrt(weights @ noise.times(weights, missing))
        return float(weights @ z) / scale, error / scale
