from .devices.stim_device import *  # noqa: F403  # TRANSITION
