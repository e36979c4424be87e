"""The `scrub` command: the scrubber as a service of its own."""

import contextlib
import json
import re
import signal
import threading
from typing import TYPE_CHECKING

import click

from strewfs._cli.options import (
    DURATION,
    SIZE,
    example,
    json_option,
    key_file_option,
    volume_argument,
)
from verify.report import LEVELS, Report

if TYPE_CHECKING:
    from verify.scrubbing.metrics import Metrics


def _shard(ctx: click.Context, param: click.Parameter, text: str) -> tuple[int, int]:
    match = re.fullmatch(r"([0-9]{1,6})/([0-9]{1,6})", text)
    if match is None or not int(match[2]) or int(match[1]) > int(match[2]):
        raise click.BadParameter("write I/N, such as 0/3, 1/3 and 2/3 for three scrubbers")
    # N/N is 0/N, so that counting from one covers the volume as well.
    return int(match[1]) % int(match[2]), int(match[2])


def _endpoint(
    ctx: click.Context, param: click.Parameter, text: str | None
) -> tuple[str, int] | None:
    if text is None:
        return None
    match = re.fullmatch(r"\[?([^\[\]]+?)\]?:([0-9]{1,5})", text)
    if match is None or int(match[2]) > 65535:
        raise click.BadParameter("write HOST:PORT, such as 127.0.0.1:9420")
    return match[1], int(match[2])


@click.command(
    epilog=example(
        "strewfs scrub photos --once",
        "strewfs scrub photos --metrics 127.0.0.1:9420 --on-damage 'mail root'",
    )
)
@volume_argument
@click.option("--once", is_flag=True, help="Make one pass, and exit as verify --repair does.")
@click.option(
    "--level", type=click.Choice(LEVELS), help="Default: challenge on nodes, and else sample."
)
@click.option(
    "--rate",
    type=SIZE,
    metavar="BYTES_PER_S",
    help="Bytes checked per second; 0 is no limit. Default: 16MiB, and with --once no limit.",
)
@click.option(
    "--interval",
    type=DURATION,
    help="Rest between passes. Default: 6h, and 7d at levels challenge and full.",
)
@click.option(
    "--shard", metavar="I/N", default="0/1", callback=_shard, help="Check one part of N only."
)
@click.option("--metrics", metavar="HOST:PORT", callback=_endpoint, help="Serve Prometheus here.")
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
    on_damage: str | None,
    key_file: str | None,
    as_json: bool,
) -> None:
    """Check and heal for ever, resuming where it stopped.

    A writing mount does this by itself. With --json the service prints one line for each report.
    """
    from fsmount.daemon import logs, notify
    from strewfs._cli import access
    from strewfs._cli.verify import show
    from verify.scrubber import Plan, Scrubber
    from verify.scrubbing.pace import Pace

    stop, listener = threading.Event(), _Listener(on_damage, as_json and not once)
    plan = Plan(
        level,
        (0 if once else Plan.rate) if rate is None else rate,
        shard,
        first_delay_s=0,
        interval_s=interval,
        on_report=listener.hear,
        on_interim=listener.warn,
    )
    with contextlib.ExitStack() as stack:
        volume = stack.enter_context(access.reading(name, key_file))
        for number in (signal.SIGTERM, signal.SIGINT):
            # From a thread, since the handler may have interrupted a wait on this very event.
            signal.signal(number, lambda *_: threading.Thread(target=stop.set).start())
        if metrics is not None:
            from verify.scrubbing.metrics import Metrics, serving

            listener.metrics = Metrics(volume)
            port = stack.enter_context(serving(listener.metrics, *metrics))
            click.echo(f"serving metrics on {metrics[0]}:{port}", err=True)
        notify.ready()
        if not once:
            logs.log_to_stderr()
            Scrubber(volume, plan).run(stop, lambda: False)
            return
        report = Scrubber(volume, plan).scrub(Pace(plan.rate, stop, lambda: False))
    show(report, name, as_json)
    raise click.exceptions.Exit(report.exit_code)


class _Listener:
    def __init__(self, command: str | None, print_lines: bool) -> None:
        self.metrics: Metrics | None = None
        self._command = command
        self._print_lines = print_lines

    def hear(self, report: Report, is_pass: bool) -> None:
        if self.metrics is not None:
            self.metrics.hear(report, is_pass)
        if self._print_lines:
            click.echo(json.dumps(report.as_json()))
        self.warn(report)

    def warn(self, report: Report) -> None:
        from verify.scrubbing.alarm import raise_alarm

        if self._command and report.exit_code:
            raise_alarm(self._command, report)
