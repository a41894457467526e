"""Load the experiment files that ship with ttgc, and run them as sweeps."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from ttgc.errors import unknown
from ttgc.reading.text import read_toml
from ttgc.runtime.threads import one_thread
from ttgc_flows.fitting.services import Services
from ttgc_flows.paper.page import Page
from ttgc_flows.sweeps.experiment import cases_of
from ttgc_flows.sweeps.results import axes_of, save_rows
from ttgc_flows.sweeps.sweep import Sweep

NAMES = ("functions", "two-d", "bounded", "lorenz", "cucker-smale", "network")


@dataclass(frozen=True)
class Reproduction:
    module: ModuleType
    page: Page

    def run(self, services: Services, parallel: int | None) -> Path | None:
        """The page, or None if a case failed."""
        sweep = self.page.sweep
        sweep.run(self.page.name, services, parallel)
        save_rows(sweep.out / "results.csv", sweep.rows, axes_of(sweep))
        if sweep.failures:
            return None
        with one_thread():
            self.module.present(self.page)
        return self.page.save()


def plan_reproductions(name: str, quick: bool, out: Path) -> list[Reproduction]:
    if name not in (*NAMES, "all"):
        raise unknown("experiment", name, (*NAMES, "all"))
    return [_plan(each, quick, out / each) for each in (NAMES if name == "all" else [name])]


def _plan(name: str, quick: bool, out: Path) -> Reproduction:
    package = Path(__file__).parents[1]
    # A wheel has the files inside the package, and a checkout beside it.
    folder = next(filter(Path.is_dir, (package / "experiments", package.parent / "experiments")))
    tables = _sized(read_toml(folder / f"{name}.toml"), quick)
    tables["variant"] = [_sized(variant, quick) for variant in tables["variant"]]
    study, paper = tables.pop("study", {}), tables.pop("paper", {})
    module = import_module(f"{__package__}.{name.replace('-', '_')}")
    return Reproduction(
        module, Page(name, Sweep.plan(cases_of(tables, folder), out, partial(module.prepare, study)), study, paper)
    )


def _sized(tables: Mapping[str, Any], quick: bool) -> dict[str, Any]:
    """With `quick`, the entries of the table [quick] replace their namesakes."""
    sized = {key: table for key, table in tables.items() if key != "quick"}
    return sized | {key: sized.get(key, {}) | changes for key, changes in tables.get("quick", {}).items() if quick}
