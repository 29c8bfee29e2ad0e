"""Write the metadata file that GWAS-SSF asks for beside each file of results."""

import hashlib
import json
from datetime import date
from pathlib import Path

from gwas_brrr.io.output import write_text
from gwas_brrr.io.sumstats.folder import NOT_REPORTED, FolderDescription, FolderTrait

SUFFIX = "-meta.yaml"
_FILE_TYPE = "GWAS-SSF v1.0"
_UNITS = {
    "rint": "Effects are on the rank-normalised trait.",
    "raw": "Effects are in the trait's own units.",
    "sd": "Effects are in standard deviations of the adjusted trait.",
}


def write_metadata(
    folder: Path, description: FolderDescription, trait: FolderTrait, is_sorted: bool
) -> None:
    """Write what is known. The standard's other mandatory fields say NR, for not reported."""
    with (folder / trait.file).open("rb") as file:
        digest = hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False)).hexdigest()
    sample = {"sample_size": trait.n_samples, "sample_ancestry_category": [NOT_REPORTED]}
    fields = {
        "trait_description": [trait.name],
        "genome_assembly": description.build,
        "coordinate_system": "1-based",
        "genotyping_technology": [NOT_REPORTED],
        "samples": [sample],
        "data_file_name": trait.file,
        "file_type": _FILE_TYPE,
        "data_file_md5sum": digest,
        "analysis_software": description.program,
        "adjusted_covariates": [*description.covariates, *description.conditioned_on],
        "is_harmonised": False,
        "is_sorted": is_sorted,
        "author_notes": _notes(description, trait),
    }
    # JSON's values are YAML's too, and leave no doubt that a name is text.
    known = ((name, value) for name, value in fields.items() if value != [])
    lines = [f"{name}: {json.dumps(value, ensure_ascii=False)}\n" for name, value in known]
    lines.append(f"date_metadata_last_modified: {date.today().isoformat()}\n")
    write_text(folder / f"{trait.file}{SUFFIX}", "".join(lines))


def _notes(description: FolderDescription, trait: FolderTrait) -> str:
    notes = []
    if description.is_shuffled:
        notes.append("NEGATIVE CONTROL: the traits were shuffled among the samples.")
    if description.shard:
        notes.append(f"This is only shard {description.shard} of a scan.")
    if description.n_cohorts > 1:
        notes.append(f"Inverse-variance meta-analysis of {description.n_cohorts} cohorts.")
    elif description.has_kinship:
        notes.append("Linear mixed model with a kinship matrix.")
    if description.conditioned_on:
        notes.append("Effects are conditional on the variants among the covariates.")
    if trait.units == "raw" and not description.is_exact:  # Other programs' files do not say.
        notes.append("Effects are in the units of the summary statistics that they come from.")
    elif trait.units in _UNITS:
        notes.append(_UNITS[trait.units])
    if description.min_carriers:
        notes.append(f"Alleles with fewer than {description.min_carriers} carriers are left out.")
    return " ".join(notes)
