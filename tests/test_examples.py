"""The examples in the docstrings of the public names run, and print what they show."""

import doctest

import pytest

import qiskit_tn_noise

NAMES = ["learn_noise", "fit", "TEMEstimator", "TEM", "Channel", "transpile_to_chain"]


@pytest.mark.parametrize("name", NAMES)
def test_example(name):
    subject, runner = getattr(qiskit_tn_noise, name), doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(subject, globs={name: subject}):
        runner.run(example)
    assert runner.tries and not runner.failures
