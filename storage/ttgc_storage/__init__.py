"""Sample stores and saved controllers, in Zarr. Nothing here imports Prefect or Dask."""

from typing import TYPE_CHECKING

from ttgc.runtime.lazy import lazy_exports

if TYPE_CHECKING:
    from ttgc_storage.cache import CachedSampler
    from ttgc_storage.controllers import load_controller, save_controller
    from ttgc_storage.errors import StoreError

__all__ = ["CachedSampler", "StoreError", "load_controller", "save_controller"]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {"cache": ["CachedSampler"], "controllers": ["load_controller", "save_controller"], "errors": ["StoreError"]},
)
