"""`strewfs create` and `strewfs attach`: the two ways to get a volume file."""

import os
import re
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

import click

from backends.protocol import StrewfsError
from dispersal.base.text import printable, size_text
from strewfs._cli.options import PLACE, SIZE, example, key_file_option, volume_argument

if TYPE_CHECKING:
    from dispersal.base.layout import Layout
    from dispersal.local.volume_file import VolumeFile

_backends_argument = click.argument(
    "typed", metavar="BACKEND...", nargs=-1, required=True, type=PLACE
)
_COUNT = click.IntRange(1, 31)


class _Create(click.Command):
    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Worked out only here, since listing the commands must not wait for its imports."""
        formatter.write_paragraph()
        with formatter.indentation():
            formatter.write_text(_page_size_costs())
        super().format_epilog(ctx, formatter)


def _page_size_costs() -> str:
    from dispersal.admin.planning import catalog_bytes

    uses = {
        4: "databases",
        16: "virtual machines",
        64: "mixed files",
        256: "photos",
        1024: "video, backups",
    }
    rows = (
        f"  {size_text(kib << 10):>9}  {size_text(catalog_bytes(1 << 40, kib << 10)):>15}  "
        f"{uses.get(kib, '')}\n"
        for kib in (4, 16, 64, 256, 1024)
    )
    return (
        "The smallest change stores a whole page again, and the smallest read fetches one. "
        "Each page also takes room in the catalog, on this host and on the backends.\n\n"
        f"\b\n  page size  catalog per TiB  suits\n{''.join(rows)}"
    )


@click.command(
    cls=_Create,
    epilog=example(
        "strewfs create photos /mnt/d1 /mnt/d2 /mnt/d3 /mnt/d4 /mnt/d5 /mnt/d6",
        "strewfs create ./work.toml /mnt/a /mnt/b /mnt/c -k 2 -m 1 --secrecy key",
    ),
)
@volume_argument
@_backends_argument
@click.option("-k", type=_COUNT, metavar="N", help="Data fragments [default: what -m leaves].")
@click.option("-m", type=_COUNT, metavar="N", help="Backends that may be lost [default: a third].")
@click.option(
    "--secrecy",
    type=click.Choice(["keyless", "key", "perfect", "none"]),
    help="Who can read; see docs/security.md [default: keyless].",
)
@click.option("-t", type=_COUNT, metavar="N", help="With `perfect`: backends that learn nothing.")
@click.option("--code", metavar="N,K,D", help="With `perfect`: a binary code, such as 8,4,4.")
@click.option(
    "--single-provider", is_flag=True, help="With `key`: one backend, audited, no redundancy."
)
@click.option(
    "--page-size",
    type=SIZE,
    default="64KiB",
    show_default=True,
    help="A power of two from 4KiB to 1MiB; see below.",
)
@click.option("--compress", type=click.Choice(["zstd", "none"]), help="Compress each page.")
@key_file_option
def create(
    name: str,
    typed: tuple[str, ...],
    k: int | None,
    m: int | None,
    secrecy: str | None,
    t: int | None,
    code: str | None,
    single_provider: bool,
    page_size: int,
    compress: str | None,
    key_file: str | None,
) -> None:
    """Label backends and write a new volume file."""
    from dispersal.admin.creating import Blueprint, create_volume
    from dispersal.local import volume_file
    from strewfs._cli import names, output, passphrase

    path = _new_volume_file(name)
    urls = [names.empty_place_url(each) for each in typed]
    secrecy = secrecy or ("perfect" if t or code else "key" if single_provider else "keyless")
    _refuse_unused_passphrase(secrecy)
    layout = _layout(len(urls), secrecy, k, m, t, code, single_provider)
    phrase = passphrase.obtain(key_file, new=True) if secrecy == "key" else b""
    file, warnings = create_volume(urls, Blueprint(layout, page_size, compress == "zstd", phrase))
    volume_file.save(path, file, replace=False)
    for warning in warnings + _cautions(layout, single_provider) + _name_cautions(name):
        output.warn(warning)
    survives = "" if single_provider else f"; any {layout.spare} may be lost"
    where = "one backend" if single_provider else f"{len(urls)} backends"
    output.say(f"Created {_shown(path)}: {layout}, {secrecy}, on {where}{survives}.")
    output.say(f"Its id is {file.id.hex()}")
    output.say("Note that down. It is no secret; with it, `attach --id` knows the true backends.")
    output.say(f"Next: strewfs mount {_shown(name)} MOUNTPOINT")


def _parse_id(ctx: click.Context, param: click.Parameter, typed: str | None) -> bytes:
    digits = re.sub(r"[\s\"'-]", "", typed or "")
    if typed is not None and not re.fullmatch(r"([0-9a-fA-F]{32}){1,2}", digits):
        raise click.BadParameter("give the 32 hexadecimal digits that `create` printed")
    return bytes.fromhex(digits)


@click.command(
    epilog=example(
        "strewfs attach photos /media/usb1 /media/usb2 /mnt/d5 /mnt/d6 \\",
        "    --id 5f0c1e0a9d7b4c21a3e8b6d2f4079c55",
    )
)
@volume_argument
@_backends_argument
@click.option(
    "--id",
    "expected_id",
    metavar="ID",
    callback=_parse_id,
    help="The id that `create` printed. Backends that are not authentically its are refused.",
)
def attach(name: str, typed: tuple[str, ...], expected_id: bytes) -> None:
    """Write a volume file from the backends that survive.

    They may come in any order and at any new path. An existing file is replaced only if it is
    this volume's. Without that file or --id, the backends are taken at their word.
    """
    from dispersal.admin.creating import find_volume
    from dispersal.local import volume_file
    from dispersal.local.copies import is_same_copy
    from dispersal.local.directories import are_copies
    from strewfs._cli import mounts, names, output

    path = volume_file.path_of(name)
    old = _file_to_replace(name, path)
    urls = [names.new_backend_url(each) for each in typed]
    pinned = old.public_key if old else b""
    file, warnings = find_volume(urls, expected_id=pinned or expected_id)
    if old and (old.id, old.secrecy) != (file.id, file.secrecy):
        raise StrewfsError(f"{path} is the file of another volume; choose another name")
    if expected_id and expected_id not in (file.id, file.public_key):
        raise StrewfsError(
            f"these backends hold the volume {file.id.hex()}, and --id names another"
        )
    if old and are_copies(old, file):
        warnings.append(
            "an earlier place still holds this volume, so these are taken for a copy of it. "
            "Nothing compares them with the commits that this host has seen; they may be older"
        )
    if old and not is_same_copy(file.backends, old.backends):
        warnings += [
            f"the mount on {entry.mountpoint} follows this file only if that still names one of "
            "its working backends. If all have moved, put them back and unmount it"
            for entry in mounts.listed_mounts(old)
        ]
    with volume_file.locked(path):
        volume_file.save(path, file, replace=old is not None)
    for warning in warnings + _name_cautions(name):
        output.warn(warning)
    output.say(f"Wrote {_shown(path)}: {file.secrecy}, on {len(file.backends)} backends.")
    if not (old or expected_id):
        output.say(
            f"Taken on trust from the backends: that they hold the volume {file.id.hex()}, with "
            "its key, layout and secrecy. Before you write to it, compare that id with the one "
            "that `create` printed; --id does that for you."
        )
    output.say(f"Next: strewfs status {_shown(name)}")


def _file_to_replace(name: str, path: Path) -> "VolumeFile | None":
    from dispersal.local import volume_file

    _refuse_directory(name, path, "attach")
    try:
        return volume_file.load(path) if os.path.lexists(path) else None
    except StrewfsError as error:
        raise StrewfsError(f"{error}. To attach under this name, delete that file first") from None


def _refuse_directory(name: str, path: Path, command: str) -> None:
    if os.path.isdir(path):
        raise StrewfsError(
            f"{name} is a directory; the volume's name comes first, as in: "
            f"strewfs {command} NAME BACKEND..."
        )


def _shown(name: str | Path) -> str:
    return shlex.quote(printable(str(name)))


def _new_volume_file(name: str) -> Path:
    from dispersal.local import volume_file

    path = volume_file.path_of(name)
    _refuse_directory(name, path, "create")
    if os.path.lexists(path):
        raise StrewfsError(f"the volume file {path} exists; choose another name")
    folder = next(parent for parent in path.parents if parent.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise StrewfsError(
            f"cannot write the volume file {path}; choose a place that you can write to"
        )
    return path


def _name_cautions(name: str) -> list[str]:
    if not os.path.isdir(name):
        return []
    return [
        f"{name} was taken as the volume's name, and is also a directory here; "
        "if you meant it as a backend, the name is missing before it"
    ]


def _refuse_unused_passphrase(secrecy: str) -> None:
    """$STREWFS_KEY_FILE may be set for other volumes, so only the flag is a slip."""
    source = click.get_current_context().get_parameter_source("key_file")
    if secrecy != "key" and source is click.core.ParameterSource.COMMANDLINE:
        raise click.UsageError(
            f"a volume with secrecy {secrecy} has no passphrase; "
            "add --secrecy key, or leave --key-file out"
        )


def _layout(
    count: int,
    secrecy: str,
    k: int | None,
    m: int | None,
    t: int | None,
    code: str | None,
    single_provider: bool,
) -> "Layout":
    from dispersal.algebra.codes import BINARY_CODES
    from dispersal.base.layout import Layout

    if (t or code) and secrecy != "perfect":
        raise click.UsageError("-t and --code go with --secrecy perfect")
    if single_provider:
        if count != 1 or secrecy != "key" or m not in (None, 1):
            raise click.UsageError("--single-provider takes one backend, --secrecy key and -m 1")
        return Layout(secrecy, k or 4, 1)
    if count == 1:
        raise StrewfsError(
            "one backend cannot survive its own loss; name at least two, "
            "or have just this one audited with --single-provider"
        )
    if code is not None:
        if k or m or t or (shape := BINARY_CODES.get(code.strip("()").replace(" ", ""))) is None:
            raise click.UsageError(
                f"--code is one of {' '.join(BINARY_CODES)}, without -k, -m or -t"
            )
        k, t, width = shape
        return Layout(secrecy, k, width - k - t, t, binary=True)
    third = max(1, count // 3)
    t = (t or third) if secrecy == "perfect" else 0
    m = m or max(1, min(third, count - t - 1) if k is None else count - t - k)
    return Layout(secrecy, k or max(1, count - t - m), m, t)


def _cautions(layout: "Layout", single_provider: bool) -> list[str]:
    cautions = []
    if single_provider:
        cautions.append(
            "checks will detect loss on this backend, but the volume does not survive it"
        )
    if layout.secrecy == "key":
        cautions.append("without the passphrase nobody can read this volume; keep a copy elsewhere")
    if layout.secrecy == "keyless" and layout.k == 1:
        cautions.append("with -k 1 each backend can read everything; use --secrecy key to hide it")
    if layout.binary:
        cautions.append(
            f"this code hides the data from any {layout.code().hidden} backends, not more"
        )
    return cautions
