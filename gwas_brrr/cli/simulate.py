"""``gwas-brrr simulate``."""

from typing import Any

import click

from gwas_brrr.cli import flags
from gwas_brrr.cli.command import Command, Flag
from gwas_brrr.cli.run import running
from gwas_brrr.errors import InputError
from gwas_brrr.stages import begin_stage

_FILES = (".bed", ".bim", ".fam", ".pheno.tsv", ".genes.txt", ".truth.tsv", ".covar.tsv")
_EXOME_FILES = (".setlist", ".annotations", ".masks")
_SOME: dict[str, Any] = {"metavar": "N", "type": click.IntRange(min=1)}
_SHARE: dict[str, Any] = {"metavar": "SHARE", "type": click.FloatRange(0, 1)}
_OTHER_DESIGNS_FLAGS = {"genes": ("alpha",), "exome": ("alpha",), "paper": ("genes", "planted")}

# fmt: off
_FLAGS = [
    Flag("Design", "--design", "genes plants effects in a genome, for assoc; exome does so with "
         "rare, annotated variants; paper is the paper's prediction experiment.",
         type=click.Choice(["genes", "exome", "paper"]), default="genes"),
    Flag("Design", "--samples", "Samples.", default=1000, metavar="N", type=click.IntRange(min=10)),
    Flag("Design", "--traits", "Traits.", shown="30; paper: 60", **_SOME),
    Flag("Design", "--genes", "Genes.", shown=250, **_SOME),
    Flag("Design", "--snps-per-gene", "SNPs in each gene.", shown="8 to 28; exome: 30 to 120; "
         "paper: 30", **_SOME),
    Flag("Design", "--planted", "How many to plant, of a strong gene, a weak many-SNP gene and a "
         "single-trait gene; in an exome, of a burden, mixed signs and one variant.", metavar="N",
         type=click.IntRange(0, 3), shown=3),
    Flag("Design", "--alpha", "In the paper's design: 1 for latent noise, 0 for independent.",
         shown=1, **_SHARE),
    Flag("Design", "--missing-calls", "Of the genotypes.", shown="0.002; paper: 0", **_SHARE),
    Flag("Design", "--missing-cells", "Of the traits.", shown="0.03; paper: 0", **_SHARE),
]
# fmt: on


@click.command(
    cls=Command,
    params=[*_FLAGS, *flags.output(), flags.seed()],
    epilog="""\b
Examples:
  gwas-brrr simulate --samples 2000 --genes 500 --out sim/cohort
  gwas-brrr simulate --design exome --samples 5000 --out sim/exome
  gwas-brrr simulate --design paper --alpha 0.5 --out sim/paper""",
)
def simulate(**params: Any) -> None:
    """Make a simulated cohort with known truth.

    Writes PLINK files, PREFIX.pheno.tsv, PREFIX.covar.tsv, PREFIX.genes.txt and PREFIX.truth.tsv.
    An exome also has regenie's PREFIX.setlist, PREFIX.annotations and PREFIX.masks.
    """
    files = (*_EXOME_FILES, *_FILES) if params["design"] == "exome" else _FILES
    with running(params, files) as run:
        from gwas_brrr.simulate import designs

        get, design, seed = run.flags.get, run.flags["design"], run.flags["seed"]
        for name in _OTHER_DESIGNS_FLAGS[design]:
            if name in run.flags:
                raise InputError(f"--{name} does not apply to --design {design}. Leave it out.")
        taken = [path for path in map(run.path, files) if path.exists()]
        if taken and not run.path(".truth.tsv").exists():
            raise InputError(f"{taken[0]} exists and is not simulated. Choose another --out.")
        begin_stage("simulating")
        n_samples, n_snps = run.flags["samples"], get("snps_per_gene")
        if design == "paper":
            sizes = get("traits", designs.PAPER_TRAITS), n_snps or designs.PAPER_SNPS
            simulation = designs.paper_design(n_samples, *sizes, get("alpha", 1.0), seed)
            missing = get("missing_calls", 0.0), get("missing_cells", 0.0)
        else:
            panel = designs.exome_panel if design == "exome" else designs.metabolite_panel
            simulation = panel(
                n_samples, get("traits", 30), get("genes", 250), n_snps, get("planted", 3), seed
            )
            missing = get("missing_calls", 0.002), get("missing_cells", 0.03)
        designs.write_simulation(run.flags["out"], simulation, *missing)
        run.wrote(*(files[:-1] if simulation.covariates is None else files))
        run.summarise(
            f"Simulated {n_samples:,} samples, {sum(simulation.genome.sizes):,} SNPs and "
            f"{simulation.traits.shape[1]:,} traits. None of it is real."
        )
