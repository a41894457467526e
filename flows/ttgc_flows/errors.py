"""The errors of the flows, and how any error is put into one line."""

from ttgc.errors import InputError, SampleError, SimulationError
from ttgc_storage.errors import StoreError

CANCELLED = "The flow run was cancelled in Prefect. The samples solved so far are kept."


class ServiceError(RuntimeError):
    """A Dask cluster or a Prefect server that stopped working, or cannot do the work."""


class Cancelled(ServiceError):
    """A flow run that someone cancelled in Prefect."""


class Stopped(BaseException):
    """Ctrl-C or SIGTERM. The argument is the signal's number."""


def one_line(error: BaseException) -> str:
    """Our own errors speak for themselves. Others need their type."""
    if isinstance(error, InputError | SampleError | SimulationError | StoreError | ServiceError):
        return str(error)
    return f"{type(error).__name__}: {' '.join(str(error).split())[:500]}".removesuffix(": ")
