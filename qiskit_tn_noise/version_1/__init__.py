"""Frozen: the logic of release 0.1.0 that its stored work depends on.

Format version 1 kept a seed in place of an experiment's settings and of an estimator's plans, so
opening such work means drawing them again, bit for bit. Nothing here may be improved or merged with
its living counterpart. It imports only ``errors``, and takes and returns circuits and arrays.

One input is living: an estimator's plan depends on the modified observables and on the readout's
variances. So a plan is returned only if its circuits, angles and shots have the digest that the
folder stored. If those inputs change, opening the folder can fail, but it cannot give a wrong plan.
"""
