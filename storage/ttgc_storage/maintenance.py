"""Inspect, verify, compact and merge stores. All of it is safe beside running fits."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from ttgc.work.sampling import Samples
from ttgc_storage.claims import drop_stale_claims
from ttgc_storage.collection import Collection, Distinct
from ttgc_storage.folders import METADATA
from ttgc_storage.segments import Shape
from ttgc_storage.store import FORMAT, Store


def is_for_verdicts(store: Store, fingerprint: str) -> bool:
    """Such paths are kept like any others, but no fit learns from them, so they do not count as samples."""
    return bool(((store.attributes(fingerprint) or {}).get("sampler") or {}).get("use") == "verdict")


def summarise(store: Store) -> list[dict[str, Any]]:
    """One entry per fingerprint, from the metadata alone."""
    entries = []
    for fingerprint in store.fingerprints():
        collection, label = store.collection(fingerprint), store.attributes(fingerprint) or {}
        count, rows = collection.count(), sum(map(len, collection.keys.values()))
        entries.append(
            {"fingerprint": fingerprint}
            | {key: label.get(key) for key in ("problem", "parameters", "sampler")}
            | {"dimension": len(label.get("states", ())) or collection.shape.dimension, "samples": count}
            | {"segments": len(collection.keys), "bytes": rows * collection.shape.row_bytes}
            | {"whole_paths": collection.shape.holds_paths}
        )
    return entries


def verify(store: Store) -> tuple[int, dict[str, str]]:
    """Read everything. Returns the number of sound samples, and what is wrong with each damaged part."""
    count, damage = 0, {}
    if (store.attributes("") or {}).get("format") != FORMAT:
        damage[METADATA] = "the label of the store is missing or unreadable"
    for fingerprint in store.fingerprints():
        collection = Collection(store.folder, fingerprint, store.location)
        collection.warns = False
        sound = sum(len(part.values) for part in collection.scan())
        count += 0 if is_for_verdicts(store, fingerprint) else sound
        damage |= {f"{collection.prefix}/{name}": fault for name, fault in collection.damage.items()}
        for group in (fingerprint, collection.prefix):
            if collection.keys and store.attributes(group) is None:
                damage[f"{group}/{METADATA}"] = "the label is missing or unreadable"
    return count, damage


def compact(store: Store, *, drop_damaged: bool = False) -> tuple[int, int]:
    """Join small segments and drop duplicates. Returns the number of segments before and after.

    A segment is removed only after all its rows are in segments that this call wrote. So every removal rests on
    younger segments, and neither a kill nor a second compaction can lose a row. It needs the room of one segment.
    """
    before = after = 0
    drop_stale_claims(store.folder)
    for fingerprint in store.fingerprints():
        collection = store.collection(fingerprint)
        collection.refresh()
        before += len(collection.keys)
        if drop_damaged:
            store.describe(fingerprint, {})
            if collection.shape.holds_paths:
                store.admit_paths()
            for _ in collection.read_many(collection.keys):  # reading finds the damage
                pass
            for name in collection.damage:
                collection.remove(name)
        store.folder.tidy(collection.prefix)
        _rewrite(collection, _untidy(collection))
        collection.refresh()
        after += len(collection.keys)
    return before, after


def _untidy(collection: Collection) -> list[str]:
    """The segments that are small or hold a duplicate, unless that is a single small one."""
    keys, counts = np.unique(np.concatenate([np.empty(0, np.uint64), *collection.keys.values()]), return_counts=True)
    full = collection.shape.most_rows // 2
    names = [
        name for name, own in collection.keys.items() if len(own) < full or counts[keys.searchsorted(own)].max() > 1
    ]
    return names if len(names) > 1 or (counts > 1).any() else []


def _rewrite(collection: Collection, names: Iterable[str]) -> None:
    """No segment is split between two new ones, so each new one frees at least the room that it took."""
    distinct, group, count = Distinct(), dict[str, Samples](), 0
    for name, samples in collection.read_many(names):
        if samples is None:
            continue
        new = distinct(samples)
        if count + len(new.values) > collection.shape.most_rows:
            _replace(collection, group)
            group, count = {}, 0
        group[name] = new
        count += len(new.values)
    _replace(collection, group)


def _replace(collection: Collection, group: Mapping[str, Samples]) -> None:
    if group:
        collection.add(Samples.join(list(group.values())))
    for name in group:
        collection.remove(name)


def _blocks(parts: Iterable[Samples]) -> Iterator[Samples]:
    """The same rows, in blocks of a full segment each and one for the rest."""
    waiting, count = list[Samples](), 0
    for part in parts:
        waiting.append(part)
        count += len(part.values)
        if count >= (full := Shape.of(part).most_rows):
            joined, whole = Samples.join(waiting), count - count % full
            yield joined.take(slice(whole))
            waiting, count = [joined.take(slice(whole, None))], count - whole
    if count:
        yield Samples.join(waiting)


def merge(target: Store, source: Store) -> int:
    """Copy the samples that `target` lacks, and return their number."""
    added = 0
    for fingerprint in source.fingerprints():
        target.describe(fingerprint, source.attributes(fingerprint) or {})
        into = target.collection(fingerprint)
        for block in _blocks(source.collection(fingerprint).scan()):
            if (shape := Shape.of(block)).holds_paths:
                target.admit_paths()
            new = block.take(~into.lookup(block.points, shape.width)[0])
            into.add(new)
            added += 0 if is_for_verdicts(source, fingerprint) else len(new.values)
    return added
