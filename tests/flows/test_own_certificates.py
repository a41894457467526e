import os
from pathlib import Path

import dask
import pytest
from distributed import Security

import ttgc
from ttgc_flows.solving.cluster import cluster_from_configuration

JOB = {"cores": 1, "memory": "2GB", "scheduler-options": {"host": "127.0.0.1"}}


def settings(*roles, with_key=True):
    made = Security.temporary()
    Path("ca.pem").write_text(made.tls_ca_file)
    Path("own.pem").write_text(made.tls_client_cert + made.tls_client_key * with_key)
    certificates = {f"distributed.comm.tls.{role}.cert": os.path.abspath("own.pem") for role in roles}
    return dask.config.set({"ttgc.cluster": JOB, "distributed.comm.tls.ca-file": "ca.pem"} | certificates)


def test_a_key_may_be_inside_its_certificate():
    with settings("scheduler", "worker", "client"), cluster_from_configuration("slurm") as cluster:
        assert f"--tls-key {os.path.abspath('own.pem')}" in cluster.job_script()


def test_what_is_missing_is_named():
    with settings("client"), pytest.raises(ttgc.InputError, match=r"not \S+scheduler.cert or \S+worker.cert"):
        cluster_from_configuration("slurm")
    refused = pytest.raises(ttgc.InputError, match=r"set distributed\.comm\.tls\.scheduler\.key")
    with settings("scheduler", "worker", "client", with_key=False), refused:
        cluster_from_configuration("slurm")
