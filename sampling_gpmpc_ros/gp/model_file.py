"""The model file: a GP as versioned JSON with a checksum. docs/learning.md gives the format."""

import base64
import dataclasses
import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from sampling_gpmpc_ros.arrays import Array, checked
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.files.atomic import write_atomically
from sampling_gpmpc_ros.files.text import read_text
from sampling_gpmpc_ros.gp.kernel import Hyperparameters
from sampling_gpmpc_ros.gp.posterior import GaussianProcess
from sampling_gpmpc_ros.gp.sparse import Basis, SparseGp

FORMAT = "sampling_gpmpc_ros model"
VERSION = 3
"""The version that is written. Every earlier one is read."""
MAX_BYTES = 20_000_000

Section = dict[str, Any]


def write_model(path: Path, gp: GaussianProcess | None, sections: dict[str, Section]) -> None:
    """Write `gp` and the `sections` that say what it belongs to."""
    content = {"format": FORMAT, "version": VERSION, **sections, "gp": gp and _entries(gp)}
    text = json.dumps({**content, "sha256": _checksum(content)}, indent=1, allow_nan=False)
    if len(text) >= MAX_BYTES:
        raise InputError(f"{path}: the model is above the limit of {MAX_BYTES / 1e6:g} MB")
    write_atomically(path, text + "\n")


def read_model(path: Path) -> tuple[GaussianProcess | None, dict[str, Any]]:
    """The file's GP if it has one, and its other entries, "version" among them."""
    content = _verified_content(path)
    try:
        entries = content.pop("gp")
        gp = None if entries is None else _gp_of(entries)
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise damaged(path, error) from None
    return gp, content


def damaged(path: Path, error: Exception) -> InputError:
    """The error for a file whose entries could not be used."""
    cause = f"no entry {error}" if isinstance(error, KeyError) else error
    return InputError(f"{path}: damaged model file: {cause}")


def packed(array: Array) -> str:
    """Little-endian doubles in base64. Numbers as text are slow to write beside a controller."""
    return base64.b64encode(array.astype("<f8").tobytes()).decode()


def unpacked(text: str) -> Array:
    """The flat array that was `packed`."""
    return np.frombuffer(base64.b64decode(text), "<f8")


def _entries(gp: GaussianProcess) -> Section:
    given = {name: each for name, each in vars(gp.hyperparameters).items() if each is not None}
    entries = {
        **{name: each.tolist() for name, each in given.items()},
        "sqrt_beta": gp.sqrt_beta.tolist(),
        "domain": [bound.tolist() for bound in gp.domain],
        "inputs": gp.inputs.tolist(),
    }
    if not isinstance(gp, SparseGp):
        gradients = None if gp.gradients is None else gp.gradients.tolist()
        return {**entries, "values": gp.values.tolist(), "gradients": gradients}
    rows, columns = np.tril_indices(len(gp.inputs))
    lower = packed(gp.covariances[:, rows, columns])
    return {**entries, "means": gp.means.tolist(), "covariances": lower}


def _gp_of(entries: Section) -> GaussianProcess:
    names = [field.name for field in dataclasses.fields(Hyperparameters)]
    hyperparameters = Hyperparameters(**{name: entries[name] for name in names if name in entries})
    outputs, size = hyperparameters.lengthscales.shape
    inputs = checked("inputs", entries["inputs"] or np.zeros((0, size)), (None, size))
    bounds = entries["domain"], entries["sqrt_beta"]
    if "covariances" not in entries:
        values = entries["values"] or np.zeros((0, outputs))
        return GaussianProcess(
            inputs, values, hyperparameters, entries["gradients"] or None, *bounds
        )
    rows, columns = np.tril_indices(len(inputs))
    lower = unpacked(entries["covariances"]).reshape(outputs, len(rows))
    covariances = np.empty((outputs, len(inputs), len(inputs)))
    covariances[:, rows, columns] = covariances[:, columns, rows] = lower
    return SparseGp(Basis.at(inputs, hyperparameters), entries["means"], covariances, *bounds)


def _verified_content(path: Path) -> dict[str, Any]:
    text = read_text(path, MAX_BYTES, any_code_page=True)
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        if FORMAT in text[:100]:
            raise InputError(f"{path}: damaged or cut-off model file: {error}") from None
        content = None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f"{path}: {'not a model file' if text.strip() else 'the file is empty'}")
    if content.get("version") not in range(1, VERSION + 1):
        raise InputError(
            f"{path}: model file of version {content.get('version')!r}, but this release reads "
            f"versions 1 to {VERSION}; update the package or fit again"
        )
    if content.pop("sha256", None) != _checksum(content):
        raise InputError(f"{path}: damaged or edited model file: its checksum does not match")
    return content


def _checksum(content: dict[str, Any]) -> str:
    canonical = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(canonical.encode()).hexdigest()
