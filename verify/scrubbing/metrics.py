"""The scrubber's Prometheus metrics. No file's name appears in them."""

import contextlib
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from backends.protocol import StrewfsError
from dispersal.assembly.volume import Volume
from dispersal.base.text import printable
from verify.ledger import read_ledger
from verify.report import Report
from verify.tally import costs


class Metrics(Collector):
    """Answers from memory and from the ledger, so a scrape costs the backends nothing."""

    def __init__(self, volume: Volume) -> None:
        self._volume = volume
        self._passes = self._repaired = 0
        self._last_pass: Report | None = None

    def hear(self, report: Report, is_pass: bool) -> None:
        self._repaired += sum(finding.repaired for finding in report.damaged)
        if is_pass:
            self._passes += 1
            self._last_pass = report

    def collect(self) -> Iterator[Metric]:
        yield CounterMetricFamily("strewfs_scrub_passes", "Passes completed.", self._passes)
        yield CounterMetricFamily("strewfs_scrub_repaired", "Objects repaired.", self._repaired)
        yield from self._of_backends()
        yield from self._of_ledger()
        if (last := self._last_pass) is not None:
            for name, text, value in (
                ("stored_bytes", "Bytes that the last pass answered for.", last.stored_bytes),
                ("coverage_ratio", "Payload that the last pass checked afresh.", last.coverage),
                ("damage_left", "Findings that the last pass left.", len(last.unrepaired)),
                ("files_at_risk", "Files short of redundancy.", len(last.files_at_risk)),
                ("files_lost", "Files that cannot be read.", len(last.files_lost)),
            ):
                yield GaugeMetricFamily(f"strewfs_scrub_{name}", text, value)

    def _of_backends(self) -> Iterator[Metric]:
        labels = ["backend", "slot"]
        up = GaugeMetricFamily("strewfs_backend_up", "1 while it answers.", labels=labels)
        read = CounterMetricFamily("strewfs_backend_read_bytes", "Bytes read.", labels=labels)
        asked = CounterMetricFamily("strewfs_backend_requests", "Requests made.", labels=labels)
        spent = costs(self._volume)
        for member in self._volume.backend_set.members:
            values = [printable(member.url), str(member.slot)]
            up.add_metric(values, member.online)
            if member in spent:
                read.add_metric(values, spent[member].bytes_read)
                asked.add_metric(values, spent[member].requests)
        yield from (up, read, asked)

    def _of_ledger(self) -> Iterator[Metric]:
        facts = read_ledger(self._volume.state.directory).as_json()
        completed = GaugeMetricFamily(
            "strewfs_scrub_completed_timestamp_seconds",
            "When a level last ended.",
            labels=["level"],
        )
        for level, at_s in facts["completed"].items():
            completed.add_metric([level], at_s)
        yield completed
        for name, text, key in (
            ("oldest_unchecked_seconds", "Age of the oldest unchecked byte.", "oldest_unchecked_s"),
            ("damaged_stripes", "Stripes with damage left.", "damaged_stripes"),
            ("lost_stripes", "Stripes that are beyond repair.", "lost_stripes"),
        ):
            if facts[key] is not None:
                yield GaugeMetricFamily(f"strewfs_scrub_{name}", text, facts[key])


@contextlib.contextmanager
def serving(metrics: Metrics, host: str, port: int) -> Iterator[int]:
    """Yields the port, which for 0 is any free one."""
    registry = CollectorRegistry()
    registry.register(metrics)
    try:
        server, _ = start_http_server(port, host, registry)
    except (OSError, UnicodeError) as error:
        raise StrewfsError(
            f"cannot serve metrics on {host}:{port}: {error}; choose another --metrics address"
        ) from None
    try:
        yield server.server_port
    finally:
        server.shutdown()
        server.server_close()
