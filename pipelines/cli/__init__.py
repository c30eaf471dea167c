"""The `dense` command. Each subcommand imports what it needs when it runs, so that `--help` is instant."""

import logging
import os
import sys

import typer

from dense_ml.errors import DenseError
from pipelines.cli import calibration, demo, estimation, inspection, placement, promotion, search, streaming, training
from pipelines.common.signals import unwinding_on_termination

app = typer.Typer(
    help="Estimate every bus voltage of a power grid from the few that PMUs measure. Start with `dense demo`.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
for _command in (
    *(demo.demo, demo.example, training.init, training.generate, training.train, search.tune, training.finetune),
    *(promotion.promote, promotion.rollback, promotion.models, promotion.ui),
    *(inspection.inspect, estimation.validate, estimation.estimate, estimation.case),
    *(calibration.calibrate, calibration.score, calibration.refresh),
    *(placement.place, streaming.serve, streaming.replay, streaming.live, training.reproduce),
):
    app.command()(_command)


class _Messages(logging.Handler):
    """Writes through the progress bars' console, so that the two do not overwrite each other."""

    def emit(self, record: logging.LogRecord) -> None:
        from dense_ml.progress import console

        console.print(("Warning: " if record.levelno >= logging.WARNING else "") + self.format(record).rstrip())


def show_messages() -> None:
    for package in ("dense_ml", "registry", "tuning", "pipelines"):
        logger = logging.getLogger(package)
        logger.handlers, logger.propagate = [_Messages()], False
        logger.setLevel(logging.INFO)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    show_messages()
    try:
        with unwinding_on_termination():
            app(prog_name="dense")
    except Exception as error:
        message = _explain(error)
        if message is None or os.environ.get("DENSE_DEBUG"):
            raise
        print(f"Error: {message}", file=sys.stderr)
        sys.exit(getattr(error, "exit_code", 2))


def _explain(error: Exception) -> str | None:
    """None for a fault in DeNSE itself, whose traceback is what a bug report needs."""
    if isinstance(error, DenseError):
        return str(error)
    if isinstance(error, OSError):
        return f"{error}. Check the path, its permissions and the free space."
    if getattr(error, "error_code", None) == "PERMISSION_DENIED":
        return f"The MLflow server refused: {' '.join(str(error).split())[:400]}. docs/teams.md lists the permissions."
    if type(error).__module__.startswith(("mlflow.", "sqlalchemy.")):
        return f"MLflow or its database failed: {' '.join(str(error).split())[:400]}. Check it, and run this again."
    return None
