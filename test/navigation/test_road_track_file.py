"""Track files as people save them."""

import numpy as np
import pytest

from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.navigation.roads.track_file import read_track
from sampling_gpmpc_ros.scenarios import make_scenario
from sampling_gpmpc_ros.settings.loading import load_settings

HEADER = "x_m,y_m,w_tr_right_m,w_tr_left_m\n"
ROWS = "-1.5,0.25,3.5,4.25\n20.5,0.75,3.25,4.5\n40.5,6.5,3.75,4.0\n"
VALUES = np.array([row.split(",") for row in ROWS.split()], float)
CLEAN = HEADER + ROWS
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def table(header, values):
    return header + "\n" + "\n".join(",".join(map(str, row)) for row in values)


def written(folder, content):
    path = folder / "track.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


SAME = {
    "clean": CLEAN,
    "commented header": "# " + CLEAN,
    "no header": ROWS,
    "decimal commas": GERMAN,
    "decimal commas, no header": GERMAN.partition("\n")[2],
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "title and blank rows": "Test track, 2nd survey\n\n" + CLEAN.replace("\n", "\n,,,\n"),
    "title, no header": "Test track\n" + ROWS,
    "a row of units": table(
        "x,y,right,left,kappa,ax,psi,gear,drag\ncm,cm,cm,cm,1/m,m/s²,-,-,N",
        np.pad(100 * VALUES, ((0, 0), (0, 5))),
    ),
    "commented units": table("x,y,right,left\n# cm,cm,cm,cm", 100 * VALUES),
    "capitals": CLEAN.upper(),
    "other order": table("Left width,y,Right width,x", VALUES[:, [3, 1, 2, 0]]),
    "centimetres": table("x [cm],y [cm],right [cm],left [cm]", 100 * VALUES),
}


@pytest.mark.parametrize("name", SAME)
def test_a_track_reads_the_same_however_it_was_saved(tmp_path, name):
    assert np.hstack(read_track(written(tmp_path, SAME[name]))[:2]) == pytest.approx(VALUES)


@pytest.mark.parametrize(
    "content",
    [
        table("", VALUES[:, :2]),
        table("X,Y", VALUES[:, :2]),
        table("# x_m,y_m,note", [[*row, ""] for row in VALUES[:, :2]]),
        table("# s_m,x_m,y_m,psi_rad", VALUES[:, [2, 0, 1, 3]]),
    ],
)
def test_a_track_may_be_just_x_and_y(tmp_path, content):
    points, widths, _ = read_track(written(tmp_path, content))
    assert points == pytest.approx(VALUES[:, :2])
    assert widths is None


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        (table("", VALUES[:, :3]), "3 columns and no header"),
        ("1,5,0,25\n20,5,0,75\n40,5,6,5\n", "commas may mark decimals"),
        (table("lat,lon", VALUES[:, :2]), "expected columns x and y in metres, found lat, lon"),
        (table("x,y,width", VALUES[:, :3]), "widths need both columns"),
        (CLEAN.replace("20.5", "nan"), "line 3, column 'x_m': is empty or not a finite number"),
        (CLEAN.replace("3.25", "-3.25"), "line 3, column 'w_tr_right_m': a width must not be"),
        (HEADER + "1.5,2,3,3\n", "has only one distinct point"),
    ],
)
def test_an_unclear_or_bad_track_is_refused_with_the_file_and_the_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=rf"track\.csv: .*{cause}"):
        make_scenario(load_settings("track", {"track": str(written(tmp_path, content))}))
