"""Split joined categories into their terms, and define the masks over those."""

import logging
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import cache

from gwas_brrr.checks import listing, suggest
from gwas_brrr.errors import InputError
from gwas_brrr.io.regions.annotations import UNANNOTATED, read_masks
from gwas_brrr.io.regions.lines import bare_list
from gwas_brrr.options.data import split_names
from gwas_brrr.options.rare import Masks

log = logging.getLogger(__name__)

ALL = "all"
_MOST_CATEGORIES = 12  # A judgement: with more, a default mask for each costs too much power.
# As VEP, SnpEff and ANNOVAR write them; not in brackets. A plus joins only Sequence Ontology terms.
_JOINS = re.compile(r"[&,;|](?![^(]*\))|\+(?=\w+_(?:variant|gained|lost|insertion|deletion)\b)")
_OTHER_JOINS = re.compile(r"[+/:](?![^(]*\))")  # These may as well be part of a name.


@cache
def terms_of(category: str) -> frozenset[str]:
    """Split a category such as ``stop_gained&splice_region_variant``."""
    terms = map(str.strip, _JOINS.split(bare_list(category)))
    return frozenset(filter(None, terms)) or frozenset([category])


def joined(categories: Iterable[str]) -> str:
    """Join categories in one spelling, whatever their order."""
    return " & ".join(sorted(frozenset().union(*map(terms_of, categories))))


@cache
def is_in_mask(category: str, mask: frozenset[str]) -> bool:
    """Whether a mask lists any of the category's terms. What it lists joined must all be there."""
    return any(terms_of(member) <= terms_of(category) for member in mask)


def define_masks(
    given: Masks | None, categories: Counter[str], path: object
) -> dict[str, frozenset[str] | None]:
    """Return each mask's categories, given how many variants have each. None takes them all."""
    counts = Counter[str]()
    for category, count in categories.items():
        counts.update(dict.fromkeys(sorted(terms_of(category)), count))
    terms = sorted(counts)
    if counts:
        _log_categories(counts, categories, path)
    if given is None:
        named = [name for name in terms if name not in (UNANNOTATED, ALL)]
        if len(named) > _MOST_CATEGORIES:
            raise InputError(
                f"{path} has {len(named):,} categories, such as {listing(named, 3)}: too many for "
                "a mask each. Group them with --masks."
            )
        spellings = Counter(map(str.casefold, named))
        if alike := [name for name in named if spellings[name.casefold()] > 1]:
            message = "%s: the categories %s differ only in case, and get a mask each."
            log.warning(message, path, listing(alike))
        return {name: frozenset([name]) for name in named} | {ALL: None}
    source = "The masks" if isinstance(given, Mapping) else given
    has_spaces = any(" " in term for term in terms)
    listed = given if isinstance(given, Mapping) else read_masks(given, has_spaces)
    masks = {str(name): frozenset(split_names(members)) for name, members in listed.items()}
    used = {term for mask in masks.values() for member in mask for term in terms_of(member)}
    absent = sorted(used - set(terms))
    if used.isdisjoint(terms):
        raise InputError(
            f"{source} uses none of the variants' categories, which are {listing(terms)}."
            f"{suggest(''.join(absent[:1]), terms)} Spell them as {path} does."
        )
    if absent:
        log.warning(
            "%s: no variant of the regions has the category %s.%s",
            *(source, listing(absent), suggest(absent[0], terms)),
        )
    meant = {term.casefold(): term for term in sorted(used - set(absent))}
    for term in (term for term in terms if term not in used and term.casefold() in meant):
        log.warning(
            "%s: the category %r, of %s variant(s), is in no mask, and differs from %r only in "
            "case. Spell them alike, or list both.",
            *(path, term, f"{counts[term]:,}", meant[term.casefold()]),
        )
    unused = (term for term in terms if term not in used)
    if hidden := [term for term in unused if used.intersection(_OTHER_JOINS.split(term))]:
        log.warning(
            "%s: the category %s is in no mask, though a part of it is. If it joins several "
            "categories, join them with &, or list it whole.",
            *(path, listing(hidden)),
        )
    joint = {member for mask in masks.values() for member in mask if len(terms_of(member)) > 1}
    if unmet := [m for m in joint if not any(is_in_mask(c, frozenset([m])) for c in categories)]:
        log.warning(
            "%s: no variant has all of %s. For variants with any of them, use commas.",
            *(source, listing(sorted(unmet))),
        )
    return dict(masks)


def _log_categories(terms: Counter[str], categories: Counter[str], path: object) -> None:
    shown = (f"{count:,} {name}" for name, count in terms.most_common())
    notes = f" {UNANNOTATED} is for those that {path} lacks." if UNANNOTATED in terms else ""
    if n_joined := sum(n for name, n in categories.items() if len(terms_of(name)) > 1):
        notes += f" {n_joined:,} have several, and are in each mask that lists any of them."
    log.info("The regions' variants by category: %s.%s", listing(shown, 20), notes)
