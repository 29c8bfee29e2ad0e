"""Draw values along the genome, as in a Manhattan plot."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from gwas_brrr.arrays import Floats
from gwas_brrr.io.chromosomes import chromosome_key, chromosome_order
from gwas_brrr.report import canvas
from gwas_brrr.shortening import short


def along_genome(axes: Axes, chroms: "pd.Series[str]", positions: Floats, height: Floats) -> Floats:
    """Plot ``height`` with the chromosomes end to end, and return each point's place."""
    place = positions / 1e6
    keys = chroms.map({label: chromosome_key(label) for label in set(chroms)})
    members = keys.reset_index(drop=True).groupby(keys.to_numpy()).indices
    gap = max(sum(np.ptp(place[rows]) for rows in members.values()) / 150, 1e-6)
    offset, ticks, is_odd = 0.0, [], np.zeros(len(place), dtype=bool)
    for number, key in enumerate(sorted(map(str, members), key=chromosome_order)):
        rows = members[key]
        place[rows] += offset - place[rows].min() if len(members) > 1 else 0
        is_odd[rows] = number % 2
        ticks.append(((offset + place[rows].max()) / 2, short(chroms.iloc[rows[0]], 10)))
        offset = place[rows].max() + gap
    size = 3 if len(place) > 2000 else 6
    for chosen, colour in ((~is_odd, canvas.BLUE), (is_odd, canvas.GREY)):
        axes.plot(place[chosen], height[chosen], ".", color=colour, ms=size, rasterized=True)
    axes.set_xlim(place.min() - gap, offset)
    if len(members) == 1:
        axes.set_xlabel(f"Position on chromosome {ticks[0][1]} (Mb)")
    else:
        shown = ticks[:1]
        for at, label in ticks[1:]:
            if at - shown[-1][0] > offset * 0.005 * (len(label) + len(shown[-1][1]) + 1):
                shown.append((at, label))
        axes.set_xticks([at for at, _ in shown], [label for _, label in shown])
        axes.set_xlabel("Chromosome")
    return place
