"""The command line.

Each command is a module here, imported only when it runs so that roles start fast. It has `GROUPS`
(its groups of settings), `run(args, settings) -> int` and optionally `add_arguments(parser)`.
"""

import argparse
import contextlib
import dataclasses
import gc
import importlib
import logging
import os
import sys
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import Any, TypeVar

from codedtrack.common import settings
from codedtrack.common.errors import CodedTrackError, printable

COMMANDS = {
    "demo": "track a simulated fleet live on a local cluster",
    "track": "filter or smooth recorded logs",
    "generate": "write a simulated log and its truth",
    "report": "draw a picture of a finished run",
    "status": "show a running cluster's health",
    "watch": "print a running cluster's estimates as JSON Lines",
    "simulate": "run one experiment in virtual time",
    "reproduce": "draw the paper's figures and compare with its values",
    "keys": "make the keys that encrypt a cluster",
    "observer": "role: send a log, a pipe or a simulated fleet to the encoder",
    "encoder": "role: spread each step over the workers",
    "worker": "role: compute a share of each step",
    "monitor": "role: decode and publish each step's estimate",
    "dashboard": "role: serve the dashboard, /health and /metrics",
}

T = TypeVar("T")


class Settings:
    """A command's settings; `settings[Group]` gives one group."""

    def __init__(self, groups: Sequence[type], args: argparse.Namespace) -> None:
        path = args.config or os.environ.get("CODEDTRACK_CONFIG")
        file = (
            (path, settings.read_file(path, settings.names(*groups), _all_setting_names))
            if path
            else ("", {})
        )
        self._groups: dict[type, Any] = {g: settings.load(g, vars(args), os.environ, file) for g in groups}
        for name, meant in settings.misspelt(os.environ, settings.names(*groups)).items():
            if name not in map(settings.variable, _all_setting_names()):
                logging.getLogger(__name__).warning("%s is not a setting. Did you mean %s?", name, meant)

    def __getitem__(self, group: type[T]) -> T:
        found: T = self._groups[group]
        return found

    def __iter__(self) -> Iterator[Any]:
        return iter(self._groups.values())


def _module(command: str) -> ModuleType:
    collecting = gc.isenabled()
    gc.disable()  # Importing makes no garbage to speak of, and many objects to scan.
    try:
        return importlib.import_module(f"codedtrack.cli.{command}")
    finally:
        if collecting:
            gc.enable()


def _all_setting_names() -> set[str]:
    # One file may serve every command, so a key is unknown only if no command has it.
    return {name for command in COMMANDS for name in settings.names(*_module(command).GROUPS)}


def _add_group(parser: argparse.ArgumentParser, group: type) -> None:
    section = parser.add_argument_group(group.__doc__)
    for field in dataclasses.fields(group):
        flag = settings.flag(field.name)
        help = field.metadata["help"].replace("%", "%%")
        if field.metadata["parse"] is settings.switch:
            section.add_argument(flag, action="store_const", const=True, help=help)
        else:
            section.add_argument(flag, metavar=field.metadata["metavar"], help=help)


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="codedtrack",
        description="A Kalman tracker that answers by its deadline while its workers stall or die.",
        epilog="Start with `codedtrack demo`. Every command has --help.",
    )
    parser.add_argument("--version", action="store_true", help="print the version")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, summary in COMMANDS.items():
        if name != chosen:
            commands.add_parser(name, help=summary)
            continue
        module = _module(name)
        command = commands.add_parser(name, help=summary, description=module.__doc__, allow_abbrev=False)
        if hasattr(module, "add_arguments"):
            module.add_arguments(command)
        command.add_argument("--config", metavar="FILE", help="TOML file of settings, named as the flags")
        command.add_argument("--quiet", action="store_true", help="log only warnings and errors")
        for group in module.GROUPS:
            _add_group(command, group)
    return parser


class _Formatter(logging.Formatter):
    def __init__(self, role: str | None) -> None:
        super().__init__(datefmt="%H:%M:%S")
        self._role = role

    def format(self, record: logging.LogRecord) -> str:
        stamp = f"{self.formatTime(record, self.datefmt)} {self._role}: " if self._role else ""
        level = "" if record.levelno < logging.WARNING else f"{record.levelname.lower()}: "
        return stamp + level + printable(record.getMessage())


class _Stderr(logging.Handler):
    """Looks standard error up for each line, since progress bars redirect it."""

    def emit(self, record: logging.LogRecord) -> None:
        with contextlib.suppress(OSError):  # A log on a full disk must not end the role that says so.
            sys.stderr.write(self.format(record) + "\n")


def _start_logging(command: str, quiet: bool) -> None:
    handler = _Stderr()
    is_role = COMMANDS[command].startswith("role")
    handler.setFormatter(_Formatter(command if is_role else None))
    for role in () if is_role else ("encoder", "worker", "monitor"):  # Their logic may run in this process.
        logging.getLogger(f"codedtrack.services.{role}").setLevel(logging.WARNING)
    logger = logging.getLogger("codedtrack")
    logger.handlers[:] = [handler]
    logger.setLevel(logging.WARNING if quiet else logging.INFO)


def main(argv: Sequence[str] | None = None) -> int:
    # The matrices are small and the processes many, so BLAS threads would only fight each other.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(name, "1")
    argv = sys.argv[1:] if argv is None else list(argv)
    try:
        parser = _parser(argv[0] if argv else None)
        args = parser.parse_args(argv)
        if args.version:
            from importlib.metadata import version

            print(f"codedtrack {version('codedtrack')}")
            return 0
        if args.command is None:
            parser.print_help(sys.stderr)
            return 2
        _start_logging(args.command, args.quiet)
        module = _module(args.command)
        return int(module.run(args, Settings(module.GROUPS, args)))
    except CodedTrackError as error:
        print("codedtrack: " + "\n".join(map(printable, str(error).split("\n"))), file=sys.stderr)
        return error.exit_code
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The reader, such as `head`, has what it wanted. Keep the interpreter's last flush quiet.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except OSError as error:
        print(f"codedtrack: {printable(str(error))}", file=sys.stderr)
        return 1
