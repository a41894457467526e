"""A pytest plugin: no test, and no process that one starts, looks for this machine's own cloud credentials."""

import os

import pytest


@pytest.fixture(autouse=True)
def without_cloud_credentials(monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
        monkeypatch.setenv(name, os.devnull)
