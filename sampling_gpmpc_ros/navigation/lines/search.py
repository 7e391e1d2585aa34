"""The search: A* over arcs that the vehicle can drive, and turns on the spot (hybrid A*).

Poses stay exact, and the first to reach a cell of place, yaw and gear claims it. An arc is swept
through the picture only once it is the most promising. The search can pause between two steps.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter

from sampling_gpmpc_ros.arrays import Array, Indices
from sampling_gpmpc_ros.compiled import elementary, kernel
from sampling_gpmpc_ros.navigation.lines.dubins import shortest
from sampling_gpmpc_ros.navigation.lines.field import Field, Gate, cell_of, centres, field_to
from sampling_gpmpc_ros.navigation.lines.heap import new_heap, pop, push
from sampling_gpmpc_ros.navigation.lines.line import Line
from sampling_gpmpc_ros.navigation.lines.outlook import Outlook
from sampling_gpmpc_ros.navigation.picture.moving import FORESIGHT, Moving
from sampling_gpmpc_ros.navigation.picture.standing import Standing
from sampling_gpmpc_ros.navigation.picture.sweeps import OWNER, QUARTERS, sweep
from sampling_gpmpc_ros.navigation.vehicle import Shape

GOING, FAILED = -1, -2

_X, _Y, _YAW, _CURVATURE, _ROLLED, _DRIVEN, _TIME, _COST, _PARENT = range(9)
"""A node: the pivot's pose, the arc that leads there (backwards below 0), and all up to there.

On the spot nothing is rolled, and the turn stands in place of the curvature.
"""
_SPIN, _SPINNING = 0.41, 0.5
"""A step of a turn on the spot [rad], and the factor on its cost."""
_GENTLEST = 0.15
"""The most that the second straightest arc turns [rad]."""
_SWEEPS_A_STEP, _ARCS = 2500, 5
_GREED = 1.3
"""On what is left to pay. The way may cost so much more than the best, but is found sooner."""
_STEERING, _BACKWARDS, _CUSP = 0.3, 1.5, 2.0
"""A metre's extra cost at full lock, its factor in reverse, and a cusp's cost in lengths."""
_WIDENING = 0.1
"""What it may ask beyond the present gap, for each metre."""
_SHOT = 4.0
"""In turning radii from the goal."""
_ASKEW = 0.6
"""Beyond this angle to the guide, the turn that is needed counts as left to pay [rad]."""


class Effort(NamedTuple):
    """How hard a search tries.

    Attributes:
        fineness: by how much its cells and arcs are smaller than the usual ones.
        steering: the share of the tightest turn that it uses.
        nodes: the most that it makes.
        plays: what it keeps beyond the margin, as soon as it can.
    """

    fineness: float
    steering: float
    nodes: int
    plays: float = 0.5


class _Rules(NamedTuple):
    """Of one search. `tables` are the `Outlook`'s distances, paces, limits and needs."""

    shape: Shape
    pivot: float
    spin: float
    radius: float
    cell: float
    corner: complex
    reverses: bool
    cusps_from: float
    cusp: float
    gate: Gate
    tables: Array
    guide_yaw: Array


class Search:
    """From the last pose of `lead`, which begins beside the vehicle, to `gate`.

    Args:
        span: the first and the last pose of the guide that it is about.
        reverses: whether it may change gear.

    Attributes:
        hopeless: whether not even a disc gets through.
        arrivals: how many ways it has found so far.
    """

    def __init__(
        self,
        lead: Line,
        gate: Gate,
        span: tuple[int, int],
        look: Outlook,
        effort: Effort,
        reverses: bool,
    ) -> None:
        body, now, self._look = look.body, look.now, look
        self.point, self.yaw, self.spacing = (
            complex(lead.points[-1]),
            float(lead.yaw[-1]),
            float(look.guide.lengths.max()),
        )
        facing, driven = np.exp(1j * self.yaw), float(lead.distances[-1])
        field, reached = field_to(gate, self.point + body.shape.middle * facing, span, look)
        self._field, self.hopeless, self.arrivals = field, not reached, 0
        if reverses and reached:
            _mark_seen(field, look)
        limits = np.minimum(look.limits, effort.steering * body.tightest)
        spare = np.minimum(
            effort.plays * body.play,
            max(look.gap - body.settings.margin, 0) / 2 + _WIDENING * look.distances,
        )
        needs = look.needs + spare * (look.needs >= body.settings.margin)
        tables = np.array([look.distances, look.pace, limits, needs])
        sizes = (
            float(body.pivot),
            float(body.spin),
            1 / limits.max(),
            0.65 * body.half_width / effort.fineness,
            field.corner,
        )
        cusps = (
            reverses,
            0.0 if now.stands else body.stopping_distance(now.speed) + body.play,
            _CUSP * body.length,
        )
        self._rules = _Rules(body.shape, *sizes, *cusps, gate, tables, look.guide.yaw)
        self._nodes, self._heap = np.empty((effort.nodes, _PARENT + 1)), new_heap(effort.nodes)
        self._claimed, self._count = (
            np.zeros(1 << effort.nodes.bit_length(), np.intp),
            np.ones(1, np.intp),
        )
        pivot, free = self.point - body.pivot * facing, lead.size == 1 and now.stands
        gear = 0.0 if free else float(lead.gears[-1])
        curvature = float(lead.part(-2).steps(body.pivot)[1][0]) * gear if lead.size > 1 else 0.0
        time = float(look.times_along(lead)[-1])
        self._nodes[0] = (
            pivot.real,
            pivot.imag,
            self.yaw,
            curvature,
            1e-9 * gear,
            driven,
            time,
            0,
            -1,
        )
        if not self.hopeless:
            push(self._heap, 0.0, 0)

    def advance(self) -> int:
        """For one step's time. Gives `GOING`, `FAILED`, or the node at which it has arrived."""
        things, movers, *_ = self._look.picture
        arrays = (self._nodes, self._heap, self._claimed, self._count)
        node = _advance(things, movers, self._field, self._rules, *arrays)
        self.arrivals += node >= 0
        return node

    def line_to(self, node: int) -> Line:
        """The poses after the start."""
        chain = [node]
        while (parent := int(self._nodes[chain[-1], _PARENT])) >= 0:
            chain.append(parent)
        nodes, pivot, spin = self._nodes[chain[::-1]], self._rules.pivot, self._rules.spin
        gears, turns = np.sign(nodes[1:, _ROLLED]), np.diff(nodes[:, _YAW])
        ends = nodes[:, _DRIVEN] - nodes[0, _DRIVEN]
        cusps = ends[[0, *np.flatnonzero(np.diff(gears)) + 1, -1]]
        counts = np.maximum(np.rint(np.diff(cusps) / self.spacing), 2).cumsum()
        distances = np.interp(np.arange(counts[-1] + 1), np.append(0, counts), cusps)
        arcs = np.clip(np.searchsorted(ends, distances - 1e-9) - 1, 0, len(gears) - 1)
        shares = (distances - ends[arcs]) / np.maximum(np.diff(ends)[arcs], 1e-12)
        rolled, turn = shares * nodes[arcs + 1, _ROLLED], shares * turns[arcs]
        x, y, yaw = nodes[arcs, :3].T
        pivots = x + 1j * y + rolled * np.sinc(turn / math.tau) * np.exp(1j * (yaw + turn / 2))
        line = Line.through(pivots, yaw + turn, gears[arcs], spin)
        return line._replace(points=pivots + pivot * np.exp(1j * line.yaw)).part(1)


def _mark_seen(field: Field, look: Outlook) -> None:
    """Wherever a bumper can get. Where the guide itself leads backwards, its planner has looked."""
    reached, width = np.isfinite(field.to_go), 2 * math.ceil(look.body.length / 2 / field.cell) + 3
    around, given = (
        maximum_filter(each.reshape(field.rows, field.columns), width).ravel()
        for each in (reached, reached & (look.guide.gears[field.near] < 0))
    )
    field.seen[:], cells = given, np.flatnonzero(around & ~given)
    field.seen[cells] = look.picture.seen(centres(field, cells))


@elementary
def _claim(claimed: Indices, key: int, taking: bool) -> bool:
    """Whether `key` is not yet in the hash table; it is entered if `taking`."""
    slot = (key >> 20) & (len(claimed) - 1)
    while claimed[slot] and claimed[slot] != key:
        slot = (slot + 1) & (len(claimed) - 1)
    free = claimed[slot] == 0
    if taking:
        claimed[slot] = key
    return bool(free)


@kernel
def _arcs_from(rules: _Rules, driven: float) -> tuple[float, float]:
    """Their length and most curvature. At speed they are longer, to end in different cells."""
    limit = rules.tables[2, _row(rules, driven)]
    return 2 * rules.cell * math.sqrt(max(1 / (limit * rules.radius), 1.0)), limit


@kernel
def _key(rules: _Rules, nodes: Array, node: int) -> int:
    """Of its cell of place, yaw and gear. Large odd factors scatter neighbours."""
    (length, limit), rolled = _arcs_from(rules, nodes[node, _DRIVEN]), nodes[node, _ROLLED]
    column = math.floor((nodes[node, _X] - rules.corner.real) / rules.cell)
    row = math.floor((nodes[node, _Y] - rules.corner.imag) / rules.cell)
    turns = math.floor(nodes[node, _YAW] % math.tau / min(length * limit / 2, 0.4))
    mixed = column * 0x1E3779B97F4A7C15 + row * 0x42B2AE3D27D4EB4F
    return (mixed + (3 * turns + (rolled < 0) - (rolled == 0)) * 0x165667B19E3779F9) | 1


@kernel
def _advance(
    things: Standing,
    movers: Moving,
    field: Field,
    rules: _Rules,
    nodes: Array,
    heap: Array,
    claimed: Indices,
    count: Indices,
) -> int:
    gate, found, sweeps = rules.gate, np.zeros((2, QUARTERS, OWNER + 1)), 0
    while heap[0, 0] and count[0] + 2 * _ARCS + 12 < len(nodes):
        if sweeps >= _SWEEPS_A_STEP:
            return GOING
        node = pop(heap)[1]
        pivot, yaw, rolled = (
            complex(nodes[node, _X], nodes[node, _Y]),
            nodes[node, _YAW],
            nodes[node, _ROLLED],
        )
        length, limit = _arcs_from(rules, nodes[node, _DRIVEN])
        if node:
            key = _key(rules, nodes, node)
            if not _claim(claimed, key, False):
                continue
            sweeps += 1
            if not _is_clear(things, movers, rules, nodes, node, found):
                continue
            _claim(claimed, key, True)
            local = (pivot + rules.pivot * np.exp(1j * yaw) - gate.point) * np.exp(-1j * gate.yaw)
            beside = max(-gate.right - local.imag, local.imag - gate.left) < rules.cell / 2
            if (
                beside
                and abs(local.real) < 0.55 * abs(rolled)
                and _angle(yaw - gate.yaw) < gate.angle
            ):
                return node

        may_stop = nodes[node, _DRIVEN] >= rules.cusps_from
        for gear in (1.0, -1.0):
            changes = gear * rolled < 0 or (gear < 0 and not rolled)
            if changes and not (rules.reverses and may_stop):
                continue
            for arc in range(_ARCS):
                share = 2 * arc / (_ARCS - 1) - 1
                if abs(share) < 1:
                    share *= min(2 * _GENTLEST / (limit * length), 1.0)
                _roll(rules, nodes, node, count[0], gear * length, limit * share)
                _offer(field, rules, nodes, heap, claimed, count, limit)

            pieces = _direct_way(rules, pivot, yaw, gear, limit, may_stop)
            last = node
            for piece in range(len(pieces)):
                _roll(rules, nodes, last, count[0] + piece, pieces[piece, 0], pieces[piece, 1])
                last, sweeps = count[0] + piece, sweeps + 1
                if not _is_clear(things, movers, rules, nodes, last, found):
                    break
                if piece == len(pieces) - 1:
                    count[0] += len(pieces)
                    return last
        for side in range(2 if rules.spin and may_stop else 0):
            if rolled or nodes[node, _CURVATURE] * (2 * side - 1) >= 0:
                _roll(rules, nodes, node, count[0], 0.0, _SPIN * (2 * side - 1))
                _offer(field, rules, nodes, heap, claimed, count, limit)
    return FAILED


@kernel
def _direct_way(
    rules: _Rules, pivot: complex, yaw: float, gear: float, limit: float, may_stop: bool
) -> Array:
    """To a goal that is near, since no arc ends on one very pose: (P, 2) for `_roll`, or none."""
    gate = rules.gate
    goal = gate.point - rules.pivot * np.exp(1j * gate.yaw)
    if gate.right or gate.left or abs(goal - pivot) > _SHOT / limit:
        return np.empty((0, 2))
    pieces = shortest(pivot, yaw, goal, gate.yaw, 1 / limit, gear)
    if abs(pieces[:, 0].sum()) < abs(goal - pivot) + 1 / limit:
        pieces[:, 0] += 1e-9 * gear
        return pieces
    if not (rules.spin and may_stop and gear > 0):
        return np.empty((0, 2))
    course, pieces[:] = np.angle(goal - pivot), 0.0
    pieces[0, 1], pieces[1, 0] = _turn(course - yaw), abs(goal - pivot) + 1e-9
    pieces[2, 1] = 0.0 if gate.angle else _turn(gate.yaw - course)
    return pieces if pieces[2, 1] else pieces[:2].copy()


@kernel
def _offer(
    field: Field,
    rules: _Rules,
    nodes: Array,
    heap: Array,
    claimed: Indices,
    count: Indices,
    limit: float,
) -> None:
    """Keep the node that was just written, unless it is shut, or its cell is taken."""
    if not _claim(claimed, _key(rules, nodes, count[0]), False):
        return
    to_go = _priced(field, rules, nodes, count[0], limit)
    if to_go < np.inf:
        push(heap, nodes[count[0], _COST] + _GREED * to_go, count[0])
        count[0] += 1


@elementary
def _turn(turn: float) -> float:
    return (turn + math.pi) % math.tau - math.pi


@elementary
def _angle(turn: float) -> float:
    return abs(_turn(turn))


@kernel
def _row(rules: _Rules, driven: float) -> int:
    return int(min(np.searchsorted(rules.tables[0], driven), rules.tables.shape[1] - 1))


@kernel
def _roll(
    rules: _Rules, nodes: Array, parent: int, child: int, rolled: float, curvature: float
) -> None:
    """Write the node `child`, but for its cost."""
    yaw, turn, driven = nodes[parent, _YAW], rolled * curvature, nodes[parent, _DRIVEN]
    chord = 2 * math.sin(turn / 2) / curvature if curvature else rolled
    turn, length = (turn, abs(rolled)) if rolled else (curvature, rules.spin * abs(curvature))
    x, y = (
        nodes[parent, _X] + chord * math.cos(yaw + turn / 2),
        nodes[parent, _Y] + chord * math.sin(yaw + turn / 2),
    )
    time = nodes[parent, _TIME] + abs(rolled) / rules.tables[1, _row(rules, driven)]
    time = FORESIGHT if rolled * nodes[parent, _ROLLED] < 0 or not rolled else time
    values = (x, y, yaw + turn, curvature, rolled, driven + length, time, 0.0, 1.0 * parent)
    for column in range(len(values)):
        nodes[child, column] = values[column]


@kernel
def _priced(field: Field, rules: _Rules, nodes: Array, node: int, limit: float) -> float:
    """Write the cost of the way to `node`. Gives what is left to pay; infinite if it is shut."""
    parent, yaw, rolled = int(nodes[node, _PARENT]), nodes[node, _YAW], nodes[node, _ROLLED]
    facing = complex(math.cos(yaw), math.sin(yaw))
    middle = complex(nodes[node, _X], nodes[node, _Y]) + (rules.pivot + rules.shape.middle) * facing
    cell, cusp = cell_of(field, middle), rolled * nodes[parent, _ROLLED] < 0
    # It will have had a look at where it reverses later on.
    soon = rolled < 0 and nodes[parent, _DRIVEN] < rules.cusp
    if cell < 0 or (soon and not _is_seen(field, rules.shape, middle, facing)):
        return np.inf
    steering = nodes[node, _CURVATURE] / limit
    change = (
        0.0
        if cusp
        else abs(steering - nodes[parent, _CURVATURE] / limit * (nodes[parent, _ROLLED] != 0))
    )
    price = field.price[cell] * (_BACKWARDS if rolled < 0 else 1.0) + _STEERING * (
        steering**2 + change
    )
    nodes[node, _COST] = nodes[parent, _COST] + abs(rolled) * price + cusp * rules.cusp
    if not rolled:
        stops = rules.cusp * (abs(nodes[parent, _ROLLED]) > 0)
        turning = _SPINNING * (nodes[node, _DRIVEN] - nodes[parent, _DRIVEN])
        nodes[node, _COST] = nodes[parent, _COST] + turning + stops
    askew = max(_angle(yaw - rules.guide_yaw[field.near[cell]]) - _ASKEW, 0.0)
    turned = _angle(yaw - rules.gate.yaw) - rules.gate.angle
    return float(max(field.to_go[cell] + rules.radius * askew, rules.radius * turned))


@kernel
def _is_clear(
    things: Standing, movers: Moving, rules: _Rules, nodes: Array, node: int, found: Array
) -> bool:
    """Whether the arc that leads to `node` is."""
    before, after = nodes[int(nodes[node, _PARENT])], nodes[node]
    start = complex(before[_X], before[_Y]) + rules.pivot * np.exp(1j * before[_YAW])
    end = complex(after[_X], after[_Y]) + rules.pivot * np.exp(1j * after[_YAW])
    step, need = (
        (start, before[_YAW], end, after[_YAW]),
        rules.tables[3, _row(rules, after[_DRIVEN])],
    )
    times = (before[_TIME], after[_TIME])
    return bool(
        sweep(things, movers, rules.shape, step, times, max(need, 0.0) + 1e-6, found) >= need
    )


@elementary
def _is_seen(field: Field, shape: Shape, middle: complex, facing: complex) -> bool:
    """Whether the rear bumper is in what was seen to be free."""
    seen = True
    for side in range(-1, 2):
        cell = cell_of(
            field,
            middle + facing * complex(-shape.half_length - shape.radius, side * shape.half_width),
        )
        seen = seen and cell >= 0 and field.seen[cell]
    return seen
