"""A device of transmons with real pulses. It shares no model with the fit, so it can test it.

``calibration`` and ``values`` make a device. A circuit then passes through ``schedule`` (pulses in
time), ``steps`` (a list of small operations) and ``kernel`` (one trajectory for each shot).
"""

from .backend import TransmonSimulator

__all__ = ["TransmonSimulator"]
