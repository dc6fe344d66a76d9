"""JAX's cache of compiled programs, for the commands: where it is, its size, and its repair."""

import contextlib
import os
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

import jax

# A first `risk` or `fit` of a model leaves a few megabytes.
MOST_BYTES = 250 * 10**6
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([\w.<>-]+)'")
_ZSTANDARD_MARK = b"\x28\xb5\x2f\xfd"


def _folder() -> Path:
    return Path(jax.config.jax_compilation_cache_dir)  # type: ignore[attr-defined]


def _is_whole(entry: Path) -> bool:
    """Whether it decompresses. One in Zstandard, which JAX prefers, cannot be checked here."""
    content = entry.read_bytes()
    try:
        return not content.startswith(_ZSTANDARD_MARK) and bool(zlib.decompress(content))
    except zlib.error:
        return False


def repair(warning: str) -> None:
    """Delete what JAX has warned that it cannot read. It never writes over an entry."""
    if match := _UNREADABLE.match(warning):
        with contextlib.suppress(OSError):
            entries = list(_folder().glob(f"{match[1]}-*-cache"))
            # If all are whole, one of them is unreadable for another reason.
            for entry in [x for x in entries if not _is_whole(x)] or entries:
                entry.unlink()


def _trim(folder: Path) -> None:
    """Delete the entries that were used longest ago, down to the limit."""
    entries = [(x.stat(), x) for x in folder.iterdir() if x.is_file()]
    entries.sort(key=lambda entry: max(entry[0].st_atime, entry[0].st_mtime), reverse=True)
    total = 0
    for status, entry in entries:
        total += status.st_size
        if total > MOST_BYTES:
            entry.unlink()


def _own_folder() -> Path | None:
    """The default folder. A relative home is ignored, or the cache would follow the cwd."""
    homes = os.environ.get("XDG_CACHE_HOME", ""), os.path.expanduser("~/.cache")
    return next((Path(home, "alleejax") for home in homes if os.path.isabs(home)), None)


@contextlib.contextmanager
def caching() -> Iterator[None]:
    """Cache compiled programs, and trim the default folder afterwards.

    A folder that the user has set for JAX is never trimmed, and an empty setting means no cache.
    """
    own = _own_folder()
    if own is not None and jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        jax.config.update("jax_compilation_cache_dir", str(own))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    try:
        yield
    finally:
        if own is not None and _folder() == own:
            with contextlib.suppress(OSError):  # the commands run as well without their cache
                _trim(own)
