"""The folder of each array in a store."""

import os
import re
import unicodedata
from collections.abc import Sequence

# Windows forbids some signs, a dot or a space at the end, and the names of its devices.
_FORBIDDEN_ON_WINDOWS = re.compile(
    r'[<>:"|?*]|[. ]$|^(?=(con|prn|aux|nul|com\d|lpt\d)(\.|$))', re.IGNORECASE
)


def _as_compared(folder: str) -> str:
    """Windows and macOS ignore case, and macOS how an accent is encoded."""
    return unicodedata.normalize("NFD", folder).casefold()


def other_folders(names: Sequence[str]) -> dict[str, str]:
    """A folder for each name that cannot be its own. Of b and B, the second gets B_2.

    Case is ignored on Linux too, so that a store can be copied to another machine.
    """
    taken, reserved = {"zarr.json"}, set(map(_as_compared, names))
    folders = {}
    for name in names:
        base = _FORBIDDEN_ON_WINDOWS.sub("~", name) if os.name == "nt" else name
        folder, number = base, 1
        while _as_compared(folder) in (taken if folder == name else taken | reserved):
            number += 1
            folder = f"{base}_{number}"
        taken.add(_as_compared(folder))
        if folder != name:
            folders[name] = folder
    return folders
