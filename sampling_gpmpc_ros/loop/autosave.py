"""Writing `learned_model` while the controller runs."""

import shutil
import threading
from collections.abc import Callable
from pathlib import Path

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.files.atomic import check_writable
from sampling_gpmpc_ros.gp.model_file import read_model

Snapshot = Callable[[Path], None]
"""Writes one state of a model to a path. It reads only data that no longer change."""

PERIOD = 3.0
"""The longest that an offered model waits to be written [s]. The first does not wait."""


class Autosave:
    """Writes the latest model on offer to `path`, in a thread of its own.

    The file is replaced in one step, so it is whole whenever the process dies. Drafts lie in one
    hidden folder beside it, which the next writing clears.

    Attributes:
        error: why the latest writing failed; empty if it did not.
    """

    def __init__(self, path: Path, period: float = PERIOD) -> None:
        self.error = ""
        self._path, self._period = path.expanduser().absolute(), period
        self._offered: Snapshot | None = None
        self._written: Snapshot | None = None
        self._timer: threading.Timer | None = None
        self._writing = threading.RLock()
        self._stamp: tuple[int, int] | None = None  # of the file as it was written here
        try:
            self._check()
        except (InputError, OSError) as error:
            raise InputError(f"learned_model: {error}") from None

    def offer(self, snapshot: Snapshot) -> None:
        """Have `snapshot` written soon, unless a later one comes first. Never waits."""
        self._offered = snapshot
        if self._timer is None or not self._timer.is_alive():
            first = self._written is None and not self.error
            self._timer = threading.Timer(0.0 if first else self._period, self._write)
            self._timer.name, self._timer.daemon = "learned_model", True
            self._timer.start()

    def flush(self) -> None:
        """Write what is on offer now, and end the thread."""
        timer, self._timer = self._timer, None
        if timer and timer is not threading.current_thread():
            timer.cancel()
            timer.join()
        self._write()

    def _write(self) -> None:
        with self._writing:
            snapshot = self._offered
            if snapshot is None or snapshot is self._written:
                return
            try:
                self._check()
                self._replace(snapshot)
                self._written, self.error = snapshot, ""
            except (InputError, OSError, ValueError) as error:
                self.error = str(error)

    def _replace(self, snapshot: Snapshot) -> None:
        target = self._path.resolve()
        drafts = target.with_name(f".{target.name}.saving")
        try:
            snapshot(drafts / target.name)
            (drafts / target.name).replace(target)
            self._stamp = self._file_stamp()
        finally:
            shutil.rmtree(drafts, ignore_errors=True)

    def _check(self) -> None:
        """Refuse a path that cannot be written, or that holds anything but a model."""
        check_writable(self._path)
        if self._path.exists() and self._path.stat().st_size and self._file_stamp() != self._stamp:
            try:
                read_model(self._path)
            except InputError as error:
                raise InputError(f"{error}; it is not overwritten, so name another file") from None

    def _file_stamp(self) -> tuple[int, int]:
        status = self._path.stat()
        return status.st_mtime_ns, status.st_size
