"""The batch jobs of a cluster. dask-jobqueue submits each once, and then neither reports on it nor replaces it."""

import logging
import re
import subprocess
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from ttgc_flows.errors import ServiceError

_ASK_SECONDS = 15.0  # between questions to the queue, which all its users share
_ABSENT_SECONDS = 20.0  # a job whose workers stay away for longer has ended; a worker that restarts is back sooner
_MOST_ROUNDS = 3  # how often the jobs are replaced with no solve in between
# By batch system: the command that shows a job, and what it prints for one that has ended.
_STATUS = {
    "slurm": (["squeue", "-h", "-o", "%T", "-j"], r"\A\s*\Z|Invalid job id|COMPLETED|CANCELLED|FAIL|TIMEOUT|OUT_OF_ME"),
    "pbs": (["qstat"], r"Unknown Job|has finished|\s[CF]\s+\S+\s*\Z"),
    "sge": (["qstat", "-j"], r"do not exist"),
    "lsf": (["bjobs", "-noheader", "-o", "stat"], r"DONE|EXIT|is not found"),
    "htcondor": (["condor_q", "-af", "JobStatus"], r"\A\s*[34]?\s*\Z"),
}
_log = logging.getLogger("ttgc")


@dataclass
class _Job:
    identity: str
    seen: float | None = None  # when it last had a worker


class Jobs:
    """Keeps `workers` workers of a JobQueueCluster asked for."""

    def __init__(self, cluster: Any, workers: int) -> None:
        self._cluster, self._workers, self._jobs = cluster, workers, dict[str, _Job]()
        self._asked, self._replaced, self._fault = time.monotonic(), 0, ""
        self._submit()
        self._most_replaced = _MOST_ROUNDS * len(self._jobs)

    def watch(self, progressed: bool) -> None:
        """Replace the jobs that worked and then ended, as at their time limit. Raise ServiceError if none is left."""
        now, names = time.monotonic(), self._cluster.sync(self._worker_names)
        ask = now > self._asked + _ASK_SECONDS
        self._asked, self._replaced = now if ask else self._asked, 0 if progressed else self._replaced
        for name, job in list(self._jobs.items()):
            if any(worker == name or worker.startswith(f"{name}-") for worker in names):
                job.seen = now
            elif job.seen is not None and now > job.seen + _ABSENT_SECONDS:
                self._replace(name)
            elif job.seen is None and ask and self._has_ended(job):
                del self._jobs[name]
                self._give_up(f"Job {job.identity} ended before any of its workers joined. Its log says why.")
        if not self._jobs:
            raise ServiceError(self._fault)

    def _replace(self, name: str) -> None:
        job, self._replaced = self._jobs.pop(name), self._replaced + 1
        if self._replaced > self._most_replaced:
            self._give_up(f"Jobs keep ending before they solve anything, last {job.identity}. Raise their time limit.")
            return
        _log.warning("Job %s has ended, perhaps at its time limit. Submitting another.", job.identity)
        self._cluster.sync(self._cluster.scale_down, [name])
        self._submit()

    def _submit(self) -> None:
        known = set(self._cluster.worker_spec)
        outcomes = self._cluster.sync(self._scale, known)
        self._jobs |= {name: outcome for name, outcome in outcomes.items() if isinstance(outcome, _Job)}
        if refusals := [outcome for outcome in outcomes.values() if not isinstance(outcome, _Job)]:
            self._give_up(f"The queue rejected {len(refusals)} of {len(outcomes)} jobs: {refusals[0]}.")

    async def _scale(self, known: set[str]) -> dict[str, _Job | str]:
        cluster, outcomes = self._cluster, dict[str, _Job | str]()
        cluster.scale(self._workers)
        with suppress(Exception):  # it raises only the first refusal, and only if it gets to it before Dask's own loop
            await cluster
        for name in cluster.worker_spec.keys() - known:
            try:
                outcomes[name] = _Job((await cluster.workers[name]).job_id)  # a refused job is submitted once more
            except Exception as error:
                outcomes[name] = " ".join(re.sub(r"(?s).*?stdout:|stderr:", "", str(error)).split()).rstrip(".")[:500]
        return outcomes

    def _give_up(self, fault: str) -> None:
        self._fault = fault
        if not self._jobs:
            raise ServiceError(fault)
        _log.warning("%s Going on with %d.", fault, len(self._jobs))

    async def _worker_names(self) -> list[str]:
        return [str(worker.name) for worker in self._cluster.scheduler.workers.values()]

    def _has_ended(self, job: _Job) -> bool:
        """False unless the queue says so."""
        if (status := _STATUS.get(self._cluster.job_cls.config_name)) is None:
            return False
        try:
            done = subprocess.run([*status[0], job.identity], capture_output=True, text=True, timeout=30)
        except (OSError, subprocess.TimeoutExpired):
            return False
        said = done.stdout + done.stderr
        return bool(re.search(status[1], said)) and bool(said.strip() or done.returncode == 0)
