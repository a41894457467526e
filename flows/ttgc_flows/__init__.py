"""Dask fan-out, Prefect flows and the command line."""

from typing import TYPE_CHECKING

from ttgc.runtime.lazy import lazy_exports

if TYPE_CHECKING:
    from ttgc_flows.errors import ServiceError
    from ttgc_flows.scheduled import scheduled_fit
    from ttgc_flows.solving.fanout import DaskSampler

__all__ = ["DaskSampler", "ServiceError", "scheduled_fit"]

__getattr__, __dir__ = lazy_exports(
    __name__, {"errors": ["ServiceError"], "scheduled": ["scheduled_fit"], "solving.fanout": ["DaskSampler"]}
)
