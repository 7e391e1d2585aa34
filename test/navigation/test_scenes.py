"""A few of the generated scenes; `test/support/scenes.py` drives any number."""

import numpy as np
import pytest
from scenes import Scene, arcs, has_a_way, verdict
from sensing_drives import wall


@pytest.mark.parametrize("seed", range(5))
def test_the_car_touches_nothing_and_arrives_wherever_there_is_a_way(seed):
    assert verdict(seed) in ("arrived", "no way")


HARD = {
    "a goal whose last step is reached by a shortcut": 343,
    "a line too tight for the samples": 118,
    "a gap that needs full lock from the start": 2081,
    "a goal in a nook": 455,
    "a slow walker before a bend": 2004,
}


@pytest.mark.long(quick=2)
@pytest.mark.parametrize("name", HARD)
def test_it_arrives_in_spite_of(name):
    assert verdict(HARD[name]) == "arrived"


@pytest.mark.parametrize(("door", "found"), [(0.45, False), (0.65, True)])
def test_the_independent_search_needs_twice_the_margin(door, found):
    things = [wall(2 + side * door / 2, 2 + 2 * side) for side in (1j, -1j)]
    assert has_a_way(Scene(np.array(arcs((4, 0))), 1.5, things, [], False, True)) is found
