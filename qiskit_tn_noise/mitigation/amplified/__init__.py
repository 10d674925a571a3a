"""Amplified noise, for circuits whose map no computer here can find.

Pauli errors that are drawn from the learned rates and folded into the one-qubit gates raise the
noise to a higher *gain*. The device measures the value at a few gains, and it is extrapolated to 0.

rates          the noise of a twirled circuit as rates of Pauli errors, and the gates' angle errors
paths          random Pauli paths of an observable, which say what errors it is exposed to
patch          the size of the ideal value, from a state vector of a few qubits
extrapolation  the weights that take the values at the gains to gain 0, and the error of that
outlook        what a value is expected to do under the noise
design         the gains, bases, draws and shots for a precision
drawing        the errors and twirls of each setting, as the template's angles
model_error    what a value inherits from the learned noise
analysis       from shots to values
"""
