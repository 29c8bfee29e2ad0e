"""``scan``, ``scan_signals``, ``scan_summary`` and ``power`` for Python."""

from gwas_brrr.api.choices import Engine, Noise, Sampled, Transform
from gwas_brrr.api.experiment import power
from gwas_brrr.api.findings import Findings
from gwas_brrr.api.scans import scan, scan_signals, scan_summary

__all__ = [
    "Engine", "Findings", "Noise", "Sampled", "Transform",
    "power", "scan", "scan_signals", "scan_summary",
]  # fmt: skip
