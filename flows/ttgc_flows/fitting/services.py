"""What the fits of one command share: stores, a cluster and a runner."""

import os
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ttgc.errors import InputError
from ttgc.evaluation.labour import Labour
from ttgc.evaluation.path_source import PathRequest
from ttgc.work.sampling import Sampler, Solver
from ttgc_flows.errors import Stopped
from ttgc_flows.fitting.claim import claimed
from ttgc_flows.fitting.progress import Progress
from ttgc_flows.orchestration.runner import Runner
from ttgc_flows.solving.cluster import Cluster, ClusterSettings
from ttgc_flows.solving.neighbours import Hinted
from ttgc_flows.solving.offloading import Delegated, Spread
from ttgc_storage.cache import CachedSampler, ReadingSampler, of_paths
from ttgc_storage.folders import local_path
from ttgc_storage.store import STORE_IN_RUN, Store


@dataclass(frozen=True)
class Services:
    """Samples are written to the first store alone."""

    stores: Sequence[Store]
    cluster: Cluster
    runner: Runner
    quiet: bool = False
    stop: threading.Event = field(default_factory=threading.Event)
    writing: bool = True
    in_sweep: bool = False  # the fit is one of several

    def cached(self, sampler: Sampler) -> CachedSampler:
        """The sampler behind the store and on the cluster."""
        return self._stored(self.cluster.sampler(sampler, self.check))

    def cached_paths(self, request: PathRequest) -> CachedSampler:
        solver = self.cluster.sampler(request, self.check)
        cache = self._stored(Hinted(solver, request, self.stores) if request.takes_hints else solver)
        return of_paths(cache, request)

    def _stored(self, solver: Solver) -> CachedSampler:
        kind = CachedSampler if self.writing else ReadingSampler
        return kind(solver, self.stores[0], read_from=self.stores[1:])

    def progress(self) -> Progress:
        return Progress(self.runner, self.stop, quiet=self.quiet, overlaps=lambda: self.cluster.solves_elsewhere)

    def labour(self) -> Labour:
        is_delegated = self.in_sweep and self.cluster.solves_elsewhere
        return (Delegated if is_delegated else Spread)(self.cluster, self.check)

    def check(self) -> None:
        """Raises if the fit is to stop."""
        self.runner.check()
        if self.stop.is_set():
            raise Stopped(0)


@contextmanager
def open_services(
    out: Path,
    store: str | None,
    read_from: Sequence[str] | None,
    where: Mapping[str, Any],
    runner: Callable[[], Runner] = Runner,
    *,
    fit: str | None = None,
    writing: bool = True,
    quiet: bool = False,
    eager: bool = False,
) -> Iterator[Services]:
    """The quick checks come first, and the wait for the `runner` last. The `fit` of this identity claims `out`."""
    settings = ClusterSettings.parse(where)
    check_writable(out)
    with Cluster(settings, eager=eager) as cluster:
        stores = open_stores(out, store, read_from or (), writing=writing)
        with claimed(out, fit) if fit else nullcontext():
            yield Services(stores, cluster, runner(), quiet, writing=writing)


def check_writable(folder: Path) -> None:
    folder = local_path(folder)
    existing = next(each for each in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(each))
    if not (existing.is_dir() and os.access(existing, os.W_OK | os.X_OK)):
        raise InputError(
            f"Cannot write to {folder}: {existing} is {'read-only' if existing.is_dir() else 'not a folder'}."
        )


def open_stores(out: Path, store: str | None, read_from: Sequence[str], *, writing: bool = True) -> list[Store]:
    """The run's own store, then those that are only read. Also makes the folder `out`."""
    others = [Store(location) for location in read_from]
    check_writable(out)
    if store and Path(store).resolve() == out.resolve():
        store = None
    own = Store(store or out / STORE_IN_RUN, create=writing or (bool(others) and not store))
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write to {out}: {error.strerror}.") from None
    return [own, *others]
