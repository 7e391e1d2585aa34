"""Convex regions in the plane of two states."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import ConvexHull, QhullError

from sampling_gpmpc_ros.arrays import Array

_ROUNDING = 1e-9


class Ellipse:
    """{x : (x − centre)ᵀ shape⁻¹ (x − centre) ≤ 1}; the whole plane if `shape` is not finite."""

    def __init__(self, centre: Array, shape: Array) -> None:
        self._centre, self._bounded = centre, bool(np.isfinite(shape).all())
        eigenvalues, self._axes = np.linalg.eigh(shape if self._bounded else np.eye(2))
        self._radii = np.sqrt(np.maximum(eigenvalues, 0.0))
        self.area = float(np.pi * self._radii.prod()) if self._bounded else np.inf
        angle = np.linspace(0, 2 * np.pi, 100 * self._bounded)
        circle = np.column_stack([np.cos(angle), np.sin(angle)])
        self.outline = centre + (circle * self._radii) @ self._axes.T

    def contains(self, points: Array) -> NDArray[np.bool_]:
        """For each of `points` (P, 2)."""
        scaled = (points - self._centre) @ self._axes / (self._radii + _ROUNDING)
        return ((scaled**2).sum(axis=1) <= 1) | (not self._bounded)


class Hull:
    """The convex hull of `points` (P, 2), which may be a line segment or a point."""

    def __init__(self, points: Array) -> None:
        try:
            hull = ConvexHull(points)
            self.area = float(hull.volume)
        except QhullError:
            corners = _ROUNDING * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
            padded = (points[:, None] + corners * max(1.0, np.abs(points).max())).reshape(-1, 2)
            hull, self.area = ConvexHull(padded), 0.0
        self._faces = hull.equations
        self.outline = hull.points[[*hull.vertices, hull.vertices[0]]]

    def contains(self, points: Array) -> NDArray[np.bool_]:
        """For each of `points` (P, 2)."""
        return (self._faces[:, :2] @ points.T + self._faces[:, 2:] <= _ROUNDING).all(axis=0)


Region = Ellipse | Hull
