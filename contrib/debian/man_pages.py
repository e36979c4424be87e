"""python man_pages.py FOLDER: write man pages from the commands' own help."""

import inspect
import sys
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path

import click

from strewfs._cli.main import strewfs

MANUAL = "/usr/share/doc/strewfs/docs"
HELPERS = {
    "mount.strewfs": (
        "mount a strewfs volume from fstab or mount(8)",
        "mount -t strewfs [-o OPTION,...] VOLUME MOUNTPOINT",
        "VOLUME is the absolute path of a volume file, or a name in /etc/strewfs. The options "
        "are those of strewfs-mount(1). Without allow_other only root can enter the mount. It is "
        "nosuid and nodev unless suid and dev are given.",
    ),
    "umount.fuse.strewfs": (
        "unmount a strewfs volume once it has written everything",
        "umount [-f] [-l] MOUNTPOINT",
        "Makes every change durable, unmounts, and waits for the mount's process. If changes "
        "cannot be made durable it fails; -f gives them up, and -l waits for nothing.",
    ),
    "fsck.strewfs": (
        "check and repair a strewfs volume",
        "fsck.strewfs [-a | -p | -y | -n] [-f] VOLUME",
        "Runs strewfs-verify(1), and exits as fsck(8) does. It checks a sample; -f reads every "
        "byte, and -a, -p and -y repair. Through fsck(8), VOLUME must be an absolute path: given "
        "a bare name, fsck(8) checks nothing and exits 0.",
    ),
}


def escaped(text: str) -> str:
    text = text.replace("\\", r"\e").replace("-", r"\-").replace("'", r"\(aq")
    text = "".join(each if each.isascii() else f"\\[u{ord(each):04X}]" for each in text)
    return "\n".join(rf"\&{line}" if line.startswith(".") else line for line in text.split("\n"))


def paragraphs(text: str) -> Iterator[str]:
    for paragraph in inspect.cleandoc(text).split("\n\n"):
        # That is how click marks lines that must stay as they are.
        if paragraph.startswith("\b"):
            yield from (".PP", ".nf", escaped(paragraph.lstrip("\b\n")), ".fi")
        else:
            yield from (".PP", escaped(" ".join(paragraph.split())))


def opening(name: str, section: int, summary: str, usage: str, text: str) -> Iterator[str]:
    yield f'.TH {name.upper()} {section} "" "strewfs {version("strewfs")}"'
    yield from (".SH NAME", escaped(f"{name} - {summary}"), ".SH SYNOPSIS", escaped(usage))
    yield from (".SH DESCRIPTION", *paragraphs(text))


def command_pages(context: click.Context) -> Iterator[tuple[str, list[str]]]:
    command, name = context.command, context.command_path.replace(" ", "-")
    usage = " ".join([context.command_path, *command.collect_usage_pieces(context)])
    lines = [*opening(name, 1, command.get_short_help_str(200), usage, command.help or "")]
    lines.append(".SH OPTIONS")
    for parameter in command.get_params(context):
        if isinstance(parameter, click.Option) and (record := parameter.get_help_record(context)):
            lines += [".TP", rf"\fB{escaped(record[0])}\fP", escaped(" ".join(record[1].split()))]
    if isinstance(command, click.Group):
        lines.append(".SH COMMANDS")
        for each in command.list_commands(context):
            if (child := command.get_command(context, each)) and not child.hidden:
                summary = escaped(child.get_short_help_str(200))
                lines += [".TP", rf"\fB{escaped(f'{name}-{each}')}\fP(1)", summary]
                yield from command_pages(click.Context(child, context, each))
    if command.epilog:
        lines += [".SH NOTES", *paragraphs(command.epilog)]
    yield f"man1/{name}.1", [*lines, ".SH SEE ALSO", f"strewfs(1), and the manual in {MANUAL}"]


def main(folder: Path) -> None:
    pages = dict(command_pages(click.Context(strewfs, None, "strewfs", **strewfs.context_settings)))
    for name, words in HELPERS.items():
        see_also = [".SH SEE ALSO", f"strewfs(1), {MANUAL}/system.md"]
        pages[f"man8/{name}.8"] = [*opening(name, 8, *words), *see_also]
    for path, lines in pages.items():
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
