"""The `strewfs` command: its subcommands, and its exit codes in one place."""

import importlib
import io
import logging
import os
import shlex
import sys
from collections.abc import Sequence
from typing import NamedTuple, NoReturn

import click

from backends.protocol import StrewfsError
from dispersal.base.progress import Cancelled
from dispersal.base.text import printable
from fsmount.daemon.logs import log_to_stderr
from strewfs._cli.options import example
from strewfs._cli.supervise import run_supervised

# Each command's module, in the order of the help.
_MODULES = {
    "create": "create",
    "attach": "create",
    "mount": "mount",
    "unmount": "mount",
    "list": "volumes",
    "status": "status",
    "history": "history",
    "verify": "verify",
    "scrub": "scrub",
    "backend": "upkeep",
    "reshape": "upkeep",
    "rebalance": "upkeep",
    "cancel": "upkeep",
    "gc": "upkeep",
    "passphrase": "upkeep",
    "snapshot": "snapshot",
    "ls": "ls",
    "diff": "diff",
    "sig": "signatures",
    "put": "signatures",
    "search": "search",
    "export": "export",
    "plan": "plan",
    "node": "node",
    "audit": "node",
}
# What people who come from other tools type.
_ALIASES = {"umount": "unmount", "check": "verify", "fsck": "verify", "init": "create"}
_ALIASES |= {"replace": "backend replace", "restore": "export", "prune": "gc", "df": "status"}
# Services, whose process id others rely on, and commands that open no backend.
_UNSUPERVISED = ("mount", "unmount", "node", "plan", "sig", "put", "history")


class _ExitCodes(NamedTuple):
    failed: int
    usage: int
    cancelled: int


_PLAIN = _ExitCodes(1, 2, 1)
_FSCK = _ExitCodes(8, 16, 32)
_LIKE_FSCK = ("verify", "scrub", "audit")
# Under `status --check`, 1 and 2 are verdicts on the volume.
_CANNOT_TELL = _ExitCodes(3, 3, 3)
_CHANGING = ("backend", "reshape", "rebalance")
_RESUMABLE = ("cancel", "gc", "scrub")


class _Commands(click.Group):
    """Imports a command's module only when it is wanted."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        module = vars(importlib.import_module(f"strewfs._cli.{_MODULES[cmd_name]}"))
        commands = (each for each in module.values() if isinstance(each, click.Command))
        return next(command for command in commands if command.name == cmd_name)

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        typed = args[0]
        if typed not in _MODULES and not typed.startswith("-") and not ctx.resilient_parsing:
            import difflib

            close = difflib.get_close_matches(typed.lower(), [*_MODULES, *_ALIASES], 1)
            hint = f" Did you mean {_ALIASES.get(close[0], close[0])!r}?" if close else ""
            ctx.fail(f"No such command {printable(typed)!r}.{hint}")
        return super().resolve_command(ctx, args)


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog=example(
        "strewfs create photos /mnt/d1 /mnt/d2 /mnt/d3 /mnt/d4 /mnt/d5 /mnt/d6",
        "strewfs mount photos ~/photos",
    ),
)
@click.version_option(package_name="strewfs", prog_name="strewfs", message="%(prog)s %(version)s")
def strewfs() -> None:
    """Keep files on disks and providers that you do not fully trust.

    VOLUME is a .toml file, a name in ~/.config/strewfs or /etc/strewfs, or a mount point.
    BACKEND is a directory, s3://BUCKET/PREFIX?endpoint=URL or node://HOST:PORT.
    """


def main() -> NoReturn:
    arguments = sys.argv[1:]
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors == "strict":
            # A name that the locale cannot spell is shown escaped.
            stream.reconfigure(errors="backslashreplace")
    # Commands report on backends themselves; services turn this up again.
    log_to_stderr(logging.ERROR)
    if _is_supervised(arguments):
        run_supervised(lambda: _run(arguments))
    sys.exit(_run(arguments))


def _is_supervised(arguments: Sequence[str]) -> bool:
    command = arguments[0] if arguments else ""
    if command == "scrub":
        return "--once" in arguments
    return command in _MODULES and command not in _UNSUPERVISED


def _exit_codes(arguments: Sequence[str]) -> _ExitCodes:
    command = arguments[0] if arguments else ""
    if command == "status" and "--check" in arguments:
        return _CANNOT_TELL
    return _FSCK if command in _LIKE_FSCK else _PLAIN


def _run(arguments: Sequence[str]) -> int:
    codes = _exit_codes(arguments)
    try:
        code = strewfs.main(prog_name="strewfs", standalone_mode=False) or 0
        if sys.stdout is not None:
            sys.stdout.flush()
        return int(code)
    except SystemExit as leaving:
        return leaving.code if isinstance(leaving.code, int) else int(leaving.code is not None)
    except click.ClickException as error:
        error.show()
        return codes.usage if isinstance(error, click.UsageError) else codes.failed
    except (click.Abort, KeyboardInterrupt, Cancelled):
        click.echo(f"strewfs: cancelled{_how_to_resume(arguments)}", err=True)
        return codes.cancelled
    except StrewfsError as error:
        _complain(str(error))
    except OSError as error:
        where = (
            f"{os.fsdecode(error.filename)}: " if isinstance(error.filename, str | bytes) else ""
        )
        _complain(f"{where}{error.strerror or error}")
    except Exception:
        # Python's own exit code, 1, would tell fsck's callers that all was repaired.
        logging.exception("this is a bug; please report it with the lines below")
    return codes.failed


def _how_to_resume(arguments: Sequence[str]) -> str:
    again = printable(shlex.join(["strewfs", *arguments]))
    command = arguments[0] if arguments else ""
    if command in _CHANGING:
        return (
            ". The change stays under way, and a mount that writes carries on with it, until "
            f"`strewfs cancel` gives it up. What was done is kept; to go on, run:\n  {again}"
        )
    if command in _RESUMABLE:
        return f". What was done is kept; to go on, run:\n  {again}"
    if command == "verify":
        kept = "Repairs are kept" if "--repair" in arguments else "Nothing was changed"
        return f". {kept}; to start again, run:\n  {again}"
    if command == "export":
        return ". Files that have their names are whole; export the rest to an empty directory"
    return ""


def _complain(message: str) -> None:
    click.echo(f"strewfs: {printable(message)}", err=True)
