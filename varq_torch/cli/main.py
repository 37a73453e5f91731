"""This is the entry point of the program `varq`."""

import io
import re
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path

import varq_torch
from varq_torch.cli.commands import COMMANDS
from varq_torch.cli.flags import parse
from varq_torch.cli.help import help_text, usage_text
from varq_torch.cli.output import Result, print_result
from varq_torch.config.declaration import SettingValues, is_custom
from varq_torch.config.settings import ReproduceSettings
from varq_torch.support.errors import InputError, check_choice
from varq_torch.support.progress import stage
from varq_torch.support.workers import STOP_SIGNALS

_EXIT_TRIALS_FAILED = 1
_EXIT_BAD_INPUT = 2
_EXIT_SIGNAL_BASE = 128  # shells report a signal as this plus its number

_COLOUR_CODE = re.compile(r"\x1b\[[\d;]*m")


class _Terminated(BaseException):
    """A scheduler's signal raises this, which then unwinds the program as Ctrl-C does."""

    def __init__(self, signal_number: int) -> None:
        super().__init__(signal_number)
        self.signal_number = signal_number


def main(arguments: list[str] | None = None) -> int:
    """Run the command line, on the program's own arguments unless others are given, and return the exit status."""
    if arguments is None:
        arguments = sys.argv[1:]
    if not arguments or arguments[0] in ("-h", "--help"):
        print(usage_text())
        return 0
    if arguments[0] == "--version":
        print(varq_torch.__version__)
        return 0

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every console has an α
    if "" not in sys.path:
        sys.path.append("")  # `varq` finds a module:Id in the current folder, as `python -m varq_torch` does

    try:
        return _run_command(arguments[0], arguments[1:])
    except InputError as error:
        _print_error(f"error: {error}", error)
        return _EXIT_BAD_INPUT
    except KeyboardInterrupt as error:
        _print_error("interrupted", error)
        return _EXIT_SIGNAL_BASE + signal.SIGINT
    except _Terminated as error:
        _print_error("interrupted", error)
        return _EXIT_SIGNAL_BASE + error.signal_number


def _run_command(command: str, arguments: list[str]) -> int:
    """Parse one command's arguments, carry it out, print its result, and return the exit status."""
    check_choice("The command", command, COMMANDS)
    if "-h" in arguments or "--help" in arguments:
        print(help_text(command))
        return 0

    settings = parse(command, arguments)
    as_json = settings.pop("json", False)

    # An environment that prints must not spoil the JSON.
    with redirect_stdout(sys.stderr), warnings.catch_warnings(), _raising_on_stop_signals():
        warnings.showwarning = _show_warning
        result = _call(command, settings)
    print_result(result, as_json)

    if getattr(result, "failed", None):
        return _EXIT_TRIALS_FAILED
    return 0


def _call(command: str, settings: SettingValues) -> Result:
    """Call the Python function of a command, with its progress shown."""
    if command == "train":
        return varq_torch.train(**settings, progress=True).report
    if command == "ablate":
        return varq_torch.ablate(**settings, progress=True)
    if command == "compare":
        policies = _name_policies(settings.pop("policies"))
        return varq_torch.compare(policies, **settings, progress=True)
    if command == "frontier":
        runs = settings.pop("runs")
        return varq_torch.frontier(*runs, **settings, progress=True)
    if command == "reproduce":
        from varq_torch.experiments.reproduce import reproduce  # --help should not wait for matplotlib

        return reproduce(ReproduceSettings(**settings), progress=True)
    if command == "solve":
        with stage("Solving", show=True):
            return varq_torch.solve(**settings).report
    with stage("Measuring", show=True):
        return varq_torch.evaluate(**settings)


def _name_policies(arguments: tuple[str, ...]) -> dict[str, str]:
    """Return the policies of `compare` by name.

    A policy without NAME= is named after its function or its folder, or by the whole argument if that name is taken.
    """
    policies: dict[str, str] = {}
    for argument in arguments:
        name = ""
        policy = argument
        if "=" in argument and not Path(argument).exists():
            name, _, policy = argument.partition("=")

        if not name:
            name = policy.rpartition(":")[2] if is_custom(policy) else Path(policy).name
            if name in policies:
                name = policy
        if name in policies:
            raise InputError(f"Two policies are called {name}. Give each a name of its own, as NAME={policy}.")
        policies[name] = policy
    return policies


@contextmanager
def _raising_on_stop_signals() -> Iterator[None]:
    """Turn the signals that would end the process into `_Terminated` while the block runs."""

    def terminate(signal_number: int, _frame: object) -> None:
        raise _Terminated(signal_number)

    previous_handlers = {}
    for number in STOP_SIGNALS:
        # Any other signal is left alone if it is already handled or ignored, as under nohup.
        if number == signal.SIGTERM or signal.getsignal(number) == signal.SIG_DFL:
            previous_handlers[number] = signal.signal(number, terminate)
    try:
        yield
    finally:
        for number, handler in previous_handlers.items():
            signal.signal(number, handler)


def _show_warning(message: object, *_args: object, **_kwargs: object) -> None:
    """Print a warning without its place in the code, and without the colours that Gymnasium adds even for a file."""
    print("varq: warning:", _COLOUR_CODE.sub("", str(message)), file=sys.stderr)


def _print_error(message: str, error: BaseException) -> None:
    """Print a message, followed by the exception's notes, which may say how to resume."""
    print(f"varq: {message}", file=sys.stderr)
    for note in getattr(error, "__notes__", ()):
        print(note, file=sys.stderr)
