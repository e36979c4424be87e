"""Rebuilding all of one backend's fragments."""

from backends.protocol import StrewfsError
from dispersal.assembly.volume import Volume
from dispersal.base.progress import Progress
from dispersal.base.text import printable
from dispersal.catalog.storage import StripeRow
from dispersal.members.member import Member
from verify.check import look_at
from verify.inspection import Inspection, Method
from verify.ledger import LedgerFile, recall_damage
from verify.report import EVERYTHING
from verify.structure import catch_up
from verify.tally import Tally

# After the first, a round only picks up what a writer stored meanwhile.
_ROUNDS = 3


def rebuild_backend(
    volume: Volume, new: Member, standby: Member | None, progress: Progress
) -> list[str]:
    recall_damage(volume)
    costly = {
        member for member in volume.backend_set.members if member.costly and member is not new
    }
    spared = costly if len(costly) < volume.settings.layout.spare else set()
    method = Method("signatures", True, None, spared, {new.slot: standby} if standby else {})
    tally, file, seen = Tally(volume), LedgerFile(volume.state.directory), set[int]()
    inspection = Inspection(volume, method, tally, file)

    def is_due(row: StripeRow) -> bool:
        stripe = row.keyed.stripe
        due = new.slot in stripe.placement and stripe.id not in seen
        seen.add(stripe.id)
        return due

    for _ in range(_ROUNDS):
        catch_up(volume)
        rows = filter(is_due, inspection.stripes())
        look_at(inspection, rows, volume.catalog.storage.stored_bytes(), progress)
        inspection.recheck_suspects(progress, catalog_first=True)
    left = tally.report(method.level, True, None, name_files=False).unrepaired
    if own := [finding for finding in left if finding.backend == printable(new.url)]:
        what = own[0].problem if own[0].object == EVERYTHING else f"lacks {len(own)} fragments"
        raise StrewfsError(
            f"{new.url} has taken the slot and {what}. See why with `strewfs verify --repair`, "
            "put that right, then run this command again"
        )
    return ["other damage is left; see: strewfs verify"] if left else []
