import re
import socket
import urllib.error
from contextlib import ExitStack
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from backends.protocol import StrewfsError
from dispersal.local.jobs import RunningJob
from dispersal.members import space
from tests.verify.harm import targets
from verify.check import verify
from verify.monitor import server

REPOSITORY = Path(__file__).parents[2]
RELEASED = {
    *(f"strewfs_backend_{name}" for name in ("up", "requests_total", "read_bytes_total")),
    *(
        f"strewfs_scrub_{name}"
        for name in (
            *("passes_total", "repaired_total", "completed_timestamp_seconds"),
            *("oldest_unchecked_seconds", "damaged_stripes", "lost_stripes", "damage_left"),
            *("files_at_risk", "files_lost", "stored_bytes", "coverage_ratio"),
        )
    ),
}


def samples(served):
    families = text_string_to_metric_families(served.get("metrics"))
    found = [((s.name, *sorted(s.labels.values())), s.value) for f in families for s in f.samples]
    assert len(dict(found)) == len(found)
    return dict(found)


def test_metrics_are_those_of_the_manual_and_the_alerts_with_all_released_ones(serve):
    served = serve()
    served.monitor.hear(verify(served.volume, "full"), True)
    served.cluster.backends[0].capacity_bytes = 1 << 30
    space.measure(served.volume.backend_set)
    with RunningJob(served.volume.state.directory, "scrub") as progress:
        progress("checking", 1, 2)
        names = {name for name, *_ in samples(served)}

    def named_in(path):
        return set(re.findall(r"\bstrewfs_\w+", (REPOSITORY / path).read_text()))

    assert names == named_in("docs/monitoring.md")
    assert names >= RELEASED | named_in("contrib/system/alerts.yml")


def test_backend_that_goes_away_shows_in_state_margins_and_up(serve):
    served = serve()
    before = samples(served)
    assert (before["strewfs_state", "healthy"], before["strewfs_can_lose",]) == (1, 2)
    served.unplug(3)
    after = samples(served)
    assert (after["strewfs_state", "degraded"], after["strewfs_can_lose",]) == (1, 1)
    assert after["strewfs_margin_bytes", "1"] == before["strewfs_margin_bytes", "2"] > 0
    ups = [after["strewfs_backend_up", str(slot), f"memory://{slot}"] for slot in range(6)]
    assert ups == [1, 1, 1, 0, 1, 1]


def test_repairs_are_counted_for_the_process_and_for_the_backend(serve):
    served = serve()
    target = targets(served.cluster)[0]
    target.rot(1)
    served.monitor.hear(verify(served.volume, "full", repair=True), True)
    found, slot = samples(served), target.stripe.placement[1]
    assert found["strewfs_scrub_passes_total",] == found["strewfs_scrub_repaired_total",] == 1
    assert found["strewfs_backend_repaired_total", str(slot), f"memory://{slot}"] == 1


def test_jobs_of_one_task_are_added_up(serve):
    served = serve()
    directory = served.volume.state.directory
    with RunningJob(directory, "scrub") as one, RunningJob(directory, "scrub") as other:
        one("checking", 1, 10)
        other("checking", 2, 20)
        found = samples(served)
    assert [found[f"strewfs_job_{what}_bytes", "scrub"] for what in ("done", "total")] == [3, 30]


def test_looking_asks_no_backend(serve):
    served = serve()
    before = [backend.traffic.requests for backend in served.cluster.backends]
    assert served.get() and served.get("metrics")
    assert [backend.traffic.requests for backend in served.cluster.backends] == before


def test_scraper_that_was_pointed_at_the_root_still_gets_metrics(serve):
    served = serve()
    for accepted in "application/openmetrics-text;version=1.0.0,*/*;q=0.1", "text/plain":
        assert served.get(Accept=accepted).startswith("# HELP")
    assert served.get(Accept="*/*").startswith("<!doctype html>")


def test_only_reading_is_offered(serve):
    served = serve()
    assert served.get(method="HEAD") == ""
    with pytest.raises(urllib.error.HTTPError, match="405"):
        served.get(method="POST")


def test_clients_cannot_use_up_the_processs_descriptors(serve, monkeypatch):
    monkeypatch.setattr(server, "MAX_CONNECTIONS", 2)
    address = ("127.0.0.1", serve().port)
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_connection(address, 5)) for _ in range(3)]
        assert held[-1].recv(1) == b""


def test_address_in_use_is_said_in_words(serve):
    served = serve()
    with (
        pytest.raises(StrewfsError, match="choose another"),
        server.serving(served.monitor, "127.0.0.1", served.port),
    ):
        pass
