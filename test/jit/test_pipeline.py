"""The kernels' compiler pipeline gives Python's results, and keeps reference counts balanced."""

import gc
import sys
import weakref
from typing import NamedTuple

import numpy as np
import pytest

from sampling_gpmpc_ros.compiled import elementary, kernel
from sampling_gpmpc_ros.jit import dispatchers, numba


class Tables(NamedTuple):
    values: np.ndarray
    indices: np.ndarray


@elementary
def sum_row(row):
    total = 0.0
    for value in row:
        total += value
    return total


@kernel
def get_tail(values):
    return values[1:]


def mix_views_and_allocations(tables, repeat_count):
    """Variables hold arguments, views, copies by fancy indexing and new arrays in turn."""
    values, indices = tables
    current, total = values[0], 0.0
    for repeat in range(repeat_count):
        view = tables.values[repeat % len(values)][::1]
        selected = view[indices]
        total += sum_row(selected) + sum_row(current)
        previous, current = current, np.full(len(view), total) if repeat % 2 else values[-1]
        total += sum_row(get_tail(previous))
    return total, current, values[1, 2:], get_tail(values[0])


@pytest.fixture(scope="module")
def compiled_mix():
    return kernel(mix_views_and_allocations)


def make_tables(seed):
    rng = np.random.default_rng(seed)
    return Tables(rng.normal(size=(3, 5)), rng.integers(0, 5, 4))


@pytest.mark.parametrize("repeat_count", range(5))
def test_results_match_python_and_outlive_the_arguments(compiled_mix, repeat_count):
    tables = make_tables(repeat_count)
    argument_reference = weakref.ref(tables.values)
    results = compiled_mix(tables, repeat_count)
    del tables
    assert argument_reference() is not None
    expected = mix_views_and_allocations(make_tables(repeat_count), repeat_count)
    for result, expected_result in zip(results, expected, strict=True):
        np.testing.assert_allclose(result, expected_result, rtol=1e-13)
    del results, result
    assert argument_reference() is None


def test_no_allocation_or_reference_leaks(compiled_mix):
    from numba.core.runtime import _nrt_python, rtsys

    tables = make_tables(0)
    compiled_mix(tables, 4)
    gc.collect()
    reference_counts = [sys.getrefcount(array) for array in tables]
    _nrt_python.memsys_enable_stats()
    try:
        for repeat_count in range(6):
            compiled_mix(tables, repeat_count)
        statistics = rtsys.get_allocation_stats()
    finally:
        _nrt_python.memsys_disable_stats()
    assert statistics.mi_alloc == statistics.mi_free > 0
    assert [sys.getrefcount(array) for array in tables] == reference_counts


def test_an_exception_with_run_time_arguments_passes_through_a_caller():
    """Its message is built from the callee's environment, which has no machine code of its own."""
    dispatcher = dispatchers.create_dispatcher(call_check_count)
    assert dispatcher(1) == 2
    with pytest.raises(ValueError, match="-7"):
        dispatcher(-7)
    assert gc.isenabled()


@kernel
def check_count(count):
    if count < 0:
        raise ValueError("negative count", count)
    return count


def call_check_count(count):
    return check_count(count) + 1


def test_a_users_numba_function_shares_library_code_with_the_kernels(compiled_mix):
    compiled_mix(make_tables(0), 2)
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
    user_function = numba.njit(**options)(lambda size: get_tail(np.full(size, 2.0)))
    assert user_function(3).tolist() == [2.0, 2.0]


def test_an_untested_numba_release_gets_numbas_own_pipeline(monkeypatch):
    monkeypatch.setattr(dispatchers, "TESTED_NUMBA_RELEASES", ())
    dispatcher = kernel(lambda value: value + 1)
    assert type(dispatcher) is type(numba.njit(lambda: None))
    assert dispatcher(1) == 2
    assert dispatcher.stats.cache_path
