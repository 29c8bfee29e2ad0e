"""Count the memory of the methods that hold all genotypes, and refuse what does not fit."""

from dataclasses import dataclass

from gwas_brrr import limits
from gwas_brrr.errors import InputError
from gwas_brrr.memory import allowed_memory

_BASE = 2**29  # bytes, of Python and the libraries


@dataclass(frozen=True)
class Footprint:
    """Peak bytes, counted from the arrays that ``Training`` and ``Fold`` make."""

    n_samples: int
    n_snps: int
    n_traits: int
    n_folds: int
    is_nested: bool = False  # Each fold is tuned on folds of its own.
    keeps_rows: bool = False

    @property
    def n_calls(self) -> int:
        return self.n_samples * self.n_snps

    @property
    def least(self) -> int:
        """The peak if one fold is built at a time."""
        return self._held + self._per_builder

    def builders(self, threads: int) -> int:
        """Return how many folds can be built at once."""
        return max(min(threads, (allowed_memory() - self._held) // self._per_builder), 1)

    def require_room(self, source: str, methods: str) -> None:
        self.require_few_calls(source, methods)
        if self.least > allowed_memory():
            raise self._refusal(source, methods, f"this job has {allowed_memory() / 1e9:,.1f} GB")

    def require_few_calls(self, source: str, methods: str) -> None:
        if self.n_calls > limits.FIT_CALLS:
            raise self._refusal(source, methods, f"the limit is {limits.FIT_CALLS:,} calls")

    def _refusal(self, source: str, methods: str, limit: str) -> InputError:
        return InputError(
            f"{self.n_snps:,} variants of {source} in {self.n_samples:,} samples are too many for "
            f"{methods}: they would take about {self.least / 1e9:,.1f} GB of memory, and {limit}. "
            "Use --method auto, which streams any number (in compare, --methods auto,mixture), or "
            "choose fewer with --extract, --chr or --regions."
        )

    @property
    def _rank(self) -> int:
        return min(self.n_samples, self.n_snps)

    @property
    def _held(self) -> int:
        """The genotypes in single precision, and what the finished folds keep."""
        copies = 4 * (1 + self.is_nested) + 8 * (self.n_folds + 1) * self.keeps_rows
        columns = self._rank + (self.n_folds + 2) * self.n_traits
        return _BASE + copies * self.n_calls + 8 * self.n_samples * columns

    @property
    def _per_builder(self) -> int:
        """The more of adjusting the genotypes, and decomposing them; and the traits' copies."""
        decomposing = 12 * self.n_calls + max(32 * self._rank**2, 24 * self.n_snps * self._rank)
        return max(29 * self.n_calls, decomposing) + 40 * self.n_samples * self.n_traits
