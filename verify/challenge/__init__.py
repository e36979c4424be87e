"""Fresh challenges: every byte of a stripe checked for a few bytes of traffic."""

from verify.challenge.messages import Stride
from verify.challenge.rounds import Suspicion, challenge, draw_stride

__all__ = ["Stride", "Suspicion", "challenge", "draw_stride"]
