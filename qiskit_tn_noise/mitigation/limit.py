"""TRANSITION: delete once nothing imports it."""

from importlib import import_module

infinite_shots = import_module("experiments.infinite_shots").infinite_shots
