"""The command line, after which each rank writes what its whole process took. Usage: FOLDER ARGUMENTS..."""

import json
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

from hpcdual.cli import main


def _timed(method: Callable[..., Any], seconds: list[float]) -> Callable[..., Any]:
    def timed_method(team: Any, function: Callable[..., Any]) -> Any:
        start = team.meter.cpu_seconds
        result = method(team, function)
        if team.size > 1:
            seconds.append(team.meter.cpu_seconds - start)
        return result

    return timed_method


if __name__ == "__main__":
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # As `main` does before it imports NumPy.
    from hpcdual.parallel import stages
    from hpcdual.parallel.team import Team

    driving: list[float] = []
    with (
        mock.patch.object(Team, "guard", autospec=True, side_effect=Team.guard) as guard,
        mock.patch.object(Team, "on_root", _timed(Team.on_root, driving)),
        mock.patch.object(Team, "deal", _timed(Team.deal, driving)),
        mock.patch.object(stages, "critical_path", side_effect=stages.critical_path) as paths,
    ):
        status = main(sys.argv[2:])
    team = guard.call_args_list[0].args[0]
    figures = {
        "cpu_seconds": team.meter.cpu_seconds,
        "driving_seconds": sum(driving),
        "peak_memory_bytes": stages.peak_memory(),
        "steps": [seconds for call in paths.call_args_list for seconds in call.args[1]],
    }
    Path(sys.argv[1], f"rank-{team.rank}.json").write_text(json.dumps(figures))
    sys.exit(status)
