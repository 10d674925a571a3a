"""One job on one sampler: its price, its submission, and its shots on disk."""

from .destination import Destination, resolve

__all__ = ["Destination", "resolve"]
