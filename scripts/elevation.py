"""The quick start's data and score: the elevation model that Matplotlib ships as sample data."""

import sys
from pathlib import Path

import h5py
import numpy as np
from matplotlib import cbook, colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LightSource, Normalize
from matplotlib.figure import Figure

METRES_PER_DEGREE = 111_195
SAMPLES, WITHHELD = 40_000, 5_000


def sample(folder: Path) -> None:
    model = cbook.get_sample_data("jacksboro_fault_dem.npz")
    heights = model["elevation"][::-1]
    rows, columns = np.indices(heights.shape).reshape(2, -1)
    east = columns * model["dx"] * METRES_PER_DEGREE * np.cos(np.radians(model["ymin"]))
    table = np.column_stack([east, rows * model["dy"] * METRES_PER_DEGREE, heights.ravel()])
    table = np.random.default_rng(0).permutation(table)
    folder.mkdir(parents=True, exist_ok=True)
    for name, part in (("samples", table[:SAMPLES]), ("withheld", table[-WITHHELD:])):
        np.savetxt(folder / f"{name}.csv", part, "%.1f", ",", header="east_m,north_m,height_m", comments="")


def score(data: Path, results: Path) -> None:
    paths = data / "withheld.csv", results / "predictions.csv"
    truth, predicted = (np.loadtxt(path, delimiter=",", skiprows=1)[:, 2] for path in paths)
    error = np.sqrt(np.mean((predicted - truth) ** 2))
    with h5py.File(results / "grid.h5") as grid:
        heights, east, north = grid["values"][()], grid["x"][()], grid["y"][()]
    scale, step = Normalize(heights.min() - 250, heights.max()), east[1] - east[0]
    shaded = LightSource().shade(
        heights[::-1], colormaps["terrain"], scale, "soft", vert_exag=2, dx=step, dy=step
    )
    figure = Figure(figsize=(7, 6), layout="constrained")
    axes = figure.subplots()
    axes.imshow(shaded, extent=(east[0] / 1e3, east[-1] / 1e3, north[0] / 1e3, north[-1] / 1e3))
    axes.set(xlabel="east, km", ylabel="north, km", title=f"From {SAMPLES:,} scattered heights")
    figure.colorbar(ScalarMappable(scale, "terrain"), ax=axes, label="height, m", shrink=0.8)
    figure.savefig(results / "map.png", dpi=110)
    print(
        f"RMSE on {len(truth):,} withheld points: {error:.1f} m (their heights spread by {truth.std():.0f} m)"
    )
    print(f"The map is {results / 'map.png'}, and the report {results / 'report.html'}")


if __name__ == "__main__":
    {"sample": sample, "score": score}[sys.argv[1]](*map(Path, sys.argv[2:]))
