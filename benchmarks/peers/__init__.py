"""Other ways to build a surrogate, for comparison. All are serial and work on plain arrays."""

from .base import Peer
from .deeponet import DeepONet
from .expert import ExpertGP
from .newcomer import NewcomerGP
from .reduced import ReducedBasis

__all__ = ["DeepONet", "ExpertGP", "NewcomerGP", "Peer", "ReducedBasis"]
