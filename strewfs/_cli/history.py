"""`strewfs history`: what has happened to a volume."""

import time

import click
import msgspec

from dispersal.base.text import counted
from dispersal.local.history import Event, EventKind, History
from strewfs._cli.options import example, json_option, volume_argument


@click.command(epilog=example("strewfs history photos"))
@volume_argument
@json_option
def history(name: str, as_json: bool) -> None:
    """List outages, repairs, passes and changes of layout.

    These are the events that this host saw, oldest first, as kept in its state directory. No
    backend is asked.
    """
    from dispersal.local.directories import volume_directory
    from strewfs._cli import access, output

    _, file = access.find(name)
    events = History(volume_directory(file)).read().events
    if as_json:
        output.print_json({"events": msgspec.to_builtins(events)})
        return
    for event in events:
        when = time.strftime("%F %H:%M", time.localtime(event.time_s))
        output.say(f"{when}  {event.kind:<12} {_told(event)}", indent=" " * 18)
    if not events:
        output.say("This host has no events of this volume on record.")


def _told(event: Event) -> str:
    text = event.text
    if event.kind is EventKind.REPAIR:
        text = f"{counted(event.count, 'object')} written anew: {text}"
    elif event.kind is EventKind.WRONG_ANSWER:
        text = f"{counted(event.count, 'time')}: {text}"
    elif event.kind is EventKind.RETURN:
        return f"{event.backend} {text}"
    is_named = not event.backend or text.startswith(f"backend {event.backend} ")
    return text if is_named else f"{event.backend}: {text}"
