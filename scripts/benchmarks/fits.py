"""Whole fits and grid evaluation, beside ferreus-rbf and SciPy."""

from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import command_line, show, side, timed
from benchmarks.problems import Problem, relative_error, stored

_GRID = 150
_STEP = 1.4  # Between the tolerances that we try, until our error is no larger than the peer's.
# ferreus-rbf's order, points in a cell, overlap and coarse reduction. Its defaults are 7, 256, 16 and 128;
# these were the fastest of those tried on a part of each problem. Order 7 does not reach 1e-6 on Britain.
_TUNINGS = {
    "britain": {"tuned": (7, 48, 48, 128), "tuned, order 9": (9, 64, 48, 128)},
    "laocoon": {"tuned": (7, 128, 48, 16)},
}
_ZEN_2 = {
    "NUMBA_CPU_NAME": "znver2",
    "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2,+popcnt,+lzcnt,+sse4.2",
    "OPENBLAS_CORETYPE": "Haswell",
}


def _grid_error(problem: Problem, coefficients: np.ndarray, values: np.ndarray, points: np.ndarray) -> float:
    some = np.random.default_rng(0).choice(len(values), 300)
    return relative_error(values[some], problem.sum_at(points[some], coefficients))


def ferreus_params(kernel: Any, order: int, cell: int, overlap: int, reduction: int) -> Any:
    """Its search for repeated sites is off, since there are none."""
    from ferreus_rbf.config import DDMParams, FmmCompressionType, FmmParams, Params, SizePolicy

    return Params(
        kernel,
        test_unique=False,
        ddm_params=DDMParams(256, overlap, reduction, SizePolicy.Auto),
        fmm_params=FmmParams(order, SizePolicy.Fixed(cell), FmmCompressionType.ACA, 10.0**-order, 1024),
    )


def ferreus_fit(path: str, tuning: list[int], with_grid: bool) -> dict[str, Any]:
    """Its `Exponential` is exp(-3r)."""
    from ferreus_rbf import RBFInterpolator
    from ferreus_rbf import interpolant_config as options

    problem, kernel = Problem.load(path), options.RBFKernelType.Exponential
    unit, accuracy = (
        3 * problem.length_scale,
        options.FittingAccuracy(1e-6, options.FittingAccuracyType.Relative),
    )
    settings = options.InterpolantSettings(
        kernel, drift=options.Drift.None_, nugget=problem.regularization, fitting_accuracy=accuracy
    )
    points, values = problem.points / unit, problem.table[:, -1:].copy()
    seconds, model = timed(
        lambda: RBFInterpolator(points, values, settings, params=ferreus_params(kernel, *tuning))
    )
    peak = 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    assert np.array_equal(model.source_points, points)
    coefficients = np.ravel(model.coefficients.point_coefficients)
    result = {"seconds": seconds, "bytes": peak, "true_residual": problem.true_residual(coefficients)}
    if with_grid:
        from ferreus_bbfmm import TargetGrid

        low, high = points.min(axis=0), points.max(axis=0)
        layout = [*low, *high], list((high - low) / (_GRID - 1))
        grid = TargetGrid.from_spacing(*layout)
        count = grid.point_count() if callable(grid.point_count) else grid.point_count
        targets = grid.points(0, count)
        for name, evaluate in (
            ("grid", lambda: model.evaluate_grid(*layout)),
            ("points", lambda: model.evaluate(targets)),
        ):
            seconds, found = timed(evaluate)
            error = _grid_error(problem, coefficients, np.ravel(found), targets * unit)
            result[name] = {"ns_a_point": 1e9 * seconds / count, "error": error}
    return result


def our_grid(path: str, model_file: str, tolerance: float) -> dict[str, Any] | None:
    """From the model to the values in memory, set-up included, like the peer's."""
    import hpcdual
    from hpcdual.geometry.grid import Grid, tensor_points
    from hpcdual.model.file import load_function
    from hpcdual.model.grids.values import grid_array
    from hpcdual.parallel.job import Job
    from hpcdual.parallel.launch import world

    problem, model = Problem.load(path), hpcdual.load(model_file)
    box = problem.points.min(axis=0), problem.points.max(axis=0)
    with Job(world()).running() as job:
        function = load_function(job.team, Path(model_file))
        grid_array(job, function, Grid.over(*box, 30), 1e-2)  # Loads the compiled code.
        grid = Grid.over(*box, [_GRID] * 3)
        seconds, values = timed(lambda: grid_array(job, function, grid, tolerance))
    if not job.team.is_root:
        return None
    error = _grid_error(problem, model.coefficients, values.ravel(), tensor_points(grid.axes).T)
    return {"ns_a_point": 1e9 * seconds / grid.size, "error": error}


def _compare(name: str, with_grid: bool) -> None:
    import hpcdual

    path = stored(name)
    problem = Problem.load(path)
    runs = sorted((command_line(problem.config()) for _ in range(3)), key=lambda run: run["wall"])
    ours = runs[1]
    residual = problem.true_residual(hpcdual.load(ours["folder"] / "model.h5").coefficients)
    show(
        "hpcdual, whole process, median of 3",
        seconds=ours["wall"],
        bytes=ours["total_peak_memory_bytes"],
        true_residual=residual,
        iterations=ours["iterations"],
    )
    show("  its stages, seconds", **{stage: record["seconds"] for stage, record in ours["stages"].items()})
    for label, tuning in _TUNINGS[name].items():
        peer = side(ferreus_fit, path, tuning, with_grid)
        show(f"ferreus-rbf, {label}", **{key: peer[key] for key in ("seconds", "bytes", "true_residual")})
        memory = peer["bytes"] / ours["total_peak_memory_bytes"]
        show("ratio", speed=peer["seconds"] / ours["wall"], memory=memory)
    if with_grid:
        for evaluator in ("grid", "points"):
            show(f"ferreus-rbf, {_GRID}³ as {evaluator}", **peer[evaluator])
        best = min(peer["grid"], peer["points"], key=lambda result: result["ns_a_point"])
        tolerance, mine = 10 * best["error"], {"error": np.inf}
        while mine["error"] > best["error"]:
            tolerance /= _STEP
            mine = side(our_grid, path, ours["folder"] / "model.h5", tolerance, ranks=ours["ranks"])
        show(f"hpcdual, {_GRID}³", ns_a_point=mine["ns_a_point"], error=mine["error"])
        show("ratio", speed=best["ns_a_point"] / mine["ns_a_point"])


def britain() -> None:
    """The Britain fit to 1e-6, beside ferreus-rbf."""
    _compare("britain", with_grid=False)


def laocoon() -> None:
    """The Laocoön fit to 1e-6 and its grid, beside ferreus-rbf."""
    _compare("laocoon", with_grid=True)


def avx2() -> None:
    """The Britain and Laocoön fits with the instructions of Eiger's EPYC, beside this processor's own."""
    for name in ("britain", "laocoon"):
        config = Problem.load(stored(name)).config()
        rounds = [[command_line(config, variables=v)["wall"] for v in (None, _ZEN_2)] for _ in range(3)]
        own, limited = np.median(rounds, axis=0)
        show(f"{name}, median seconds", own=own, avx2=limited, ratio=limited / own)


def small_fit(library: str, dim: int) -> dict[str, Any]:
    random, length_scale, smoothing = np.random.default_rng(0), 0.1, 1e-3
    points, targets = random.random((2, 5000, dim))
    values = np.sin(6 * points).prod(axis=1) + 0.01 * random.standard_normal(5000)

    def run() -> np.ndarray:
        if library == "scipy":
            from scipy.interpolate import RBFInterpolator

            return RBFInterpolator(
                points,
                values,
                kernel="gaussian",
                epsilon=0.5**0.5 / length_scale,
                smoothing=smoothing,
                degree=0,
            )(targets)
        import hpcdual

        return hpcdual.fit(points, values, kernel=hpcdual.Gaussian(length_scale), regularization=smoothing)(
            targets
        )

    seconds, predictions = timed(run, 3)
    return {"seconds": seconds, "predictions": predictions.tolist()}


def small() -> None:
    """Fit and evaluate 5,000 sites in Python beside SciPy's RBFInterpolator, and run a tiny file."""
    for dim in (2, 3):
        ours, peer = side(small_fit, "hpcdual", dim), side(small_fit, "scipy", dim)
        difference = relative_error(np.array(ours["predictions"]), np.array(peer["predictions"]))
        show(
            f"{dim}D, seconds",
            hpcdual=ours["seconds"],
            scipy=peer["seconds"],
            ratio=peer["seconds"] / ours["seconds"],
            difference=difference,
        )
    tiny = {"data": {"uniform": {"n": 200}, "values": "sines"}}
    given = {"kernel": {"length_scale": 0.1}, "regularization": 1e-3}
    walls = [min(command_line(config, ranks=1)["wall"] for _ in range(3)) for config in (tiny | given, tiny)]
    show("hpcdual run, 200 sites, seconds", given_parameters=walls[0], auto=walls[1])
