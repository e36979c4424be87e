"""A volume's Prometheus metrics. No file's name appears in them."""

from collections.abc import Iterable, Iterator, Mapping

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from verify.monitor.monitor import Overview
from verify.report import Report
from verify.status.record import BackendState, State, Status

# The name after `strewfs_backend_`, the help text, and the field of BackendStatus.
_BACKEND_COUNTERS = (
    ("read_bytes", "Bytes read.", "bytes_read"),
    ("written_bytes", "Bytes written.", "bytes_written"),
    ("requests", "Requests made.", "requests"),
    ("errors", "Requests that failed or were late.", "errors"),
    ("repaired", "Objects repaired since the backend joined.", "repaired"),
    ("wrong_answers", "Answers proven wrong since the backend joined.", "wrong_answers"),
)
# The name after `strewfs_scrub_`, the help text, and the key in the status's `checks`.
_CHECK_GAUGES = (
    ("oldest_unchecked_seconds", "Age of the oldest unchecked byte.", "oldest_unchecked_s"),
    ("damaged_stripes", "Stripes with damage left.", "damaged_stripes"),
    ("lost_stripes", "Stripes that are beyond repair.", "lost_stripes"),
)


def metrics_of(overview: Overview) -> Iterator[Metric]:
    yield CounterMetricFamily("strewfs_scrub_passes", "Passes completed.", overview.passes)
    yield CounterMetricFamily("strewfs_scrub_repaired", "Objects repaired.", overview.repaired)
    yield from _of_volume(overview)
    yield from _of_backends(overview.status)
    yield from _of_checks(overview.status)
    yield from _of_jobs(overview.status)
    if overview.last_pass is not None:
        yield from _of_pass(overview.last_pass)


def _of_volume(overview: Overview) -> Iterator[Metric]:
    status = overview.status
    states = {state.value: state is status.state for state in State}
    yield _by_label("strewfs_state", "1 for the state that the volume is in.", "state", states)
    margins = {str(can_lose): 0 for can_lose in range(overview.spare + 1)}
    margins |= {str(each.can_lose): each.stored_bytes for each in status.margins}
    text = "Stored bytes, by how many more backends they can lose."
    yield _by_label("strewfs_margin_bytes", text, "can_lose", margins)
    yield from _gauges(
        ("strewfs_can_lose", "Backends that can fail with nothing lost.", status.can_lose),
        ("strewfs_logical_bytes", "Bytes in files.", status.logical_bytes),
        ("strewfs_stored_bytes", "Bytes on the backends, parity included.", status.stored_bytes),
        ("strewfs_free_bytes", "Room left for files.", overview.free_bytes),
    )


def _of_backends(status: Status) -> Iterator[Metric]:
    labels = ["backend", "slot"]
    backends = [([each.url, str(each.slot)], each) for each in status.backends]
    up = GaugeMetricFamily("strewfs_backend_up", "1 while it answers.", labels=labels)
    free = GaugeMetricFamily("strewfs_backend_free_bytes", "Free space.", labels=labels)
    for values, backend in backends:
        up.add_metric(values, backend.state is not BackendState.OFFLINE)
        if backend.free_bytes is not None:
            free.add_metric(values, backend.free_bytes)
    yield from (up, free)
    for name, text, field in _BACKEND_COUNTERS:
        counter = CounterMetricFamily(f"strewfs_backend_{name}", text, labels=labels)
        for values, backend in backends:
            counter.add_metric(values, getattr(backend, field))
        yield counter


def _of_checks(status: Status) -> Iterator[Metric]:
    checks = status.checks or {}
    name, text = "strewfs_scrub_completed_timestamp_seconds", "When a level last ended."
    yield _by_label(name, text, "level", checks.get("completed", {}))
    yield from _gauges(
        *((f"strewfs_scrub_{name}", text, checks.get(key)) for name, text, key in _CHECK_GAUGES)
    )


def _of_jobs(status: Status) -> Iterator[Metric]:
    """Several shards may be scrubbing at once, and a series must not appear twice."""
    tasks = {job.task for job in status.jobs}
    done = {task: sum(job.done for job in status.jobs if job.task == task) for task in tasks}
    total = {task: sum(job.total for job in status.jobs if job.task == task) for task in tasks}
    yield _by_label("strewfs_job_done_bytes", "How far a job's step has come.", "task", done)
    yield _by_label("strewfs_job_total_bytes", "The size of a job's step.", "task", total)


def _of_pass(last: Report) -> Iterable[Metric]:
    return _gauges(
        ("strewfs_scrub_stored_bytes", "Bytes that the last pass answered for.", last.stored_bytes),
        ("strewfs_scrub_coverage_ratio", "Payload that it checked afresh.", last.coverage),
        ("strewfs_scrub_damage_left", "Findings that the last pass left.", len(last.unrepaired)),
        ("strewfs_scrub_files_at_risk", "Files short of redundancy.", len(last.files_at_risk)),
        ("strewfs_scrub_files_lost", "Files that cannot be read.", len(last.files_lost)),
    )


def _gauges(*gauges: tuple[str, str, float | None]) -> Iterable[Metric]:
    """What is unknown is left out, since 0 would be a claim."""
    return [
        GaugeMetricFamily(name, text, value) for name, text, value in gauges if value is not None
    ]


def _by_label(name: str, text: str, label: str, values: Mapping[str, float]) -> Metric:
    family = GaugeMetricFamily(name, text, labels=[label])
    for key, value in sorted(values.items()):
        family.add_metric([key], value)
    return family
