"""Maps as people save them."""

import struct
import zlib

import numpy as np
import pytest
import yaml
from PIL import Image

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.navigation.roads.map_file import read_map

SHADES = np.array([[0, 254, 254, 205], [254, 255, 128, 30], [0, 0, 254, 254]], np.uint8)
CELLS = [[100, 100, 0, 0], [0, 0, -1, 100], [100, 0, 0, -1]]
ABOUT = {
    "resolution": 0.05,
    "origin": [-1.5, 2, 0.3],
    "occupied_thresh": 0.65,
    "free_thresh": 0.196,
}
GREY = Image.fromarray(SHADES)
HIDDEN = np.dstack([np.where(SHADES == 205, 255, SHADES), np.where(SHADES == 205, 0, 255)])
TEXT_PGM = b"P2\n# CREATOR: a saver\n4 3\n255\n" + " ".join(map(str, SHADES.ravel())).encode()


def saved(folder, picture=GREY, name="map.png", encoding="utf-8", **changes):
    if isinstance(picture, bytes):
        (folder / name).write_bytes(picture)
    else:
        picture.save(folder / name)
    about = {k: v for k, v in {"image": name, **ABOUT, **changes}.items() if v is not None}
    (folder / "map.yaml").write_text(yaml.safe_dump(about), encoding)
    return folder / "map.yaml"


def png_header(width, height):
    chunks = (b"IHDR" + struct.pack(">IIBBBBB", width, height, 8, 0, 0, 0, 0), b"IDAT")
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(each) - 4) + each + struct.pack(">I", zlib.crc32(each))
        for each in chunks
    )


SAME = {
    "PNG": {},
    "PGM": {"name": "map.pgm"},
    "text PGM": {"picture": TEXT_PGM, "name": "map.pgm"},
    "RGB": {"picture": GREY.convert("RGB")},
    "opaque RGBA": {"picture": GREY.convert("RGBA")},
    "palette": {"picture": GREY.convert("P")},
    "transparent where unknown": {"picture": Image.fromarray(HIDDEN.astype(np.uint8))},
    "16-bit PNG": {"picture": Image.fromarray(257 * SHADES.astype(np.uint16))},
    "16-bit PGM": {
        "picture": b"P5 4 3 1020\n" + (4 * SHADES.astype(int)).astype(">u2").tobytes(),
        "name": "map.pgm",
    },
    "negated": {"picture": Image.fromarray(255 - SHADES), "negate": 1},
    "negate as a word": {"picture": Image.fromarray(255 - SHADES), "negate": True},
    "Nav2's threshold": {"free_thresh": 0.25, "mode": "trinary"},
    "scale": {"mode": "scale"},
    "raw": {"picture": Image.fromarray(np.int8(CELLS)[::-1].view(np.uint8)), "mode": "raw"},
    "no thresholds": {"free_thresh": None, "occupied_thresh": None},
    "quoted numbers": {"resolution": "0.05"},
    "UTF-16": {"encoding": "utf-16"},
    "copied from elsewhere": {"image": "/home/robot/maps/map.png"},
    "copied from Windows": {"image": "C:\\maps\\map.png"},
}


@pytest.mark.parametrize("name", SAME)
def test_a_map_reads_the_same_however_it_was_saved(tmp_path, name):
    grid = read_map(saved(tmp_path, **SAME[name]))
    assert grid.cells.tolist() == CELLS
    assert (grid.resolution, grid.origin) == (0.05, (-1.5, 2, 0.3))


def test_the_thresholds_decide_what_is_free(tmp_path):
    grid = read_map(saved(tmp_path, free_thresh=0.6, occupied_thresh=0.9))
    assert grid.cells[1].tolist() == [0, 0, 0, -1]


def test_a_shade_at_a_threshold_and_a_colour_are_read_as_map_server_reads_them(tmp_path):
    """Its thresholds include their own value, and its grey is the luma."""
    pixels = np.array([[[204] * 3, [203] * 3, [51] * 3, [255, 255, 0], [0, 0, 255]]], np.uint8)
    path = saved(tmp_path, Image.fromarray(pixels), free_thresh=0.2, occupied_thresh=0.8)
    assert read_map(path).cells.tolist() == [[0, -1, 100, 0, 100]]


def test_a_map_of_twenty_million_cells_is_read(tmp_path):
    assert read_map(saved(tmp_path, Image.new("L", (5000, 4000), 254))).cells.shape == (4000, 5000)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"image": "other.png"}, "other.png: no such file"),
        ({"resolution": None}, "has no resolution"),
        ({"resolution": 0}, "resolution: expected a number"),
        ({"resolution": "0,05"}, "resolution: expected a number"),
        ({"origin": [1, 2]}, r"origin: expected \[x, y, yaw\]"),
        ({"origin": [1, 2, 90]}, "yaw in radians"),
        ({"origin": [1, float("nan"), 0]}, "origin: expected a number"),
        ({"mode": "binary"}, "mode: expected one of"),
        ({"negate": 2}, "negate: expected 0 or 1"),
        ({"free_thresh": 20}, "free_thresh: expected a number from 0 to 1"),
        ({"free_thresh": 0.7}, "above occupied_thresh"),
        ({"picture": Image.new("L", (3, 3))}, "has no free cell"),
        ({"picture": b"not an image"}, "not a PGM, PNG"),
        ({"picture": b"P5 40 30 255\n123", "name": "map.pgm"}, "damaged or cut short"),
        ({"picture": png_header(8000, 8000)}, "8000 × 8000 is above the limit of 50 million"),
        ({"picture": png_header(10**5, 10**5)}, "above the limit of 50 million"),
    ],
)
def test_a_bad_map_is_refused_with_the_file_and_the_cause(tmp_path, changes, cause):
    with pytest.raises(InputError, match=rf"map\.yaml: .*{cause}"):
        read_map(saved(tmp_path, **changes))


def test_the_image_in_place_of_its_description_is_refused(tmp_path):
    with pytest.raises(InputError, match="name the map's YAML file"):
        read_map(saved(tmp_path).with_suffix(".png"))
