"""`strewfs history`: what has happened to a volume."""

import time

import click
import msgspec

from dispersal.local.history import History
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
        output.say(f"{when}  {event.kind:<12} {event.told}", indent=" " * 18)
    if not events:
        output.say("This host has no events of this volume on record.")
