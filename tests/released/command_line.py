"""A program written against hpcdual 0.1.0, with every flag and config key. It must never be edited.

Run it in an empty folder. It checks that every field in outputs.txt is still written.
"""

import contextlib
import csv
import io
import json
import runpy
import sys
from pathlib import Path

import h5py
import numpy as np
from numpy.testing import assert_allclose


def study(experiment, dim=2, **keys):
    return {
        "task": "study",
        "data": {"uniform": {"n": 64, "dim": dim, "seed": 1, "lattice": dim == 1, "bounds": [-1, 1]}},
        "kernel": {"length_scale": 0.5},
        "regularization": {"per_site": 1e-4},
        "study": {"experiment": experiment, **keys},
    }


CONFIGS = {
    "fit": {
        "task": "fit",
        "data": {
            "file": "data.csv",
            "coordinates": ["x", "y"],
            "values": ["h", "g"],
            "no_data": -999,
            "delimiter": ";",
            "decimal": ",",
            "encoding": "latin-1",
        },
        "kernel": {"family": "matern", "nu": 1.5, "length_scale": [0.5, 0.3], "rotation": 20, "variance": 2},
        "regularization": 1e-3,
        "trend": "linear",
        "operator": {"method": "fmm", "tolerance": 1e-11},
        "preconditioner": {"method": "multiscale", "neighbors": 12, "landmarks": 8, "spectral_error": True},
        "solver": {"method": "cg", "rtol": 1e-8, "atol": 0, "max_iterations": 500, "checkpoint_seconds": 9},
        "evaluate": {
            "points": "targets.csv",
            "coordinates": ["east", "north"],
            "grid": [6, 5],
            "bounds": [[0, 1], [0, 2]],
            "tolerance": 1e-7,
            "std": True,
            "gradient": True,
            "blank_beyond": 0.4,
        },
        "validation": {"method": ["random", "blocks"], "folds": 2, "block_size": 0.3},
        "seed": 3,
        "report": True,
        "memory_per_rank": "2GB",
        "shards": "kept",
        "output": "fit",
    },
    "chosen": {
        "data": {"file": "data.h5", "dataset": "survey", "coordinates": [0, 1], "values": 2, "noise": 3},
        "kernel": {"nu": "auto", "length_scale": "auto", "anisotropy": False, "variance": "auto"},
        "regularization": "auto",
        "preconditioner": {"method": "sqrt", "radius": 0.3, "tolerance": 1e-5},
    },
    "globe": {
        "data": {
            "file": "data.h5",
            "dataset": "survey",
            "coordinates": [0, 1],
            "values": 2,
            "geographic": True,
        },
        "kernel": {"family": "gaussian", "length_scale": 20},
        "regularization": 0.01,
        "operator": "aca",
        "preconditioner": {"method": "lagrange", "kappa": 2},
        "solver": {"method": "gmres", "restart": 100},
    },
    "samplet": {
        "data": {"uniform": {"n": 100}, "values": ["ones", "sines"]},
        "kernel": {"length_scale": 0.2},
        "regularization": 0.01,
        "operator": "samplet",
        "solver": "samplet",
        "samplets": {"moments": 3, "degree": 6, "cutoff": 0.1, "threshold": 1e-10},
    },
    "dense": {
        "data": {"uniform": {"n": 50, "dim": 1}, "values": "sines"},
        "kernel": {"length_scale": 0.2},
        "regularization": 0,
        "solver": "dense",
        "evaluate": {"grid": 5},
    },
    "stopped": {
        "data": {"uniform": {"n": 100}, "values": "sines"},
        "kernel": {"length_scale": 0.2},
        "regularization": 0,
        "preconditioner": "none",
        "solver": {"max_iterations": 2},
    },
    "surface": {
        "task": "surface",
        "data": {"shape": "sphere"},
        "surface": {
            "levels": [0, 1],
            "level_unit": 0.05,
            "surface_points": 150,
            "offset_points": 100,
            "offset": 0.05,
            "box_points": 50,
            "box": "bounding",
            "padding": 0.25,
            "write_grid": True,
        },
        "evaluate": {"grid": 12},
    },
    "lagrange": study(
        "lagrange", n=[49, 64], nu=[0.5], kappa=[1, 2], unit_radius={64: 0.3}, skip=[{"n": 49}], power_steps=9
    ),
    "iterations": study("iterations", radius=[0.5], neighbors=[8], method=["cholesky"]),
    "samplets": study("samplets", threshold=[1e-4]),
    "pattern": study("pattern", threshold=[1e-4]),
    "bases": study("bases", dim=1),
    "samplet_bases": study("samplet_bases", dim=1),
    "decay": study("decay"),
}


def command(*words, status=0):
    """`python -m hpcdual` in this process. Returns what it printed."""
    sys.argv = ["hpcdual", *words]
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        try:
            runpy.run_module("hpcdual", run_name="__main__")
        except SystemExit as stop:
            assert stop.code == status, (words, stop.code)
    return printed.getvalue()


def read_table(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def write_inputs():
    x, y = np.random.default_rng(0).random((2, 100))
    rows = [*zip(x, y, np.sin(3 * x) + y, 2 * x - y, strict=True), (0.5, 0.5, -999, 1)]
    text = "".join(";".join(map(str, row)).replace(".", ",") + "\n" for row in rows)
    Path("data.csv").write_text("x;y;h;g\n" + text)
    Path("targets.csv").write_text("north,east\n0.25,0.5\n0.75,0.125\n")
    with h5py.File("data.h5", "w") as file:
        file["survey"] = np.column_stack([x, y, np.sin(3 * x) + y, np.full(100, 0.01)])
    for name, config in CONFIGS.items():
        Path(f"{name}.yaml").write_text(json.dumps({"report": False, "output": name} | config))


def run():
    estimate = command("run", "fit.yaml", "--dry-run", "--ranks", "4")
    command("run", "lagrange.yaml", "--part", "1/2")
    for name in CONFIGS:
        command("run", f"{name}.yaml", status=3 if name == "stopped" else 0)
    table, truth = read_table("fit/predictions.csv"), np.sin([1.5, 0.375]) + [0.25, 0.75]
    assert_allclose(table["h"], truth, atol=0.01)
    assert_allclose([table["g"], table["d_g_d_x"]], [[0.75, -0.5], [2, 2]], atol=1e-6)
    assert json.loads(Path("fit/summary.json").read_text())["n_sites"] == 100
    assert list(Path("kept").glob("*.h5")) and len(read_table("lagrange/results.csv")) == 2

    command("run", "dense/config.yaml", "--output", "again")
    command("run", "dense.yaml", "--output", "again", "--set", "regularization=0.5", status=2)
    command("run", "dense.yaml", "--output", "again", "--set", "regularization=0.5", "--fresh")
    assert json.loads(Path("again/summary.json").read_text())["regularization"] == 0.5
    Path("estimate").mkdir()
    Path("estimate/printed.json").write_text(estimate.splitlines()[-1])


def evaluate():
    Path("new.csv").touch()
    options = "--coordinates", "east", "0", "--std", "--gradient", "--fresh"
    command("evaluate", "fit/model.h5", "targets.csv", "--output", "new.csv", *options)
    new, old = read_table("new.csv"), read_table("fit/predictions.csv")
    assert new.dtype.names == old.dtype.names
    assert_allclose(new.tolist(), old.tolist(), atol=1e-4)


def submit():
    layout = "--nodes", "2", "--tasks-per-node", "3", "--cpus-per-task", "4"
    queue = "--time", "00:10:00", "--account", "mine", "--partition", "short", "--mpi", "pmix"
    passed = "--output", "queued", "--set", "seed=1", "--fresh"
    script = command("submit", "fit.yaml", "--site", "generic", "--print", *layout, *queue, *passed)
    lines = "nodes=2 ntasks-per-node=3 cpus-per-task=4 time=00:10:00 account=mine partition=short"
    assert all(f"#SBATCH --{line}\n" in script for line in lines.split())
    assert all(word in script for word in ("--mpi=pmix", "queued", "seed=1", "--fresh"))
    assert "--array=0-1\n" in command("submit", "lagrange.yaml", "--array", "2", "--print")
    assert "--uenv" in command("submit", "fit.yaml", "--site", "eiger", "--print")


def json_fields(value, path=""):
    """Dotted keys. The names of the stages are no part of the interface."""
    yield path
    for item in value if isinstance(value, list) else ():
        yield from json_fields(item, path)
    for key, item in value.items() if isinstance(value, dict) else ():
        yield from json_fields(item, f"{path}.{'*' if path == '.stages' else key}")


def hdf5_fields(path):
    with h5py.File(path) as file:
        yield from (f"@{name}" for name in file.attrs)
        for name, dataset in file.items():
            yield name if name == "description" else f"{name}{dataset.shape if path.stem == 'grid' else ''}"
            yield from (f"{name}@{key}" for key in dataset.attrs)
        if "description" in file:
            yield from json_fields(json.loads(file["description"][()]), "description")


def outputs():
    """A line for each file that the runs wrote, and one for each field of it."""
    lines = set()
    for path in (path for name in (*CONFIGS, "estimate") for path in Path(name).glob("[!.]*.*")):
        fields = []
        if path.suffix == ".json":
            fields = json_fields(json.loads(path.read_text()))
        elif path.suffix == ".h5":
            fields = hdf5_fields(path)
        elif path.suffix == ".csv":
            names = next(csv.reader(path.read_text().splitlines()))
            fields = [f"{position}:{name}" for position, name in enumerate(names)]
        lines |= {f"{path} {field}".strip() for field in ("", *fields)}
    return lines


if __name__ == "__main__":
    assert command("--version").startswith("hpcdual ")
    assert command("doctor").count("passed") == 2
    for part in (write_inputs, run, evaluate, submit):
        part()
    missing = set(Path(__file__).with_name("outputs.txt").read_text().splitlines()) - outputs()
    assert not missing, sorted(missing)
