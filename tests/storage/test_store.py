import json
import shutil
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import faulty
import numpy as np
import pytest
import zarr
from faulty import bowl
from kills import kill_round
from measuring import inside
from support import FIXTURES, HERE, PENDULUM, SDRE, Counted, background, cli, free_port, listening, wait_for

import ttgc
from ttgc.fit.approximand import held_out_points
from ttgc_flows.solving.watched import InProcess
from ttgc_storage import CachedSampler, load_controller, save_controller

POINTS = np.column_stack([np.arange(40.0), np.linspace(-1, 1, 40)])


def filled(store="store", points=POINTS):
    cache = CachedSampler(bowl, store, name="bowl")
    for part in np.array_split(points, 4):
        cache(part)
    return store


def solved_again(store, points=POINTS, **options):
    cache = CachedSampler(bowl, store, name="bowl", **options)
    assert np.array_equal(np.column_stack(cache(points)), np.column_stack(bowl(points)))
    return cache.solved


def flip(path, share=0.5):
    data = bytearray(path.read_bytes())
    data[int(share * len(data))] ^= 1
    path.write_bytes(data)


def snapshot(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize("seed", range(4))
def test_each_point_is_solved_once_whatever_the_batches(seed):
    rng, sampler, asked = np.random.default_rng(seed), Counted(bowl), set()
    for _ in range(6):
        points = rng.integers(-3, 4, (rng.integers(1, 30), 2)) * rng.choice([-1.0, 1.0])
        assert np.array_equal(CachedSampler(sampler, "store", name="bowl")(points)[1], 2 * points)
        asked |= set(map(tuple, points))
        if rng.random() < 0.3:
            assert cli("store", "compact", "store").status == 0
    assert len(sampler.points) == len(asked) == cli("store", "info", "store", "--json").json["samples"]


def test_plain_zarr_reads_a_store():
    (group,) = zarr.open_group(filled(), mode="r").group_values()
    rows = np.vstack([array[:] for array in group["segments"].array_values()])
    assert np.array_equal(rows[rows[:, 0].argsort()], np.column_stack([POINTS, *bowl(POINTS)]))


@pytest.mark.parametrize("file", ["c.0.0", "zarr.json"])
@pytest.mark.parametrize("harm", [Path.unlink, flip, lambda path: path.write_bytes(path.read_bytes()[:20])])
def test_damage_is_named_and_solved_again(file, harm):
    segment = max(Path(filled()).glob("*/segments/*-*"))
    lost = json.loads((segment / "zarr.json").read_text())["shape"][0]
    harm(segment / file)
    ran = cli("store", "verify", "store")
    assert ran.status == 1
    assert segment.name in ran.out
    assert cli("store", "export", "store", "all.csv").status == 1
    assert cli("store", "merge", "copy", "store").status == 1
    assert (solved_again("store"), solved_again("store")) == (lost, 0)
    assert cli("store", "compact", "store", "--drop-damaged").status == 0
    assert cli("store", "verify", "store", "--json").json == {"samples": 40, "damage": {}}


def test_compaction_beside_a_reader_and_another_compaction():
    from ttgc_storage.maintenance import compact
    from ttgc_storage.store import Store

    reader = CachedSampler(bowl, filled(), name="bowl")
    reader(POINTS[:1])
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(compact, [Store("store"), Store("store")]))
    assert np.array_equal(reader(POINTS)[1], 2 * POINTS)
    assert reader.solved == 0
    assert compact(Store("store"))[1] == 1


def test_killed_writers_and_compactions_lose_nothing(tmp_path):
    assert sum(kill_round(tmp_path / "store", seed) for seed in range(2)) > 0


def test_merge_export_and_read_only_use():
    filled("mine", POINTS[:25])
    before = snapshot(filled("theirs", POINTS[15:]))
    assert solved_again("mine", read_from=["theirs"]) == 0
    assert cli("store", "merge", "mine", "theirs").out.startswith("15 samples added")
    assert snapshot("theirs") == before
    assert [cli("store", "export", "mine", name).status for name in ("all.csv", "all.npz", "all.txt")] == [0, 0, 2]
    table, arrays = np.loadtxt("all.csv", delimiter=",", skiprows=1), np.load("all.npz")
    assert np.array_equal(table[table[:, 0].argsort()], np.column_stack([POINTS, *bowl(POINTS)]))
    assert np.array_equal(table, np.column_stack([arrays[key] for key in ("points", "values", "gradients")]))
    CachedSampler(bowl, "mine", name="another")(POINTS)
    assert "--fingerprint" in cli("store", "export", "mine", "all.csv").err


@pytest.mark.parametrize("sampler", [faulty.not_a_number, InProcess(faulty.hangs, timeout=0.3)])
def test_a_failed_point_is_named_and_the_rest_kept(sampler):
    with pytest.raises(ttgc.SampleError, match=r"at x1=7.*samples were kept"):
        CachedSampler(sampler, "store", name="bowl")(POINTS)
    assert solved_again("store", POINTS[:7]) == 0
    assert solved_again("store", POINTS[7:8]) == 1


def test_other_folders_and_later_formats_are_refused(tmp_path):
    (tmp_path / "papers").mkdir()
    (tmp_path / "papers" / "notes.txt").write_text("mine")
    label = Path(filled(), "zarr.json")
    label.write_text(label.read_text().replace('"version": 1', '"version": 99'))
    for location, message in (("papers", "not a sample store"), ("store", "Upgrade ttgc"), ("ftp://x", "s3://")):
        with pytest.raises(ttgc.InputError, match=message):
            CachedSampler(bowl, location, name="bowl")
    assert cli("store", "info", "absent").status == cli("store", "compact", "absent").status == 2
    assert list(snapshot("papers").values()) == [b"mine"]


@pytest.mark.parametrize("file", ["zarr.json", "train.cores/c/0", "problem.Q/c/0/0"])
@pytest.mark.parametrize("harm", [Path.unlink, flip])
def test_a_damaged_controller_is_refused(pendulum_run, file, harm):
    harm(shutil.copytree(pendulum_run / "controller.zarr", Path("run/controller.zarr")) / file)
    with pytest.raises(ttgc.InputError, match="damaged"):
        load_controller("run")


def test_a_store_on_s3(tmp_path, monkeypatch):
    import boto3

    endpoint = f"http://127.0.0.1:{(port := free_port())}"
    assert "no credentials" in cli("store", "info", "s3://shared/store").err
    keys = {"AWS_ACCESS_KEY_ID": "dummy", "AWS_SECRET_ACCESS_KEY": "dummy", "AWS_DEFAULT_REGION": "us-east-1"}
    for name, value in (keys | {"AWS_ENDPOINT_URL": endpoint}).items():
        monkeypatch.setenv(name, value)
    with background([sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port], tmp_path / "log"):
        wait_for(lambda: listening(port))
        (s3 := boto3.client("s3", endpoint_url=endpoint)).create_bucket(Bucket="shared")
        url = filled("s3://shared/store")
        assert solved_again(url) == solved_again("local", read_from=[url]) == 0
        assert cli("store", "compact", url).out.endswith(" 1 now.\n")
        (chunk,) = [
            item["Key"] for item in s3.list_objects_v2(Bucket="shared")["Contents"] if item["Key"].endswith("c.0.0")
        ]
        s3.delete_object(Bucket="shared", Key=chunk)
        assert cli("store", "verify", url).status == 1
        assert solved_again(url) == 40
        fits = [cli("fit", PENDULUM, "--out", out, "--store", url, *SDRE, "--json", *HERE).json for out in "ab"]
        assert [fit["solved"] for fit in fits] == [fits[0]["samples"], 0]
        assert cli("fit", PENDULUM, "--out", "c", "--store", "s3://absent/store", *HERE).status == 2


def test_version_1_files_still_open():
    """The fixture is never written again: it stands for what users have stored."""
    run = shutil.copytree(FIXTURES / "version-1", "run")
    expected = json.loads(Path(run, "expected.json").read_text())
    controller, problem = load_controller(run), ttgc.load_problem("run/problem.toml")
    assert controller(expected["states"]) == pytest.approx(np.array(expected["controls"]), rel=1e-11)
    assert ttgc.simulate(controller.problem, controller, expected["states"][0]).cost == pytest.approx(expected["cost"])
    assert cli("store", "verify", run, "--json").json == {"samples": 8, "damage": {}}
    for sampler in (ttgc.SDRESampler(ttgc.load_problem("lorenz")), ttgc.PMPSampler(problem)):
        cache, points = CachedSampler(sampler, run), held_out_points(sampler.problem.lower, sampler.problem.upper, 4)
        assert cache(points)[1] == pytest.approx(sampler(points)[1], rel=1e-5)
        assert cache.solved == 0
    assert cli("report", run, "--starts", 1, "--direct").status == 0
    save_controller(controller, "again")
    points = inside(problem, 5)
    assert np.array_equal(load_controller("again")(points), controller(points))


def test_solves_share_one_thread_which_ends_with_its_caller():
    threads = set()

    def sampler(points):
        threads.add(threading.current_thread())
        return bowl(points)

    with ThreadPoolExecutor(1) as pool:
        list(pool.map(InProcess(sampler), np.array_split(POINTS, 5)))
    (thread,) = threads
    wait_for(lambda: not thread.is_alive(), 10)
