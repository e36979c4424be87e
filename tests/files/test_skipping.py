"""Which pages are written again, and which are known to be there."""

import pytest

from backends.protocol import Denied
from dispersal.admin import snapshots
from dispersal.browse.export import export
from dispersal.catalog.storage import Storage
from dispersal.catalog.view import ROOT
from dispersal.files.pages import Lost
from tests.algebra.collision import colliding
from tests.browse.trees import PAGE, inode_at, ruin_page, stripe_of
from tests.support.volumes import LAYOUTS, Cluster, random_bytes, read_file, write_file

# Too large to travel inside a commit, so that its stripe can be lost without the catalog.
DATA = random_bytes(300 * PAGE)


def holding_data(*layout):
    cluster = Cluster(*layout, page_bytes=PAGE)
    with cluster.open(write=True) as volume:
        write_file(volume, "f", DATA)
        write_file(volume, "twin", DATA)
        volume.sync()
        return cluster, stripe_of(volume, "f", 0)[0]


def delete_fragments(cluster, stripe, count):
    for index in range(count):
        del cluster.backends[stripe.placement[index]].objects[stripe.name(index)]


def both_files(cluster):
    with cluster.open() as volume:
        return read_file(volume, "f"), read_file(volume, "twin")


@pytest.fixture
def probed(monkeypatch):
    """The digests that were looked up in the volume's index."""
    digests, find_pages = set(), Storage.find_pages

    def spy(storage, wanted):
        digests.update(wanted)
        return find_pages(storage, wanted)

    monkeypatch.setattr(Storage, "find_pages", spy)
    return digests


@pytest.mark.parametrize("offset", [None, 0], ids=["emptied first", "in place"])
def test_saving_unchanged_probes_no_index_and_changes_no_map(offset, probed):
    cluster, _ = holding_data()
    with cluster.open(write=True) as volume:
        snapshots.create(volume, b"s")
        rows = volume.catalog.database.rows
        before = rows("SELECT * FROM extent"), rows("SELECT * FROM branch")
        probed.clear()
        write_file(volume, "f", DATA, offset)
        volume.writer.collect()
        assert not probed
        assert (rows("SELECT * FROM extent"), rows("SELECT * FROM branch")) == before
        assert not rows("SELECT * FROM old_extent")
        assert (volume.writer.stager.pages_written, volume.writer.stager.pages_skipped) == (0, 300)


def test_only_the_changed_page_is_looked_up_even_if_its_signature_is_the_same(probed):
    cluster, _ = holding_data()
    changed = colliding(DATA[:PAGE])
    with cluster.open(write=True) as volume:
        probed.clear()
        write_file(volume, "f", changed + DATA[PAGE:])
        volume.sync()
        assert probed == {volume.pages.digest(changed)}
    assert both_files(cluster) == (changed + DATA[PAGE:], DATA)


@pytest.mark.parametrize("listed", [False, True], ids=["before any listing", "after one"])
@pytest.mark.parametrize("how", ["over it", "in place", "beside it", "after deleting it"])
def test_restore_of_a_file_whose_fragments_are_gone_mends_all_that_share_them(how, listed):
    cluster, stripe = holding_data()
    delete_fragments(cluster, stripe, 3)
    with cluster.open(write=True) as volume:
        if listed:
            volume.writer.clean()
        if how == "after deleting it":
            volume.tree.remove(ROOT, b"f", directory=False)
        write_file(
            volume, "g" if how == "beside it" else "f", DATA, 0 if how == "in place" else None
        )
    assert both_files(cluster) == (DATA, DATA)


def test_pages_that_can_still_be_read_are_skipped():
    cluster, stripe = holding_data()
    delete_fragments(cluster, stripe, 2)
    with cluster.open(write=True) as volume:
        write_file(volume, "g", DATA)
        volume.sync()
        assert volume.writer.stager.pages_written == 0


def test_backend_that_is_away_counts_together_with_missing_fragments():
    cluster, stripe = holding_data(*LAYOUTS["pool"])
    delete_fragments(cluster, stripe, 2)
    cluster.backends[stripe.placement[2]].offline = True
    with cluster.open(write=True) as volume:
        volume.writer.clean()
        write_file(volume, "f", DATA)
    assert both_files(cluster) == (DATA, DATA)


def test_backends_that_went_away_since_the_page_was_written_count():
    cluster = Cluster(LAYOUTS["pool"][0], 9, page_bytes=PAGE)
    with cluster.open(write=True) as volume:
        write_file(volume, "f", DATA)
        volume.sync()
        for slot in stripe_of(volume, "f", 0)[0].placement[:3]:
            cluster.backends[slot].offline = True
        volume.backend_set.probe(volume.backend_set.members)
        write_file(volume, "twin", DATA)
    assert both_files(cluster) == (DATA, DATA)


def test_denied_access_is_no_loss_and_no_ground_for_skipping(monkeypatch, tmp_path):
    cluster, stripe = holding_data()
    for index, slot in enumerate(stripe.placement):
        backend = cluster.backends[slot]

        def get(name, *arguments, get=backend.get, denied=stripe.name(index), **options):  # noqa: B008
            if name == denied:
                raise Denied("permission denied")
            return get(name, *arguments, **options)

        monkeypatch.setattr(backend, "get", get)
    with cluster.open() as volume:
        problems = []
        export(volume, volume.view(), tmp_path / "out", [b"f"], problems.append)
        assert [problem.cause for problem in problems] == ["unreadable"]
        assert not volume.damage.stripes()
    with cluster.open(write=True) as volume:
        with pytest.raises(Lost):
            read_file(volume, "f")
        volume.writer.revive()
        volume.writer.clean()
        write_file(volume, "f", DATA)
    assert both_files(cluster) == (DATA, DATA)


def test_caller_that_cannot_wait_writes_what_nobody_has_seen():
    cluster, stripe = holding_data()
    delete_fragments(cluster, stripe, 3)
    with cluster.open(write=True) as volume:
        write_file(volume, "f", DATA)
        volume.writer.stager.stage_all(may_wait=False)
    assert both_files(cluster) == (DATA, DATA)


def test_rot_that_a_read_has_found_is_written_over():
    cluster, _ = holding_data()
    with cluster.open(write=True) as volume:
        ruin_page(cluster, volume, "f", 7)
        with pytest.raises(Lost):
            read_file(volume, "f")
        write_file(volume, "f", DATA)
    assert both_files(cluster) == (DATA, DATA)


@pytest.mark.parametrize("may_wait", [True, False])
def test_without_skipping_a_sound_copy_is_not_replaced_by_a_weaker_one(may_wait):
    cluster, _ = holding_data()
    cluster.backends[0].offline = True
    with cluster.open(write=True, skip_known_pages=False) as volume:
        write_file(volume, "g", DATA)
        volume.writer.stager.stage_all(may_wait)
        volume.sync()
        stripe, _ = stripe_of(volume, "twin", 7)
        assert read_file(volume, "g") == DATA
    assert all(
        stripe.name(i) in cluster.backends[s].objects for i, s in enumerate(stripe.placement)
    )


def test_without_skipping_rot_is_mended_while_a_backend_is_away():
    cluster, _ = holding_data()
    cluster.backends[0].offline = True
    with cluster.open(write=True, skip_known_pages=False) as volume:
        ruin_page(cluster, volume, "f", 7)
        write_file(volume, "g", DATA)
    assert both_files(cluster) == (DATA, DATA)


def test_without_skipping_rot_that_nobody_has_seen_is_mended_in_snapshots_too():
    cluster, _ = holding_data()
    with cluster.open(write=True, skip_known_pages=False) as volume:
        snapshots.create(volume, b"s")
        ruin_page(cluster, volume, "f", 7)
        write_file(volume, "g", DATA)
        write_file(volume, "repeats", b"x" * 3 * PAGE)
        volume.writer.collect()
        assert (volume.writer.stager.pages_written, volume.writer.stager.pages_skipped) == (303, 0)
        assert inode_at(volume, "repeats").pages == 3
    assert both_files(cluster) == (DATA, DATA)
    with cluster.open() as volume:
        assert read_file(volume, "f", b"s") == DATA
        assert read_file(volume, "repeats") == b"x" * 3 * PAGE


def test_a_new_file_does_not_move_a_shared_page_to_a_weaker_stripe():
    cluster, stripe = holding_data()
    with cluster.open(write=True) as volume:
        # Notes that another process has repaired since, and a disk that is only away.
        volume.damage.note(stripe, [0, 1])
        cluster.backends[stripe.placement[2]].offline = True
        volume.backend_set.probe(volume.backend_set.members)
        write_file(volume, "copy", DATA)
        volume.sync()
        assert stripe_of(volume, "f", 0)[0] == stripe != stripe_of(volume, "copy", 0)[0]


def test_a_buffer_that_its_owner_changes_after_the_write_is_stored_as_it_was():
    with Cluster(page_bytes=PAGE).open(write=True) as volume:
        write_file(volume, "f", b"")
        buffer = bytearray(DATA[: 4 * PAGE])
        volume.content.write(inode_at(volume, "f").ino, 0, buffer, {})
        buffer[:] = bytes(len(buffer))
        volume.sync()
        assert read_file(volume, "f") == DATA[: 4 * PAGE]
