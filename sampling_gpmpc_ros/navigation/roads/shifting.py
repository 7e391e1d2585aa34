"""A line that QPs shift sideways, step by step, with the car's outline clear of the walls.

Shifting a line by n(s) to its left changes its curvature κ by n'' + κ² n, and each length by the
factor 1 − κ n + n'² / 2. The QPs count lengths in wheelbases, so they suit a car of any size.
"""

import math
from dataclasses import dataclass, field

import numpy as np
import piqp
from scipy import sparse
from scipy.interpolate import CubicSpline
from scipy.ndimage import maximum_filter1d

from sampling_gpmpc_ros.arrays import Array, Points
from sampling_gpmpc_ros.navigation.roads.bounds import Bounds
from sampling_gpmpc_ros.navigation.roads.smoothing import directions
from sampling_gpmpc_ros.navigation.vehicle import Vehicle

_PLAYS = 4.0  # of `Vehicle.play` beyond the margin: room for the samples to spread at speed
_LONGEST_SHIFT = 5.0  # wheelbases in one QP, and so as far as room is looked for
_SLACK = 0.25  # of `Vehicle.play`: so little missing room is not worth a shift
_END = 1.5  # body lengths of an open line whose room decides whether its end stays
_FIXED = 1e-6  # wheelbases that a node which must stay may shift; the solver wants some
_STATIONS_PER_NODE = 5
_ENOUGH_NODES = 1200  # a longer line takes longer steps, as far as its bends allow
_MOST_TURN = 0.3  # rad in such a step
_STEERING_USED = 0.8  # of the tightest turn; the rest is left to understeer and feedback
_TRUSTED = 0.35  # of the radius: the largest shift for which the linearisation holds
_STEADYING = 1e-6  # on the shifts themselves, for where nothing else decides them
_ROOM_PENALTY = 300.0  # on a wheelbase of missing room at a node
_TURN_PENALTY = 3.0  # on curvature above the tightest: less, since a wall does not give way
_TURN_STIFFNESS = 300.0  # on its square, which spreads any excess over the bend
_TOLERANCE = 1e-4
_HALVINGS = 4


@dataclass
class Program:
    """Minimise ½ xᵀ hessian x + gradientᵀ x. x is the shift of each node, then any others.

    Attributes:
        lower: of x, and `upper` likewise.
        rows: further constraints, each (matrix, least, most).
    """

    hessian: sparse.spmatrix
    gradient: Array
    lower: Array
    upper: Array
    rows: list[tuple[sparse.spmatrix, Array, Array]] = field(default_factory=list)


class Spline:
    """A cubic spline through `nodes` within `bounds`, and what a QP needs of it.

    Attributes:
        road: the road about this line.
        room: how far each station may shift to the right and left (2, N) [m]. It is infinite
            around a place where the line runs through a wall, which no shift can mend.
        nodes: every few stations, (M,); a QP shifts these.
        step: between nodes, in wheelbases.
        curvature: at the nodes, in 1 / wheelbases.
        slope: d/ds from each node to the next, as a matrix; `bending` is d²/ds² at the nodes.
    """

    def __init__(self, through: Points, bounds: Bounds, body: Vehicle, first: int = 0) -> None:
        self._bounds, self._body, closed = bounds, body, bounds.centre.closed
        points, spacing, self._stride = _evenly(through, bounds.centre.spacing, closed)
        self.road = bounds.centre.following(points, spacing, first, body)
        self.room = bounds.room(self.road, _LONGEST_SHIFT * body.wheelbase) - _PLAYS * body.play
        self._shut, edge = bounds.crossed(points), "wrap" if closed else "nearest"
        window = int(4 * body.length / spacing) | 1
        # A narrow place gives up play evenly; otherwise the line would follow each ripple there.
        lack = maximum_filter1d(-self.room.mean(axis=0), 2 * window + 1, mode=edge)
        self.room += np.clip(lack, 0, _PLAYS * body.play)
        self.room[:, maximum_filter1d(self._shut, window, mode=edge)] = np.inf
        self.nodes = points[:: self._stride]
        self.step = self._stride * spacing / body.wheelbase
        self.curvature = directions(self.nodes, closed)[1] * body.wheelbase
        self.speed = self.road.speed[:: self._stride]
        count = len(self.nodes)
        self.ahead = sparse.eye(count, k=1, format="csr") + sparse.eye(count, k=1 - count)
        linked = sparse.diags(np.append(np.ones(count - 1), float(closed)))
        self.slope = linked @ (self.ahead - sparse.eye(count)) / self.step
        inner = np.ones(count)
        inner[[0, -1]] = closed
        self.bending = -sparse.diags(inner) @ self.slope.T @ self.slope

    @property
    def turning(self) -> sparse.spmatrix:
        """The change of `curvature` with the shifts."""
        return self.bending + sparse.diags(self.curvature**2)

    @property
    def drivable(self) -> bool:
        """Whether the car has room on it, but for a little of the play, and can turn with it."""
        body = self._body
        tightest = (1 + _STEERING_USED) / 2 * body.max_curvature * body.wheelbase
        roomy = self.room.min() >= -_SLACK * body.play
        return bool(roomy and np.abs(self.curvature).max() <= tightest)

    def program(self, hessian: sparse.spmatrix, gradient: Array) -> Program:
        """A program in the shifts alone.

        An open line keeps its ends and their directions. One that lacks room may step aside.
        """
        bend = np.abs(self.curvature)
        most = _TRUSTED / np.maximum(np.maximum(bend, self.ahead @ bend), 1e-2)
        most[np.isinf(self.room[0, :: self._stride])] = _FIXED
        if not self.road.closed:
            body, reach = self._body, math.ceil(_END * self._body.length / self.road.spacing)
            for nodes, room in (([0, 1], self.room[:, :reach]), ([-2, -1], self.room[:, -reach:])):
                lack = -room.min()
                most[nodes] = 2 * lack / body.wheelbase if lack > _SLACK * body.play else _FIXED
        return Program(hessian + _STEADYING * sparse.eye(len(most)), gradient, -most, most)

    def solve(self, program: Program) -> Array | None:
        """The x of `program` that keeps room and curvature, as far as any does; None on failure."""
        count, size, scale = len(self.nodes), len(program.gradient), self._body.wheelbase
        (to_right, right, by_right), (to_left, left, by_left) = map(self._narrowest, self.room)
        tightest = _STEERING_USED * self._body.max_curvature * scale
        # Limits the angle turned at a node by its length, which a shift changes too.
        shortening = sparse.diags(tightest * self.curvature)
        others, eye = sparse.csr_matrix((count, size - count)), sparse.eye(count)
        blocks = [
            [to_left, by_left @ others, -by_left, None],
            [-to_right, None, -by_right, None],
            [self.bending + shortening, None, None, -eye],
            [shortening - self.bending, None, None, -eye],
        ]
        most = [left, right, tightest - self.curvature, tightest + self.curvature]
        least = [np.full(len(each), -np.inf) for each in most]
        matrices = [sparse.bmat(blocks)]
        for matrix, low, high in program.rows:
            matrices.append(sparse.hstack([matrix, sparse.csr_matrix((len(low), 2 * count))]))
            least.append(low)
            most.append(high)
        solver = piqp.SparseSolver()
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = _TOLERANCE
        solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = _TOLERANCE
        solver.settings.kkt_solver = piqp.KKTSolver.sparse_ldlt_cond
        solver.setup(
            P=sparse.block_diag([program.hessian, eye, _TURN_STIFFNESS * eye], format="csc"),
            c=np.append(program.gradient, np.repeat([_ROOM_PENALTY, _TURN_PENALTY], count)),
            G=sparse.vstack(matrices, format="csc"),
            h_l=np.concatenate(least),
            h_u=np.concatenate(most),
            x_l=np.append(program.lower, np.zeros(2 * count)),
            x_u=np.append(program.upper, np.full(2 * count, np.inf)),
        )
        return np.array(solver.result.x[:size]) if solver.solve() == piqp.PIQP_SOLVED else None

    def _narrowest(self, room: Array) -> tuple[sparse.spmatrix, Array, sparse.spmatrix]:
        """The station of least `room` (N,) in each half of a step between nodes.

        Returns:
            The shifts there as a matrix, the room in wheelbases, and a matrix that picks the node
            before each.
        """
        group = math.ceil(self._stride / 2)
        padded = np.append(room, np.full(-len(room) % group, np.inf)).reshape(-1, group)
        stations = group * np.arange(len(padded)) + padded.argmin(axis=1)
        node, part = np.divmod(stations, self._stride)
        before = sparse.eye(len(self.nodes), format="csr")[node]
        spread = before + sparse.diags(part / self._stride) @ (before @ self.ahead - before)
        return spread, np.minimum(room[stations] / self._body.wheelbase, _LONGEST_SHIFT), before

    def shifted(self, shifts: Array) -> "Spline":
        """The line with each node moved to its left by `shifts` (M,), in wheelbases.

        It moves less, or not at all, where the full shift would take it into a wall.
        """
        moves = 1j * self._body.wheelbase * shifts * self.road.tangents[:: self._stride]
        for halving in range(_HALVINGS):
            nodes = self.nodes + moves / 2**halving
            line = Spline(nodes, self._bounds, self._body, int(self.road.near[0]))
            if self._shut.any() or not line._shut.any():
                return line
        return self


def _evenly(through: Points, spacing: float, closed: bool) -> tuple[Points, float, int]:
    """Stations about `spacing` apart on a spline, their spacing, and how many lie to a node."""
    knots = np.append(through, through[0]) if closed else through
    chords = np.append(0, np.abs(np.diff(knots)).cumsum())
    spline = CubicSpline(chords, knots, bc_type="periodic" if closed else "natural")
    fine = np.linspace(0, chords[-1], int(chords[-1] / spacing) + 2)
    along = np.append(0, np.abs(np.diff(spline(fine))).cumsum())
    sharpest = np.abs(directions(through, closed)[1]).max() + 1e-9
    coarse = min(along[-1] / _ENOUGH_NODES, _MOST_TURN / sharpest)
    steps = max(round(along[-1] / max(_STATIONS_PER_NODE * spacing, coarse)), 4)
    stride = max(round(along[-1] / (steps * spacing)), 1)
    count = steps * stride
    stations = np.linspace(0, along[-1], count + 1)[: count if closed else None]
    return spline(np.interp(stations, along, fine)), float(along[-1] / count), stride
