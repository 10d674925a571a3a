"""A chain whose noise the local model can hold, and the default fit of its shots."""

from qiskit_tn_noise import NoiseProfile, fit, simulation
from qiskit_tn_noise.tomography.design import DEFAULT_DEPTHS


def learn(
    true: NoiseProfile,
    seed: int,
    *,
    settings: int = 900,
    shots: int = 250,
    depths: tuple[int, ...] = DEFAULT_DEPTHS,
    states: str | None = None,
) -> NoiseProfile:
    """The default fit of simulated shots, by default of the default experiment."""
    data = simulation.simulate_tomography(
        true, num_settings=settings, shots=shots, depths=depths, states=states, seed=seed
    )
    return fit(data)


def device(width: int, seed: int, **scales: float) -> NoiseProfile:
    """Even and odd CX layers with Pauli noise, rotations, ZZ, relaxation and SPAM errors."""
    return simulation.realistic_noise(simulation.brickwork_layers(width), seed=seed, **scales)
