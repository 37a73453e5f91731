"""`varq`: the program's entry."""

import io
import re
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

import varq_torch
from varq_torch.cli.flags import COMMANDS, help_text, parse
from varq_torch.cli.output import print_result
from varq_torch.config.keywords import is_custom
from varq_torch.config.settings import ReproduceSettings
from varq_torch.support.errors import InputError, check_choice
from varq_torch.support.progress import stage
from varq_torch.support.workers import STOP_SIGNALS


def main(arguments: list[str] | None = None) -> int:
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("-h", "--help", "--version"):
        print(varq_torch.__version__ if command == "--version" else _usage())
        return 0
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every console has an α
    if "" not in sys.path:
        sys.path.append("")  # `varq` finds a module:Id in this folder, as `python -m varq_torch` does
    try:
        check_choice("The command", command, COMMANDS)
        if {"-h", "--help"} & set(rest):
            print(help_text(command, COMMANDS[command]))
            return 0
        settings = parse(command, rest)
        as_json = settings.pop("json", False)
        # An environment that prints must not spoil the JSON.
        with redirect_stdout(sys.stderr), warnings.catch_warnings(), _sigterm_raises():
            warnings.showwarning = _show_warning
            report = _run(command, settings)
        print_result(report, as_json)
    except InputError as error:
        print(f"varq: error: {error}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
        return 2
    except (KeyboardInterrupt, _Terminated) as error:
        print("varq: interrupted", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
        return 128 + (error.args[0] if isinstance(error, _Terminated) else signal.SIGINT)
    return 1 if getattr(report, "failed", None) else 0


class _Terminated(BaseException):
    """A scheduler's signal, which then unwinds the program as Ctrl-C does."""


@contextmanager
def _sigterm_raises() -> Iterator[None]:
    def terminate(number: int, _: object) -> None:
        raise _Terminated(number)

    fatal = [each for each in STOP_SIGNALS if each == signal.SIGTERM or signal.getsignal(each) == signal.SIG_DFL]
    previous = {number: signal.signal(number, terminate) for number in fatal}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _show_warning(message: object, *_: object, **__: object) -> None:
    """Gymnasium colours its own, even for a file."""
    print("varq: warning:", re.sub(r"\x1b\[[\d;]*m", "", str(message)), file=sys.stderr)


def _run(command: str, settings: dict[str, Any]) -> Any:
    if command == "train":
        return varq_torch.train(**settings, progress=True).report
    if command == "ablate":
        return varq_torch.ablate(**settings, progress=True)
    if command == "compare":
        return varq_torch.compare(_named(settings.pop("policies")), **settings, progress=True)
    if command == "frontier":
        return varq_torch.frontier(*settings.pop("runs"), **settings, progress=True)
    if command == "reproduce":
        from varq_torch.experiments.reproduce import reproduce  # --help should not wait for matplotlib

        return reproduce(ReproduceSettings(**settings), progress=True)
    if command == "solve":
        with stage("Solving", show=True):
            return varq_torch.solve(**settings).report
    with stage("Measuring", show=True):
        return varq_torch.evaluate(**settings)


def _named(policies: tuple[str, ...]) -> dict[str, str]:
    """A policy without NAME= goes by its function's name, or by its folder as it is given."""
    named = {}
    for each in policies:
        name, _, policy = each.partition("=") if "=" in each and not Path(each).exists() else ("", "", each)
        short = policy.rpartition(":")[2] if is_custom(policy) else Path(policy).name
        if (name := name or (policy if short in named else short)) in named:
            raise InputError(f"Two policies are called {name}. Give each a name of its own, as NAME={policy}.")
        named[name] = policy
    return named


def _usage() -> str:
    lines = "\n".join(f"  {name:<10} {flags.__doc__}" for name, flags in COMMANDS.items())
    return f"usage: varq COMMAND [flags]\n\n{lines}\n\n`varq COMMAND --help` lists a command's flags."
