"""Labels as a liar, or an earlier release, would write them."""

import msgspec
from msgspec.structs import replace

from dispersal.configuring.earlier_formats import EarlierLabel, Settings
from dispersal.members.label import identify, write_label


def earlier_settings(configuration):
    fields = msgspec.to_builtins(configuration)
    for seat in fields["seats"]:
        seat["draining"] = seat["slot"] not in configuration.staying
    return msgspec.convert(fields, Settings)


def first_format_label(slot, configuration, **changes):
    return EarlierLabel(slot, earlier_settings(replace(configuration, **changes)), b"")


def overwrite_label(backend, label):
    write_label(backend, label, identify(backend))
