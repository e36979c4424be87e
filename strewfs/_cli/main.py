"""The `strewfs` command: its subcommands, and its exit codes in one place."""

import importlib
import logging
import os
import sys
from typing import NamedTuple, NoReturn

import click

from backends.protocol import StrewfsError
from dispersal.base.progress import Cancelled
from dispersal.base.text import printable
from fsmount.daemon.logs import log_to_stderr
from strewfs._cli.options import example

# Each command's module, in the order of the help.
_MODULES = {
    "create": "create",
    "attach": "create",
    "mount": "mount",
    "unmount": "mount",
    "status": "status",
    "verify": "verify",
    "scrub": "scrub",
    "backend": "upkeep",
    "reshape": "upkeep",
    "gc": "upkeep",
    "passphrase": "upkeep",
    "snapshot": "snapshot",
    "diff": "diff",
    "sig": "signatures",
    "put": "signatures",
    "search": "search",
    "export": "export",
    "plan": "plan",
    "node": "node",
    "audit": "node",
}


class _ExitCodes(NamedTuple):
    failed: int
    usage: int
    cancelled: int


_PLAIN = _ExitCodes(1, 2, 1)
_FSCK = _ExitCodes(8, 16, 32)
_LIKE_FSCK = ("verify", "scrub", "audit")


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        module = vars(importlib.import_module(f"strewfs._cli.{_MODULES[cmd_name]}"))
        commands = (each for each in module.values() if isinstance(each, click.Command))
        return next(command for command in commands if command.name == cmd_name)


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
    codes = _FSCK if sys.argv[1:2] and sys.argv[1] in _LIKE_FSCK else _PLAIN
    # Commands report on backends themselves; services turn this up again.
    log_to_stderr(logging.ERROR)
    try:
        sys.exit(strewfs.main(prog_name="strewfs", standalone_mode=False) or 0)
    except click.ClickException as error:
        error.show()
        sys.exit(codes.usage if isinstance(error, click.UsageError) else codes.failed)
    except (click.Abort, KeyboardInterrupt, Cancelled):
        _fail("cancelled", codes.cancelled)
    except StrewfsError as error:
        _fail(str(error), codes.failed)
    except OSError as error:
        where = (
            f"{os.fsdecode(error.filename)}: " if isinstance(error.filename, str | bytes) else ""
        )
        _fail(f"{where}{error.strerror or error}", codes.failed)
    except Exception:
        # Python's own exit code, 1, would tell fsck's callers that all was repaired.
        logging.exception("this is a bug; please report it with the lines below")
        sys.exit(codes.failed)


def _fail(message: str, code: int) -> NoReturn:
    click.echo(f"strewfs: {printable(message)}", err=True)
    sys.exit(code)
