"""The `scrub` command: the scrubber as a service of its own."""

import contextlib
import json
import re
import signal
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial

import click

from dispersal.base.progress import Cancelled
from strewfs._cli.options import (
    DURATION,
    SIZE,
    example,
    json_option,
    key_file_option,
    volume_argument,
)
from verify.report import ALL_LEVELS, Report


def _shard(ctx: click.Context, param: click.Parameter, text: str) -> tuple[int, int]:
    match = re.fullmatch(r"([0-9]{1,6})/([0-9]{1,6})", text)
    if match is None or not int(match[2]) or int(match[1]) > int(match[2]):
        raise click.BadParameter("write I/N, such as 0/3, 1/3 and 2/3 for three scrubbers")
    # N/N is 0/N, so that counting from one covers the volume as well.
    return int(match[1]) % int(match[2]), int(match[2])


def _endpoint(
    ctx: click.Context, param: click.Parameter, text: str | None
) -> tuple[str, int] | None:
    from fsmount.daemon.mount_options import parse_endpoint

    try:
        return None if text is None else parse_endpoint(text)
    except ValueError as error:
        raise click.BadParameter(str(error)) from None


@click.command(
    epilog=example(
        "strewfs scrub photos --once",
        "strewfs scrub photos --metrics 127.0.0.1:9420 --on-damage 'mail root'",
    )
)
@volume_argument
@click.option("--once", is_flag=True, help="Make one pass, and exit as verify --repair does.")
@click.option(
    "--level",
    type=click.Choice(ALL_LEVELS),
    help="Default: challenge on nodes and very large disks, else sample.",
)
@click.option(
    "--rate",
    type=SIZE,
    metavar="BYTES_PER_S",
    help="Bytes checked per second; 0 is no limit. Default: enough to cover every byte in 30 "
    "days and at least 16MiB, and with --once no limit.",
)
@click.option(
    "--interval",
    type=DURATION,
    help="Rest between passes. Default: 6h, and 7d at the levels that check every byte.",
)
@click.option(
    "--shard", metavar="I/N", default="0/1", callback=_shard, help="Check one part of N only."
)
@click.option(
    "--metrics",
    metavar="HOST:PORT",
    callback=_endpoint,
    help="Serve metrics and a health page here.",
)
@click.option("--show-files", is_flag=True, help="Let the health page name damaged files.")
@click.option(
    "--on-damage", metavar="COMMAND", help="A shell command; it gets the report as JSON on stdin."
)
@key_file_option
@json_option
def scrub(
    name: str,
    once: bool,
    level: str | None,
    rate: int | None,
    interval: float | None,
    shard: tuple[int, int],
    metrics: tuple[str, int] | None,
    show_files: bool,
    on_damage: str | None,
    key_file: str | None,
    as_json: bool,
) -> None:
    """Check and heal for ever, resuming where it stopped.

    A writing mount does this by itself. With --json the service prints one line for each report.
    """
    import trio

    from fsmount.daemon import logs, notify
    from strewfs._cli import access
    from strewfs._cli.verify import show
    from verify.scrubbing.service import Plan, keep_scrubbing, scrub_once

    if show_files and metrics is None:
        raise click.UsageError("--show-files is for the health page, which needs --metrics")
    listeners: list[Callable[[Report, bool], None]] = []
    if as_json and not once:
        listeners.append(lambda report, is_pass: click.echo(json.dumps(report.as_json())))

    def tell(report: Report, is_pass: bool) -> None:
        for listener in listeners:
            listener(report, is_pass)

    plan = Plan(
        level,
        0 if once and rate is None else rate,
        interval,
        shard,
        first_delay_s=0,
        watching=metrics is not None,
        on_report=tell,
        on_damage=on_damage or "",
    )
    with contextlib.ExitStack() as stack:
        volume = stack.enter_context(access.reading(name, key_file))
        if metrics is not None:
            from verify.monitor.monitor import Monitor
            from verify.monitor.server import serving

            monitor = Monitor(volume, name, mountpoint=None, show_files=show_files)
            listeners.insert(0, monitor.hear)
            port = stack.enter_context(serving(monitor, *metrics))
            click.echo(f"serving metrics on {metrics[0]}:{port}", err=True)
        if not once:
            logs.log_to_stderr()
        work = partial(scrub_once if once else keep_scrubbing, volume, plan)
        report = trio.run(_until_signal, work, notify.ready)
    if once and report is None:
        raise Cancelled
    if report is not None:
        show(report, name, as_json)
        raise click.exceptions.Exit(report.exit_code)


async def _until_signal(
    work: Callable[[], Awaitable[Report | None]], ready: Callable[[], None]
) -> Report | None:
    """None if SIGTERM or SIGINT ended the work."""
    import trio

    async def await_signal(signals: AsyncIterator[int], scope: trio.CancelScope) -> None:
        await anext(signals)
        scope.cancel()

    report, failure = None, None
    with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT) as signals:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(await_signal, signals, nursery.cancel_scope)
            ready()
            try:
                report = await work()
            except Exception as error:
                # Raised outside, where the nursery does not wrap it in a group.
                failure = error
            nursery.cancel_scope.cancel()
    if failure is not None:
        raise failure
    return report
