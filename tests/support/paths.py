"""Where tests and benchmarks find their data."""

import os
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
EXAMPLE = ROOT / "example_data"
SHARED = Path(os.environ.get("GWAS_BRRR_SHARED", ROOT.parent / "shared"))
