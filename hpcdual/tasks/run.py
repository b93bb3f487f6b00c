"""`hpcdual run`. Each task imports only what it needs."""

from hpcdual.parallel.job import Job
from hpcdual.tasks.request import Request


def run(job: Job, request: Request) -> None:
    if request.config.task == "study":
        from hpcdual.tasks.study import run_study

        run_study(job, request)
    elif request.config.task == "surface":
        from hpcdual.tasks.surface import run_surface

        run_surface(job, request)
    else:
        from hpcdual.tasks.fit import run_fit

        run_fit(job, request)
