"""Mass, energies and moments of a finite element function."""

from dataclasses import dataclass

import numpy as np

from gpe_dolfinx.discretisation.cell_kernels import moments_kernel
from gpe_dolfinx.discretisation.element import barycentric
from gpe_dolfinx.discretisation.hamiltonian import Hamiltonian, abs2
from gpe_dolfinx.parallel import total


@dataclass(frozen=True)
class Integrals:
    """Integrals over the domain, none of them divided by the mass."""

    mass: float
    kinetic_energy: float
    potential_energy: float
    interaction_energy: float
    rotation_energy: float
    angular_momentum: float
    first_moments: tuple[float, ...]
    second_moment: float

    @property
    def energies(self) -> tuple[float, ...]:
        return (
            self.kinetic_energy,
            self.potential_energy,
            self.interaction_energy,
            self.rotation_energy,
        )

    @property
    def energy(self) -> float:
        return sum(self.energies)


def measure(hamiltonian: Hamiltonian, u: np.ndarray, time: float) -> Integrals:
    space, equation, element = hamiltonian.space, hamiltonian.equation, hamiltonian.space.element
    sums = moments_kernel(space.dim, *element.basis.shape[::-1])(
        u,
        hamiltonian.pattern.cells,
        space.cell_vertices.view(np.uint32),
        space.vertices,
        space.volumes,
        space.gradient_maps,
        (element.weights, barycentric(element.points), element.basis, element.derivatives),
    )
    mass, quartic, slope, momentum, second, *first = total(space.comm, sums).tolist()
    interaction = equation.beta / 2 * quartic
    if equation.nonlinearity is not None:
        density_energy = hamiltonian.interaction.energy
        with np.errstate(all="ignore"):  # a NaN is reported by the caller
            interaction = space.integrate(
                lambda cells: density_energy(abs2(space.at_points(u, cells)))
            )
    potential = hamiltonian.potential(time)
    return Integrals(
        mass=mass,
        kinetic_energy=equation.kinetic * slope,
        potential_energy=0.0
        if potential is None
        else hamiltonian.pattern.expectation(potential, u),
        interaction_energy=interaction,
        rotation_energy=-equation.omega * momentum if equation.omega else 0.0,
        angular_momentum=momentum,
        first_moments=tuple(first[: space.dim]),
        second_moment=second,
    )
