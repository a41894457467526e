"""The results of one experiment: a Markdown page, with each table also as CSV."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from ttgc.control.controller import Controller
from ttgc_flows.reporting.plots import save_figure
from ttgc_flows.sweeps.sweep import Row, Sweep
from ttgc_storage.controllers import load_controller
from ttgc_storage.tables import save_csv, save_text

Study = Mapping[str, Any]  # the table [study] of an experiment file


@dataclass
class Page:
    name: str
    sweep: Sweep
    study: Study
    paper: Mapping[str, Any]
    _blocks: list[str] = field(default_factory=list)

    def rows(self, **wanted: Any) -> list[Row]:
        """The finished cases with these values. A row has every parameter and setting of its case."""
        full = (
            {"problem": case.problem} | case.parameters | case.settings | row
            for case, row in zip(self.sweep.cases, self.sweep.rows)
        )
        return [row for row in full if all(row.get(name) == value for name, value in wanted.items())]

    def values(self, name: str, **wanted: Any) -> list[Any]:
        return list(dict.fromkeys(row[name] for row in self.rows(**wanted) if name in row))

    def controller(self, row: Row) -> Controller:
        return load_controller(self.sweep.out / row["run"])

    def table(self, key: str, caption: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        body = list(rows)
        save_csv(self.sweep.out / f"{key}.csv", header, body)
        lines = [header, ["---"] * len(header), *([_cell(item) for item in row] for row in body)]
        self._blocks += [caption, "\n".join(f"| {' | '.join(line)} |" for line in lines)]

    def figure(self, key: str, caption: str, figure: Figure) -> None:
        save_figure(self.sweep.out / (file := f"{self.name}-{key}.png"), figure)
        self._blocks += [caption, f"![{key}]({file})"]

    def save(self) -> Path:
        save_text(path := self.sweep.out / f"{self.name}.md", "\n\n".join([f"# {self.name}", *self._blocks]) + "\n")
        return path


def _cell(item: Any) -> str:
    if item == float("inf"):
        return "diverges"
    if isinstance(item, float):
        return (
            f"{item:.1e}".replace("e-0", "e-")
            if 0 < abs(item) < 0.01
            else f"{item:.2g}"
            if item < 10
            else f"{item:,.0f}"
        )
    return "–" if item is None else f"{item:,}" if isinstance(item, int) else str(item)


def series_name(row: Row) -> str:
    return "default method" if row["variant"] == "default" else f"λ = {row['gradient_weight']:g}"
