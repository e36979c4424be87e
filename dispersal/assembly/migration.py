"""What the first writer does to a volume of an earlier format, besides its first configuration.

That configuration shuts earlier releases out. A volume of format 1 then still lacks its key. Each
step is whole in itself, so a kill anywhere loses nothing:

1. A commit that is signed, and that carries the key where the catalog needs a new one.
2. A configuration that names the key, and the term from which commits are signed.
3. The public key in the volume file and the state directory.
"""

from msgspec.structs import replace

from dispersal.assembly.writer import Writer
from dispersal.base import signing
from dispersal.base.envelope import FORMAT_VERSION
from dispersal.base.world import World
from dispersal.catalog.catalog import Catalog
from dispersal.commits import sealing
from dispersal.local import pinned_key
from dispersal.local.state import LocalState
from dispersal.local.volume_file import VolumeFile
from dispersal.members.backend_set import BackendSet

NOTICE = (
    f"the volume has been migrated to format {FORMAT_VERSION}, which earlier releases refuse; "
    "upgrade strewfs on every host that uses it"
)


def make_key(backend_set: BackendSet, catalog: Catalog, world: World) -> None:
    configuration = backend_set.configuration
    if not configuration.public_key and configuration.layout.secrecy in ("none", "perfect"):
        sealing.give_own_signing_key(catalog, world)
        backend_set.trust.key = sealing.signing_key(catalog)


def sign_labels(backend_set: BackendSet, catalog: Catalog, writer: Writer) -> None:
    """A commit of the writer's term must have been acknowledged."""
    public_key = sealing.signing_key(catalog).public
    if not backend_set.configuration.public_key:
        writer.reconfigure(lambda c: replace(c, public_key=public_key, signed_since=writer.term))
    if not backend_set.trust.public_key:
        backend_set.trust.public_key = public_key
        backend_set.roster.adopt()


def pin_key(backend_set: BackendSet, file: VolumeFile, state: LocalState, *, in_file: bool) -> None:
    """Only once a quorum is signed, or losing a backend or two could leave no label to believe."""
    if (public_key := backend_set.trust.public_key) and not signing.is_bound_to_key(file.id):
        signed = backend_set.roster.labels().keys() & set(backend_set.urls)
        if len(signed) >= backend_set.configuration.quorum:
            pinned_key.pin(public_key, file, state.directory, in_file=in_file)
