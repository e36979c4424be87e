"""What a node tells an auditor of its fragments: their stripes, and never a key share."""

from backends.protocol import LABEL_PREFIX, Absent, Backend, Unreadable
from dispersal.base.envelope import Malformed
from dispersal.fragments import fragment
from verify.challenge.messages import MAX_DESCRIBED, Described, Description
from verify.node.budget import Budget


def describe(backend: Backend, budget: Budget, after: str) -> Description:
    folders = sorted((fragment.COMMIT_PREFIX, fragment.STRIPE_PREFIX))
    listed = (entry.name for folder in folders for entry in backend.list(folder, after))
    names = [name for name in listed if fragment.parse_name(name)]
    found: list[Described] = []
    more = False
    for name in names:
        if more := len(found) == MAX_DESCRIBED:
            break
        try:
            header = fragment.parse_header(backend.get(name, 0, fragment.HEADER_BYTES).data)
        except Absent:
            continue
        except (Malformed, Unreadable):
            found.append(Described(name, None, 0))
        else:
            stripe = header.stripe
            found.append(Described(name, stripe, budget.answers_left(name, stripe.payload_bytes)))
    return Description([entry.name for entry in backend.list(LABEL_PREFIX)], found, more)
