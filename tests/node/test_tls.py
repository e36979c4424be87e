"""Setting a node up with TLS, and what is said when that goes wrong."""

import codecs
import datetime
import ssl
from contextlib import closing

import pytest
from click.testing import CliRunner

from backends.node import NodeBackend
from backends.node.address import read_token
from backends.protocol import Denied, StrewfsError, Unreachable
from strewfs._cli.node import node
from tests.support.memory import MemoryBackend
from tests.support.nodes import node_threads
from verify.node import certificate
from verify.node.certificate import make_certificate


def made(directory, name, *hosts):
    files = {"tls_cert": str(directory / f"{name}.crt"), "tls_key": str(directory / f"{name}.key")}
    make_certificate(hosts, *files.values())
    return files


def ask(url):
    with closing(NodeBackend(url)) as backend:
        return backend.list("labels/")


def test_made_certificate_serves_its_names_also_from_a_file_of_several(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = CliRunner().invoke(node, ["--make-cert", "LocalHost", "127.0.0.1", "[::1]"])
    assert result.exit_code == 0 and "'nodes://localhost:7420?ca=" in result.output
    assert (tmp_path / "node.key").stat().st_mode & 0o777 == 0o600
    made(tmp_path, "other", "localhost", "127.0.0.1")
    bundle = (tmp_path / "other.crt").read_text() + (tmp_path / "node.crt").read_text()
    (tmp_path / "all.crt").write_text(bundle)
    assert "PRIVATE" not in bundle
    with node_threads(tmp_path, [MemoryBackend()], tls_cert="node.crt", tls_key="node.key") as up:
        for host, ca in ("127.0.0.1", "node.crt"), ("localhost", "all.crt"):
            assert ask(f"{up.urls[0].replace('127.0.0.1', host)}&ca={ca}") == []
        # As Python does by default from 3.13 on.
        strict = ssl.create_default_context(cafile="node.crt")
        strict.verify_flags |= ssl.VERIFY_X509_STRICT
        port = int(up.addresses[0].rpartition(":")[2])
        plain = ssl.create_connection(("127.0.0.1", port), 20)
        strict.wrap_socket(plain, server_hostname="localhost").close()


@pytest.mark.parametrize("kept", ["node.key", "node.crt"])
def test_making_a_certificate_overwrites_nothing_and_leaves_no_half(tmp_path, kept):
    (tmp_path / kept).write_text("in use")
    with pytest.raises(StrewfsError, match="exists"):
        made(tmp_path, "node", "localhost")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(kept, "in use")]


@pytest.mark.parametrize("host", ["", "a:7420", "nodes://a", "/mnt/d1", "0.0.0.0", "bücher", "a b"])
def test_what_is_no_host_gets_no_certificate(tmp_path, host):
    with pytest.raises(StrewfsError):
        made(tmp_path, "node", host)
    assert not list(tmp_path.iterdir())


def test_each_mistake_with_certificates_names_its_way_out(tmp_path):
    files, other = made(tmp_path, "node", "127.0.0.1"), made(tmp_path, "other", "127.0.0.1")
    with node_threads(tmp_path, [MemoryBackend()], **files) as nodes:
        url = nodes.urls[0]
        for wrong, way_out in [
            (url, r"add \?ca=PATH"),
            (f"{url}&ca={other['tls_cert']}", "does not vouch for"),
            (f"{url}&ca={files['tls_key']}", "holds no certificate"),
            (f"{url}&ca={tmp_path}/missing", "missing cannot be read"),
            (
                f"{url.replace('127.0.0.1', 'localhost')}&ca={files['tls_cert']}",
                "--make-cert",
            ),
        ]:
            with pytest.raises(Denied, match=way_out):
                ask(wrong)
        with pytest.raises(Unreachable, match="write nodes://"):
            ask(url.replace("nodes://", "node://"))


def test_node_without_tls_is_named_as_such(rig):
    with pytest.raises(Denied, match="does not speak TLS"):
        ask(rig.nodes.urls[0].replace("node://", "nodes://"))


def test_expired_certificate_is_named_as_such(tmp_path, monkeypatch):
    monkeypatch.setattr(certificate, "_LIFETIME", datetime.timedelta(days=-1))
    files = made(tmp_path, "node", "127.0.0.1")
    with (
        node_threads(tmp_path, [MemoryBackend()], **files) as nodes,
        pytest.raises(Denied, match=r"has expired.*--make-cert"),
    ):
        ask(f"{nodes.urls[0]}&ca={files['tls_cert']}")


@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
    ],
)
def test_token_file_may_have_a_byte_order_mark(tmp_path, mark, encoding):
    (tmp_path / "token").write_bytes(mark + "0123456789abcdef\r\n".encode(encoding))
    assert read_token(str(tmp_path / "token")) == "0123456789abcdef"
