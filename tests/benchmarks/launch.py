"""What a small scan waits for: imports, and the compiler on a first run."""

import os
import tempfile

from tests.benchmarks.bench import brrr
from tests.support.paths import EXAMPLE


def startup(bench):
    """Help, and the example scan with and without compiled kernels, beside release 0.2.0."""
    bench.warm()
    yield "assoc --help", {"s": brrr("assoc", "--help").seconds}
    (old_first, old_warm), (first, warm) = (_first_and_warm(bench, old) for old in (True, False))
    for label, old, new in (
        ("example, warm", old_warm, warm),
        ("example, first run", old_first, first),
        ("of which compiling", old_first - old_warm, first - warm),
    ):
        yield label, {"s": new, "s in 0.2.0": old, "of that": new / old}


def _first_and_warm(bench, old):
    """Seconds with an empty cache, and with the cache that this leaves."""
    with tempfile.TemporaryDirectory() as cache:
        env = os.environ | {"NUMBA_CACHE_DIR": cache}
        return [bench.run("assoc", EXAMPLE / "example", env=env, old=old).seconds for _ in range(2)]
