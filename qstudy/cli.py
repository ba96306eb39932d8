"""The `qenvs` command: its verbs, and how errors and warnings reach the terminal."""

import os
import pkgutil
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from qstudy.messages import in_words

# Only the verb that is used is imported, so that `qenvs --help` waits for nothing.
_VERBS = {
    "compare": ("compare:compare", "Run a study, and write its results and report."),
    "report": ("report:report", "Write the report again from a study's results."),
    "list": ("listing:list_names", "List the envs and studies, or one env's instances."),
    "solve": ("solve:solve", "Find the optimal cost of one problem."),
    "evaluate": ("evaluate:evaluate", "Find the cost and gap of a baseline or a saved agent."),
    "fit": ("fit:fit", "Fit a distribution to measured service times."),
    "model": ("model:model", "Estimate a call centre from its log, and write a study."),
    "reproduce": ("reproduce:reproduce", "Recompute the published tables."),
}
_INTERRUPTED = 130


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"queueing-envs {version('queueing-envs')}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Find how far from optimal a queueing policy is. Start with: qenvs compare quickstart"""


def _application(verb: str | None) -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_options)
    for name, (function, summary) in _VERBS.items():
        if name == verb:
            app.command(name)(pkgutil.resolve_name(f"qstudy.commands.{function}"))
        else:
            app.command(name, help=summary)(lambda: None)
    return app


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    typer.echo(f"Warning: {message}", err=True)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command, and exit with its status."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    # More threads do not help these small matrices, and would change the last digits.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # names on a narrow console
    verb = next((word for word in arguments if not word.startswith("-")), None)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            _application(verb)(arguments, prog_name="qenvs")
        except KeyboardInterrupt:
            sys.exit(_INTERRUPTED)
        except Exception as error:
            if os.environ.get("QENVS_DEBUG"):
                raise
            typer.echo(f"Error: {in_words(error)}", err=True)
            sys.exit(1)
