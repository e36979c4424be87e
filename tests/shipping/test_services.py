"""The systemd units and the alert rules.

systemd itself only reads the units here. Their commands are run as it would run them.
"""

import json
import os
import re
import shlex
import socket
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path
from string import Template

import pytest
import urllib3

from tests.shipping.conftest import require, run
from tests.support.mounts import eventually, require_fuse


@contextmanager
def service(unit, instance, tmp_path, **overrides):
    """Yields once it has said that it is ready, then stops it, which must end cleanly."""
    lines = unit.read_text().replace("%i", instance).splitlines()
    settings = dict(line.split("=", 1) for line in lines if re.match(r"\w+=", line))
    assert settings["Type"] == "notify"
    variables = dict(each.split("=", 1) for each in shlex.split(settings["Environment"]))
    variables |= {name: str(value) for name, value in overrides.items()}
    command = []
    for word in settings["ExecStart"].split():
        value = Template(word).substitute(variables)
        command += shlex.split(value) if re.fullmatch(r"\$\w+", word) else [value]
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(address := str(tmp_path / "notify"))
        manager.settimeout(60)
        environment = os.environ | variables | {"NOTIFY_SOCKET": address}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        with subprocess.Popen(command, env=environment, **pipes) as process:
            try:
                assert manager.recv(100) == b"READY=1"
                yield process
                process.terminate()
                assert process.wait(60) == 0, process.stdout.read()
            finally:
                process.kill()


@pytest.fixture
def photos(site, monkeypatch):
    """The site's volume, under the name `photos`."""
    folder = Path(os.environ["XDG_CONFIG_HOME"]) / "strewfs"
    folder.mkdir(parents=True)
    (folder / "photos.toml").symlink_to(site.file)
    monkeypatch.setenv("STREWFS_STATE_DIR", str(site.state))
    return site


def test_systemd_accepts_the_units(staged):
    require("systemd-analyze")
    units = [str(path).replace("@.", "@photos.") for path in staged.values() if "@." in path.name]
    assert len(units) == 3
    # It exits 0 on a misspelt setting, and only warns.
    assert "strewfs" not in run("systemd-analyze", "verify", *units).stderr


def test_the_mount_is_usable_when_ready_and_stops_without_loss(staged, photos, tmp_path):
    require_fuse()
    content, unit = os.urandom(300_000), staged["strewfs-mount@.service"]
    options = {"MOUNT_OPTIONS": "rw"} if os.geteuid() else {}
    with service(unit, "photos", tmp_path, MOUNTPOINT=photos.path, **options):
        assert photos.path.is_mount()
        still_open = os.open(photos.path / "file", os.O_WRONLY | os.O_CREAT)
        os.write(still_open, content)
    with suppress(OSError):
        os.close(still_open)
    assert not photos.path.is_mount()
    photos.run("export", photos.file, tmp_path / "out")
    assert (tmp_path / "out/file").read_bytes() == content


def test_the_node_serves_its_backend(staged, tmp_path):
    (tmp_path / "token").write_text(token := os.urandom(16).hex())
    (tmp_path / "disk").mkdir()
    variables = {"BACKEND": tmp_path / "disk", "CREDENTIALS_DIRECTORY": tmp_path}
    unit = staged["strewfs-node@.service"]
    with service(unit, "d1", tmp_path, LISTEN="127.0.0.1:0", **variables) as node:
        line = node.stdout.readline()
        assert token not in line
        url = f"{line.split()[-1]}?token-file={tmp_path}/token"
        run("strewfs", "create", tmp_path / "v.toml", url, tmp_path / "b", tmp_path / "c")
    assert list((tmp_path / "disk").iterdir())


def test_the_scrubber_serves_every_metric_that_the_rules_name(staged, photos, tmp_path):
    require("promtool")
    wanted = set(re.findall(r"strewfs_\w+", staged["alerts.yml"].read_text()))
    options = "--level full --metrics 127.0.0.1:0"
    with service(staged["strewfs-scrub@.service"], "photos", tmp_path, SCRUB_OPTIONS=options) as it:
        url = f"http://{it.stdout.readline().split()[-1]}/metrics"
        eventually(lambda: b"passes_total 1" in urllib3.request("GET", url).data)
        page = urllib3.request("GET", url).data.decode()
    assert wanted <= set(re.findall(r"^\w+", page, re.MULTILINE))
    run("promtool", "check", "metrics", input=page)


_HEALTHY = {
    "up": "1x48",
    'strewfs_backend_up{backend="/mnt/d1"}': "1x48",
    'strewfs_scrub_completed_timestamp_seconds{level="sample"}': "0x48",
    'strewfs_scrub_completed_timestamp_seconds{level="full"}': "-9000000x48",
    "strewfs_scrub_oldest_unchecked_seconds": "86400x48",
    "strewfs_scrub_repaired_total": "0x48",
    "strewfs_scrub_damage_left": "0x48",
    "strewfs_scrub_files_lost": "0x48",
}
_TROUBLES = [
    ("", "up", "1x48"),
    ("", 'strewfs_backend_up{backend="/mnt/d1"}', "1x47 0"),
    ("ScrubberDown", "up", "0x48"),
    ("ScrubberDown", "up", "_x48"),
    ("BackendDown", 'strewfs_backend_up{backend="/mnt/d1"}', "0x48"),
    ("ScrubStalled", 'strewfs_scrub_completed_timestamp_seconds{level="sample"}', "-900000x48"),
    ("BytesUnchecked", "strewfs_scrub_oldest_unchecked_seconds", "9000000x48"),
    ("DamageRepaired", "strewfs_scrub_repaired_total", "0x24 1x23"),
    ("DamageRepaired", "strewfs_scrub_repaired_total", "1x48"),
    ("DamageLeft", "strewfs_scrub_damage_left", "2x48"),
    ("NoRedundancy", 'strewfs_margin_bytes{can_lose="0"}', "4096x48"),
    ("ReadOnly", 'strewfs_state{state="read-only"}', "1x48"),
    ("WrongAnswers", 'strewfs_backend_wrong_answers_total{backend="/mnt/d1"}', "0x24 1x23"),
    ("DataLost", "strewfs_scrub_files_lost", "0x47 1"),
]


def test_each_trouble_fires_its_alert_and_no_other(staged, tmp_path):
    require("promtool")

    def with_job(series):
        name, _, labels = series.partition("{")
        return f'{name}{{job="strewfs",{labels or "}"}'

    def case(alert, series, values):
        inputs = _HEALTHY | {series: values}
        firing = [{"labels": f'{{alertname="Strewfs{alert}"}}', "value": 1}] if alert else []
        query = 'count by (alertname) (ALERTS{alertstate="firing"})'
        return {
            "interval": "2m",
            "input_series": [{"series": with_job(s), "values": v} for s, v in inputs.items()],
            "promql_expr_test": [{"expr": query, "eval_time": "96m", "exp_samples": firing}],
        }

    rules = staged["alerts.yml"]
    assert set(re.findall(r"alert: Strewfs(\w+)", rules.read_text())) < {t[0] for t in _TROUBLES}
    cases = {"rule_files": [str(rules)], "tests": [case(*trouble) for trouble in _TROUBLES]}
    (tmp_path / "cases.yml").write_text(json.dumps(cases))
    run("promtool", "test", "rules", tmp_path / "cases.yml")
