"""Users' text inside messages, tables and spreadsheets."""

import codecs
import difflib
from collections.abc import Iterable, Sequence
from typing import Any, TextIO

# The signs of the library's own messages, for a terminal that lacks them.
_IN_ASCII = {"−": "-", "–": "-", "…": "...", "·": "*", "×": "x", "≤": "<=", "≥": ">=", "²": "^2"}


def printable(text: Any) -> str:
    """The text with control characters spelt out, so that a terminal shows and never obeys them."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))


def _spelt_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    lacking = error.object[error.start : error.end]
    text = "".join(_IN_ASCII.get(c) or c.encode("unicode_escape").decode() for c in lacking)
    return text, error.end


def keep_every_character(stream: TextIO) -> None:
    """A file or a pipe gets UTF-8. What a terminal's encoding lacks is spelt out."""
    if hasattr(stream, "reconfigure"):
        codecs.register_error("alleejax-spelt-out", _spelt_out)
        encoding = None if stream.isatty() else "utf-8"
        stream.reconfigure(encoding=encoding, errors="alleejax-spelt-out")


def inert(text: str) -> str:
    """Text for a CSV cell. An apostrophe keeps a spreadsheet from running it as a formula."""
    formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return "'" + text if formula else text


def shortened(items: Sequence[str], most: int, separator: str = ", ") -> str:
    """A list in words, which says so if it is cut short."""
    rest = [f"… and {len(items) - most:,} more"] if len(items) > most else []
    return separator.join([*items[:most], *rest])


def unknown(kind: str, name: Any, known: Iterable[str]) -> str:
    """A message for a name that is not among the known ones, with the nearest that is."""
    names = {x.casefold(): x for x in known}
    nearest = difflib.get_close_matches(str(name).casefold(), names, n=1, cutoff=0.5)
    hint = f" Did you mean {names[nearest[0]]!r}?" if nearest else ""
    listed = shortened([repr(x) for x in names.values()], 20)
    return f"There is no {kind} {name!r}.{hint} There are: {listed or 'none'}."


def table(rows: list[list[str]], names: int = 1) -> list[str]:
    """Aligned lines. The first `names` columns are set to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    sides = [str.ljust] * names + [str.rjust] * len(widths)
    return [
        "  ".join(f(x, w) for f, x, w in zip(sides, row, widths, strict=False)).rstrip()
        for row in rows
    ]
