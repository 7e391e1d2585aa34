"""Writing a file so that it is either whole or as it was."""

import os
import secrets
from pathlib import Path

from sampling_gpmpc_ros.errors import InputError


def check_writable(path: Path) -> None:
    """Refuse a `path` that `write_atomically` could not write. Call it before the work."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: is a folder or a device; name a file")
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise InputError(f"{path}: cannot be written, because {folder} is no writable folder")


def write_atomically(path: Path, text: str) -> None:
    """Write `text` beside `path`, then rename it. Missing folders are made, links are followed."""
    check_writable(path)
    target = path.resolve()
    draft = target.with_name(f".{secrets.token_hex(6)}.part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("x", encoding="utf-8") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
