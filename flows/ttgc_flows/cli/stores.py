"""Commands on sample stores."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from ttgc.errors import InputError
from ttgc_flows.cli import common as flag
from ttgc_flows.cli.options import local

app = typer.Typer(help="Inspect and maintain sample stores.", no_args_is_help=True, rich_markup_mode=None)
Location = Annotated[str, Argument(metavar="STORE", help="A folder, the folder of a run, or an s3:// URL.")]
File = Annotated[Path, Argument(metavar="FILE", callback=local, help="A name that ends in .csv, .npz or .zarr.")]


def _label(entry: dict[str, Any]) -> str:
    settings = [*(entry["parameters"] or {}).items(), *(entry["sampler"] or {}).items()]
    shown = [f"{name}={value}" for name, value in settings if value is not None and name != "semilinear"]
    return " ".join([str(entry["problem"] or "unlabelled"), *shown])


@app.command()
def info(location: Location, as_json: flag.Json = False) -> None:
    """List what the store holds, by problem and sampler."""
    from ttgc_storage.maintenance import is_for_verdicts, summarise
    from ttgc_storage.store import Store

    entries = summarise(store := Store(location))
    facts = []
    for entry in entries:
        kind = "paths" if entry["whole_paths"] else "samples"
        size = f"{entry['samples']:,} {kind} in {entry['segments']:,} segments, {entry['bytes'] / 1e6:.1f} MB"
        facts += [(entry["fingerprint"][:12], _label(entry)), ("", size)]
    verdicts = [entry for entry in entries if is_for_verdicts(store, entry["fingerprint"])]
    entries = [entry for entry in entries if entry not in verdicts]
    total, paths = (
        sum(entry["samples"] for entry in entries if entry["whole_paths"] >= only) for only in (False, True)
    )
    result = {"store": store.location, "samples": total, "paths": paths, "collections": entries, "verdicts": verdicts}
    whole = f", {paths:,} of them whole paths," * bool(paths)
    flag.show(result, as_json, [*facts, ("total", f"{total:,} samples{whole} in {store.location}")])


@app.command()
def verify(location: Location, as_json: flag.Json = False) -> None:
    """Read and check every sample. The exit status is 1 if anything is damaged."""
    from ttgc_storage import maintenance
    from ttgc_storage.store import Store

    count, damage = maintenance.verify(Store(location))
    facts = [("sound", f"{count:,} samples"), *(("DAMAGED", f"{part}: {fault}") for part, fault in damage.items())]
    if damage:
        facts.append(
            ("next", "A fit solves the lost points again. `ttgc store compact --drop-damaged` clears the rest.")
        )
    flag.show({"samples": count, "damage": damage}, as_json, facts)
    raise typer.Exit(int(bool(damage)))


@app.command()
def compact(
    location: Location,
    drop_damaged: Annotated[bool, Option("--drop-damaged", help="Also delete damaged segments.")] = False,
) -> None:
    """Join small segments and drop duplicates. It is safe beside running fits."""
    from ttgc_storage import maintenance
    from ttgc_storage.store import Store

    before, after = maintenance.compact(Store(Store(location).location, create=True), drop_damaged=drop_damaged)
    print(f"{before:,} segments before, {after:,} now.")


@app.command()
def merge(
    location: Annotated[str, Argument(metavar="STORE", help="The store to add to. It is made if absent.")],
    sources: Annotated[list[str], Argument(metavar="SOURCE...", help="The stores to copy from. They are only read.")],
) -> None:
    """Copy into STORE the samples that it lacks."""
    from ttgc_storage import maintenance
    from ttgc_storage.store import Store

    opened, target = [Store(source) for source in sources], Store(location, create=True)
    for source in opened:
        print(f"{maintenance.merge(target, source):,} samples added to {target.location} from {source.location}.")
    raise typer.Exit(int(any(source.collection(each).damage for source in opened for each in source.fingerprints())))


@app.command()
def export(
    location: Location,
    file: File,
    fingerprint: Annotated[str, Option(help="Which samples, by the start of their fingerprint in `store info`.")] = "",
) -> None:
    """Write the samples or paths of one problem as CSV, as NPZ, or as a Zarr data set that xarray opens."""
    from ttgc_storage.exports import save_paths, save_samples
    from ttgc_storage.maintenance import is_for_verdicts, summarise
    from ttgc_storage.store import Store

    store = Store(location)
    entries = [entry for entry in summarise(store) if entry["samples"]]
    chosen = [entry for entry in entries if entry["fingerprint"].startswith(fingerprint)]
    chosen = [entry for entry in chosen if not is_for_verdicts(store, entry["fingerprint"])] or chosen
    if len(chosen) != 1:
        choices = "; ".join(f"{entry['fingerprint'][:12]} ({_label(entry)})" for entry in entries[:20])
        raise InputError(f"Choose the samples with --fingerprint: {choices}." if entries else f"{location} is empty.")
    (entry,) = chosen
    label, collection = store.attributes(entry["fingerprint"]) or {}, store.collection(entry["fingerprint"])
    if entry["whole_paths"]:
        print(f"{save_paths(file, label, collection.scan()):,} paths written to {file}.")
    else:
        save_samples(file, label, entry["dimension"], collection.scan())
        print(f"{collection.count():,} samples written to {file}.")
    raise typer.Exit(int(bool(collection.damage)))


@app.command("import")
def import_(
    location: Annotated[str, Argument(metavar="STORE", help="The store to add to. It is made if absent.")],
    file: File,
    source: Annotated[str, Option("--problem", metavar="PROBLEM", help="Whose samples they are: as for `ttgc fit`.")],
    parameters: flag.Parameters = None,
) -> None:
    """Add single samples of V and its gradient, as `export` writes them, for --from-store and --reuse."""
    from ttgc.reading.loading import load_problem
    from ttgc_storage.imports import add_samples, read_samples
    from ttgc_storage.store import Store

    problem = load_problem(source, flag.assignments(parameters, "-p"))
    samples = read_samples(file, problem)
    added = add_samples(store := Store(location, create=True), problem, file.name, samples)
    print(f"{added:,} samples added to {store.location} from {file}.")
    if repeated := len(samples.values) - added:
        print(f"{repeated:,} more are at points that were imported already.")
