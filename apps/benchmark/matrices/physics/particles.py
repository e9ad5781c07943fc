"""Plasmas, quantum particles and the charge carriers of semiconductors."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.linalg import spsolve
from scipy.special import exprel

from ..system import System
from .grids import Grid, interleaved, picking, with_fixed

# Silicon at 300 K, in centimetres, volts, coulombs and seconds.
CHARGE = 1.602e-19
PERMITTIVITY = 1.036e-12
THERMAL_VOLTAGE = 0.02585
INTRINSIC_DENSITY = 1e10
LIFETIME = 1e-7


def potential3d(cells: int) -> System:
    """The 7-point Laplacian less a random potential below 0.12, with a source at one site."""
    second = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (cells, cells))
    potential = np.random.default_rng(0).uniform(0, 0.12, cells**3)
    A = sp.kronsum(sp.kronsum(second, second), second) - sp.diags(potential)
    b = np.zeros((cells,) * 3)
    b[cells // 2, cells // 3, cells // 4] = 1
    return System(A.tocsr(), b.ravel())


def mhd2d(cells: int) -> System:
    """A Newton step of reduced MHD, as two magnetic islands merge at a Lundquist number of 10^4.

    Each node has the flux, the current, the vorticity and the stream function. The square is
    periodic in x, and has conducting walls in y. An Alfven wave crosses 10 cells in a step.
    """
    h = 2 / cells
    dt = 10 * h
    x, y = h * np.indices((cells, cells + 1)).reshape(2, -1) - 1
    shift_x = picking(np.roll(np.arange(cells), -1), cells)
    shift_y = sp.eye(cells + 1, k=1)
    east, north = sp.kron(shift_x, sp.eye(cells + 1)), sp.kron(sp.eye(cells), shift_y)
    identity = sp.eye(len(x))
    Dx, Dy = (east - east.T) / (2 * h), (north - north.T) / (2 * h)
    L = (east + east.T + north + north.T - 4 * identity) / h**2

    def bracket(f: NDArray) -> sp.spmatrix:
        """Return the matrix that takes g to the Poisson bracket [f, g]."""
        return sp.diags(Dx @ f) @ Dy - sp.diags(Dy @ f) @ Dx

    k = 2 * np.pi
    profile = np.cosh(k * y) + 0.2 * np.cos(k * x)  # Fadeev's equilibrium.
    psi = np.log(profile) / k
    current = k * (1 - 0.2**2) / profile**2
    phi = 0.02 * np.sin(np.pi * x) * np.sin(np.pi * y)
    omega = -2 * np.pi**2 * phi
    diffusivity = 1e-4
    transport = bracket(phi) - diffusivity * L
    blocks = [
        [identity / dt + transport, None, None, -bracket(psi)],
        [-L, identity, None, None],
        [bracket(current), -bracket(psi), identity / dt + transport, -bracket(omega)],
        [None, None, identity, -L],
    ]
    force = bracket(psi) @ current - transport @ omega
    system = interleaved(blocks, [-transport @ psi, L @ psi - current, force, L @ phi - omega])
    return with_fixed(system, np.flatnonzero(np.repeat(np.isclose(abs(y), 1), 4)))


def driftdiffusion(cells: int) -> System:
    """A Newton step for a silicon diode as its bias goes from 0.6 V to 0.65 V.

    Each cell has the potential and the densities of electrons and holes, which are not scaled.
    The fluxes are Scharfetter and Gummel's, and the recombination is Shockley, Read and Hall's.
    """
    edges = np.linspace(0, 1, cells + 1)
    grid = Grid(4e-4 * edges, 2e-4 * np.expm1(2 * edges) / np.expm1(2))
    x, depth = grid.centres
    acceptors = 1e19 * np.exp(-((np.maximum(x - 1.5e-4, 0) ** 2 + depth**2) / 2e-5**2))
    doping = 1e16 + 1e18 * np.exp(-(((depth - 2e-4) / 3e-5) ** 2)) - acceptors
    surface = grid.wall(1, 0)[0]
    anode = surface[x[surface] < 1e-4]
    contacts = np.concatenate([anode, grid.wall(1, -1)[0]])
    K = grid.laplacian(np.full(grid.size, PERMITTIVITY))
    psi, n, p = _biased(grid, K, doping, contacts, bias=0.6)

    denominator = LIFETIME * (n + p + 2 * INTRINSIC_DENSITY)
    rate = (n * p - INTRINSIC_DENSITY**2) / denominator
    charge = CHARGE * grid.volumes
    by_n = sp.diags(charge * (p - LIFETIME * rate) / denominator)
    by_p = sp.diags(charge * (n - LIFETIME * rate) / denominator)
    electrons, electrons_by_psi = _transport(grid, psi, n, mobility=1400)
    holes, holes_by_psi = _transport(grid, -psi, p, mobility=450)
    blocks = [
        [K, sp.diags(charge), sp.diags(-charge)],
        [electrons_by_psi, electrons + by_n, by_p],
        [-holes_by_psi, by_n, holes + by_p],
    ]
    loads = [
        charge * (p - n + doping) - K @ psi,
        -electrons @ n - charge * rate,
        -holes @ p - charge * rate,
    ]
    rows = (3 * contacts[:, None] + np.arange(3)).ravel()
    return with_fixed(interleaved(blocks, loads), rows, 0.05 * np.isin(rows, 3 * anode))


def _biased(
    grid: Grid, K: sp.spmatrix, doping: NDArray, contacts: NDArray, bias: float
) -> tuple[NDArray, NDArray, NDArray]:
    """Return the potential and both densities, if each carrier's quasi-Fermi level is flat."""
    neutral = THERMAL_VOLTAGE * np.arcsinh(doping / (2 * INTRINSIC_DENSITY))
    psi = neutral + bias * (doping < 0)
    charge = CHARGE * grid.volumes
    for _ in range(50):
        n = INTRINSIC_DENSITY * np.exp(psi / THERMAL_VOLTAGE)
        p = INTRINSIC_DENSITY * np.exp((bias - psi) / THERMAL_VOLTAGE)
        J = K + sp.diags(charge * (n + p) / THERMAL_VOLTAGE)
        # The rows are scaled up to match those of the contacts.
        residual = charge * (p - n + doping) - K @ psi
        newton = with_fixed(System(J / PERMITTIVITY, residual / PERMITTIVITY), contacts)
        step = spsolve(newton.A, newton.b) / THERMAL_VOLTAGE
        if abs(step).max() < 1e-3:
            break
        psi += THERMAL_VOLTAGE * np.arcsinh(step)  # A full step would overflow the densities.
    n[contacts] = INTRINSIC_DENSITY * np.exp(neutral[contacts] / THERMAL_VOLTAGE)
    p[contacts] = INTRINSIC_DENSITY**2 / n[contacts]
    return psi, n, p


def _transport(
    grid: Grid, psi: NDArray, density: NDArray, mobility: float
) -> tuple[sp.spmatrix, sp.spmatrix]:
    """Return the derivatives, by the density and by psi, of a current that drifts up psi."""
    by_density = by_psi = sp.csr_matrix((grid.size, grid.size))
    for f in grid.faces:
        conductance = CHARGE * mobility * THERMAL_VOLTAGE * f.area / f.distance
        rise = f.jump @ psi / THERMAL_VOLTAGE
        flux = picking(f.right, grid.size, conductance / exprel(rise))
        flux -= picking(f.left, grid.size, conductance / exprel(-rise))
        slope = _bernoulli_slope(rise) * density[f.right]
        slope += _bernoulli_slope(-rise) * density[f.left]
        by_density = by_density + f.jump.T @ flux
        by_psi = by_psi + f.jump.T @ sp.diags(conductance * slope / THERMAL_VOLTAGE) @ f.jump
    return by_density, by_psi


def _bernoulli_slope(t: NDArray) -> NDArray:
    """Return the derivative of B(t) = t / (exp(t) - 1)."""
    small = abs(t) < 1e-4
    exact = (1 - 1 / exprel(-t)) / (exprel(t) * np.where(small, 1, t))
    return np.where(small, t / 6 - 0.5, exact)
