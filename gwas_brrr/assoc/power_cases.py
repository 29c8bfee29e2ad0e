"""The data sets of a power experiment, and the work of one of its tasks."""

import logging
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gwas_brrr.assoc.frame import row_squares
from gwas_brrr.assoc.methods import RegionData
from gwas_brrr.assoc.null_model import NullModel
from gwas_brrr.assoc.options import PowerOptions, Request
from gwas_brrr.assoc.setting import Setting, log_frames
from gwas_brrr.cohort.dosages import describe_dropped
from gwas_brrr.cohort.matched import MatchedCohort
from gwas_brrr.cohort.regions import Region
from gwas_brrr.errors import InputError
from gwas_brrr.model.settings import ModelSettings
from gwas_brrr.parallel import stream

log = logging.getLogger(__name__)

BASELINES = ("lm", "cca")


@dataclass(frozen=True)
class Case:
    """One region in one draw of samples. ``data`` is None if it cannot be tested there."""

    region: str
    n_samples: int
    repeat: int
    data: RegionData | None
    null: NullModel


def build_cases(
    study: MatchedCohort, regions: list[Region], request: Request[PowerOptions], threads: int
) -> tuple[list[Case], dict[str, float]]:
    """The cases, and the traits' heritabilities in the largest draw if kinship is used."""
    options = request.options
    sizes = options.size_list or [study.n_samples]
    if sizes[0] > study.n_samples:
        raise InputError(
            f"--sample-sizes asks for {sizes[0]:,} samples, but {study.source} leaves "
            f"{study.n_samples:,}. Choose sizes up to that."
        )
    cases: list[Case] = []
    heritabilities = []
    for size in sizes:
        for repeat in range(1, (options.repeats if size < study.n_samples else 1) + 1):
            # Within a repeat, each smaller draw is part of the larger ones.
            rng = np.random.default_rng(stream(options.seed, "subsample", repeat))
            drawn = study.subset(np.sort(rng.permutation(study.n_samples)[:size]))
            setting = Setting.prepare(drawn, options, request.model, threads)
            heritabilities.append(_add_cases(cases, setting, regions, repeat, threads))
    return cases, heritabilities[0]


def _add_cases(
    cases: list[Case], setting: Setting, regions: list[Region], repeat: int, threads: int
) -> dict[str, float]:
    size, names = len(setting.cohort.traits), Counter(region.name for region in regions)
    groups, facts, fewest_copies = defaultdict(list), [], float(size)
    for region in regions:
        groups[setting.group(region)].append(region)
    for group, members in groups.items():
        frame, null, fact = setting.fit(group, threads)
        facts.append(fact)
        for region in members:
            name, data = region.name, None
            if names[name] > 1:
                name += f"@{region.chrom}:{region.start}-{region.end}"
            if not (obstacle := setting.obstacle(region)):
                block = setting.cohort.dosages.read(region.variants)
                data, variants = setting.region_data(region, block, frame, size, repeat)
                fewest_copies = min(fewest_copies, block.fewest_copies)
                dropped = describe_dropped(block.dropped_counts(len(variants)))
                note = f"; dropped {dropped}" if dropped else ""
                log.info("%s in %s samples: %d SNPs%s.", name, f"{size:,}", len(variants), note)
                obstacle = None if len(variants) else "all_variants_filtered"
            if obstacle:
                log.warning("%s is not tested in %s samples: %s.", name, f"{size:,}", obstacle)
            cases.append(Case(name, size, repeat, None if obstacle else data, null))
    return log_frames(facts, setting.cohort.trait_names, fewest_copies)


class PowerTask(NamedTuple):
    case: int
    method: str
    start: int
    stop: int


@dataclass(frozen=True)
class PowerWorker:
    cases: list[Case]
    model: ModelSettings
    options: PowerOptions

    def is_sampled(self, method: str) -> bool:
        return method not in BASELINES and (self.options.engine == "mcmc" or method != "latent")

    @property
    def n_chains(self) -> int:
        return self.model.n_chains if self.options.engine == "mcmc" else 1

    def settings(self, method: str, data: RegionData) -> ModelSettings:
        settings = replace(
            self.model,
            noise=method,
            rank=1 if method == "independent" else self.model.rank,  # As in the paper.
            n_chains=self.n_chains,
            thin=self.model.n_iter,  # Only PTVE is used, and that is never thinned.
        )
        if settings.has_latent_noise or self.options.snr is not None:
            return settings
        # Without latent noise the paper leaves X unscaled. The default SNR would shrink these
        # models' effects to nothing, and flatter the latent model beside them.
        return replace(settings, snr=float(row_squares(data.x).sum()) / data.traits.dof)

    def __call__(self, task: PowerTask) -> dict[str, Any]:
        """The result is plain JSON, as it goes into the journal."""
        case, method, start, stop = self.cases[task.case], *task[1:]
        assert case.data is not None
        result: dict[str, Any] = task._asdict()
        if self.is_sampled(method):
            posteriors = list(case.data.posteriors(self.settings(method, case.data), start, stop))
            trace = {"trace": posteriors[0].ptve_trace.tolist()} if start == 0 else {}
            return result | trace | {"scores": [posterior.ptve for posterior in posteriors]}
        if method in BASELINES:
            batches = case.data.best_r2(method, start, stop)
        else:
            batches = case.data.excess_ptve(case.null, start, stop)
        return result | {"scores": np.concatenate(list(batches)).tolist()}
