"""Names and objects made from true ones by random edits. It knows what no field means.

It does know where the checksums lie, since anyone can make those right.
"""

import json
import re
from dataclasses import replace

from dispersal.base import envelope
from dispersal.base.envelope import CHECKSUM_BYTES, PREFIX_BYTES, Malformed
from dispersal.fragments import fragment

_HEX = "0123456789abcdef"
_DIGITS = re.compile(r"(?<=[/.-])[0-9a-f]+")
_ODD_VALUES = (0, 1, -1, 2, 255, 0xFFFF, 1 << 24, 1 << 40, 1 << 63, "", "x", None, True, [], {})


def mutated_name(name, random):
    """One run of digits is nudged, drawn anew, or filled up from some point."""
    if not (runs := list(_DIGITS.finditer(name))):
        return name + random.choice(_HEX)
    run = random.choice(runs)
    digits, at = run[0], random.randrange(len(run[0]))
    nudged = (int(digits, 16) + random.choice([-1, 1, 1, 2, 1 << 32, 1000])) % 16 ** len(digits)
    choices = (
        f"{nudged:0{len(digits)}x}",
        digits[:at] + random.choice(_HEX) + digits[at + 1 :],
        digits[:at] + random.choice("0137f") + random.choice("0f") * (len(digits) - at - 1),
    )
    ending = random.choice(["", "", "", "", ".retired", "-" + digits])
    return name[: run.start()] + random.choice(choices) + name[run.end() :] + ending


def mutated_object(data, random):
    data = bytes(data)
    edit = random.choice([_junk, _cut, _edit_bytes, _edit_under_checksums, _edit_under_checksums])
    return edit(data, random)


def _junk(data, random):
    return random.randbytes(random.choice([0, 4, len(data)]))


def _cut(data, random):
    return random.choice([data[: random.randint(0, len(data))], data + data])


def _edit_bytes(data, random):
    edited = bytearray(data)
    for _ in range(random.choice([1, 1, 3]) * bool(data)):
        at = random.randrange(len(data))
        edited[at] = random.choice([0, 0xFF, (data[at] + 1) % 256, random.randrange(256)])
    return bytes(edited)


def _edit_under_checksums(data, random):
    try:
        header = fragment.parse_header(data)
    except Malformed:
        return _edit_envelope(data, random)
    if random.random() < 0.5:
        return _edit_envelope(data[: fragment.HEADER_BYTES], random) + data[fragment.HEADER_BYTES :]
    return garbled_fragment(header, random)


def garbled_fragment(header, random):
    """Wrong bytes under right checksums."""
    payload = random.randbytes(header.stripe.payload_bytes)
    if random.random() < 0.5:
        header = replace(header, share=random.randbytes(len(header.share)))
    return fragment.pack_front(header, payload) + payload


def _edit_envelope(data, random):
    prefix, body = data[:PREFIX_BYTES], data[PREFIX_BYTES:-CHECKSUM_BYTES]
    if random.random() < 0.15:
        prefix = prefix[:8] + _edit_bytes(prefix[8:], random)
    elif body.startswith(b"{"):
        try:
            body = json.dumps(_edit_json(json.loads(body), random), separators=(",", ":")).encode()
        except ValueError:
            body = _edit_bytes(body, random)
    else:
        body = _edit_bytes(body, random)
    return prefix + body + envelope.checksum(prefix + body)


def _edit_json(value, random):
    if isinstance(value, dict | list) and value and random.random() < 0.9:
        key = random.choice(list(value) if isinstance(value, dict) else range(len(value)))
        if random.random() < 0.1:
            del value[key]
        else:
            value[key] = _edit_json(value[key], random)
        return value
    is_number = isinstance(value, int) and random.random() < 0.5
    return value + random.choice([-1, 1]) if is_number else random.choice(_ODD_VALUES)
