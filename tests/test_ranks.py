"""Real ranks give what one process gives."""

from pathlib import Path

import numpy as np
import on_ranks
import pytest
from support import kriging, launch


def test_one_two_and_three_ranks_agree_with_each_other_and_the_dense_solution(tmp_path):
    results = {}
    for ranks in (1, 2, 3):
        done = launch(ranks, Path(on_ranks.__file__), tmp_path / f"{ranks}.npz")
        assert done.returncode == 0, done.stderr
        results[ranks] = dict(np.load(tmp_path / f"{ranks}.npz"))
    for dim in on_ranks.SIZES:
        points, values, targets = on_ranks.problem(dim)
        expected = kriging(on_ranks.KERNEL, points, values, 1e-3, targets)[0]
        for result in results.values():
            for method in on_ranks.PRECONDITIONERS:
                np.testing.assert_allclose(
                    result[f"fit {dim} {method}"], expected, rtol=0, atol=1e-6, err_msg=method
                )
    for name, expected in results[1].items():
        tolerance = {"same": 0, "fit": 1e-6}.get(name.split()[0], 1e-9)
        for ranks in (2, 3):
            np.testing.assert_allclose(
                results[ranks][name], expected, rtol=0, atol=tolerance, err_msg=f"{name}, {ranks} ranks"
            )


def test_three_sites_on_four_ranks(project):
    project.sample(3)
    config = project.write(evaluate={"points": "targets.csv", "grid": 4, "std": True}, report=True)
    for _ in range(2):
        done = launch(4, "-m", "hpcdual", "run", config)
        assert done.returncode == 0, done.stderr
        np.testing.assert_allclose(project.predictions[:, 2], project.expected, atol=1e-9)
    assert project.summary["resumed"]


def test_bad_input_ends_all_ranks_with_one_message(project):
    done = launch(3, "-m", "hpcdual", "run", project.write(data={"file": "none.csv"}))
    assert (done.returncode, done.stderr.count("no such file"), "Traceback" in done.stderr) == (2, 1, False)
    assert not project.output.exists()


@pytest.mark.parametrize("program", ["ranks_collectives.py", "ranks_geometry.py"])
def test_distributed_parts_equal_their_serial_meaning(program):
    done = launch(4, Path(__file__).with_name(program))
    assert done.returncode == 0, done.stderr
