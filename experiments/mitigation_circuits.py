from .circuits import *  # noqa: F403  # TRANSITION
