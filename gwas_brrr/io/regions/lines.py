"""Split the lines of files whose rows differ in length: set lists, group files and the like."""

import re
from collections.abc import Iterator

from gwas_brrr.io.tables.cells import SPACES, Row, split_line, unescape_formula
from gwas_brrr.io.text import FilePath, numbered_lines

_FIRST_DELIMITER = re.compile(r"[\s,;|]")


def word_rows(path: FilePath) -> Iterator[Row]:
    """Yield each line's words, between spaces or else the delimiter that follows the first."""
    for number, line in numbered_lines(path):
        if words := split_words(line):
            yield number, words


def split_words(line: str) -> list[str]:
    words = split_line(line, SPACES)
    is_one_cell = len(words) == 1 or words[0].endswith((",", ";"))
    if is_one_cell and (mark := _FIRST_DELIMITER.search(line.strip())) and not mark[0].isspace():
        words = split_line(line, mark[0])
    return [unescape_formula(word) for word in words if word]
