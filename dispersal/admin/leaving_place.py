"""Whether a place that is to be removed is really unused. Operators erase what is called that."""

from backends.protocol import StrewfsError
from dispersal.assembly.volume import Volume
from dispersal.members.member import Member


def require_unused(volume: Volume, place: Member) -> None:
    """A place that holds no slot may still be read, or be the very store of one that does."""
    backend_set = volume.backend_set
    backend_set.probe([place])
    if any(each.url == place.url for each in backend_set.predecessors()):
        raise StrewfsError(
            f"{place.url} has been replaced, and may hold what its successor lacks. Nothing was "
            "changed. Once `strewfs verify --level full` passes, leave it out with `strewfs attach`"
        )
    label = backend_set.label_at(place.url)
    source = backend_set.by_slot.get(label.slot) if label and label.is_copying else None
    if source is not None and not source.online:
        raise StrewfsError(
            f"{place.url} may hold the last copies of some of slot {source.slot}, whose backend "
            "is away. Nothing was changed; finish replacing that, with this place or another"
        )
    if twins := _possible_twins(volume, place):
        raise StrewfsError(
            f"{place.url} may be {' or '.join(twins)} under another name, so do not erase it. "
            "Nothing was changed. To remove that backend, name it as `status` does; to take only "
            "this name out of the volume file, use `strewfs attach`"
        )


def why_not_erase(volume: Volume, removed: Member) -> str:
    """Empty if nothing speaks against it."""
    found = volume.backend_set.identity_at(removed.url)
    if found is None:
        unseen = "it showed no label, so before you erase it see that no backend lies there"
        return unseen if removed.slot < 0 else ""
    if removed.slot >= 0 and (found.volume, found.slot) != (volume.settings.volume, removed.slot):
        return "that place now shows another backend, so do not erase it"
    return ""


def _possible_twins(volume: Volume, place: Member) -> list[str]:
    """The backends in use of which `place` may be a second name."""
    backend_set = volume.backend_set
    if (found := backend_set.identity_at(place.url)) is None:
        return volume.file_watch.unlisted_in_use()
    holder, label = backend_set.by_slot.get(found.slot), found.label
    if holder is None or found.volume != backend_set.volume or found.retired:
        return []
    is_incoming = label and (label.is_copying or label.slot not in label.settings.slots)
    is_present = found.incarnation in (None, backend_set.form.incarnation(found.slot))
    return [holder.url] if is_present and not is_incoming else []
