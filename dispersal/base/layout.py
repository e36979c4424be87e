"""A layout: how a stripe is coded and hidden, and so what it survives."""

import msgspec

from backends.protocol import StrewfsError
from dispersal.algebra import codes

SECRECY_MODES = ("none", "keyless", "key", "perfect")
MAX_FRAGMENTS = 32


class Layout(msgspec.Struct, frozen=True):
    """k data columns and t random ones become k + t + m fragments."""

    secrecy: str
    k: int
    m: int
    t: int = 0
    # Use the binary code of this length and dimension in place of Reed-Solomon.
    binary: bool = False

    @property
    def width(self) -> int:
        return self.k + self.t + self.m

    @property
    def needed(self) -> int:
        """Any this many fragments give the data back."""
        return self.code().needed if self.binary else self.k + self.t

    @property
    def spare(self) -> int:
        """Any this many fragments may be lost."""
        return self.width - self.needed

    @property
    def quorum(self) -> int:
        """The fewest fragments that make a stripe count as written."""
        return self.needed + (self.spare > 1)

    def code(self) -> codes.Code:
        """The public code. In `key` mode each stripe has a secret one in its place."""
        if self.binary:
            return codes.binary(self.k, self.t, self.width)
        if self.t:
            return codes.ramp(self.k, self.t, self.width)
        return codes.reed_solomon(self.k, self.m)

    def widened(self, width: int) -> "Layout":
        """The same code with more parity, as commits use to reach every backend of a pool."""
        return msgspec.structs.replace(self, m=max(self.m, width - self.k - self.t))

    def check(self) -> None:
        if self.secrecy not in SECRECY_MODES:
            raise StrewfsError(f"unknown secrecy {self.secrecy!r}; use one of {SECRECY_MODES}")
        if self.k < 1 or self.m < 1 or self.width > MAX_FRAGMENTS:
            raise StrewfsError(
                f"{self} is not a layout: k and m must be at least 1, "
                f"and a stripe has at most {MAX_FRAGMENTS} fragments"
            )
        if self.t < 0 or (self.t > 0) != (self.secrecy == "perfect"):
            raise StrewfsError("-t goes with --secrecy perfect, which needs it to be at least 1")
        if self.binary:
            try:
                self.code()
            except ValueError as error:
                raise StrewfsError(str(error)) from None

    def __str__(self) -> str:
        return f"{self.k}+{self.t}+{self.m}" if self.t else f"{self.k}+{self.m}"
