"""Recording a drive as the CSV that `gpmpc fit` reads."""

import contextlib
import itertools
import os
import queue
import threading
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TextIO

from sampling_gpmpc_ros.errors import InputError

_SYNC_SECONDS = 0.5


class Recording:
    """A new file at `path`, or at name-1, name-2, ... beside it if that one exists.

    A thread of its own writes, so a slow disk delays no command. Each row goes to the operating
    system at once and to the disk within half a second.

    Attributes:
        path: the file written.
        error: why writing has ended, if it has.
    """

    def __init__(self, path: str, columns: Sequence[str]) -> None:
        self.path, self._file = _create(path)
        self.error = ""
        self._lines: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        self._lines.put(",".join(columns))
        self._thread = threading.Thread(target=self._write, daemon=True)
        self._thread.start()

    def add(self, row: Iterable[float]) -> None:
        """Append `row` at full precision."""
        if not self.error:
            self._lines.put(",".join(repr(float(value)) for value in row))

    def close(self, wait: bool = True) -> None:
        """End the file, with every row added."""
        self._lines.put(None)
        if wait:
            self._thread.join()

    def _write(self) -> None:
        try:
            with self._file as file:
                ended = False
                while not ended:
                    ended = self._write_until(time.monotonic() + _SYNC_SECONDS)
                    os.fsync(file.fileno())
        except OSError as error:
            self.error = f"{self.path}: {error.strerror}"

    def _write_until(self, end: float) -> bool:
        with contextlib.suppress(queue.Empty):
            while (remaining := end - time.monotonic()) > 0:
                if (line := self._lines.get(timeout=remaining)) is None:
                    return True
                self._file.write(line + "\n")
        return False


def _create(name: str) -> tuple[Path, TextIO]:
    try:
        path = wanted = Path(name).expanduser()
        if path.is_dir() or name.endswith("/"):
            raise InputError(f"record: {name} is a folder; expected a file's name")
        path.parent.mkdir(parents=True, exist_ok=True)
        numbers = itertools.count(1)
        while True:
            try:
                return path, path.open("x", buffering=1, encoding="utf-8")
            except FileExistsError:
                path = wanted.with_stem(f"{wanted.stem}-{next(numbers)}")
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"record: cannot create {name}: {cause}") from None
