"""Find the role of each column of a summary file, from its format or from the user's names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from itertools import combinations
from typing import NamedTuple

from gwas_brrr.checks import listing, suggest
from gwas_brrr.errors import InputError
from gwas_brrr.io.sumstats import further_columns as further
from gwas_brrr.io.sumstats.formats import NEALE, ROLES, SummaryFormat, format_of
from gwas_brrr.io.tables.layout import find_column

_EFFECTS = {"beta", "odds_ratio", "z"}
_P_VALUES = {"p", "log10p"}
_LIMITS = {"ci_lower", "ci_upper"}
_UNSIGNED = {"chr", "snp", "bp", "nmiss", "beta", "r2", "t"}  # PLINK's .qassoc
_HOW_TO_NAME = "with --sumstats-columns or in a manifest"


@dataclass(frozen=True)
class ColumnChoice:
    """What the user says of a file's columns."""

    named: Mapping[str, str] = field(default_factory=dict)  # by role
    origin: str = "the manifest"
    reads_info: bool = False
    is_for_all_files: bool = False  # so a file of a known format may lack these columns


class SummaryLayout(NamedTuple):
    format: str
    header: tuple[str, ...]
    columns: Mapping[str, int]  # by role
    corrects_p: bool = False
    is_named: bool = False  # whether the user chose the effect allele

    def name(self, role: str) -> str:
        return self.header[self.columns[role]]

    @property
    def effect_allele(self) -> str:
        """Where the effect allele stands, for the log."""
        roles = [role for role in ("stated_allele", "effect_allele") if role in self.columns]
        return self.name(roles[0]) if roles else f"last in {self.name('id')}"

    @property
    def unused(self) -> list[str]:
        return [name for at, name in enumerate(self.header) if at not in self.columns.values()]


def find_layout(source: str, header: Sequence[str], choice: ColumnChoice) -> SummaryLayout | None:
    """Find each role's column; None for an unknown header."""
    plain = [name.lstrip("#").lower() for name in header]
    found, named = format_of(plain), choice.named
    if "effect_allele" in named and not _fitting(header, named["effect_allele"]):
        if not (found and choice.is_for_all_files):
            return None
        named = {}
    if not found and "effect_allele" not in named:
        if _UNSIGNED.issubset(plain):
            raise InputError(
                f"{source} is a PLINK .qassoc file, which does not say whose effect BETA is, so "
                "the sign cannot be known. Run plink --linear or plink2 --glm instead."
            )
        return None
    chosen = {role: _named(source, header, role, choice) for role in named}
    own = found.find(plain) if found else {}
    if "effect_allele" in chosen:
        _require_no_minor_allele(source, found, header[chosen["effect_allele"]])
        name, corrects_p = f"columns from {choice.origin}", False
        columns = _still_valid(own, chosen, plain) | chosen
    else:
        assert found
        name, corrects_p, columns = found.name, found.corrects_p, _overridden(own, chosen)
    passed_over = found.passed_over.split() if found else []
    columns |= further.roles(plain, columns, passed_over, "effect_allele" in chosen)
    if not choice.reads_info or ("keys" in columns and "info" not in chosen):
        columns.pop("info", None)
    if "se" in columns and not chosen.keys() & _LIMITS and columns.keys() & _P_VALUES:
        columns = {role: at for role, at in columns.items() if role not in _LIMITS}
    _require_distinct(source, header, columns)
    if "keys" in columns:
        if len(header) != columns["keys"] + 2:
            raise InputError(
                f"{source} is a VCF file with {len(header) - columns['keys'] - 1} samples. A "
                "GWAS-VCF file must hold one study: split it with bcftools view -s."
            )
        columns["values"] = len(header) - 1
    layout = SummaryLayout(name, tuple(header), columns, corrects_p, "effect_allele" in chosen)
    _require_roles(source, layout)
    return layout


def _fitting(header: Sequence[str], name: str) -> list[int]:
    """Find the columns that a name means. It may be a pattern, or list several with ``|``."""
    for one in (name, *name.split("|")):
        if (at := find_column(list(header), [one])) is not None:
            return [at]
        cells = enumerate(cell.lstrip("#").lower() for cell in header)
        if found := [at for at, cell in cells if fnmatchcase(cell, one.lstrip("#").lower())]:
            return found
    return []


def _named(source: str, header: Sequence[str], role: str, choice: ColumnChoice) -> int:
    name = choice.named[role]
    if not (found := _fitting(header, name)):
        raise InputError(
            f"{source} has no column {name!r}, which {choice.origin} gives as its {role}."
            f"{suggest(name, header)} Its columns are {listing(header, 20)}. If the files differ, "
            "give a pattern such as 'BETA*', or several names such as 'BETA|B'."
        )
    if found[1:]:
        raise InputError(
            f"{name!r}, which {choice.origin} gives as the {role}, fits several columns of "
            f"{source}: {listing(header[at] for at in found)}. Name one."
        )
    return found[0]


def _require_no_minor_allele(source: str, found: SummaryFormat | None, name: str) -> None:
    if found is NEALE and name.lower() == "minor_allele":
        raise InputError(
            f"{source} has the Neale lab's layout, in which beta belongs to the last allele of "
            f"variant, not to {name}. Name no columns: the file is read as it is."
        )


def _still_valid(own: dict[str, int], chosen: dict[str, int], plain: list[str]) -> dict[str, int]:
    """Keep those of a format's columns that hold when the user names the effect allele.

    Names that include an effect describe the file alone, as its other columns could belong to the
    other allele. Without one, they only say which of the format's two alleles is meant.
    """
    pair = [own.get("effect_allele"), own.get("other_allele")]
    if chosen.keys() & _EFFECTS or chosen["effect_allele"] not in pair:
        return {role: at for role, at in own.items() if role in ("test", "info")}
    kept = _overridden(own, chosen)
    if chosen["effect_allele"] == pair[1]:
        kept["other_allele"] = own["effect_allele"]
        if "frequency" in own.keys() - chosen and further.names_allele(plain[own["frequency"]]):
            kept["frequency_allele"] = own["effect_allele"]
    return kept


def _overridden(default: dict[str, int], chosen: dict[str, int]) -> dict[str, int]:
    """Apply the chosen columns, dropping those that outrank one or belong to another test."""
    effects = {default[role] for role in default.keys() & _EFFECTS}
    unfit = _P_VALUES if chosen.keys() & _P_VALUES else set()
    if effects and any(chosen[role] not in effects for role in chosen.keys() & _EFFECTS):
        unfit = {*_EFFECTS, "se", *_P_VALUES, *_LIMITS}
    elif "se" in default and chosen.get("se", default["se"]) != default["se"]:
        unfit = {"z", *_P_VALUES}
    if chosen.get("frequency", default.get("frequency")) != default.get("frequency"):
        unfit = {*unfit, "frequency_allele"}
    return {role: at for role, at in default.items() if role not in unfit} | chosen


def _require_distinct(source: str, header: Sequence[str], columns: dict[str, int]) -> None:
    for (role, at), (other, place) in combinations(columns.items(), 2):
        if at == place and {role, other} <= set(ROLES):
            raise InputError(
                f"{source} would have {header[at]} as both its {role} and its {other}. Name "
                f"effect_allele {_HOW_TO_NAME}, and a column of its own for each role."
            )
    read = (header[at] for role, at in columns.items() if not role.startswith(further.FAILURE))
    if twice := [name for name in read if header.count(name) > 1]:
        raise InputError(f"{source} has two columns named {twice[0]}. Rename or delete one.")


def _require_roles(source: str, layout: SummaryLayout) -> None:
    roles = layout.columns.keys()
    has_error = roles & {"se", *_P_VALUES} or roles >= _LIMITS
    has_effect = (roles & {"beta", "odds_ratio"} and has_error) or roles & {"z", "values"}
    needs = {
        "a signed effect: z, or beta or odds_ratio with se or p": has_effect,
        "the variants: id, or chrom and pos": "id" in roles or {"chrom", "pos"} <= roles,
    }
    if lacking := [need for need, is_met in needs.items() if not is_met]:
        raise InputError(
            f"{source} ({layout.format}) has no column for {lacking[0]}. Its columns are "
            f"{listing(layout.header, 20)}. Name them {_HOW_TO_NAME}."
        )


def unknown_format(source: str, header: Sequence[str], choice: ColumnChoice) -> InputError:
    if name := choice.named.get("effect_allele"):
        return InputError(
            f"{source} has no column {name!r}, which {choice.origin} gives as its effect_allele."
            f"{suggest(name, header)} It starts with {listing(header, 20)}."
        )
    return InputError(
        f"{source} has no header of a known format, so its effect allele cannot be told. It starts "
        f"with {listing(header, 20) or 'nothing'}. Name its columns, as in --sumstats-columns "
        "effect_allele=EA,other_allele=NEA,id=SNP,beta=BETA,se=SE (or chrom and pos for id, and z "
        "for beta and se), or under those headings in a manifest."
    )
