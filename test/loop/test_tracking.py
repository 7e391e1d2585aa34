"""Obstacles that flicker, and noise that is no motion."""

import numpy as np
import pytest

from sampling_gpmpc_ros.api import InputError, Obstacles
from sampling_gpmpc_ros.loop.tracking import Tracker

MARGIN = 0.3


def see(tracker, time, *rows):
    table = np.reshape([[x, y, 2, 1, 0, vx, vy] for x, y, vx, vy in rows], (-1, 7))
    tracker.report(Obstacles(table[:, :5], table[:, 5:], time))
    return tracker.at(time, MARGIN)


def test_one_that_drops_out_moves_on_until_the_memory_ends():
    tracker = Tracker(1.0)
    see(tracker, 0, (0, 0, 2, 0))
    assert see(tracker, 0.5).at(0.5)[:, 0] == pytest.approx([1])
    assert len(see(tracker, 1.0).ellipses) == 1
    assert len(tracker.at(1.4, MARGIN).ellipses) == 1
    assert len(tracker.at(1.6, MARGIN).ellipses) == 0


def test_without_memory_the_last_report_is_all_and_stays():
    tracker = Tracker(0.0)
    see(tracker, 0, (0, 0, 0, 0))
    latest = see(tracker, 0.1, (9, 0, 0, 0))
    assert latest.ellipses[:, 0].tolist() == [9]
    assert tracker.at(1e3, MARGIN) is latest


def test_one_that_returns_or_moves_leaves_no_ghost():
    tracker = Tracker(5.0)
    for step in range(30):
        rows = [(3 * step, 0, 30, 0), (5, 9, 0, 0)][:: (-1) ** step] if step % 4 < 3 else []
        assert len(see(tracker, step / 10, *rows).ellipses) == 2


def test_noise_on_parked_cars_is_no_motion_and_is_averaged():
    random, tracker = np.random.default_rng(0), Tracker(0.0)
    places = np.column_stack([10 * np.arange(50), np.zeros((50, 3))])
    noisy = (places + random.normal(0, [0.05, 0.05, 0.2, 0.2], places.shape) for _ in range(60))
    seen = [see(tracker, step / 10, *rows) for step, rows in enumerate(noisy)][4:]
    assert np.mean([each.velocities.any(axis=1) for each in seen]) < 0.003
    assert np.std([each.ellipses[:, 1] for each in seen]) < 0.025


@pytest.mark.parametrize(("speed", "noise", "late"), [(1.6, 0.2, 0), (0.1, 0, 0), (0.7, 0.2, 5)])
def test_one_that_starts_to_move_is_believed(speed, noise, late):
    random, tracker = np.random.default_rng(0), Tracker(0.0)
    for step in range(41 + late):
        velocity = random.normal([0, speed * (step >= 40)], noise)
        seen = see(tracker, step / 10, (0, speed * max(step - 40, 0) / 10, *velocity))
    assert seen.velocities[0] == pytest.approx(velocity)


def test_an_average_stays_within_the_margin_of_the_report():
    tracker = Tracker(0.0)
    for step in range(30):
        assert (
            abs(see(tracker, step, (step / 4, 0, 0, 0)).ellipses[0, 0] - step / 4) < 1.01 * MARGIN
        )


def test_too_many_together_with_the_parameter_are_refused():
    with pytest.raises(InputError, match="at most 1000, got 1001"):
        see(Tracker(0.0, others=1000), 0, (0, 0, 0, 0))


def test_a_report_that_is_repeated_in_a_corrected_frame_replaces_itself():
    tracker = Tracker(5.0)
    see(tracker, 1, (0, 0, 0, 0), (9, 0, 2, 0))
    again = see(tracker, 1, (0, 4, 0, 0), (0, 13, 0, 2))
    assert again.ellipses[:, :2].tolist() == [[0, 4], [0, 13]]
    assert again.velocities.tolist() == [[0, 0], [0, 2]]
