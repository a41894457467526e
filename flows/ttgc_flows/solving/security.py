"""Safe defaults for a cluster that is reached over the network. What the user has configured stays."""

import inspect
import os
import shlex
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ttgc.errors import InputError

_LOOPBACK = "127.0.0.1:0"
_TLS = "distributed.comm.tls"
_ROLES = ("scheduler", "worker", "client")


def secured(kind: type, given: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords for the cluster class `kind`, with TLS and with dashboards on loopback."""
    import dask.config

    keywords = dict(given)
    accepted = {name for base in kind.__mro__ for name in inspect.signature(base.__init__).parameters}  # type: ignore[misc]
    job = getattr(kind, "job_cls", None)

    def configured(name: str) -> Any:
        section = keywords.get("config_name") or getattr(job, "config_name", "")
        return keywords[name] if name in keywords else dask.config.get(f"jobqueue.{section}.{name}", None)

    protocol = keywords.get("protocol") or ((job and configured("scheduler_options")) or {}).get("protocol") or "tls"
    if keywords.get("security") is False:  # dask-jobqueue would take False for a wish for TLS
        del keywords["security"]
    elif "security" in accepted and "security" not in keywords and protocol.startswith("tls"):
        has_own = dask.config.get(f"{_TLS}.ca-file", None)
        keywords["security"] = _own_security() if has_own else True
    if job is None:
        return {"dashboard_address": _LOOPBACK} | keywords if "dashboard_address" in accepted else keywords
    keywords["scheduler_options"] = {"dashboard_address": _LOOPBACK} | _underscored(configured("scheduler_options"))
    arguments = list(configured("worker_extra_args") or configured("extra") or [])
    if not any("--dashboard-address" in str(argument) for argument in arguments):
        keywords["worker_extra_args"] = [*arguments, "--dashboard-address", _LOOPBACK]
    if keywords.get("security") is True and not configured("shared_temp_directory"):
        keywords["shared_temp_directory"] = str(_shared_folder())
    return keywords


def _own_security() -> Any:
    """A key may be inside its certificate's file, but dask-jobqueue would then write `--tls-key None`."""
    import dask.config
    from distributed import Security

    certificates = {role: dask.config.get(f"{_TLS}.{role}.cert", None) for role in _ROLES}
    if missing := [f"{_TLS}.{role}.cert" for role, certificate in certificates.items() if not certificate]:
        raise InputError(
            f"{_TLS}.ca-file is set, but not {' or '.join(missing)}. Set each to a certificate of that authority, "
            "which may be the same file; or unset ca-file, for a temporary certificate."
        )
    keys = {f"tls_{role}_key": dask.config.get(f"{_TLS}.{role}.key", None) or certificates[role] for role in _ROLES}
    security = Security(require_encryption=True, **keys)
    for role in ("scheduler", "client"):  # the workers' files may exist only where the jobs run
        try:
            security.get_connection_args(role)
        except OSError as error:
            raise InputError(
                f"{_TLS}.{role}.cert, its key or ca-file cannot be loaded: {error.strerror}. "
                f"Check the paths, and set {_TLS}.{role}.key if the key is not inside the certificate's file."
            ) from None
    return security


def remove_keys(cluster: Any) -> None:
    """dask-jobqueue leaves its temporary files to the garbage collector."""
    for name in ("_job_ca_file", "_job_cert", "_job_key"):
        if (file := getattr(cluster, name, None)) is not None:
            with suppress(OSError):
                file.close()


def _underscored(options: Mapping[str, Any] | None) -> dict[str, Any]:
    return {name.replace("-", "_"): value for name, value in (options or {}).items()}


def _shared_folder() -> Path:
    """Jobs read their key from a file, whose name dask-jobqueue puts into a shell script without quotes."""
    here = Path.cwd()
    return here if os.access(here, os.W_OK) and shlex.quote(str(here)) == str(here) else Path.home()
