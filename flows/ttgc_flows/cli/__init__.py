"""The command line. Commands import what they need when they run, so that help is quick."""

import gc
import logging
import os
import sys
import warnings
from typing import Annotated

import typer

import ttgc
from ttgc.errors import InputError
from ttgc_flows.cli import controllers, experiments, problems, schedules, stores, verdicts
from ttgc_flows.cli.signals import STOPPED, Signals
from ttgc_flows.errors import Stopped, one_line

_GARBAGE = 50_000  # new objects between collections; at Python's 700 these take a quarter of the start-up

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for _command in (
    problems.problems, problems.check, problems.sample, experiments.fit, controllers.control, controllers.simulate,
    verdicts.assess, verdicts.report, verdicts.export, experiments.sweep, schedules.serve, experiments.reproduce,
):  # fmt: skip
    app.command()(_command)
app.add_typer(stores.app, name="store")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"ttgc {ttgc.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Near-optimal nonlinear feedback controllers, by tensor-train gradient cross.

    Exit status: 0 done, 1 failed, 2 bad input, 3 the fit was saved but missed its gap or tolerance.
    """


def collect_garbage_rarely() -> None:
    gc.set_threshold(_GARBAGE)


def main() -> None:
    collect_garbage_rarely()
    _set_up_logging(_debugging())
    signals = Signals()
    signals.listen()
    signals.leave(run_command(sys.argv[1:], signals))


def run_command(arguments: list[str], signals: Signals | None = None) -> int:
    """Returns the exit status."""
    signals = signals or Signals()
    try:
        app(arguments, prog_name="ttgc")
    except SystemExit as leaving:
        return int(leaving.code or 0)
    except (Stopped, Exception) as error:
        signals.over = True
        if number := error.args[0] if isinstance(error, Stopped) else signals.number:
            print(STOPPED, file=sys.stderr)
            return 128 + int(number)
        if _debugging():
            raise
        print(f"Error: {one_line(error)}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    return 0


def _debugging() -> bool:
    return os.environ.get("TTGC_DEBUG", "") not in ("", "0")


def _set_up_logging(debug: bool) -> None:
    """Dask and Prefect log tracebacks for faults that we report in one line, so they speak only when debugging."""
    log = logging.getLogger("ttgc")
    log.addHandler(logging.StreamHandler())
    log.setLevel(logging.INFO)
    log.propagate = False
    if not debug:
        os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
        os.environ.setdefault("PREFECT_LOGGING_INTERNAL_LEVEL", "CRITICAL")
        logging.raiseExceptions = False  # or Prefect prints a traceback for each log that its server does not take
        os.environ.setdefault("DASK_LOGGING__DISTRIBUTED", "critical")
        logging.lastResort = logging.NullHandler()
        for name in ("distributed", "tornado", "asyncio", "dask_jobqueue"):
            logging.getLogger(name).setLevel(logging.CRITICAL)
        logging.getLogger("distributed.client").addFilter(lambda _: False)  # Dask resets this one's level
        warnings.filterwarnings("ignore", module=r"(distributed|dask|prefect|tornado)")
