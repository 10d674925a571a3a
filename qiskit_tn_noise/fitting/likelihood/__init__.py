"""The probability of the shots under the local model, and its derivatives."""
