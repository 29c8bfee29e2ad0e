"""What a small scan waits for: imports, and the compiler on a first run."""

import os
import tempfile

from tests.benchmarks.bench import brrr, show
from tests.support.paths import EXAMPLE


def startup(bench, turns=3):
    """Help, and the example scan with and without compiled kernels, beside release 0.1.0."""
    show("assoc --help", f"{min(brrr('assoc', '--help').seconds for _ in range(3)):.2f} s")
    times = [[_first_and_warm(bench, old) for old in (True, False)] for _ in range(turns)]
    (old_first, old_warm), (first, warm) = (
        map(min, zip(*own, strict=True)) for own in zip(*times, strict=True)
    )
    for label, old, new in (
        ("example, warm", old_warm, warm),
        ("example, first run", old_first, first),
        ("of which compiling", old_first - old_warm, first - warm),
    ):
        show(label, f"{new:.1f} s; {new / old:.2f} of the {old:.1f} s of 0.1.0")


def _first_and_warm(bench, old):
    """Seconds with an empty cache, and with the cache that this leaves."""
    with tempfile.TemporaryDirectory() as cache:
        env = os.environ | {"NUMBA_CACHE_DIR": cache}
        return [bench.run("assoc", EXAMPLE / "example", env=env, old=old).seconds for _ in range(2)]
