"""model.h5. Each rank writes and reads its own run of the sites."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcdual import __version__
from hpcdual.errors import InputError
from hpcdual.geometry.polynomials import DEGREES, Polynomials
from hpcdual.io.files import plain
from hpcdual.io.identity import Identity, Spread
from hpcdual.io.shared_file import write_hdf5
from hpcdual.kernels.families import from_stored, stored_form
from hpcdual.model.function import Function
from hpcdual.parallel.runs import Runs
from hpcdual.parallel.team import Team

FORMAT, VERSION = "hpcdual-model", 1
_BY_SITE = ("points", "coefficients", "regularization")
_TREND = ("centre", "scale", "coefficients")


def _checksum(team: Team, arrays: dict[str, Any]) -> str:
    """HDF5 has checksums only for chunked datasets, which ranks cannot write side by side."""
    return Identity(team, *(Spread(arrays[name]) for name in _BY_SITE if np.ndim(arrays[name]))).current


def save_function(team: Team, function: Function, path: Path) -> None:
    """Collective. An existing file is replaced only once the new one is whole."""
    description = {
        "kernel": stored_form(function.kernel),
        "trend": function.trend.name,
        **{
            name: getattr(function, name)
            for name in ("noise", "tolerance", "geographic", "coordinate_names", "value_names", "info")
        },
    }
    arrays = {name: np.asarray(getattr(function, name), float) for name in (*_BY_SITE, "variance", "spread")}
    arrays |= {f"trend_{name}": getattr(function.trend, name) for name in _TREND}
    checksum = _checksum(team, arrays)
    runs = {name: arrays.pop(name) for name in _BY_SITE if arrays[name].ndim}

    def describe(file: h5py.File) -> None:
        file.attrs.update(format=FORMAT, format_version=VERSION, written_by=f"hpcdual {__version__}")
        file.attrs["checksum"] = checksum
        file["description"] = json.dumps(plain(description))
        for name, array in arrays.items():
            file.create_dataset(name, data=array, fletcher32=array.size > 1)

    write_hdf5(team, path, describe, runs)


@contextlib.contextmanager
def _as_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{path} is damaged or not an hpcdual model ({error})") from None


def _read(team: Team, path: Path) -> tuple[dict[str, Any], str | None]:
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    with h5py.File(path, "r", locking=False) as file:
        name, version = file.attrs.get("format"), file.attrs.get("format_version", 0)
        if name != FORMAT:
            raise InputError(f"{path} is not an hpcdual model")
        if version > VERSION:
            raise InputError(f"{path} has format version {version}; upgrade hpcdual to read it")
        own = Runs.even(team, len(file["points"])).own
        stored = {name: data[own if name in _BY_SITE and data.ndim else ()] for name, data in file.items()}
        return stored, file.attrs.get("checksum")


def _function(stored: dict[str, Any]) -> Function:
    description, regularization = json.loads(stored["description"]), stored["regularization"]
    return Function(
        kernel=from_stored(description["kernel"]),
        points=stored["points"],
        coefficients=stored["coefficients"],
        regularization=regularization if regularization.ndim else float(regularization),
        variance=stored["variance"],
        geographic=description["geographic"],
        coordinate_names=tuple(description["coordinate_names"]),
        value_names=tuple(description["value_names"]),
        info=description["info"],
        trend=Polynomials(DEGREES[description["trend"]], *(stored[f"trend_{name}"] for name in _TREND)),
        spread=stored["spread"],
        noise=description["noise"],
        tolerance=description["tolerance"],
    )


def load_function(team: Team, path: Path) -> Function:
    """Collective."""
    with team.together(), _as_damage(path):
        stored, checksum = _read(team, path)
        function = _function(stored)
    if checksum is not None and checksum != _checksum(team, stored):
        raise InputError(f"{path} is damaged: its sites and coefficients do not match their checksum")
    return function
