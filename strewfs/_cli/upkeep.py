"""Commands that change what a volume is made of: its backends, code, space and passphrase."""

import click

from backends.protocol import StrewfsError
from dispersal.base.text import portable_path
from strewfs._cli.options import PLACE, example, key_file_option, rate_option, volume_argument

_COUNT = click.IntRange(1, 31)


@click.group(epilog=example("strewfs backend replace photos /mnt/d3 /mnt/new"))
def backend() -> None:
    """Add, remove or replace a backend."""


@backend.command(epilog=example("strewfs backend add photos /mnt/d7"))
@volume_argument
@click.argument("new", metavar="BACKEND", type=PLACE)
@key_file_option
def add(name: str, new: str, key_file: str | None) -> None:
    """Add an empty place. New data goes where there is most room."""
    from fsmount import requests
    from strewfs._cli import access

    access.carry_out(name, key_file, requests.AddBackend(_new_place(new)))


@backend.command(epilog=example("strewfs backend remove photos /mnt/d2"))
@volume_argument
@click.argument("old", metavar="BACKEND", type=PLACE)
@rate_option
@key_file_option
def remove(name: str, old: str, rate: int | None, key_file: str | None) -> None:
    """Move all data off a backend, then erase it.

    At least k+m backends must be left. If interrupted, run it again, or `cancel` it.
    """
    from fsmount import requests
    from strewfs._cli import access

    access.carry_out(name, key_file, requests.RemoveBackend(_member(old), rate))


@backend.command(epilog=example("strewfs backend replace photos /mnt/d3 /mnt/new"))
@volume_argument
@click.argument("old", type=PLACE)
@click.argument("new", type=PLACE)
@rate_option
@key_file_option
def replace(name: str, old: str, new: str, rate: int | None, key_file: str | None) -> None:
    """Rebuild a backend onto an empty place.

    OLD is as `status` shows it, or slot:N. NEW may be the same path, with a new disk mounted
    there. If interrupted, run it again, or `cancel` it.
    """
    from fsmount import requests
    from strewfs._cli import access

    access.carry_out(name, key_file, requests.ReplaceBackend(_member(old), _new_place(new), rate))


@click.command(epilog=example("strewfs reshape photos -k 6 -m 3"))
@volume_argument
@click.option("-k", type=_COUNT, metavar="N", help="Data fragments.")
@click.option("-m", type=_COUNT, metavar="N", help="Backends that may be lost.")
@rate_option
@key_file_option
def reshape(
    name: str, k: int | None, m: int | None, rate: int | None, key_file: str | None
) -> None:
    """Code all data anew with another k or m.

    If interrupted, run it again, or `cancel` it.
    """
    from fsmount import requests
    from strewfs._cli import access

    if k is None and m is None:
        raise click.UsageError("give -k, -m or both")
    access.carry_out(name, key_file, requests.Reshape(k, m, rate))


@click.command(epilog=example("strewfs backend add photos /mnt/d7", "strewfs rebalance photos"))
@volume_argument
@rate_option
@key_file_option
def rebalance(name: str, rate: int | None, key_file: str | None) -> None:
    """Even out a pool, as after `backend add`.

    Stripes move until each backend is about equally full. If interrupted, run it again, or
    `cancel` it.
    """
    from fsmount import requests
    from strewfs._cli import access

    access.carry_out(name, key_file, requests.Rebalance(rate))


@click.command(epilog=example("strewfs cancel photos", "strewfs cancel photos /mnt/new"))
@volume_argument
@click.argument("place", metavar="[BACKEND]", type=PLACE, required=False)
@rate_option
@key_file_option
def cancel(name: str, place: str | None, rate: int | None, key_file: str | None) -> None:
    """Give up changes that are under way.

    All of them, or the one in which BACKEND comes or goes. A backend that was being removed stays,
    and a place that was being filled is erased. What a reshape has coded anew is coded back.
    """
    from fsmount import requests
    from strewfs._cli import access

    access.carry_out(name, key_file, requests.Cancel(place and _member(place), rate))


@click.command("gc", epilog=example("strewfs gc photos"))
@volume_argument
@key_file_option
def collect(name: str, key_file: str | None) -> None:
    """Reclaim dead space now.

    It reports what the backends really deleted, and exits with 1 if one of them refused.
    """
    from fsmount import requests
    from strewfs._cli import access

    access.carry_out(name, key_file, requests.Collect())


@click.command(
    "passphrase",
    epilog=example("strewfs passphrase work --key-file old.key --new-key-file new.key"),
)
@volume_argument
@key_file_option
@click.option("--new-key-file", type=PLACE, help="File with the new passphrase.")
def change_passphrase(name: str, key_file: str | None, new_key_file: str | None) -> None:
    """Change a `key` volume's passphrase. No data is rewritten."""
    from fsmount import requests
    from strewfs._cli import access, passphrase

    if access.find(name)[1].secrecy != "key":
        raise StrewfsError("only a volume created with --secrecy key has a passphrase")
    phrase = passphrase.obtain(new_key_file, new=True, flag="--new-key-file")
    access.carry_out(name, key_file, requests.ChangePassphrase(phrase))


def _member(typed: str) -> str:
    from strewfs._cli import names

    return typed if typed.startswith("slot:") else portable_path(names.backend_url(typed))


def _new_place(typed: str) -> str:
    from strewfs._cli import names

    return portable_path(names.empty_place_url(typed))
