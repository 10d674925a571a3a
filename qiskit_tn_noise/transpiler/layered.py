"""The cut as pickles of earlier releases hold it."""

from typing import Any

from ..layers import Layer
from ..layers.cut import Cut, SheetGates


class LayeredCircuit(Cut):
    def __setstate__(self, state: dict[str, Any]) -> None:
        if "runs" in state:
            in_layers = [(pattern.first, pattern.last) for pattern in state.pop("patterns")]
            state["source"] = SheetGates(state.pop("runs"), state.pop("parameters"), in_layers)
            state["layers"] = tuple(map(Layer, state["layers"]))
        vars(self).update(state)
