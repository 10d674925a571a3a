"""Frozen: the logic of release 0.1.0 that its stored work depends on.

Format version 1 kept a seed in place of an experiment's settings and of an estimator's plans, so
opening such work means drawing them again, bit for bit. Nothing here may be improved or merged with
its living counterpart, and no new work uses its draws. From the rest of the package it takes only
mathematical facts, such as a layer's transfer matrix or a modified observable.
"""
