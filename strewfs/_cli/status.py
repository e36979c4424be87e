"""`strewfs status`: the one screen to look at."""

import time
from collections.abc import Iterator
from typing import Any

import click
import msgspec

from dispersal.base.text import printable, size_text
from strewfs._cli.options import example, json_option, key_file_option, volume_argument
from verify.status.advice import advise, command_for
from verify.status.record import Status

Report = dict[str, Any]

_UNLIMITED_BYTES = 1 << 49


@click.command(epilog=example("strewfs status photos"))
@volume_argument
@json_option
@key_file_option
def status(name: str, as_json: bool, key_file: str | None) -> None:
    """Show a volume's health, and what to do next.

    It looks at labels and listings, and reads no data: that is `verify`'s job.
    """
    from fsmount.daemon.detaching import fork_until_released
    from strewfs._cli import output

    # A process cannot end while one of its threads waits for a hung disk, so a child looks.
    release_caller = fork_until_released()
    report = _report(name, key_file)
    record = msgspec.convert(report, Status)
    report["next"] = command_for(advise(record), record, name)
    if as_json:
        output.print_json(report)
    else:
        _show(report, name)
    release_caller()


def _show(report: Report, name: str) -> None:
    from strewfs._cli import output

    for line in _summary(report, name):
        output.say(line, indent=" " * 11)
    click.echo()
    for line in _backends(report):
        output.say(line)
    if report["next"]:
        click.echo(f"\nNext: {report['next']}")


def _report(name: str, key_file: str | None) -> Report:
    import os

    from fsmount import requests
    from fsmount.daemon.control import local_mounts
    from strewfs._cli import access

    _, file = access.find(name)
    mounts = local_mounts(file.id)
    named = [each for each in mounts if str(each.entry.mountpoint) == os.path.abspath(name)]
    for mount in (named or mounts)[:1]:
        mountpoint = printable(str(mount.entry.mountpoint))
        return mount.ask(requests.Status()).data | {"mountpoint": mountpoint}

    from dispersal.assembly.loading import CatalogLost
    from dispersal.base.world import World
    from dispersal.members.backend_set import BackendSet, TooFewBackends
    from strewfs._cli import passphrase
    from verify.status import health

    if file.secrecy == "key" and not passphrase.is_at_hand(key_file):
        reason, lost = "only the labels were looked at; give --key-file for the rest", False
    else:
        try:
            with access.reading(name, key_file) as volume:
                return dict(msgspec.to_builtins(health.of_unmounted(volume)))
        except (TooFewBackends, CatalogLost) as error:
            reason, lost = str(error), True
    return dict(
        msgspec.to_builtins(
            health.of_labels(BackendSet(file.backends, file.id, World()), reason, lost=lost)
        )
    )


def _summary(report: Report, name: str) -> Iterator[str]:
    def row(title: str, text: str) -> str:
        return f"{title:<10} {text}"

    layout = "+".join(str(report[key]) for key in ("k", "t", "m") if report[key])
    yield row("Volume", f"{printable(name)}: {layout}, {report['secrecy']}")
    yield row("State", report["state"] + (f": {report['reason']}" if report["reason"] else ""))
    if report["single_provider"]:
        yield row(
            "Can lose", "nothing: checks detect loss, but the volume does not survive its backend"
        )
    else:
        yield row("Can lose", f"{report['can_lose']} more backend{'s' * (report['can_lose'] != 1)}")
    where = f"on {report['mountpoint']} (process {report['pid']})" if report["mounted"] else "no"
    yield row("Mounted", where)
    if report["logical_bytes"] is not None:
        sizes = [size_text(report[key]) for key in ("logical_bytes", "stored_bytes", "free_bytes")]
        room = "" if report["free_bytes"] > _UNLIMITED_BYTES else f"; room for {sizes[2]} more"
        yield row("Data", f"{sizes[0]} in files, {sizes[1]} on backends{room}")
    if report["pages_written"] or report["pages_skipped"]:
        saved = f"{report['pages_skipped']:,} skipped, saving {size_text(report['bytes_skipped'])}"
        yield row("Pages", f"{report['pages_written']:,} written since mounting, {saved}")
    for number, line in enumerate(_checks(report["checks"]) if report["checks"] else ()):
        yield row("" if number else "Checked", line)
    slow = " (the C kernel is not built, so coding is far slower)" * (
        report["kernel"] == "zfec+numpy"
    )
    yield row("Kernel", report["kernel"] + slow)


def _checks(checks: Report) -> Iterator[str]:
    now_s, oldest_s = time.time(), checks["oldest_unchecked_s"]
    done = [f"{level} {_age(now_s - at_s)} ago" for level, at_s in checks["completed"].items()]
    yield ", ".join(done) or "never, from this host"
    if oldest_s is not None:
        yield f"every byte within the last {_age(oldest_s)}"
    elif done:
        yield "not every byte yet"
    if checks["lost_stripes"]:
        yield f"{checks['lost_stripes']} stripes were found beyond repair"


def _age(seconds: float) -> str:
    for unit, size_s in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size_s:
            return f"{seconds / size_s:.0f} {unit}"
    return f"{max(0, seconds):.0f} s"


def _backends(report: Report) -> Iterator[str]:
    form = "{:<9} {:>9} {:>4} {:>8} {:>9} {:>9}  {}"
    yield form.format("State", "Free", "Errs", "Requests", "Read", "Written", "Backend")
    for each in report["backends"]:
        free = "-" if each["free_bytes"] is None else size_text(each["free_bytes"])
        traffic = [size_text(each[key]) for key in ("bytes_read", "bytes_written")]
        yield form.format(
            each["state"], free, each["errors"], each["requests"], *traffic, each["url"]
        )
        if each["problem"]:
            yield f"  slot {each['slot']}: {each['problem']}"
