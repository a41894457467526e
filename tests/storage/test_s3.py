"""moto's S3 server, and a stand-in for the service that hands out a role's keys. Both are on loopback."""

import json
import threading
import time
from contextlib import contextmanager
from datetime import timedelta
from types import SimpleNamespace

import boto3
import faulty
import numpy as np
import pytest
from moto.server import DomainDispatcherApplication, create_backend_app
from obstore.store import S3Store
from support import cli
from werkzeug.serving import make_server

from ttgc_storage import CachedSampler

POINTS = np.column_stack([np.arange(4.0), np.ones(4)])
KEYS = {"AWS_ACCESS_KEY_ID": "dummy", "AWS_SECRET_ACCESS_KEY": "dummy"}


@contextmanager
def serving(application):
    server = make_server("127.0.0.1", 0, application, threaded=True)
    threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
    try:
        yield f"http://127.0.0.1:{server.port}"
    finally:
        server.shutdown()


@pytest.fixture
def s3(monkeypatch):
    """`before` sees each request first, and `link` carries each answer."""
    moto = DomainDispatcherApplication(create_backend_app)
    state = SimpleNamespace(before=lambda request: None, link=lambda request, body: body)

    def application(request, respond):
        state.before(request)
        return state.link(request, moto(request, respond))

    with serving(application) as state.url:
        keys = {name.lower(): value for name, value in KEYS.items()}
        boto3.client("s3", "us-east-1", endpoint_url=state.url, **keys).create_bucket(Bucket="shared")
        monkeypatch.setenv("AWS_ENDPOINT_URL", state.url)
        yield state


def solved(prefix, points=POINTS):
    cache = CachedSampler(faulty.bowl, f"s3://shared/{prefix}", name="bowl")
    assert np.array_equal(cache(points)[1], 2 * points)
    return cache.solved


def use(monkeypatch, **variables):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)


def test_the_endpoint_for_s3_goes_before_the_general_one(s3, monkeypatch):
    other = s3.url.replace("http:", "https:")
    use(monkeypatch, **KEYS, AWS_ENDPOINT_URL_S3=s3.url, AWS_ENDPOINT_URL=other, AWS_ALLOW_HTTP="true")
    assert [solved("endpoint"), solved("endpoint")] == [4, 0]
    use(monkeypatch, AWS_ALLOW_HTTP="false")
    ran = cli("store", "info", "s3://shared/endpoint")
    assert ran.status == 2
    assert "AWS_ALLOW_HTTP" in ran.err


def test_the_keys_of_a_role_or_a_profile_sign_the_requests(s3, monkeypatch, tmp_path):
    def roles(request, respond):
        respond("200 OK", [])
        keys = {"AccessKeyId": "ROLE", "SecretAccessKey": "s", "Token": "t", "Expiration": "2999-01-01T00:00:00Z"}
        return [json.dumps(keys).encode() if request["PATH_INFO"].endswith("/fitter") else b"fitter"]

    assert "no credentials" in cli("store", "info", "s3://shared/role").err
    signers = []
    s3.before = lambda request: signers.append(request["HTTP_AUTHORIZATION"].split("Credential=")[1].split("/")[0])
    with serving(roles) as url:
        use(monkeypatch, AWS_EC2_METADATA_SERVICE_ENDPOINT=url, AWS_EC2_METADATA_DISABLED="false")
        assert solved("role") == 4
        (tmp_path / "keys").write_text("[lab]\naws_access_key_id = LAB\naws_secret_access_key = s\n")
        use(monkeypatch, AWS_SHARED_CREDENTIALS_FILE=str(tmp_path / "keys"), AWS_PROFILE="lab")
        assert solved("role") == 0
    assert list(dict.fromkeys(signers)) == ["ROLE", "LAB"]


def test_segments_are_fetched_side_by_side(s3, monkeypatch):
    use(monkeypatch, **KEYS)
    for point in POINTS:
        solved("many", point[None])
    together, met = threading.Barrier(len(POINTS), timeout=20), []

    def meet(request):
        if "-" in request["PATH_INFO"].partition("/segments/")[2]:
            met.append(together.wait())

    s3.before = meet
    assert solved("many") == 0
    assert cli("store", "verify", "s3://shared/many").status == 0
    assert len(met) == 4 * len(POINTS)  # the metadata and the chunks, twice


def test_a_read_may_take_any_time_but_one_that_falls_silent_is_tried_again(s3, monkeypatch):
    use(monkeypatch, **KEYS)
    assert solved("slow") == 4
    reads, connect = [], S3Store.from_url

    def hurried(url, client_options, retry_config, **keywords):
        """Every time limit is 40 times shorter, obstore's own 30 s too."""
        client, retry = (
            {name: each / 40 if isinstance(each, timedelta) else each for name, each in options.items()}
            for options in ({"timeout": timedelta(seconds=30)} | client_options, retry_config)
        )
        return connect(url, client_options=client, retry_config=retry, **keywords)

    def link(request, body):
        data = b"".join(body)
        if request["PATH_INFO"].endswith("c.0.0"):
            reads.append(request.get("HTTP_RANGE"))
            time.sleep(2.5 if len(reads) == 1 else 0)
            for byte in data[:12]:
                yield bytes([byte])
                time.sleep(0.2)
            data = data[12:]
        yield data

    s3.link = link
    monkeypatch.setattr(S3Store, "from_url", hurried)
    assert solved("slow") == 0
    assert len(reads) > 1
