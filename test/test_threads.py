"""Work spread over threads."""

import threading

import pytest

from sampling_gpmpc_ros.threads import spread


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_parts_are_the_same_for_any_count(threads):
    assert spread(lambda part: part, 8, 3, threads) == [slice(0, 3), slice(3, 6), slice(6, 8)]
    assert spread(lambda part: part, 0, 3, threads) == []


def test_parts_run_at_once_and_a_helpers_error_reaches_the_caller():
    together, caller = threading.Barrier(3, timeout=30), threading.current_thread()

    def work(part):
        together.wait()
        if threading.current_thread() is not caller:
            raise FloatingPointError

    with pytest.raises(FloatingPointError):
        spread(work, 3, 1, 3)
