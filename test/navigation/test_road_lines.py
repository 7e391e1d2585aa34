"""Edges and lines, against closed forms and a brute-force search of the map's cells."""

from pathlib import Path

import numpy as np
import pytest
from road_driving import Drive, shipped
from road_maps import Circuit, columns, lap_time, polyline, racer, save_map

from sampling_gpmpc_ros.api import load_settings, make_scenario, simulate
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.navigation.roads.bounds import Bounds
from sampling_gpmpc_ros.navigation.roads.configured import RoadBuilder, configured_route
from sampling_gpmpc_ros.navigation.roads.geometry import Road
from sampling_gpmpc_ros.vehicles.simulated.judge import Judge, wall_distance

SHARED = Path(__file__).parents[3] / "shared" / "data" / "f1tenth"
CONFIG = Path(__file__).parents[2] / "config"
TURN = np.exp(2j * np.pi * np.arange(200) / 200)
RACE_LINE = "# 5b1f\n# 77aa\n# s_m; x_m; y_m; psi_rad; kappa_radpm; vx_mps; ax_mps2"


def built(scale=1.0, **values):
    body = racer(scale, **values)
    return configured_route(body)[0].legs[0].road, body


def track(folder, points, right=1.0, left=1.0, name="track.csv"):
    sides = np.broadcast_arrays(right, left, np.real(points))[:2]
    np.savetxt(folder / name, np.column_stack([columns(points), *sides]), delimiter=",")
    return folder / name


def race_line(folder, points, speeds=5.0, header=RACE_LINE):
    table = np.zeros((len(points), 7))
    table[1:, 0], table[:, 1:3], table[:, 5] = (
        np.abs(np.diff(points)).cumsum(),
        columns(points),
        speeds,
    )
    np.savetxt(folder / "line.csv", table, delimiter="; ", header=header, comments="")
    return folder / "line.csv"


@pytest.fixture(scope="module")
def twisty(tmp_path_factory):
    return Circuit(tmp_path_factory.mktemp("twisty"), yaw=0.7)


@pytest.mark.parametrize("side", [1, -1])
def test_the_room_in_a_bend_is_that_of_the_outer_corners_and_the_inner_flank(side):
    body = racer(road_width=1.0, lf=0.33, lr=0.0, margin=0.0)
    road = Road(columns(1.5 * TURN**side), body)
    outer, inner = Bounds(road, body).room(road, 2.0)[::side]
    assert outer == pytest.approx(np.sqrt(2**2 - 0.455**2) - 1.5 - 0.155, abs=0.004)
    assert inner == pytest.approx(0.5 - 0.155, abs=0.004)


@pytest.mark.parametrize(("scale", "closed"), [(1, True), (0.062 / 0.33, True), (3, False)])
def test_the_fastest_line_keeps_margin_and_steering_at_any_size(tmp_path, scale, closed):
    circuit = Circuit(tmp_path, scale=scale, yaw=-2.0, closed=closed)
    road, body = built(scale, line="fastest", **circuit.files)
    assert road.closed is closed
    assert 0.076 < circuit.line_clearance(road, body).min() / scale < 0.091
    assert np.abs(road.curvature).max() < 0.9 * body.max_curvature
    assert lap_time(road, body) < 0.85 * lap_time(road.centre, body)
    if not closed:
        assert road.points[[0, -1]] == pytest.approx(circuit.centre[[0, -1]], abs=1e-3)


def test_the_fastest_lap_of_a_ring_is_its_inner_edge(tmp_path):
    """At the limit of grip a lap takes 2π √(r / a), which is least for the least radius."""
    road, body = built(track=track(tmp_path, 5 * TURN), line="fastest")
    keep = body.half_width + body.settings.margin + 4 * body.play
    assert np.abs(road.points) == pytest.approx(4 + keep, abs=0.015)


def test_the_fastest_line_goes_through_a_crossing_and_takes_no_short_cut(tmp_path):
    eight = 9 * TURN.imag + 4j * (TURN**2).imag
    road, body = built(track=track(tmp_path, eight), line="fastest")
    judge = Judge(road, body)
    poses = np.column_stack([columns(road.points), np.angle(road.tangents), 0 * road.curvature])
    assert min(judge.place(pose)[1] for pose in poses[::4]) > body.settings.margin
    assert judge.travelled == pytest.approx(judge.length, rel=0.01)


@pytest.mark.parametrize(("name", "published"), [("aut", 16.79), ("gbr", 31.24)])
def test_a_benchmark_track_s_line_is_well_below_the_published_time(name, published):
    if not SHARED.exists():
        pytest.skip("needs the F1TENTH tracks in ../shared/data")
    files = {"track": SHARED / f"{name}_centerline.csv", "map": SHARED / f"{name}.yaml"}
    road, body = built(line="fastest", max_accel=7.65, max_lateral_accel=7.65, **files)
    assert lap_time(road, body) < 0.92 * published


def widths(road, body):
    """From the middle of the road to what bounds it."""
    keep = body.half_width + body.settings.margin
    return Bounds(road, body).room(road, 2.0)[:, len(road.points) // 2] + keep


@pytest.mark.long(quick=3)
@pytest.mark.parametrize("seed_offset", range(8))
def test_widths_that_ripple_by_a_cell_do_not_shake_the_steering(tmp_path, seed_offset):
    points = polyline([0, 12], 0.1, closed=False)
    ripple = 0.05 * np.random.default_rng(1).integers(2, size=(2, len(points)))
    right = np.where(points.real > 3, 0.12, 0.5) + ripple[0]
    values = {"track": str(track(tmp_path, points, right, 1 + ripple[1])), "samples": 5}
    values |= {"risk": 0, "max_speed": 3, "plant.position_noise": 0, "plant.yaw_noise": 0}
    values["seed"] = load_settings("track").seed + seed_offset
    run = simulate(make_scenario(load_settings(CONFIG / "one_tenth.yaml", values)))
    beside = (run.states[:, 0] > 6) & (run.states[:, 0] < 9)
    assert np.abs(run.inputs[beside, 0]).max() < 0.02 and run.states[beside, 3].min() > 2.5
    assert run.margins["road edge"] > 0.045


def test_a_wall_replaces_a_file_s_width_but_only_narrows_a_path(tmp_path):
    free = np.ones((200, 400), bool)
    free[112], free[:91] = False, False  # at y = 0.6, and up to y = -0.45
    grid, points = save_map(tmp_path, free, 0.05, -5 - 5j), polyline([0, 10], 0.5, closed=False)
    for left, found in ((0.4, 0.6), (0.25, 0.25)):
        road, body = built(track=track(tmp_path, points, 1.0, left), map=grid)
        assert widths(road, body) == pytest.approx([0.45, found])
    body = racer(map=grid, road_width=1.0)
    road = RoadBuilder(body.settings).along(columns(points), body).legs[0].road
    assert widths(road, body) == pytest.approx([0.45, 0.5])


@pytest.mark.parametrize(("end", "status"), [(4.45, "arrived"), (4.8, "blocked: the map leaves")])
def test_a_map_s_post_is_passed_and_its_wall_stops_only_a_body_that_meets_it(tmp_path, end, status):
    free = np.ones((400, 900), bool)
    free[205, 402], free[:, 700:702] = False, False  # at (2.02, 0.05), and from x = 5
    grid = str(save_map(tmp_path, free, 0.01, -2 - 2j))
    drive = Drive(columns([0, end]), map=grid, **shipped("one_tenth")).run_to_rest().run(0.3)
    assert drive.status.startswith(status) and 4.3 < drive.state[0] < 4.5
    assert np.hypot(*(np.array(drive.states)[:, :2] - (2.02, 0.05)).T).min() > 0.155 + 0.05


def test_a_track_that_does_not_fit_its_map_is_refused(tmp_path, twisty):
    with pytest.raises(InputError, match=r"track\.csv: the track leaves the free .* same frame"):
        built(track=track(tmp_path, twisty.centre + 30), map=twisty.files["map"])


@pytest.mark.parametrize("header", [RACE_LINE, ""])
def test_a_line_file_is_followed_from_any_start_and_its_speeds_are_limits(tmp_path, header):
    points = np.roll(5.5 * TURN, 70)
    line = race_line(tmp_path, points, np.where(points.real > 0, 2.0, 4.0), header)
    road, _ = built(track=track(tmp_path, 5 * TURN), line=line)
    assert np.abs(road.points) == pytest.approx(5.5, abs=0.003)
    away = np.abs(road.points.real) > 0.3
    assert road.speed[away] == pytest.approx(np.where(road.points.real > 0, 2, 4)[away])
    assert np.abs(road.centre.points) == pytest.approx(5, abs=0.003)


def test_a_line_within_the_margin_is_left_only_there(tmp_path):
    files = {"track": track(tmp_path, 2.5 * TURN), "line": race_line(tmp_path, 2.5 * TURN - 0.95)}
    values = {"risk": 0, "samples": 5, "max_speed": 2.5, **{k: str(v) for k, v in files.items()}}
    run = simulate(make_scenario(load_settings(CONFIG / "one_tenth.yaml", values)))
    points = run.states[:, :2] @ (1, 1j)
    assert run.succeeded and run.margins["road edge"] > 0.045
    aside = (np.abs(points.real + 0.5) < 0.4) & (points.imag < 0)
    assert np.abs(points[aside] + 0.95) == pytest.approx(2.5, abs=0.04)


@pytest.mark.parametrize(
    ("points", "cause"),
    [
        (
            5 * TURN + 1.3j,
            r"leaves the road at \(3\.[45]\d, 4\.[89]\d\), [34]\.\d m from its start",
        ),
        (5 * TURN + 100, r"leaves the road at \(105\.00, -?0\.00\), 0\.0 m"),
        (5 * TURN[::-1], "runs against the track's direction"),
        (5 * TURN[:100], r"ends 10\.0 m from its start, but the track is a loop"),
        (np.tile(5 * TURN, 2), r"covers 62\.\d m of the track's 31\.4 m"),
    ],
)
def test_a_line_that_does_not_fit_the_track_is_refused(tmp_path, points, cause):
    with pytest.raises(InputError, match=rf"line\.csv: the line {cause}"):
        built(track=track(tmp_path, 5 * TURN), line=race_line(tmp_path, points))


def test_a_line_through_a_wall_of_the_map_is_refused(tmp_path, twisty):
    points = twisty.centre[(twisty.centre.real < 12) | (twisty.centre.imag > 2.5)]
    with pytest.raises(InputError, match=r"leaves the road at \(1[12]\.\d\d, 0\.[67]\d\)"):
        built(line=race_line(tmp_path, points), **twisty.files)


def test_a_misspelt_line_and_a_line_file_without_a_track_are_refused(tmp_path):
    with pytest.raises(InputError, match="line: expected centre, fastest or a file, got 'center'"):
        built(line="center")
    with pytest.raises(InputError, match="line: a line file needs a track"):
        built(track="", line=race_line(tmp_path, 5 * TURN))


def test_a_track_file_s_speeds_are_limits_and_its_zeros_strand_nothing(tmp_path):
    (tmp_path / "t.csv").write_text("x,y,speed [km/h]\n0,0,0\n5,0,7.2\n10,0,\n15,0,14.4\n20,0,0\n")
    stretch = built(track=tmp_path / "t.csv")[0].stretch(-1, 21)
    assert stretch.at([-1, 0, 5, 10, 15, 20], stretch.speed) == pytest.approx(
        [2, 2, 2, 3, 4, 4], abs=0.02
    )


def test_the_judge_measures_to_the_map_s_cells(twisty):
    road, body = built(**twisty.files)
    random = np.random.default_rng(2)
    points = twisty.centre + 0.45 * np.exp(1j * random.uniform(-3, 3, len(twisty.centre)))
    yaw = random.uniform(-3, 3, len(points))
    poses = np.column_stack([columns(points), yaw])
    found = np.array([wall_distance(pose, road.walls.grid, body) for pose in poses])
    true = twisty.clearance(points, yaw, body)
    assert (found[true < 0] < 0).all()
    near = (true > 0.01) & (true < 0.1)
    assert near.sum() > 50
    assert found[near] == pytest.approx(true[near], rel=0.3, abs=0.005)
    assert Judge(road, body).place(np.array([5, 0.6, 0, 0]))[1] < 0
