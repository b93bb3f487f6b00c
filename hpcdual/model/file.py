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
from hpcdual.model.function import BY_SITE, Function, Group
from hpcdual.parallel.runs import Runs
from hpcdual.parallel.team import Team

FORMAT, VERSION = "hpcdual-model", 2
_FIRST_KERNELS = {"matern", "gaussian"}, {"family", "nu", "length_scale", "rotation"}
_DESCRIBED = ("noise", "tolerance", "geographic", "coordinate_names", "value_names", "info")
_DESCRIBED_IF_SET = ("covariate_names", "transform", "crs", "column_facts")
_TREND = ("centre", "scale", "coefficients")


def _checksum(team: Team, arrays: dict[str, Any]) -> str:
    """HDF5 has checksums only for chunked datasets, which ranks cannot write side by side."""
    return Identity(team, *(Spread(arrays[name]) for name in BY_SITE if np.ndim(arrays.get(name, 0)))).current


def _version(function: Function) -> int:
    """1 if a reader of that version predicts the same values; it would misread the others."""
    form, (families, keys) = stored_form(function.kernel), _FIRST_KERNELS
    has_plain_kernel = form["family"] in families and form.keys() <= keys and not function.groups
    return 1 if has_plain_kernel and function.covariates is None and not function.transform else 2


def _description(function: Function) -> dict[str, Any]:
    description: dict[str, Any] = {"kernel": stored_form(function.kernel), "trend": function.trend.name}
    description |= {name: getattr(function, name) for name in _DESCRIBED}
    description |= {name: getattr(function, name) for name in _DESCRIBED_IF_SET if getattr(function, name)}
    if function.groups:
        description["groups"] = [
            group._asdict() | {"kernel": stored_form(group.kernel)} for group in function.groups
        ]
    return description


def save_function(team: Team, function: Function, path: Path) -> None:
    """Collective. An existing file is replaced only once the new one is whole."""
    description = _description(function)
    given = {name: getattr(function, name) for name in (*BY_SITE, "variance", "spread", "calibration")}
    given |= {f"trend_{name}": getattr(function.trend, name) for name in (*_TREND, "slopes")}
    arrays = {
        name: np.asarray(array, np.uint8 if name == "present" else float)
        for name, array in given.items()
        if array is not None
    }
    checksum = _checksum(team, arrays)
    runs = {name: arrays.pop(name) for name in function.by_site()}

    def describe(file: h5py.File) -> None:
        file.attrs.update(
            format=FORMAT, format_version=_version(function), written_by=f"hpcdual {__version__}"
        )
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
        stored = {name: data[own if name in BY_SITE and data.ndim else ()] for name, data in file.items()}
        return stored, file.attrs.get("checksum")


def _function(stored: dict[str, Any]) -> Function:
    description, regularization = json.loads(stored["description"]), stored["regularization"]
    centre, scale, coefficients = (stored[f"trend_{name}"] for name in _TREND)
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
        trend=Polynomials(
            DEGREES[description["trend"]], centre, scale, coefficients, stored.get("trend_slopes")
        ),
        spread=stored["spread"],
        noise=description["noise"],
        tolerance=description["tolerance"],
        covariates=stored.get("covariates"),
        covariate_names=tuple(description.get("covariate_names", ())),
        transform=description.get("transform"),
        groups=tuple(
            Group(tuple(group["columns"]), from_stored(group["kernel"]), group["regularization"])
            for group in description.get("groups", ())
        ),
        present=stored["present"].astype(bool) if "groups" in description else None,
        roughness=stored.get("roughness"),
        calibration=stored.get("calibration"),
        crs=description.get("crs"),
        column_facts=description.get("column_facts", {}),
    )


def load_function(team: Team, path: Path) -> Function:
    """Collective."""
    with team.together(), _as_damage(path):
        stored, checksum = _read(team, path)
        function = _function(stored)
    if checksum is not None and checksum != _checksum(team, stored):
        raise InputError(f"{path} is damaged: its sites and coefficients do not match their checksum")
    return function
