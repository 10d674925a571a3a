"""The one way to submit, store and resume the jobs of an experiment or of an estimator's call."""

from .items import Item, Role, Work
from .limits import Limits
from .run import Run

__all__ = ["Item", "Limits", "Role", "Run", "Work"]
