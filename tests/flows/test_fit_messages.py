from support import EXAMPLES, cli

from ttgc_flows.fitting.summary import facts
from ttgc_storage.controllers import load_run


def test_a_setting_of_the_box_fit_is_blamed_by_its_own_name():
    ran = cli("fit", EXAMPLES / "f8.toml", "--out", "run", "--set", "rank=3", "--sampler", "paths", "--direct")
    assert (ran.status, "rank belongs to the box fit" in ran.err, "method" in ran.err) == (2, True, False)


def test_the_printed_size_agrees_with_the_ranks(run_of):
    summary = load_run(run_of("f8-cubic"))[1]
    assert dict(facts(summary))["size"].startswith(f"{len(summary['ranks']) - 1} cores of rank")
