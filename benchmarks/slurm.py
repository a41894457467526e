"""`--cluster slurm` against a real SLURM with one node, on loopback and with files of its own.

It needs Debian's slurmctld, slurmd, slurm-client and munge.
"""

import getpass
import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

from measuring import header, row, timed
from published import EXAMPLES

CONFIGURATION = """
ClusterName=ttgc
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=compute Nodes=localhost Default=YES State=UP
"""


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def said(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout.split()


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.5)
    return result


@contextmanager
def queue(folder):
    settings = CONFIGURATION.format(ports=(free_port(), free_port()), user=getpass.getuser(), folder=folder)
    (folder / "slurm.conf").write_text(settings)
    (key := folder / "munge.key").write_bytes(os.urandom(128))
    key.chmod(0o600)
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
    with ExitStack() as stack, open(folder / "daemons.log", "w") as log:
        for command in (
            ["munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files],
            ["slurmctld", "-D"],
            ["slurmd", "-D", "-N", "localhost"],
        ):
            stack.callback(stack.enter_context(subprocess.Popen(command, stdout=log, stderr=log)).terminate)
            time.sleep(1)
        wait_for(lambda: said("sinfo", "-h", "-o", "%T") == ["idle"])
        yield


def fit(folder, name, workers, meanwhile=lambda: None, **settings):
    cluster = {"cores": 1, "memory": "2GB", "log_directory": str(folder), "worker_extra_args": ["--host", "127.0.0.1"]}
    cluster |= {"scheduler_options": {"host": "127.0.0.1"}, "nanny": False} | settings
    (folder / "dask.yaml").write_text(json.dumps({"ttgc": {"cluster": cluster}}))
    command = [sys.executable, "-m", "ttgc_flows", "fit", EXAMPLES / f"{name}.toml", "--out", name, "--direct"]
    process = subprocess.Popen(
        [*command, "--cluster=slurm", f"--workers={workers}"], cwd=folder, text=True, stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT, env=os.environ | {"DASK_CONFIG": str(folder / "dask.yaml")},
    )  # fmt: skip
    meanwhile()
    lines = process.communicate(timeout=600)[0].splitlines()
    wait_for(lambda: not said("squeue", "-h"))
    return process.returncode, " ".join(
        " ".join(line for line in lines if line.startswith(("Error", "Job", "result"))).split()
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name, queue(folder := Path(name)):

        def end_the_job():
            wait_for(lambda: any(folder.glob("van-der-pol/samples.zarr/*/segments/*")))
            said("scancel", *said("squeue", "-h", "-o", "%i"))

        header("case", "exit status", "seconds", "it says")
        for case, work in {
            "two jobs": lambda: fit(folder, "f8", 2),
            "an unknown partition": lambda: fit(folder, "hicks", 2, queue="long"),
            "the only job is ended": lambda: fit(folder, "van-der-pol", 1, end_the_job),
        }.items():
            (status, words), seconds = timed(work)
            row(case, status, round(seconds), words)
