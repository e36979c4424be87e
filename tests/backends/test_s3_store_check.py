"""The check in which the store reads each object, on each of the three servers."""

import pytest

from backends.protocol import Absent, Unreachable, Unreadable
from backends.s3 import S3Backend, bucket
from backends.s3.store_check import UPLOAD
from backends.stores import Archived, CannotCheck
from tests.backends.conformance import LABEL, NAME, labelled, names, noise
from tests.support.proxy import ERROR_500, Reply, s3_error
from tests.support.s3 import READER
from tests.support.stores import SERVERS

SIZE = 300_000
OTHER = "stripes/abc/two"


def uploads(server, bucket_name, prefix):
    page = server.client.list_multipart_uploads(Bucket=bucket_name, Prefix=f"{prefix}/{UPLOAD}")
    return [each["UploadId"] for each in page.get("Uploads", [])]


def on_copy(reply):
    return lambda request: reply if "x-amz-copy-source" in request.headers else None


def copied_as(etag):
    return Reply(200, f"<CopyPartResult><ETag>{etag}</ETag></CopyPartResult>".encode())


@pytest.fixture
def backend(url):
    backend = labelled(S3Backend(url))
    backend.put(NAME, [noise(SIZE)])
    return backend


@pytest.mark.parametrize("name", SERVERS)
def test_flipped_bit_is_found_with_nothing_downloaded_and_nothing_left(
    use_server, name, prefix, monkeypatch
):
    monkeypatch.setattr(bucket, "_FIRST_PAUSE_S", 0.0002)
    server = use_server(name)
    backend = labelled(S3Backend(server.url("ready", prefix)))
    size = (4 << 20) + 2000  # As a full fragment, which is two of SeaweedFS's chunks.
    data = noise(size, prefix)
    backend.put(NAME, [noise(size)])
    backend.put(OTHER, [data])
    assert backend.check_in_store([NAME, OTHER, LABEL]) == [size, size, 7]
    server.flip_stored_bit(data[200_000:200_032])
    sound, rotten, missing = backend.check_in_store([NAME, OTHER, "stripes/abc/none"])
    assert (sound, type(rotten), type(missing)) == (size, Unreadable, Absent)
    assert backend.traffic.bytes_read < 100
    assert uploads(server, "ready", prefix) == []
    assert names(backend, "") == [LABEL, NAME, OTHER]


@pytest.mark.parametrize("name", SERVERS)
@pytest.mark.parametrize("next_step", ["check", "cleaning"])
def test_upload_of_a_killed_check_is_aborted(use_server, name, prefix, next_step):
    server = use_server(name)
    backend = labelled(S3Backend(server.url("ready", prefix)))
    server.client.create_multipart_upload(Bucket="ready", Key=f"{prefix}/{UPLOAD}")
    assert uploads(server, "ready", prefix)
    backend.check_in_store([]) if next_step == "check" else backend.discard_unfinished()
    assert uploads(server, "ready", prefix) == []


def test_check_goes_on_when_another_process_aborts_its_upload(backend, proxy):
    replies = [s3_error(404, "NoSuchUpload")]
    proxy.rule = lambda request: on_copy(True)(request) and (replies.pop() if replies else None)
    assert backend.check_in_store([NAME]) == [SIZE]
    assert not replies


def test_upload_is_aborted_when_the_store_fails_midway(s3, bucket_name, prefix, backend, proxy):
    proxy.rule = on_copy(Reply(408))
    with pytest.raises(Unreachable):
        backend.check_in_store([NAME])
    assert uploads(s3, bucket_name, prefix) == []


def test_rot_is_found_on_a_store_that_copies_it_without_a_word(backend, proxy):
    def rotten(request):
        if request.command == "GET" and NAME in request.path:
            return Reply(206, bytes(SIZE), {"Content-Range": f"bytes 0-{SIZE - 1}/{SIZE}"})
        return on_copy(copied_as("0" * 32))(request)

    proxy.rule = rotten
    (result,) = backend.check_in_store([NAME])
    assert type(result) is Unreadable


@pytest.mark.parametrize(
    ("reply", "words"),
    [
        (s3_error(501, "NotImplemented"), "refuses to copy"),
        (ERROR_500, "fails to copy a sound object"),
        (copied_as("0" * 32), "no MD5"),
    ],
)
def test_store_that_cannot_copy_says_why_and_blames_no_object(backend, proxy, reply, words):
    proxy.rule = on_copy(reply)
    with pytest.raises(CannotCheck, match=words):
        backend.check_in_store([NAME])


def test_store_whose_etags_only_look_like_md5_blames_no_object(backend, proxy):
    head = Reply(200, headers={"ETag": f'"{"a" * 32}"', "Content-Length": SIZE})
    proxy.rule = lambda request: head if request.command == "HEAD" else None
    with pytest.raises(CannotCheck, match="no MD5"):
        backend.check_in_store([NAME])


def test_read_only_keys_cannot_check(backend, url):
    with pytest.raises(CannotCheck, match="access is denied"):
        S3Backend(f"{url}&profile={READER}").check_in_store([NAME])


@pytest.mark.parametrize(
    ("reply", "kind"),
    [
        (copied_as("0" * 32 + "-3"), CannotCheck),
        (Reply(200, b"<CopyPartResult></CopyPartResult>"), CannotCheck),
        (s3_error(403, "InvalidObjectState"), Archived),
    ],
)
def test_object_that_was_not_hashed_does_not_pass(backend, proxy, reply, kind):
    proxy.rule = on_copy(reply)
    assert [type(result) for result in backend.check_in_store([NAME, LABEL])] == [kind, int]
