"""Test regions: the work of one task of a scan, on a thread or on a cluster worker."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from gwas_brrr.assoc.baselines import baseline_tests
from gwas_brrr.assoc.directions import MAX_EXACT, project
from gwas_brrr.assoc.effects import RegionEffects, explain_region
from gwas_brrr.assoc.frame import Frame
from gwas_brrr.assoc.null_model import NullModel
from gwas_brrr.assoc.options import ScanOptions
from gwas_brrr.assoc.permutations import sequential_p
from gwas_brrr.assoc.setting import Setting
from gwas_brrr.assoc.table import finish_table, top_regions
from gwas_brrr.assoc.tails import simes
from gwas_brrr.cohort.regions import Region
from gwas_brrr.model.diagnostics import split_rhat

ScanTask = list[tuple[int, Region]]  # Regions of one group, with their numbers in the whole scan.


@dataclass(frozen=True)
class Scanner:
    """``shared`` is None when each chromosome has its own kinship, and so its own task."""

    setting: Setting
    options: ScanOptions
    shared: tuple[Frame, NullModel] | None = field(repr=False)

    def __call__(self, task: ScanTask) -> dict[str, Any]:
        """The result is plain JSON, as it goes into the journal."""
        if self.shared:
            return {"rows": [self._row(number, region, *self.shared) for number, region in task]}
        frame, null, facts = self.setting.fit(self.setting.group(task[0][1]), threads=1)
        rows = [self._row(number, region, frame, null) for number, region in task]
        # The frame is costly, so it explains its best regions now, in case they lead the scan.
        effects = self.explain([region for _, region in task], finish_table(rows), frame, null)
        return {"rows": rows, "facts": asdict(facts), "effects": [vars(one) for one in effects]}

    def explain(
        self, regions: list[Region], table: pd.DataFrame, frame: Frame, null: NullModel
    ) -> list[RegionEffects]:
        dosages, effects = self.setting.cohort.dosages, []
        by_place = {(r.name, r.chrom, r.start, r.end): r for r in regions}
        for place in top_regions(table):
            region = by_place[place]
            data, variants = self.setting.region_data(region, dosages.read(region.variants), frame)
            effects.append(explain_region(region, dosages.genotypes, variants, data, null))
        return effects

    def _row(self, number: int, region: Region, frame: Frame, null: NullModel) -> dict[str, Any]:
        row = untested_row(self.setting, number, region)
        try:
            return row | self._test(region, frame, null)
        except (ArithmeticError, np.linalg.LinAlgError, MemoryError) as error:
            return row | {"status": f"failed_{type(error).__name__}"}

    def _test(self, region: Region, frame: Frame, null: NullModel) -> dict[str, Any]:
        cohort, options = self.setting.cohort, self.options
        block = cohort.dosages.read(region.variants)
        is_small = len(block.variants) <= min(MAX_EXACT, frame.traits.dof)
        products = frame.products(block, with_gram=is_small)
        variants = block.variants[products.kept]
        dropped = block.dropped_counts(len(variants))
        row: dict[str, Any] = {"n_snps": len(variants), "dropped": dropped}
        if not len(variants):
            return row | {"status": "all_variants_filtered"}

        row["fewest_copies"] = block.fewest_copies
        data = None
        if products.gram is not None:
            eigenvalues, projected = project(products.gram, products.cross @ null.to_factors)
            scores = null.test(eigenvalues, np.ones(len(projected)), projected)
        else:
            data, _ = self.setting.region_data(region, block, frame)
            directions = data.directions
            projected = (directions.vectors @ data.factor_scores(null)).astype(np.float64)
            scores = null.test(directions.eigenvalues, directions.dofs, projected)
        baselines = baseline_tests(frame.traits, products.cross, products.squares)
        if not np.isfinite([*scores, baselines.p_lm]).all():
            raise FloatingPointError
        row |= scores._asdict() | baselines._asdict()
        row["p_combined"] = simes([scores.p_brrr, scores.p_factor, baselines.p_lm, baselines.p_cca])
        row["top_snp"] = cohort.dosages.genotypes.labels[variants[baselines.top_snp]]
        row["top_trait"] = cohort.trait_names[baselines.top_trait]

        permutes = options.permutations > 0 and (
            scores.p_brrr < options.permute_below or options.permute_below == 1
        )
        if permutes or options.engine == "mcmc":
            data = data or self.setting.region_data(region, block, frame)[0]
            if permutes:
                batches = data.excess_ptve(null, 0, options.permutations + 1)
                row["p_perm"], row["n_perm"] = sequential_p(batches)
            if options.engine == "mcmc":
                posterior = next(data.posteriors(self.setting.model, 0, 1))
                row |= {"ptve": posterior.ptve, "rhat": float(split_rhat(posterior.ptve_draws))}
                if self.setting.model.noise != "latent" or self.setting.model.snr != null.snr:
                    del row["ptve_null"]  # It belongs to the closed form's model.
        return row | {"status": "ok"}


def untested_row(setting: Setting, number: int, region: Region) -> dict[str, Any]:
    return {
        "number": number,
        "region": region.name,
        "chrom": region.chrom,
        "start": region.start,
        "end": region.end,
        "n_snps": len(region.variants),
        "n_samples": len(setting.cohort.traits),
        "n_perm": 0,
        "status": setting.obstacle(region),
    }
