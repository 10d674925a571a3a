"""TRANSITION: now ``profile_parameters``."""

from .profile_parameters import profile_parameters, require_trackable, terms_and_gates

carried_over = profile_parameters
__all__ = ["carried_over", "require_trackable", "terms_and_gates"]
