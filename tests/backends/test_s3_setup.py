"""URLs, credentials, TLS and addressing: each mistake gives one line, and no line a secret."""

import datetime
import ipaddress
import json
import ssl
import subprocess
import sys
import traceback
from pathlib import Path

import botocore.credentials
import botocore.utils
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from backends.protocol import StrewfsError, Unreachable
from backends.s3 import S3Backend
from backends.s3.account import Account, find_account
from backends.s3.address import parse
from backends.s3.bucket import endpoint_of
from backends.s3.failures import Failure
from tests.backends.conformance import LABEL, NAME, labelled, names, read
from tests.support.proxy import FaultProxy, Reply, s3_error
from tests.support.s3 import READER, WRITER

SECRET = "hunter2hunter2"


def assert_every_call_says(backend, words, secret=SECRET):
    for call in (
        backend.prepare,
        lambda: backend.put(NAME, [b"x"]),
        lambda: backend.get(NAME, 0, 1),
        lambda: backend.get(NAME, 0, 0),
        lambda: backend.list("labels/"),
        lambda: backend.delete(NAME),
    ):
        with pytest.raises(Unreachable, match=words) as caught:
            call()
        assert "\n" not in str(caught.value) and backend.url in str(caught.value)
        assert secret not in "".join(traceback.format_exception(caught.value))


@pytest.fixture(autouse=True)
def metadata_calls(monkeypatch):
    """Stands in for the metadata services, so that even a broken guard sends nothing."""
    calls = []

    def fetch(*arguments, **keywords):
        calls.append(arguments)
        return {
            "role_name": "role",
            "access_key": "role-key-id",
            "secret_key": SECRET,
            "token": "token",
            "expiry_time": "2200-01-01T00:00:00Z",
        }

    def forbid(*arguments, **keywords):
        calls.append(arguments)
        raise RuntimeError("a test may not send this")

    fetcher = botocore.utils.InstanceMetadataFetcher
    monkeypatch.setattr(fetcher, "retrieve_iam_role_credentials", fetch)
    monkeypatch.setattr(botocore.utils.IMDSRegionProvider, "provide", forbid)
    monkeypatch.setattr(botocore.utils.ContainerMetadataFetcher, "retrieve_full_uri", forbid)
    monkeypatch.setattr(botocore.credentials.AssumeRoleCredentialFetcher, "_create_client", forbid)
    return calls


@pytest.fixture
def aws_config(s3, tmp_path, monkeypatch):
    """The config file, in an environment with no keys."""
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    monkeypatch.setenv("BOTO_CONFIG", str(tmp_path / "absent"))
    return tmp_path / "config"


@pytest.mark.parametrize(
    ("url", "words"),
    [
        (f"s3://id:{SECRET}@bucket/p", "must not hold credentials"),
        (f"s3://id:a/{SECRET}@bucket/p", "must not hold credentials"),
        (f"s3://bucket?secret_access_key={SECRET}", "must not hold credentials"),
        (f"s3://bucket?X-Amz-Security-Token={SECRET}", "must not hold credentials"),
        (f"s3://bucket?endpoint=https://id:{SECRET}%40host", "must not hold credentials"),
        (f"s3://bucket?endpoint=https://host/?auth={SECRET}", "endpoint= in"),
        (f"s3://bucket?{SECRET}", "unknown option"),
        (f"s3://bucket?regoin={SECRET}", "did you mean region"),
        (f"s3://bucket/p&auth={SECRET}", "options follow a"),
        ("s3://bucket?region=a&region=b", "twice"),
        ("s3://bucket?endpoint=host:9000", "http://HOST"),
        ("s3://bucket?endpoint=http://host:99999", "http://HOST"),
        ("s3://bucket?costly=yes", "true or false"),
        ("s3://bucket?addressing=dns", "path or virtual"),
        ("s3://bucket?ca=relative.pem", "absolute path"),
        ("s3://bucket?budget=lots", "bytes a month"),
        ("s3://bucket?timeout=0", "seconds"),
        ("s3://bucket/a/../b", "prefix"),
        ("s3://bucket/a//b", "prefix"),
        ("s3://", "bucket's name"),
    ],
)
def test_bad_url_is_refused_without_being_repeated(url, words):
    with pytest.raises(StrewfsError, match=words) as caught:
        S3Backend(url)
    assert SECRET not in str(caught.value)


@pytest.mark.parametrize("variable", ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"])
def test_wrong_credentials_are_named(url, monkeypatch, variable):
    monkeypatch.setenv(variable, SECRET)
    assert_every_call_says(S3Backend(url), "rejects the credentials")


def test_key_with_a_line_break_is_named_and_never_sent(url, proxy, monkeypatch):
    monkeypatch.setenv("AWS_SESSION_TOKEN", SECRET + "\r\n")
    assert_every_call_says(S3Backend(url), "stray character")
    assert not proxy.requests


def test_missing_bucket_is_named_and_is_not_a_missing_object(s3):
    assert_every_call_says(S3Backend(s3.url("no-such-bucket")), "bucket does not exist")


@pytest.mark.parametrize(
    ("reply", "words"),
    [
        (s3_error(403, "RequestTimeTooSkewed", SECRET), "clock"),
        (s3_error(301, "PermanentRedirect", SECRET), "another region"),
        (
            s3_error(400, "AuthorizationHeaderMalformed", SECRET, "<Region>eu-west-2</Region>"),
            "region=eu-west-2",
        ),
        (s3_error(400, "ExpiredToken", extra=f"<Token-0>{SECRET}</Token-0>"), "renew"),
    ],
)
def test_stores_complaint_is_explained_and_not_retried(url, proxy, reply, words):
    proxy.rule = lambda request: reply
    assert_every_call_says(S3Backend(url), words)
    assert proxy.requests.total() == 6


def test_each_backend_has_its_own_profile_and_a_reader_cannot_write(url, monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
    labelled(S3Backend(f"{url}&profile={WRITER}"))
    reader = S3Backend(f"{url}&profile={READER}")
    assert (names(reader, "labels/"), read(reader, LABEL)) == ([LABEL], b"a label")
    for call in (lambda: reader.put(NAME, [b"x"]), lambda: reader.delete(LABEL)):
        with pytest.raises(Unreachable, match="access is denied"):
            call()


def test_environment_does_not_override_the_url(s3, url, proxy, monkeypatch):
    with FaultProxy(s3.port) as decoy:
        for name in ("AWS_ENDPOINT", "AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"):
            monkeypatch.setenv(name, decoy.endpoint)
        monkeypatch.setenv("AWS_SESSION_TOKEN", SECRET)
        monkeypatch.setenv("AWS_REGION", "elsewhere")
        monkeypatch.setenv("AWS_SKIP_SIGNATURE", "true")
        monkeypatch.setenv("AWS_CONDITIONAL_PUT", "disabled")
        seen = []
        proxy.rule = lambda request: seen.append(str(request.headers))
        assert S3Backend(f"{url}&profile={WRITER}").prepare() == []
    assert not decoy.requests
    assert all("/us-east-1/s3/" in headers and SECRET not in headers for headers in seen)


def test_profile_supplies_region_and_endpoint(s3, aws_config, monkeypatch):
    aws_config.write_text(f"[profile {WRITER}]\nregion = mars-1\nendpoint_url = {s3.endpoint}\n")
    monkeypatch.setenv("AWS_REGION", "venus-1")
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"{s3.endpoint}/other")
    account = find_account(parse(f"s3://bucket?profile={WRITER}"))
    assert (account.region, account.endpoint) == ("mars-1", s3.endpoint)
    assert s3.keys[WRITER][1] not in repr(account) + repr(account.keys())


@pytest.mark.parametrize("keys_in", ["profile", "environment"])
def test_services_section_supplies_the_endpoint(s3, aws_config, monkeypatch, keys_in):
    profile = f"[profile {WRITER}]\nservices = own\nendpoint_url = {s3.endpoint}/other\n"
    aws_config.write_text(f"{profile}[services own]\ns3 =\n  endpoint_url = {s3.endpoint}\n")
    url = f"s3://bucket?profile={WRITER}"
    if keys_in == "environment":
        url = "s3://bucket"
        for name in ("AWS_PROFILE", "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
            monkeypatch.setenv(name, WRITER)
    assert find_account(parse(url)).endpoint == s3.endpoint
    assert S3Backend(url).failure_domain() == f"the endpoint 127.0.0.1:{s3.port}"
    aws_config.write_text(profile)
    with pytest.raises(Failure, match="services section that is not there"):
        find_account(parse(url))


def test_missing_profile_is_named_and_works_once_added(s3, url, aws_config):
    backend = S3Backend(f"{url}&profile=late")
    assert_every_call_says(backend, "its profile is in neither")
    template = "[profile late]\naws_access_key_id = {}\naws_secret_access_key = {}\n"
    aws_config.write_text(template.format(s3.keys[WRITER][0], SECRET))
    assert_every_call_says(backend, "rejects the credentials")
    aws_config.write_text(template.format(*s3.keys[WRITER]))
    assert backend.prepare() == []


def test_expiring_keys_are_renewed(s3, url, aws_config, tmp_path):
    def issue(identity):
        key_id, secret = s3.keys[identity]
        soon = datetime.datetime.now(datetime.UTC) + datetime.timedelta(minutes=5)
        keys = {"AccessKeyId": key_id, "SecretAccessKey": secret, "Expiration": soon.isoformat()}
        (tmp_path / "keys").write_text(json.dumps({"Version": 1} | keys))

    aws_config.write_text(f"[profile brief]\ncredential_process = cat {tmp_path / 'keys'}\n")
    backend = S3Backend(f"{url}&profile=brief")
    issue(READER)
    assert names(backend, "labels/") == []
    issue(WRITER)
    assert backend.prepare() == []


def test_failing_credential_program_is_not_quoted(url, aws_config):
    aws_config.write_text(f"[default]\ncredential_process = sh -c 'echo {SECRET} >&2; false'\n")
    assert_every_call_says(S3Backend(url), "did not load")


@pytest.mark.parametrize("way", ["chain", "role", "container"])
def test_metadata_is_never_asked_unbidden(url, proxy, aws_config, metadata_calls, monkeypatch, way):
    if way == "role":
        aws_config.write_text(
            "[default]\nrole_arn = arn:aws:iam::123456789012:role/r\n"
            "credential_source = Ec2InstanceMetadata\n"
        )
    if way == "container":
        monkeypatch.setenv("AWS_CONTAINER_CREDENTIALS_FULL_URI", proxy.endpoint)
    assert_every_call_says(S3Backend(url), "no credentials")
    assert not metadata_calls and not proxy.requests


def test_metadata_is_used_when_the_url_asks(url, aws_config, metadata_calls):
    assert find_account(parse(f"{url}&metadata=true")).keys().key_id == "role-key-id"
    assert len(metadata_calls) == 1


def test_keys_in_the_environment_need_no_botocore(url):
    program = (
        "import sys; from backends.locate import open_backend; "
        "open_backend(sys.argv[1]).prepare(); assert 'botocore' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program, url], check=True, cwd=Path(__file__).parents[2])


@pytest.mark.parametrize(
    ("url", "endpoint", "expected"),
    [
        ("s3://b", "", ("https://b.s3.r-1.amazonaws.com", True)),
        ("s3://b.c", "", ("https://s3.r-1.amazonaws.com", False)),
        ("s3://b?addressing=path", "", ("https://s3.r-1.amazonaws.com", False)),
        ("s3://b", "https://store.example", ("https://store.example", False)),
        ("s3://b?addressing=virtual", "https://store.example", ("https://b.store.example", True)),
    ],
)
def test_addressing_style_shapes_the_endpoint(url, endpoint, expected):
    assert endpoint_of(parse(url), Account(endpoint, "r-1", keys=None)) == expected


def test_virtual_addressing_moves_the_bucket_from_path_to_host(proxy, monkeypatch):
    # The endpoint above is text; here obstore gets a loopback one, so that no name is looked up.
    monkeypatch.setattr("backends.s3.bucket.endpoint_of", lambda *_: (proxy.endpoint, True))
    paths = []
    answer = Reply(206, b"x", {"Content-Range": "bytes 0-0/1"})
    proxy.rule = lambda request: paths.append(request.path) or answer
    backend = S3Backend(f"s3://bucket/p?endpoint={proxy.endpoint}&addressing=virtual")
    assert read(backend, NAME) == b"x"
    assert paths == [f"/p/{NAME}"]


def private_ca(folder):
    """Write ca.pem, and return a server context for 127.0.0.1 that it signed."""
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    ca_key, key = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))
    ca_name, name = (x509.Name.from_rfc4514_string(f"CN={who}") for who in ("ca", "store"))

    def certificate(subject, subject_key, extension):
        serial = x509.random_serial_number()
        builder = x509.CertificateBuilder(
            ca_name, subject, subject_key.public_key(), serial, now - day, now + day
        )
        signed = builder.add_extension(extension, critical=False).sign(ca_key, hashes.SHA256())
        return signed.public_bytes(serialization.Encoding.PEM)

    loopback = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    key_pem = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    (folder / "ca.pem").write_bytes(certificate(ca_name, ca_key, x509.BasicConstraints(True, None)))
    (folder / "store.pem").write_bytes(certificate(name, key, loopback) + key_pem)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(folder / "store.pem")
    return context


def test_private_ca_is_trusted_only_when_named(s3, bucket_name, prefix, tmp_path):
    with FaultProxy(s3.port, tls=private_ca(tmp_path)) as proxy:
        url = s3.url(bucket_name, prefix, endpoint=proxy.endpoint)
        assert_every_call_says(S3Backend(url), "for a private CA add ca=")
        assert_every_call_says(S3Backend(f"{url}&ca={tmp_path}/absent.pem"), "CA file")
        (tmp_path / "junk.pem").write_text("not a certificate")
        assert_every_call_says(S3Backend(f"{url}&ca={tmp_path}/junk.pem"), "ca=")
        assert not proxy.requests
        assert read(labelled(S3Backend(f"{url}&ca={tmp_path}/ca.pem")), LABEL) == b"a label"
        assert S3Backend(f"{url}&ca={tmp_path}/ca.pem").check_in_store([LABEL]) == [7]
