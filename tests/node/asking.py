"""Challenges and retrievals over bare backends, with no volume around them."""

import contextlib

from dispersal.base.world import World
from dispersal.members.member import Member
from verify.batch_requests import BatchRequests
from verify.challenge.rounds import Inquiry, Subject
from verify.node import retrieve as reader


@contextlib.contextmanager
def members_of(backends):
    """By slot. Their threads end afterwards, and the backends stay open."""
    runners = []

    def runner(name, limit):
        runners.append(World().runner(name, limit))
        return runners[-1]

    try:
        yield {
            at: Member(each.url, each, World(runner=runner), at) for at, each in backends.items()
        }
    finally:
        for each in runners:
            each.close()


def challenge(coders, backends, random, stride=None):
    def subject(coder):
        given = (index for index, slot in enumerate(coder.stripe.placement) if slot in backends)
        return Subject(coder.stripe, coder, frozenset(given))

    with members_of(backends) as members:
        inquiry = Inquiry(BatchRequests(), members, random, with_shares=True, stride=stride)
        inquiry.run(map(subject, coders))
    return inquiry.suspicions


def retrieve(nodes, topic, faults):
    with members_of(dict(enumerate(nodes))) as members:
        return reader.retrieve(BatchRequests(), list(members.values()), topic, faults)
