"""Graphs, Pauli algebra and tensor networks. Nothing here knows of circuits or of noise."""
