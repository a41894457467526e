"""Compiled kernels on disk, in place of Numba's own cache. Whatever goes wrong with a file costs only a compilation."""

import hashlib
import logging
import os
import pickle
import sys
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, serialize, sigutils

from ttgc.runtime.kernel_key import describe_type, kernel_key

_TOOLS = numba.__version__, llvmlite.__version__, np.__version__, sys.version, numba.config.BOUNDSCHECK
_SEAL = hashlib.sha256().digest_size
_log = logging.getLogger("ttgc")


class KernelCache(caching.NullCache):  # type: ignore[misc]
    """One file for each signature and processor, in Numba's folder. There is no index to fall out of step.

    A file starts with a hash of the kernel's key and of the rest, so stale or damaged code is never even unpickled.
    """

    def __init__(self, kernel: Any, options: object = None) -> None:
        """Of a dispatcher, or of a function with its options. Raises RuntimeError if no folder can be written to."""
        function = getattr(kernel, "py_func", kernel)
        self._kernel = kernel
        self._options = options
        self._format = caching.CompileResultCacheImpl(function)
        self.stem = Path(self.cache_path, f"{function.__module__}.{function.__name__}")

    @property
    def cache_path(self) -> str:
        return str(self._format.locator.get_cache_path())

    def holds(self, signature: Any, context: Any) -> bool:
        return self._code(signature, context) is not None

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        try:
            code = self._code(signature, context)
            return None if code is None else self._format.rebuild(context, pickle.loads(code))
        except Exception as error:  # unpickling can raise anything
            _log.debug("%s is not loaded from the cache: %r", self.stem.name, error)
            return None

    def _code(self, signature: Any, context: Any) -> bytes | None:
        with suppress(OSError):
            content = self._file(signature, context.codegen()).read_bytes()
            seal, code = content[:_SEAL], content[_SEAL:]
            return code if seal == self._seal(code) else None
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if not self._format.check_cachable(compiled):
            return
        code = serialize.dumps(self._format.reduce(compiled))
        file = self._file(signature, compiled.codegen)
        draft = file.with_suffix(f".{uuid.uuid4().hex[:16]}.tmp")
        try:
            file.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(self._seal(code) + code)
            os.replace(draft, file)
        except OSError as error:
            _log.debug("%s is not saved in the cache: %r", self.stem.name, error)
            with suppress(OSError):
                draft.unlink()

    def _file(self, signature: Any, codegen: Any) -> Path:
        arguments, _ = sigutils.normalize_signature(signature)
        variant = repr(([describe_type(kind) for kind in arguments], codegen.magic_tuple()))
        return Path(
            f"{self.stem}.{sys.implementation.cache_tag}.{hashlib.sha256(variant.encode()).hexdigest()[:16]}.nbc"
        )

    def _seal(self, code: bytes) -> bytes:
        return hashlib.sha256(repr((_TOOLS, self._options)).encode() + kernel_key(self._kernel) + code).digest()
