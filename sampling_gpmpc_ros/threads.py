"""Work spread over threads, and the libraries' own thread pools kept out of its way."""

import functools
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

T = TypeVar("T")


def spread(
    work: Callable[[slice], T], count: int, chunk: int, threads: int, most_parts: int = 0
) -> list[T]:
    """`work(part)` for each `chunk` of range(`count`), in order, on up to `threads` threads.

    The parts do not depend on `threads`, so neither does a sum over the results. Only code that
    releases the GIL, such as a `compiled.kernel`, gains. Waking a thread takes about 0.1 ms, so a
    chunk should be at least that much work; a single chunk wakes none. With `most_parts` the chunks
    grow with `count`, since longer runs through memory are quicker.
    """
    if most_parts:
        chunk = max(chunk, count // most_parts + 1)
    if 0 < count <= chunk:
        return [work(slice(0, count))]
    parts = [slice(start, min(start + chunk, count)) for start in range(0, count, chunk)]
    if threads == 1 or len(parts) < 2:
        return [work(part) for part in parts]
    results: list[Any] = [None] * len(parts)
    waiting = iter(range(len(parts)))  # taking the next one is atomic

    def take_parts() -> None:
        for index in waiting:
            results[index] = work(parts[index])

    helpers = [_pool(threads - 1).submit(take_parts) for _ in range(min(threads, len(parts)) - 1)]
    try:
        take_parts()
    finally:
        # A helper that has not begun, as on a busy machine, is not waited for.
        begun = [helper for helper in helpers if not helper.cancel()]
        wait(begun)
    for helper in begun:
        helper.result()
    return results


@functools.cache
def _pool(size: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(size, thread_name_prefix="gpmpc")


os.register_at_fork(after_in_child=_pool.cache_clear)


def limit_threads(count: int) -> None:
    """Give torch `count` threads and BLAS one, in this process, whether loaded already or not.

    At a step's matrix sizes BLAS is slower with more, and its idle threads spin against `spread`'s.
    """
    from threadpoolctl import threadpool_limits

    os.environ.update(OMP_NUM_THREADS=str(count), OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    threadpool_limits({"blas": 1, "openmp": count})
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(count)
