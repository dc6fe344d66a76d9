"""Paths that are local, and files that appear whole or not at all."""

import contextlib
import os
import re
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path

# One slash is enough, since `Path` turns s3://x into s3:/x. A single letter is a Windows drive.
_URL = re.compile(r"[A-Za-z][\w+.-]+:[/:]")


def local_path(name: str, path: str | os.PathLike) -> Path:
    """`path`, unless it is a URL, which `Path` would take for a folder such as 's3:'."""
    if _URL.match(text := os.fsdecode(path)):
        raise ValueError(
            f"{name} = {text!r} is a URL, and only local paths will do. Use a folder on a local "
            "or a mounted file system, and copy to or from the remote place."
        )
    return Path(text)


def require_writable(path: Path | None) -> None:
    """Refuse a path that cannot take a file, so that a command fails before its work."""
    if path is not None and (path.is_dir() or not path.resolve().parent.is_dir()):
        raise ValueError(f"Cannot write {path}: it is a folder, or its folder does not exist.")


def copy_access(source: os.stat_result, path: Path) -> None:
    """Give `path` the owner and permissions of `source`, where the system allows that."""
    if hasattr(os, "chown"):
        for owner in (-1, source.st_uid):
            with contextlib.suppress(OSError):
                os.chown(path, owner, source.st_gid)
    with contextlib.suppress(OSError):
        path.chmod(stat.S_IMODE(source.st_mode))


@contextlib.contextmanager
def replacing(path: str | os.PathLike) -> Iterator[Path]:
    """Gives a path to write to, which takes the place of `path` only if all goes well.

    A file that is replaced keeps its permissions.
    """
    target = Path(path)
    if target.exists() and not target.is_file():  # such as a pipe
        yield target
        return
    target = target.resolve()
    draft = target.with_name(f".{uuid.uuid4().hex[:8]}-{target.name}")
    old = target.stat() if target.exists() else None
    try:
        if old is not None:  # the old file may be private, and so must its draft be
            draft.touch(stat.S_IRUSR | stat.S_IWUSR)
        yield draft
        if old is not None:
            copy_access(old, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
