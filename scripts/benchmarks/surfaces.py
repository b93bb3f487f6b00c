"""The paper's surface experiment, and the quality of the defaults."""

import numpy as np

from benchmarks.harness import command_line, show
from benchmarks.problems import Problem, data_file, figure_6, laocoon_table


def figure6() -> None:
    """The Laocoön from its mesh to a 500³ grid and eleven level sets, and its dry run."""
    run, estimate = command_line(figure_6()), command_line(figure_6(), "--dry-run")
    closed = sum(level["watertight"] for level in run["level_sets"])
    show(
        "end to end",
        seconds=run["wall"],
        bytes=run["total_peak_memory_bytes"],
        estimated_bytes=estimate["total_peak_memory_bytes"],
    )
    show(
        "results",
        iterations=run["iterations"],
        verified_residual=run["verified_residual"],
        grid_error=run["grid"]["sampled_error"],
        watertight_levels=closed,
    )
    show("stages, seconds", **{stage: record["seconds"] for stage, record in run["stages"].items()})


def recipe() -> None:
    """The paper's own methods on the Laocoön, aca and cholesky, on two ranks within 20 GB."""
    methods = {
        "operator": {"method": "aca", "tolerance": 1.5e-6},  # about the paper's compression error
        # 200 entries a column, as in the paper.
        "preconditioner": {"method": "cholesky", "radius": 0.0217, "spectral_error": True},
        "solver": {"rtol": 5e-9},
        "memory_per_rank": "9.5GB",
        "report": False,
    }
    run = command_line(Problem("laocoon", laocoon_table()).config() | methods, ranks=2)
    operator, factor = run["operator"], run["preconditioner"]
    show(
        f"N = {run['n_sites']:,}",
        seconds=run["wall"],
        bytes=run["total_peak_memory_bytes"],
        iterations=run["iterations"],
        residual=run["residual"],
        verified_residual=run["verified_residual"],
    )
    show(
        "aca",
        **{
            key: operator[key]
            for key in ("compression_rate", "error", "bytes", "streamed_bytes", "iterations")
        },
    )
    show(
        "cholesky",
        entries_a_column=run["preconditioner_nonzeros"] / run["n_sites"],
        **{key: factor[key] for key in ("compression_rate", "spectral_error")},
    )
    show("stages, seconds", **{stage: record["seconds"] for stage, record in run["stages"].items()})


def quality() -> None:
    """With defaults and a grid of 200: the distances between the Laocoön and its reconstruction, in cells."""
    import trimesh

    from hpcdual.surface.mesh import Mesh

    path = data_file("laocoon.stl")
    run = command_line({"task": "surface", "data": {"file": str(path)}, "evaluate": {"grid": 200}})
    given, found = (
        Mesh(np.array(m.vertices), np.array(m.faces))
        for m in map(trimesh.load, (path, run["folder"] / "surface.ply"))
    )
    cells = [
        np.percentile(np.abs(a.signed_distance(b.vertices)), 99) / run["grid"]["spacing"][0]
        for a, b in ((given, found), (found, given))
    ]
    show("99% of the vertices within", to_the_input=cells[0], from_the_input=cells[1])
    show(
        "the mesh",
        watertight=found.is_watertight,
        volume_error=found.volume / given.volume - 1,
        seconds=run["wall"],
    )
