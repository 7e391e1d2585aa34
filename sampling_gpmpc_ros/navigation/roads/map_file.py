"""Maps as map_server saves them: a YAML file, and the image that it names."""

import io
import math
import warnings
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, UnidentifiedImageError

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.files.text import read_bytes, read_text
from sampling_gpmpc_ros.loop.sensing import MAX_CELLS, OCCUPIED, UNKNOWN, Grid
from sampling_gpmpc_ros.settings.parameter_file import parse_value

FREE = 0

_MAX_YAML_BYTES = 100_000
_MAX_IMAGE_BYTES = 4 * MAX_CELLS + 10_000  # text PGM, or four channels without compression
_IMAGE_SUFFIXES = (".png", ".pgm", ".pbm", ".ppm", ".pnm", ".bmp", ".jpg", ".jpeg", ".tif", ".tiff")
_FORMATS = ("PNG", "PPM", "BMP", "JPEG", "TIFF")
_MODES = ("trinary", "scale", "raw")
_DEFAULTS = {"negate": 0, "occupied_thresh": 0.65, "free_thresh": 0.196, "mode": "trinary"}
_UNKNOWN_SHADE = 205  # of 255: what map savers write for an unknown cell


def read_map(path: Path) -> Grid:
    """The map's cells, each FREE, OCCUPIED or UNKNOWN. Whatever lies between counts as unknown."""
    if path.suffix.lower() in _IMAGE_SUFFIXES:
        raise InputError(f"{path}: an image; name the map's YAML file, which gives its scale")
    given = parse_value(str(path), read_text(path, _MAX_YAML_BYTES, any_code_page=True))
    if not isinstance(given, dict):
        raise InputError(f"{path}: expected a map_server file, with image, resolution and origin")
    about = _DEFAULTS | {str(key).strip().lower(): value for key, value in given.items()}
    try:
        if missing := [key for key in ("image", "resolution", "origin") if about.get(key) is None]:
            raise InputError(f"has no {missing[0]}; expected a map_server file")
        resolution = _number("resolution", about["resolution"], 1e-4, 100)
        if not isinstance(about["origin"], list) or len(about["origin"]) != 3:
            raise InputError(f"origin: expected [x, y, yaw], got {str(about['origin'])[:60]}")
        x, y, yaw = (_number("origin", each, -1e9, 1e9) for each in about["origin"])
        if abs(yaw) > math.tau + 0.01:
            raise InputError(f"origin: expected a yaw in radians, got {yaw:g}")
        cells = _cells(_image_path(path, str(about["image"])), about)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return Grid(cells[::-1], resolution, (x, y, yaw))


def _number(key: str, value: Any, least: float, most: float) -> float:
    try:
        if not isinstance(value, bool) and least <= float(value) <= most:
            return float(value)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{key}: expected a number from {least:g} to {most:g}, got {str(value)[:60]}")


def _image_path(path: Path, name: str) -> Path:
    """Relative to the YAML file. Savers write absolute paths, which a copied map has outlived."""
    named, beside = path.parent / name.strip(), path.parent / PureWindowsPath(name.strip()).name
    try:
        return beside if not named.exists() and beside.is_file() else named
    except OSError:
        return named


def _cells(path: Path, about: dict[str, Any]) -> NDArray[np.int8]:
    """(rows from the top, columns), by map_server's rules."""
    mode, negate = (str(about[key]).strip().lower() for key in ("mode", "negate"))
    if mode not in _MODES:
        raise InputError(f"mode: expected one of {', '.join(_MODES)}, got {mode[:60]}")
    if negate not in ("0", "1", "0.0", "1.0", "false", "true"):
        raise InputError(f"negate: expected 0 or 1, got {negate[:60]}")
    free, occupied = (_number(key, about[key], 0, 1) for key in ("free_thresh", "occupied_thresh"))
    if free > occupied:
        raise InputError(f"free_thresh {free:g} is above occupied_thresh {occupied:g}")

    shades, opaque = _shades(path)
    light = np.arange(256, dtype=np.float32) / np.float32(255)  # a shade may be just at a threshold
    occupancy = light if negate in ("1", "1.0", "true") else 1 - light
    if mode == "raw":
        occupancy, opaque = np.arange(256, dtype=np.float32) / np.float32(OCCUPIED), None
    kinds = np.where((occupancy >= np.float32(occupied)) & (occupancy <= 1), OCCUPIED, UNKNOWN)
    kinds[occupancy <= np.float32(free)] = FREE
    if mode == "trinary" and kinds[_UNKNOWN_SHADE] == FREE:
        # Nav2's saver pairs this shade with a free_thresh of 0.25, which would call it free.
        kinds[_UNKNOWN_SHADE] = UNKNOWN
    cells: NDArray[np.int8] = kinds.astype(np.int8)[shades]
    if opaque is not None:
        cells[~opaque] = UNKNOWN
    if not (cells == FREE).any():
        raise InputError("has no free cell; check negate, mode and free_thresh")
    return cells


def _shades(path: Path) -> tuple[NDArray[np.uint8], NDArray[np.bool_] | None]:
    """Each pixel's luma from 0 to 255, and which pixels are opaque if any may not be."""
    data = read_bytes(path, _MAX_IMAGE_BYTES)
    too_large = f"is above the limit of {MAX_CELLS // 10**6} million cells; crop or coarsen it"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)
            image = Image.open(io.BytesIO(data), formats=_FORMATS)
        if image.width * image.height > MAX_CELLS:
            raise InputError(f"{path}: {image.width} × {image.height} {too_large}")
        if image.mode.startswith("I"):
            return (np.asarray(image).clip(0, 65535) // 257).astype(np.uint8), None
        if image.mode == "F":
            raise InputError(f"{path}: has floating-point pixels; save it as PNG or PGM")
        transparent = "A" in image.mode or "transparency" in image.info
        if not transparent:
            return np.asarray(image.convert("L")), None
        pixels = np.asarray(image.convert("RGBA").convert("LA"))
        return pixels[..., 0], pixels[..., 1] == 255
    except Image.DecompressionBombError:
        raise InputError(f"{path}: {too_large}") from None
    except UnidentifiedImageError:
        raise InputError(f"{path}: not a PGM, PNG, BMP, JPEG or TIFF image") from None
    except InputError:
        raise
    except (OSError, ValueError, SyntaxError, EOFError) as error:
        raise InputError(f"{path}: the image is damaged or cut short: {error}") from None
