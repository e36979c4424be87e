"""Who is asking: the owner, an auditor, or nobody we know."""

import enum
import hashlib
import hmac

from backends.node.wire import Unauthorised
from backends.protocol import StrewfsError


class Role(enum.Enum):
    OWNER = enum.auto()
    AUDITOR = enum.auto()
    # Has no token. Its route checks a signature on the body.
    PEER = enum.auto()


class Tokens:
    def __init__(self, token: str, audit_token: str = "") -> None:
        if token == audit_token:
            raise StrewfsError("the audit token is the full token; give the auditor another")
        known = {Role.OWNER: token, Role.AUDITOR: audit_token}
        self._digests = {
            role: _digest(f"Bearer {each}".encode()) for role, each in known.items() if each
        }

    def role_of(self, authorization: bytes) -> Role:
        # Digests have one length, so not even a token's length shows in the time taken.
        shown = _digest(authorization)
        roles = [role for role, known in self._digests.items() if hmac.compare_digest(shown, known)]
        if not roles:
            raise Unauthorised("the token is wrong or missing; check the token file")
        return roles[0]


def _digest(text: bytes) -> bytes:
    return hashlib.sha256(text).digest()
