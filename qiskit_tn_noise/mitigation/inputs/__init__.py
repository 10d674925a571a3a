"""The user's PUBs, observables, options and shots, checked."""
