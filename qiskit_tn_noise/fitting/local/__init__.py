"""The local model of each kind of layer, and its fit."""
