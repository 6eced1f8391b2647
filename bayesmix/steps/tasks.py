"""The released import path of `Outcomes`."""

from bayesmix.running.tasks import Outcomes

__all__ = ["Outcomes"]
