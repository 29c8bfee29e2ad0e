"""Split the lines of files whose rows differ in length: set lists, group files and the like."""

import re
from collections.abc import Iterator
from pathlib import Path

from gwas_brrr.io.tables.cells import SPACES, Row, split_line, table_lines, unescape_formula
from gwas_brrr.io.text import FilePath

_FIRST_DELIMITER = re.compile(r"[\s,;|]")
_QUOTE = re.compile(r"""(^|,)\s*["']|["'](?=,|$)""")


def bare_list(text: str) -> str:
    """Strip the brackets and quotes of a list as Hail or Python prints it, like ``['a', 'b']``."""
    if text[:1] + text[-1:] in ("[]", "{}", "''"):
        return _QUOTE.sub(r"\1", text if text[0] == "'" else text[1:-1])
    return text


def word_rows(path: FilePath) -> Iterator[Row]:
    """Yield each line's words, between spaces or else the delimiter that follows the first."""
    for number, line in table_lines(Path(path)):
        if words := split_words(line):
            yield number, words


def split_words(line: str) -> list[str]:
    words = split_line(line, SPACES)
    is_one_cell = len(words) == 1 or words[0].endswith((",", ";"))
    if is_one_cell and (mark := _FIRST_DELIMITER.search(line.strip())) and not mark[0].isspace():
        words = split_line(line, mark[0])
    return [unescape_formula(word) for word in words if word]
