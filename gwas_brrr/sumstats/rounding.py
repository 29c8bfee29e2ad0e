"""Find how far a column of a summary file was rounded when it was printed."""

from typing import NamedTuple

import numpy as np

from gwas_brrr.arrays import Floats

_SAMPLE = 2000  # values; enough to show the last digit
_FEWEST_DIGITS, _MOST_DIGITS = 2, 9  # Fewer are round numbers by chance; more are as good as exact.


class Rounding(NamedTuple):
    """The decimals and the significant digits that write every value. The coarser one rules."""

    decimals: int
    digits: int

    @classmethod
    def of(cls, values: Floats) -> "Rounding":
        known = np.abs(values[np.isfinite(values) & (values != 0)])
        known = known[:: 1 + len(known) // _SAMPLE]
        known = known[(known > 1e-100) & (known < 1e100)]
        return cls(_places(known), _places(known / 10 ** (np.floor(np.log10(known)) + 1)))

    def error(self, values: Floats) -> Floats:
        """Return the most by which each value can be off."""
        with np.errstate(divide="ignore", invalid="ignore"):
            by_digits = 10 ** (np.floor(np.log10(np.abs(values))) + 1 - self.digits)
        by_decimals = 10.0**-self.decimals if self.decimals < _MOST_DIGITS else 0.0
        return np.asarray(np.maximum(by_digits, by_decimals) / 2)


def _places(values: Floats) -> int:
    """Count the decimals that the values need."""
    for places in range(_FEWEST_DIGITS, _MOST_DIGITS):
        scaled = values * 10**places
        if len(values) and (np.abs(scaled - np.rint(scaled)) < 1e-11 * scaled).all():
            return places
    return _MOST_DIGITS
