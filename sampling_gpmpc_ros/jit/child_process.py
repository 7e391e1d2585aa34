"""Compiles one part of the kernels in a child process while this process compiles another.

The child only fills the disk cache. If it fails, the parent compiles what is missing.
"""

import contextlib
import logging
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from typing import Any

from sampling_gpmpc_ros.jit import progress

_CHILD_PROGRAM = (
    "import sys; sys.path[:] = sys.argv[1:]; "
    "from sampling_gpmpc_ros.jit.child_process import run_child; run_child()"
)


@contextlib.contextmanager
def warm_up_concurrently(warm_up: Callable[[], object]) -> Iterator[None]:
    """Call the picklable `warm_up` after the block.

    If the block compiles anything, a child process runs `warm_up` meanwhile.
    """
    children: list[subprocess.Popen[bytes]] = []
    is_started = False

    def start_once(dispatcher: Any) -> None:
        nonlocal is_started
        if not is_started and dispatcher.stats.cache_path and _count_cpus() > 1:
            is_started = True
            with contextlib.suppress(OSError):
                children.append(stack.enter_context(_start_child(warm_up)))

    with contextlib.ExitStack() as stack:
        with progress.observe_compilation(start_once):
            yield
        for child in children:
            for kernel_name in child.stdout or ():
                progress.REPORTER.report_kernel(kernel_name.decode().strip())
    warm_up()


def run_child() -> None:
    """Call the function that is pickled on stdin, and print the name of each kernel it compiles."""
    logging.disable()
    warm_up = pickle.load(sys.stdin.buffer)
    with progress.observe_compilation(
        lambda dispatcher: print(progress.get_kernel_name(dispatcher), flush=True)
    ):
        warm_up()


@contextlib.contextmanager
def _start_child(warm_up: Callable[[], object]) -> Iterator["subprocess.Popen[bytes]"]:
    """The child ends with the block. If the parent is killed, it ends at its next `print`."""
    with tempfile.TemporaryFile() as job_file:
        pickle.dump(warm_up, job_file)
        job_file.seek(0)
        child = subprocess.Popen(
            [sys.executable, "-c", _CHILD_PROGRAM, *map(str, sys.path)],
            stdin=job_file,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
    with child:
        try:
            yield child
        finally:
            child.kill()


def _count_cpus() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
