"""From cells to numbers and flags. What could be read in two ways is refused."""

import math
import numbers
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "none", "missing"}
_MISSING |= {"-", "--", "–", "—", ".", "?", "nd", "n.d.", "\\n"}
_YES = {"1", "true", "t", "yes", "y", "wahr", "ja", "vrai", "oui", "sí", "si", "verdadero"}
_NO = {"0", "false", "f", "no", "n", "falsch", "nein", "faux", "non", "falso"}
_NUMBER = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{group} '’]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)(e[+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


def _set_apart(text: str) -> str:
    """With ^ before each raised, lowered or circled digit, so that 120¹ does not become 1201.

    One that follows a letter, as in N₀ or km², is part of a name.
    """
    if text.isascii():
        return text
    return "".join(
        "^" + c if unicodedata.category(c) == "No" and not before.isalpha() else c
        for before, c in zip(" " + text, text, strict=False)
    )


def plain(cell: Any) -> str:
    """A cell's text without what people vary: case, spacing and the form of characters."""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    text = unicodedata.normalize("NFKC", _set_apart(str(cell))).replace("−", "-")
    return " ".join(text.casefold().split())


def label(cell: Any) -> str:
    """A cell's text in the form in which names are compared."""
    return plain(cell).rstrip(".")


def is_missing(cell: Any) -> bool:
    return plain(cell) in _MISSING


def readings(cell: Any) -> dict[str, float]:
    """The cell's value under each decimal mark that makes it a number."""
    if isinstance(cell, numbers.Real) or plain(cell) in ("inf", "-inf", "infinity", "-infinity"):
        return dict.fromkeys(".,", float(plain(cell) if isinstance(cell, str) else cell))
    text = plain(cell).removeprefix("'")
    return {
        mark: float(re.sub(rf"[^\de+{mark}-]", "", text).replace(",", "."))
        for mark, form in _NUMBER.items()
        if form.fullmatch(text)
    }


def any_reading(cell: Any) -> float:
    """The cell's value under either decimal mark, or NaN. It serves to tell what a column holds."""
    return next(iter(readings(cell).values()), math.nan)


def are_numbers(cells: Iterable[Any]) -> bool:
    """Whether most of the cells that are filled are numbers. A slip in one leaves them so."""
    is_number = [bool(readings(cell)) for cell in set(cells) if not is_missing(cell)]
    return any(is_number) and 2 * sum(is_number) >= len(is_number)


def decimal_mark(cells: Iterable[Any]) -> str | None:
    """The mark that the cells prove, if they prove one."""
    marks = {next(iter(by_mark)) for by_mark in map(readings, cells) if len(by_mark) == 1}
    return marks.pop() if len(marks) == 1 else None


def number(cell: Any, mark: str | None) -> float:
    if is_missing(cell):
        return math.nan
    by_mark = readings(cell)
    if mark in by_mark or len(set(by_mark.values())) == 1:
        return by_mark[mark] if mark in by_mark else by_mark.popitem()[1]
    if by_mark:
        raise ValueError(
            f"could be {by_mark['.']:g} or {by_mark[',']:g}. Give decimal, as '.' or ','"
        )
    if "^" in plain(cell):
        raise ValueError("may have a power, a fraction or a footnote. Write the number plainly")
    raise ValueError("is not a number")


def flag(cell: Any, words: dict[str, bool]) -> bool:
    """`words` are further ways to say true or false."""
    text = plain(cell)
    if text in words:
        return words[text]
    if text in _YES or 1 in readings(cell).values():
        return True
    if text in _NO or 0 in readings(cell).values():
        return False
    raise ValueError("is neither true nor false. Write 1 or 0, yes or no, or TRUE or FALSE")
