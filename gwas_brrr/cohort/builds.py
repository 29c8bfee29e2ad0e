"""Signs that regions and genotypes are on different genome builds."""

import logging
from collections.abc import Mapping

log = logging.getLogger(__name__)

# The lengths of the human autosomes.
_LENGTHS = {
    "GRCh37": (
        249250621, 243199373, 198022430, 191154276, 180915260, 171115067, 159138663, 146364022,
        141213431, 135534747, 135006516, 133851895, 115169878, 107349540, 102531392, 90354753,
        81195210, 78077248, 59128983, 63025520, 48129895, 51304566,
    ),
    "GRCh38": (
        248956422, 242193529, 198295559, 190214555, 181538259, 170805979, 159345973, 145138636,
        138394717, 133797422, 135086622, 133275309, 114364328, 107043718, 101991189, 90338345,
        83257441, 80373285, 58617616, 64444167, 46709983, 50818468,
    ),
}  # fmt: skip
_MIN_REGIONS = 5


def human_build(last_positions: Mapping[str, int]) -> str | None:
    """The one build whose chromosomes are long enough for these positions, if only one's are."""
    fitting = [
        build
        for build, lengths in _LENGTHS.items()
        if all(last_positions.get(str(n), 0) <= length for n, length in enumerate(lengths, 1))
    ]
    return fitting[0] if len(fitting) == 1 else None


def warn_of_builds(source: object, theirs: Mapping[str, int], ours: Mapping[str, int]) -> None:
    """Takes the last position on each chromosome, in ``source`` and in the genotypes."""
    builds = human_build(theirs), human_build(ours)
    if all(builds) and builds[0] != builds[1]:
        log.warning(
            "The genome builds seem to differ: by the chromosomes' lengths, %s is on %s and the "
            "genotypes are on %s. Regions then hold the wrong variants. Use a list for %s.",
            *(source, *builds, builds[1]),
        )


def warn_of_empty_regions(source: object, n_empty: int, n_regions: int) -> None:
    if n_regions >= _MIN_REGIONS and n_empty > n_regions / 2:
        log.warning(
            "%s: %s of the %s regions on genotyped chromosomes hold no variant. Unless the "
            "genotypes are sparse (add --flank-kb), the likely cause is another genome build.",
            *(source, f"{n_empty:,}", f"{n_regions:,}"),
        )
