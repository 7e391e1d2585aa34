"""Gaps, room and edges, against closed forms and brute force."""

import numpy as np
import pytest
from road_maps import columns, racer
from sensing_drives import dotted

from sampling_gpmpc_ros.loop.obstacles import outlines
from sampling_gpmpc_ros.navigation.picture.moving import NOTHING, foreseen
from sampling_gpmpc_ros.navigation.picture.room import ALL, sideways_room
from sampling_gpmpc_ros.navigation.picture.standing import Box, ellipse_layer, standing
from sampling_gpmpc_ros.navigation.picture.sweeps import BY_X, GAP, contacts, passing
from sampling_gpmpc_ros.navigation.roads.edges import Sections
from sampling_gpmpc_ros.navigation.roads.geometry import Road
from sampling_gpmpc_ros.navigation.vehicle import Shape

BOX, ZEROS = Box(-5 - 5j, 5 + 5j), np.zeros(2)
SHAPES = [Shape(0.2, 0.3, 0.15, 0.0), Shape(0.0, 0.0, 0.0, 0.25), Shape(-0.1, 0.2, 0.1, 0.05)]
TURN = np.exp(2j * np.pi * np.arange(200) / 200)


def gaps(shape, points, yaw, dots):
    """Of each pose."""
    local = (dots - points[:, None]) * np.exp(-1j * yaw[:, None]) - shape.middle
    beyond = np.abs([local.real, local.imag]).T - [shape.half_length, shape.half_width]
    return np.hypot(*np.maximum(beyond, 0).T).min(axis=1) - shape.radius


def scattered(random):
    """Points and pieces about the origin."""
    starts = random.uniform(0.7, 1.8, 8) * np.exp(1j * random.uniform(0, 7, 8))
    ends = starts + 0.5 * (np.arange(8) % 2) * np.exp(1j * random.uniform(0, 7, 8))
    pieces = np.column_stack([starts, ends])
    return standing([(pieces, 0)], BOX, 0.15), dotted(pieces, 0.002)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_step_s_gap_is_the_least_of_all_its_poses(shape):
    random, shares, clear = np.random.default_rng(0), np.linspace(0, 1, 150), 0
    for _ in range(60):
        (things, dots), (length, curvature) = scattered(random), random.uniform(-1, 1, 2) * [0.7, 2]
        yaw = length * curvature * shares
        points = 1j * (1 - np.exp(1j * yaw)) / curvature
        ends = [0, 0, -1]  # a step leaves its first pose to the one before
        found = contacts(things, NOTHING, shape, points[ends], yaw[ends], np.zeros(3), np.ones(2))
        true = min(gaps(shape, points, yaw, dots).min(), 1)
        if true > 0.005:
            clear += 1
            assert found[..., GAP].min() == pytest.approx(true, abs=0.002 * 3)  # of the radius
        else:
            assert found[..., GAP].min() < 0.009
    assert 20 < clear < 60


def test_a_contact_s_derivatives_are_those_of_its_gap():
    random = np.random.default_rng(1)
    for _ in range(20):
        things = scattered(random)[0]

        def nearest(x, y, yaw, things=things):
            pose = np.full(2, complex(x, y)), np.full(2, float(yaw))
            found = contacts(things, NOTHING, SHAPES[2], *pose, ZEROS, np.full(1, 3.0))[0, 0]
            return found[found[:, GAP].argmin()]

        slopes = [(nearest(*step)[GAP] - nearest(*-step)[GAP]) / 2e-6 for step in 1e-6 * np.eye(3)]
        assert nearest(0, 0, 0)[BY_X : BY_X + 3] == pytest.approx(slopes, abs=1e-4)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_room_is_how_far_the_outline_can_slide(shape):
    random, slides = np.random.default_rng(2), np.linspace(0, 1, 501)
    for _ in range(20):
        (things, dots), facing = scattered(random), np.exp([1j * random.uniform(0, 7)])
        if gaps(shape, np.zeros(1), np.angle(facing), dots)[0] < 0.02:
            continue
        room = sideways_room(things, NOTHING, shape, np.zeros(1, complex), facing, ZEROS, 1.0)
        for side, found in zip((-1j, 1j), room[0, ALL].min(axis=1), strict=True):
            touching = gaps(shape, side * facing * slides, np.angle(facing).repeat(501), dots) <= 0
            assert found == pytest.approx(slides[touching].min(initial=1), abs=0.005)


def test_an_ellipse_is_held_closely_however_thin():
    random = np.random.default_rng(3)
    for _ in range(30):
        ellipse = np.array([[2.5, 0, *10 ** random.uniform(-2, 0.2, 2), random.uniform(-4, 4)]])
        things = standing([ellipse_layer(ellipse, BOX)], BOX, 0.15)
        found = contacts(things, NOTHING, SHAPES[0], ZEROS + 0j, ZEROS, ZEROS, np.full(1, 5.0))
        true = gaps(SHAPES[0], np.zeros(1), np.zeros(1), outlines(ellipse, 3000)[0] @ (1, 1j))[0]
        assert -1e-4 < true - found[..., GAP].min() < 0.02 * ellipse[0, 2:4].max() + 1e-4


@pytest.mark.parametrize(
    "line",
    [np.array([0, 4, 4 + 4j]), 3 * TURN.imag + 1.5j * (TURN**2).imag],
    ids=["corner", "eight"],
)
def test_the_edges_are_the_rim_of_the_whole_road(line):
    road = Road(columns(line), racer(road_width=1.0))
    whole = road.stretch(0, road.length)
    rim, centre = (
        dotted(Sections.of([whole]).edges(), 0.05),
        dotted(np.column_stack([line[:-1], line[1:]])),
    )
    away = np.abs(rim[:, None] - line[[0, -1]]).min(axis=1) > 0.6
    distances = np.abs(rim[away, None] - centre).min(axis=1)
    assert distances.min() > 0.4 and distances.max() < 0.51  # a smoothed corner loses a little
    beside = whole.points + 0.5j * whole.tangents
    outer = beside[np.abs(beside[:, None] - centre).min(axis=1) > 0.499]
    assert np.abs(outer[:, None] - rim).min(axis=1).max() < 0.05


def test_what_goes_along_a_bend_is_foreseen_in_its_lane_and_what_crosses_it_straight_on():
    road = Road(columns(4 * TURN), racer()).stretch(-30, 30)
    ellipses, velocities = (
        np.array([[3.5, 0, 0.3, 0.1, 1.57], [0, 5, 0.1, 0.1, 0]]),
        np.array([-1j, -1j]),
    )
    passed, movers = foreseen(ellipses, velocities, road, 2.0)
    times = 0.25 * np.arange(movers.places.shape[1])
    assert movers.places[0] == pytest.approx(3.5 * np.exp(-1j * times / 3.5), abs=0.02)
    assert movers.places[1] == pytest.approx(5j - 1j * times)
    assert passed.places[:, 0] == pytest.approx([3.5])


def test_somebody_on_foot_goes_straight_on_in_a_bend_and_is_waited_for():
    road = Road(columns(2 * TURN), racer()).stretch(-30, 30)
    passed, movers = foreseen(np.array([[2, 0, 0.2, 0.2, 0]]), np.array([-1j]), road, 2.0)
    assert movers.places[0, 8] == pytest.approx(2 - 2j) and not len(passed.radii)


@pytest.mark.parametrize("shape", SHAPES)
def test_what_passes_a_standing_outline_comes_as_near_as_its_nearest_moment(shape):
    random, road = np.random.default_rng(3), Road(columns(40 * TURN), racer()).stretch(-30, 30)
    for _ in range(20):
        ellipse, velocity = (
            np.append(random.uniform(-3, 3, 2), [0.3, 0.2, 1]),
            random.normal(size=2),
        )
        movers = foreseen(ellipse[None], np.array([velocity @ [1, 1j]]), road, 2.0)[1]
        pose, times = (
            (np.zeros(1, complex), random.uniform(0, 7, 1)),
            np.sort(random.uniform(0, 4, 2)),
        )
        centres = movers.places[0, 0] + velocity @ [1, 1j] * np.linspace(*times, 300)
        rim = dotted(np.column_stack([movers.rims[0, :-1], movers.rims[0, 1:]]))
        true = gaps(shape, *pose, np.add.outer(centres, rim).ravel())[0]
        found = passing(movers, 0, shape, *pose, times[None], 2.0)[0][0]
        assert max(found, 0) == pytest.approx(np.clip(true, 0, 2), abs=0.01)
