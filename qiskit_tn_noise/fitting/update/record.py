"""TRANSITION: now ``learning_record``."""

from .learning_record import KEY, LearningRecord

Record = LearningRecord
__all__ = ["KEY", "Record"]
