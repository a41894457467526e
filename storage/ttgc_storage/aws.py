"""The endpoint, the credentials and the time limits of S3."""

import os
from datetime import timedelta
from typing import Any

# The S3 client reads these by itself.
_CREDENTIALS = ("AWS_ACCESS_KEY", "AWS_WEB_IDENTITY", "AWS_CONTAINER", "AWS_METADATA_ENDPOINT")
_ENDPOINTS = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")  # the first that is set counts
# botocore renews a role's keys 15 minutes before they end, so those that it hands out last for at least this long.
_ASK_AGAIN = timedelta(minutes=10)
# Many requests share a link of any speed, so one is given up when it falls silent. An upload is silent until its end.
_LONGEST_SILENCE, _LONGEST_REQUEST = timedelta(seconds=60), timedelta(days=1)
_RETRIES = 6


def connection() -> dict[str, Any]:
    """Keywords for obstore's S3Store."""
    endpoint = next(filter(None, map(os.environ.get, _ENDPOINTS)), "")
    allow_http = _is_on("AWS_ALLOW_HTTP", default=endpoint.startswith("http://"))
    if endpoint.startswith("http://") and not allow_http:
        raise ValueError(f"the endpoint {endpoint} is plain HTTP, which AWS_ALLOW_HTTP forbids")
    keywords: dict[str, Any] = {
        "client_options": {"allow_http": allow_http, "read_timeout": _LONGEST_SILENCE, "timeout": _LONGEST_REQUEST},
        "retry_config": {"max_retries": _RETRIES, "retry_timeout": 2 * _LONGEST_SILENCE},
    }
    if endpoint:
        keywords["endpoint"] = endpoint
    if not (_is_on("AWS_SKIP_SIGNATURE") or any(name.startswith(_CREDENTIALS) for name in os.environ)):
        keywords["credential_provider"] = _profile_or_role()
    return keywords


def _is_on(name: str, *, default: bool = False) -> bool:
    return value.lower() in ("1", "true", "yes", "on", "y") if (value := os.environ.get(name)) else default


def _profile_or_role() -> Any:
    try:
        import boto3
        from obstore.auth.boto3 import Boto3CredentialProvider
    except ImportError:
        raise ValueError("no credentials are set, and profiles and roles need the package boto3") from None
    if (session := boto3.Session()).get_credentials() is None:
        raise ValueError(
            "there are no credentials in the environment, in an AWS profile or from this machine's role. "
            "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_SKIP_SIGNATURE=true for a public bucket"
        )
    return Boto3CredentialProvider(session, ttl=_ASK_AGAIN)
