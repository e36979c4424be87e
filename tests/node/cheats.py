"""Nodes that have thrown data away, never own up to a fault, and answer as best they can."""

import numpy as np

from dispersal.algebra.signature import signature
from dispersal.fragments.fragment import CELL_BYTES, parse_header, parse_name, parse_table
from verify.challenge import answering
from verify.challenge.answering import Measure, Measured, assemble
from verify.node import routes

# Alpha has this order, in symbols, so a signature cannot tell a payload from its fold.
FOLD_BYTES = 2 * 65535


def install(monkeypatch, store, reply):
    """The node in front of `store` answers every challenge with `reply(question)`."""
    others = routes.answer

    def answer(backend, question, *rest):
        return reply(question) if backend is store else others(backend, question, *rest)

    monkeypatch.setattr(routes, "answer", answer)


def from_remains(store, keep):
    """Keeps the headers, and `keep(table, payload)` in place of each payload."""
    kept = {}
    for name, data in store.objects.items():
        if parse_name(name):
            header = parse_header(data)
            table, payload = parse_table(header.stripe, data), data[header.stripe.payload_offset :]
            kept[name] = header, keep(table, payload)

    def reply(question):
        measure = Measure(question.seed, question.stride, question.is_seeded)
        found = {
            name: Measured(header, measure.of([rest])) for name, (header, rest) in kept.items()
        }
        return assemble(question, found)

    return reply


def honest(store):
    return from_remains(store, lambda table, payload: payload)


def replaying(store):
    """Has its headers, and gives the values that were right for an earlier seed."""
    truth = honest(store)

    def reply(question):
        earlier = answering.Question(bytes(16), question.with_shares, None, question.groups)
        old, new = truth(earlier).values, truth(question).values
        parts = (old[at : at + 16] + new[at + 16 : at + 24] for at in range(0, len(new), 24))
        return answering.Answer(b"".join(parts), [])

    return reply


def signatures_only(store):
    return from_remains(store, lambda table, payload: table.signatures)


def folded(store):
    def fold(table, payload):
        padded = np.frombuffer(payload + bytes(-len(payload) % FOLD_BYTES), np.uint8)
        small = np.bitwise_xor.reduce(padded.reshape(-1, FOLD_BYTES)).tobytes()
        assert signature(small) == signature(payload), "this cheat should pass a plain signature"
        return small

    return from_remains(store, fold)


def one_cell_short(store):
    """Has dropped one cell of its last fragment."""
    last = store.objects[max(filter(parse_name, store.objects))]

    def drop(table, payload):
        return bytes(CELL_BYTES) + payload[CELL_BYTES:] if last.endswith(payload) else payload

    return from_remains(store, drop)
