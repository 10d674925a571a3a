"""The choices that govern a free LPDO. This module stays light, so that refusals are quick."""

from concurrent.futures import Executor
from typing import NamedTuple

from ...errors import TNNoiseError, require_integer

#: A returned LPDO changes the trace by at most this, as a root mean square over a basis of inputs.
TRACE_TOLERANCE = 1e-3
# The work grows with the fourth power of the bond.
MAX_BOND_DIM = 12
MAX_KRAUS_DIM = 256


class FreeOptions(NamedTuple):
    """How to train.

    Attributes:
        bonds: The bond dimensions to try, while each beats the last on held-out settings.
        epochs: At most this many epochs of the paper's recipe, or rounds of the default one.
    """

    recipe: str
    bonds: tuple[int, ...]
    kraus_dim: int
    epochs: int


class TrainingRun(NamedTuple):
    """The arguments of ``fit`` that say how training runs."""

    seed: int | None
    progress: bool
    executor: Executor | None


#: Bond 4 holds the local model exactly, so 5 is the first with room for an error that it lacks.
AUTO = FreeOptions("default", (5, 8), 16, 4)
_DEFAULTS = {
    "default": FreeOptions("default", (4,), 16, 6),
    "paper": FreeOptions("paper", (4,), 4, 100),
}


def free_options(
    recipe: str, bond_dim: int | None, kraus_dim: int | None, max_epochs: int | None
) -> FreeOptions:
    """The user's choices, checked and completed."""
    if not isinstance(recipe, str) or recipe not in _DEFAULTS:
        raise TNNoiseError(f'recipe must be "default" or "paper", not {recipe!r}.')
    usual = _DEFAULTS[recipe]
    bond = usual.bonds[0] if bond_dim is None else require_integer("bond_dim", bond_dim)
    kraus = usual.kraus_dim if kraus_dim is None else require_integer("kraus_dim", kraus_dim)
    if bond > MAX_BOND_DIM or kraus > MAX_KRAUS_DIM:
        raise TNNoiseError(
            f"bond_dim is limited to {MAX_BOND_DIM} and kraus_dim to {MAX_KRAUS_DIM}, as the work "
            f"grows with the fourth power of the bond; got {bond} and {kraus}."
        )
    epochs = usual.epochs if max_epochs is None else require_integer("max_epochs", max_epochs)
    return FreeOptions(recipe, (bond,), kraus, epochs)
