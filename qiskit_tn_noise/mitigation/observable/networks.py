"""TRANSITION: now methods/networks.py."""

from importlib import import_module


def __getattr__(name: str) -> object:
    return getattr(import_module("qiskit_tn_noise.mitigation.methods.networks"), name)
