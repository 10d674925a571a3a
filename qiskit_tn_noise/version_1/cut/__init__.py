"""How version 1 cut a circuit into the layers of a profile."""
