"""What the names in a table's header say about its columns."""

import re

_IID = ("iid", "sampleid", "eid", "feid", "participantid", "individualid", "subjectid")
_FIRST_COLUMN_IID = ("id", "sample", "individual")

# Weaker hints, each with or without an ending such as "_id". They never settle an ID alone.
_INDIVIDUAL = {
    "id", "id2", "ind", "indiv", "individual", "sample", "subject", "participant", "patient",
    "person", "donor", "animal", "mouse", "rat", "cow", "fish", "plant", "tree", "taxa", "taxon",
    "line", "accession", "genotype", "geno", "gid", "strain", "cultivar", "variety", "clone",
    "ecotype", "name", "progeny", "offspring", "child",
}  # fmt: skip
_FAMILY = {"fid", "id1", "fam", "family", "ped", "pedigree", "litter"}
_ROW_NUMBER = {"", "unnamed:0", "index", "row", "obs", "record", "no"}
_FATHER = {"pat", "fatid", "father", "paternal", "dad", "sire"}
_MOTHER = {"mat", "matid", "mother", "maternal", "mom", "mum", "dam"}
_KINDS = {
    "individual": _INDIVIDUAL,
    "family": _FAMILY,
    "row": _ROW_NUMBER,
    "father": _FATHER,
    "mother": _MOTHER,
    "plot": {"plot"},
    "sex": {"sex", "gender"},
}


def plain_name(name: str) -> str:
    """The same for ``#Sample_ID`` and ``sample id``."""
    return re.sub(r"[#\s_.<>-]", "", name.lower())


def column_kind(name: str) -> str | None:
    """individual, family, row, father, mother, plot or sex, where the name suggests one."""
    plain = plain_name(name)
    stem = re.sub(r"(?<=...)(id|no|nr|num|number|name|code)$", "", plain)
    return next((kind for kind, names in _KINDS.items() if names & {plain, stem}), None)


def id_columns(names: list[str]) -> tuple[int | None, int | None]:
    """Where the names put the FID and the IID."""
    # No such name ends in a digit, and a row of numbers may be very long.
    plain = [name if name[-1:].isdigit() else plain_name(name) for name in names]
    fid = next((plain.index(name) for name in ("fid", "familyid") if name in plain), None)
    iid = next((plain.index(name) for name in _IID if name in plain), None)
    if iid is None:
        first = next((i for i, name in enumerate(plain) if name and i != fid), None)
        iid = first if first is not None and plain[first] in _FIRST_COLUMN_IID else None
    return fid, iid


def id_names(names: list[str]) -> list[str]:
    """The names that could each mean the IID."""
    return [name for name in names if plain_name(name) in _IID + _FIRST_COLUMN_IID]


def find_column(names: list[str], wanted: list[str]) -> int | None:
    """The column of the first wanted name that is there; case and a leading # may differ."""
    for spell in (str, lambda name: name.lstrip("#").lower()):
        spelt = list(map(spell, names))
        if found := [spelt.index(spell(name)) for name in wanted if spell(name) in spelt]:
            return found[0]
    return None
