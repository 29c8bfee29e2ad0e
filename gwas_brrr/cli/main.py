"""The ``gwas-brrr`` entry point."""

import atexit
import gc
import os
from importlib import import_module

import click

from gwas_brrr._version import __version__

_COMMANDS = ("assoc", "power", "merge", "fit", "predict", "compare", "simulate")
# Imports make 360,000 objects and next to no garbage. Searching them would take a tenth of a small
# scan's time.
_OBJECTS_BETWEEN_COLLECTIONS = 500_000


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        command: click.Command = getattr(import_module(f"gwas_brrr.cli.{cmd_name}"), cmd_name)
        return command


@click.group(
    cls=_Commands,
    context_settings={
        "help_option_names": ["-h", "--help"],
        "show_default": True,
        "max_content_width": 100,
    },
    epilog="""\b
Example:
  gwas-brrr simulate --out demo
  gwas-brrr assoc --bfile demo --pheno demo.pheno.tsv --regions demo.genes.txt \\
    --sort-by omnibus --out scan
  gwas-brrr fit --bfile demo --pheno demo.pheno.tsv --method mixture --out demo_fit
  gwas-brrr predict --model demo_fit.model.npz --bfile demo --out predicted""",
)
@click.version_option(__version__, prog_name="gwas-brrr")
def main() -> None:
    """Find the genes that affect many correlated traits, and predict the traits."""
    # BLAS runs on one thread anyway; this spares starting the others, which spin as they wait.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # Collecting the libraries' objects at exit takes half a second.
