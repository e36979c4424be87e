"""From format 1 to format 2. Each step is whole in itself, so a kill anywhere loses nothing.

1. Labels of version 2 on a quorum. From here on, older releases refuse the volume.
2. A commit that is signed, and that carries the key where the catalog needs a new one.
3. Signed labels, which say from which term on commits are signed.
4. The public key in the volume file and the state directory.
"""

from dataclasses import replace

from dispersal.base import signing
from dispersal.base.world import World
from dispersal.catalog.catalog import Catalog
from dispersal.commits import sealing
from dispersal.local import pinned_key
from dispersal.local.state import LocalState
from dispersal.local.volume_file import VolumeFile
from dispersal.members.backend_set import BackendSet


def shut_out_older_releases(backend_set: BackendSet) -> bool:
    """False if too few labels could be written."""
    if backend_set.form.key is not None:
        return True
    backend_set.set_form(replace(backend_set.form, version=2))
    backend_set.heal_labels()
    labels = [backend_set.label_at(member.url) for member in backend_set.online()]
    return sum(bool(label and label.version > 1) for label in labels) >= backend_set.settings.quorum


def make_key(backend_set: BackendSet, catalog: Catalog, world: World) -> None:
    if backend_set.form.key is None and backend_set.settings.layout.secrecy in ("none", "perfect"):
        sealing.give_own_signing_key(catalog, world)


def sign_labels(backend_set: BackendSet, catalog: Catalog, term: int) -> None:
    """A commit of `term` must have been acknowledged."""
    if backend_set.form.key is None:
        key = sealing.signing_key(catalog)
        backend_set.sign_from(term, key)
        backend_set.heal_labels()


def pin_key(backend_set: BackendSet, file: VolumeFile, state: LocalState, *, in_file: bool) -> None:
    """Only once a quorum is signed, or losing a backend or two could leave no label to believe."""
    if (key := backend_set.form.key) is None or signing.is_bound_to_key(file.id):
        return
    if backend_set.signed_count() >= backend_set.settings.quorum:
        pinned_key.pin(key.public, file, state.directory, in_file=in_file)
