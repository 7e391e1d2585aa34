"""Text files, however they were saved."""

import codecs
import stat
from pathlib import Path

from sampling_gpmpc_ros.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_text(path: Path, max_bytes: int, *, any_code_page: bool = False) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file, without byte-order mark and with \\n line ends.

    Args:
        any_code_page: read what is not UTF-8 as Latin-1. For files whose meaning lies in ASCII.
    """
    data = read_bytes(Path(path), max_bytes)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{path}: a spreadsheet or an archive, not text; save it as plain text")
    encoding = _encoding(data)
    if encoding.startswith("utf-8"):
        data = data.rstrip(b"\0")  # what a loss of power leaves at the end of an open file
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if not (any_code_page and encoding == "utf-8"):
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{path}: line {line} is not {encoding.upper()} text; save the file as UTF-8"
            ) from None
        text = data.decode("latin-1")
    if "\0" in text:
        raise InputError(f"{path}: not a text file")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """The content of an ordinary file of at most `max_bytes`."""
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{path}: a folder, not a file")
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path}: not an ordinary file")
        if status.st_size > max_bytes:
            raise InputError(
                f"{path}: {status.st_size / 1e6:.4g} MB is above the limit of "
                f"{max_bytes / 1e6:.4g} MB"
            )
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except ValueError as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{str(path)!r}: not a valid path") from None


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:400:2], data[1:400:2]
    if odd.count(0) > 0.7 * len(odd) and not even.count(0):
        return "utf-16-le"
    if even.count(0) > 0.7 * len(even) and not odd.count(0):
        return "utf-16-be"
    return "utf-8"
