"""Choose the samples of each lead SNP's joint model, and batch the models that share them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gwas_brrr.arrays import Bools, Ints

Model: TypeAlias = tuple[int, ...]  # its SNPs, ascending
Mapper: TypeAlias = Callable[[Callable[[Any], Any], Sequence[Any]], Any]  # as ``map``, on any cores

# Other leads' missing calls drop samples from a joint model while this share is left; then they
# take the mean. A judgement: fifty leads that each lack 2% would otherwise cost two thirds.
_MIN_CALLED = 0.8
_BATCH_CELLS = 2**24  # 128 MB of genotypes


class ModelBatch(NamedTuple):
    """Joint models in the same samples, whose SNPs are multiplied by the traits only once."""

    dropped: Ints
    snps: set[int]
    leads: dict[Model, list[int]]  # the leads whose effects each model gives


def model_batches(uncalled: Bools, given: Sequence[Sequence[int]]) -> list[ModelBatch]:
    """Batch the models of the leads that are given any SNP. ``uncalled`` is (SNPs, N)."""
    has_gaps, most = np.asarray(uncalled.any(axis=1)), _BATCH_CELLS // uncalled.shape[1]
    by_samples: dict[bytes, list[ModelBatch]] = {}
    for lead, others in enumerate(given):
        if not len(others):
            continue
        dropped, least = uncalled[lead], _MIN_CALLED * np.count_nonzero(~uncalled[lead])
        for other in filter(has_gaps.__getitem__, others):
            if np.count_nonzero(~(both := dropped | uncalled[other])) >= least:
                dropped = both
        model = tuple(sorted([lead, *others]))
        batches = by_samples.setdefault(np.packbits(dropped).tobytes(), [])
        if not batches or len(batches[-1].snps.union(model)) > max(most, len(batches[-1].snps)):
            batches.append(ModelBatch(np.flatnonzero(dropped), set(), {}))
        batches[-1].snps.update(model)
        batches[-1].leads.setdefault(model, []).append(lead)
    return [batch for batches in by_samples.values() for batch in batches]
