"""Find the variants that another file names."""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from gwas_brrr.arrays import Ints
from gwas_brrr.variants.index import VariantIndex

_PLACE = re.compile(r"(.+?)[:_](\d+)[:_]([A-Za-z*]+)[:_/]([A-Za-z*]+)")


class VariantNames:
    """A name is an ID, or else ``chrom:pos:allele:allele``, as SAIGE and regenie users write."""

    def __init__(self, index: VariantIndex) -> None:
        self._index, table = index, index.table
        ids, labels = table.variants["id"].to_numpy(dtype=object), table.labels
        shared = np.flatnonzero((ids != labels) & (ids != "."))
        names = np.append(labels, ids[shared])
        self._rows = np.append(np.arange(len(labels)), shared)
        self._names = pd.Index(names, dtype=object)

    def find(self, names: Sequence[str]) -> tuple[Ints, Ints]:
        """Pairs of a name's number, ascending, and a row of the genotypes that it names."""
        asked = pd.Index(np.array(names, dtype=object), dtype=object)
        if self._names.is_unique:
            numbers, places = np.arange(len(asked)), self._names.get_indexer(asked)
        else:
            own = pd.DataFrame({"name": self._names, "place": range(len(self._names))})
            pairs = pd.DataFrame({"name": asked}).reset_index().merge(own, how="left")
            numbers, places = pairs["index"].to_numpy(), pairs["place"].fillna(-1).to_numpy(int)
        placed = self._by_place(names, numbers[places < 0].tolist())
        numbers = np.append(numbers[places >= 0], placed[:, 0])
        rows = np.append(self._rows[places[places >= 0]], placed[:, 1])
        order = np.argsort(numbers, kind="stable")
        return numbers[order], rows[order]

    def _by_place(self, names: Sequence[str], numbers: list[int]) -> Ints:
        """(pairs, 2). Alleles may come in either order, unless the genotypes have both orders."""
        asked = defaultdict(list)
        for number in numbers:
            if parts := _PLACE.fullmatch(names[number]):
                asked[parts[1]].append((number, int(parts[2]), parts[3].upper(), parts[4].upper()))
        variants, pairs = self._index.table.variants, []
        others, effects = (
            variants[name].to_numpy(object) for name in ("other_allele", "effect_allele")
        )
        for label, keys in self._index.matcher.match(asked).items():
            for number, position, *alleles in asked[label]:
                rows = self._index.between(keys, position, position).tolist()
                own = [[others[row].upper(), effects[row].upper()] for row in rows]
                wanted = alleles if alleles in own else alleles[::-1]
                pairs += [
                    (number, row) for row, one in zip(rows, own, strict=True) if one == wanted
                ]
        return np.array(pairs, dtype=np.int64).reshape(-1, 2)
