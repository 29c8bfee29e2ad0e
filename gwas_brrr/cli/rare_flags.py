"""The options of ``assoc`` for rare variants."""

import click

from gwas_brrr import defaults
from gwas_brrr.cli.command import Flag
from gwas_brrr.cli.flags import COUNT, FILE

_SECTION = "Rare variants"


# fmt: off
def rare_variant_flags() -> list[Flag]:
    return [
        Flag(_SECTION, "--rare", "Test the variants with a frequency up to 0.01: weighted, the "
             "rarest pooled, and with a burden test.", is_flag=True),
        Flag(_SECTION, "--max-maf", "Highest minor allele frequency; --rare takes several. This, "
             "--rare and --mac each make the default --maf 0.",
             metavar="SHARE[,SHARE]", multiple=True, shown=f"{defaults.RARE_MAF} with --rare"),
        Flag(_SECTION, "--mac", "Fewest copies of the minor allele.", **COUNT),
        Flag(_SECTION, "--pool-mac", "Pool the variants with at most this many copies.",
             shown=defaults.POOL_MAC, **COUNT),
        Flag(_SECTION, "--weights", "Two Beta shapes for the frequency, flat, or a file of "
             "variants and weights.", metavar="A,B|flat|FILE", type=click.Path(),
             shown="1,25 with --rare"),
        Flag(_SECTION, "--annotations", "Each variant's gene and category: regenie's annotation "
             "file or SAIGE's group file.", **FILE),
        Flag(_SECTION, "--masks", "regenie's mask file: a name and its categories on each line.",
             shown="each category, and all", **FILE),
    ]
# fmt: on
