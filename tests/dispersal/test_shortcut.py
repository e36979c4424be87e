"""Reading one page: one request while all is well, and the right bytes or an error when not."""

import threading
from functools import partial

import pytest

from dispersal.base.world import Threads
from dispersal.files.pages import Lost
from dispersal.files.pending import blocking
from dispersal.stripes import read
from dispersal.stripes.read import StripeReader
from tests.support.volumes import LAYOUTS, Cluster, random_bytes, write_file

PAGE = 65536
DATA = random_bytes(32 * PAGE)


class Scene:
    """A cold volume, and the fragments of the stripe that starts with its file's first page."""

    def __init__(self, name):
        cluster = Cluster(*LAYOUTS[name], runner=Threads)
        with cluster.open(write=True) as volume:
            self.ino = write_file(volume, "file", DATA)
        self.volume = cluster.open(cache_bytes=0)
        catalog = self.volume.catalog
        page = catalog.live.pages(catalog.live.inode(self.ino).map, 0, 1)[0]
        self.stripe = catalog.storage.stripe(page.stripe).keyed.stripe
        self.holders = [cluster.backends[slot] for slot in self.stripe.placement]

    def first_page(self):
        view = self.volume.catalog.live
        return blocking(partial(self.volume.content.read, view, self.ino, 0, PAGE, None))

    def flip(self, index):
        objects, name = self.holders[index].objects, self.stripe.name(index)
        data = bytearray(objects[name])
        data[self.stripe.payload_offset + 9] ^= 1
        objects[name] = bytes(data)


@pytest.fixture(params=["keyless", "key", "none"])
def scene(request):
    scene = Scene(request.param)
    with scene.volume:
        yield scene


def test_a_page_takes_one_request_and_no_second_thread(scene, monkeypatch):
    monkeypatch.delattr(StripeReader, "read")
    before = sum(holder.traffic.bytes_read for holder in scene.holders)
    assert scene.first_page() == DATA[:PAGE]
    assert sum(holder.traffic.bytes_read for holder in scene.holders) - before == PAGE


@pytest.mark.parametrize("harm", ["flipped", "cut short", "missing", "offline"])
def test_a_bad_answer_is_replaced_from_other_backends(scene, harm):
    holder, name = scene.holders[0], scene.stripe.name(0)
    if harm == "flipped":
        scene.flip(0)
    elif harm == "cut short":
        holder.objects[name] = holder.objects[name][: scene.stripe.payload_offset + 100]
    elif harm == "missing":
        del holder.objects[name]
    else:
        holder.offline = True
    assert scene.first_page() == DATA[:PAGE]
    assert scene.volume.reader.damage.of(scene.stripe.id) == (set() if holder.offline else {0})


@pytest.mark.parametrize("is_rotten", [False, True])
def test_a_page_that_comes_at_once_is_checked_like_any_other(scene, is_rotten):
    holder, asked = scene.holders[0], []

    def get_at_once(name, offset, length):
        asked.append(name)
        return holder.objects[name][offset : offset + length]

    holder.get_at_once, before = get_at_once, holder.traffic.requests
    if is_rotten:
        scene.flip(0)
    assert scene.first_page() == DATA[:PAGE]
    assert asked and (holder.traffic.requests > before) == is_rotten


def test_a_page_beyond_recovery_is_an_error(scene):
    scene.flip(0)
    for index in (4, 5):
        del scene.holders[index].objects[scene.stripe.name(index)]
    with pytest.raises(Lost):
        scene.first_page()


@pytest.mark.timeout(20)
def test_a_backend_that_hangs_is_asked_once_and_its_late_answer_does_no_harm(
    scene, monkeypatch, caplog
):
    monkeypatch.setattr(read, "HEDGE_S", 0.2)
    over, calls, get = threading.Event(), [], scene.holders[0].get

    def hang(*arguments):
        calls.append(arguments)
        over.wait()
        return get(*arguments)

    monkeypatch.setattr(scene.holders[0], "get", hang)
    member = scene.volume.backend_set.by_slot[scene.stripe.placement[0]]
    try:
        assert scene.first_page() == scene.first_page() == DATA[:PAGE]
        assert len(calls) == 1 and member.lagging
    finally:
        over.set()
    member.await_overdue()
    assert scene.first_page() == DATA[:PAGE]
    assert not caplog.records
