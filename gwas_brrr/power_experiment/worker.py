"""Score one task of a power experiment: one method on some of a case's permutations."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gwas_brrr.arrays import row_squares
from gwas_brrr.defaults import P_VALUE_METHODS
from gwas_brrr.model.settings import ModelSettings
from gwas_brrr.options.power import PowerOptions
from gwas_brrr.power_experiment.cases import Case
from gwas_brrr.sources.individuals import IndividualRows
from gwas_brrr.stats.permutations import Permutations


class PowerTask(NamedTuple):
    case: int
    method: str
    start: int
    stop: int


class TaskScores(NamedTuple):
    case: int
    method: str
    start: int
    stop: int
    scores: list[float]  # of each data set; larger is stronger
    trace: list[list[float]] | None = None  # of PTVE, if chains ran on the observed data
    is_log_p: bool = False  # whether the scores are -log p

    @property
    def is_outdated(self) -> bool:
        """Whether release 0.1.0 stored it, which scored lm and cca by an unguarded R-squared."""
        return self.method in P_VALUE_METHODS and not self.is_log_p


@dataclass(frozen=True)
class PowerWorker:
    cases: list[Case]
    model: ModelSettings
    options: PowerOptions

    @property
    def n_chains(self) -> int:
        return self.model.n_chains if self.options.engine == "mcmc" else 1

    def settings(self, method: str, rows: IndividualRows) -> ModelSettings:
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
        return replace(settings, snr=float(row_squares(rows.x).sum()) / rows.traits.dof)

    def __call__(self, task: PowerTask) -> dict[str, Any]:
        """Return the task's ``TaskScores`` as JSON, for the journal."""
        case, method = self.cases[task.case], task.method
        assert case.rows is not None
        sets = Permutations(self.options.seed, case.identity, task.start, task.stop)
        if self.options.is_sampled(method):
            posteriors = list(case.rows.posteriors(self.settings(method, case.rows), sets))
            trace = posteriors[0].ptve_trace.tolist() if task.start == 0 else None
            return TaskScores(*task, [one.ptve for one in posteriors], trace)._asdict()
        if method in P_VALUE_METHODS:
            assert case.unmixed is not None
            outcomes = case.unmixed.outcomes(case.suite, method, case.guard, sets)
            p_values = [one.min_p if method in ("lm", "cca") else one.p for one in outcomes]
            return TaskScores(*task, (-np.log(p_values)).tolist(), is_log_p=True)._asdict()
        batches = case.rows.excess_ptve(case.suite.null, sets)
        return TaskScores(*task, np.concatenate(list(batches)).tolist())._asdict()
