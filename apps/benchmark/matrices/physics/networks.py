"""Electrical networks: a chip, and a transmission grid."""

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import Delaunay

from ..system import System
from .grids import picking

SUPPLY = 1.2
TIME_STEP = 5e-12


class _Netlist:
    """The modified nodal equations of a backward Euler step, in SI units. Node 0 is the ground."""

    def __init__(self, voltages: NDArray) -> None:
        self.voltages = voltages
        self.jacobian = sp.csr_matrix((len(voltages),) * 2)
        self.currents = np.zeros(len(voltages))

    def across(self, plus: NDArray, minus: NDArray) -> sp.csr_matrix:
        """Return the matrix that gives the voltages between these nodes."""
        plus, minus = np.broadcast_arrays(plus, minus)
        return picking(plus, len(self.voltages)) - picking(minus, len(self.voltages))

    def resistors(self, plus: NDArray, minus: NDArray, ohms: NDArray) -> None:
        D = self.across(plus, minus)
        self.jacobian += D.T @ sp.diags(1 / ohms) @ D
        self.currents += D.T @ (D @ self.voltages / ohms)

    def capacitors(self, plus: NDArray, minus: NDArray, farads: NDArray) -> None:
        D = self.across(plus, minus)
        self.jacobian += D.T @ sp.diags(farads / TIME_STEP) @ D

    def transistors(self, drain: NDArray, gate: NDArray, source: NDArray, gain: NDArray) -> None:
        """Add square-law MOSFETs. A negative gain stands for a p channel."""
        sign, beta = np.sign(gain), abs(gain)
        reverse = sign * (self.voltages[drain] - self.voltages[source]) < 0
        drain, source = np.where(reverse, source, drain), np.where(reverse, drain, source)
        channel, control = self.across(drain, source), self.across(gate, source)
        vds = sign * (channel @ self.voltages)
        overdrive = np.maximum(sign * (control @ self.voltages) - 0.35, 0)
        effective = np.minimum(vds, overdrive)
        current = beta * (overdrive - effective / 2) * effective
        modulation = 1 + 0.1 * vds
        gm = beta * effective * modulation
        gds = beta * (overdrive - effective) * modulation + 0.1 * current + 1e-12
        self.jacobian += channel.T @ (sp.diags(gm) @ control + sp.diags(gds) @ channel)
        self.currents += channel.T @ (sign * current * modulation)
        self.capacitors(gate, source, 1e-12 * beta)
        self.capacitors(gate, drain, 3e-13 * beta)


def circuit(gates: int) -> System:
    """A transient step of this many NAND gates, with RC wires, four supplies and driven inputs."""
    rng = np.random.default_rng(0)
    inputs = max(gates // 100, 2)
    ground = np.zeros(1, int)
    pads, rails = 1 + np.arange(8).reshape(2, 4)
    pins = 9 + np.arange(inputs)
    output, stack, wire = 9 + inputs + np.arange(3 * gates).reshape(-1, 3).T
    # Most gates listen to a gate shortly before them, and a few to one far away.
    reach = np.ceil(5 * rng.pareto(0.7, (2, gates))).astype(int)
    driver = np.arange(gates) - reach
    first, second = np.where(driver >= 0, wire[np.maximum(driver, 0)], pins[driver % inputs])

    v = np.zeros(wire[-1] + 1)
    v[pads] = v[rails] = SUPPLY
    v[pins] = SUPPLY * rng.integers(2, size=inputs)
    for gate in range(gates):
        v[wire[gate]] = SUPPLY - min(v[first[gate]], v[second[gate]])
    switching = wire[rng.random(gates) < 0.15]
    v[switching] = rng.uniform(0, SUPPLY, len(switching))
    v[output] = v[wire]

    net = _Netlist(v)
    rail = rails[4 * np.arange(gates) // gates]
    gain = 5e-4 * 2.0 ** rng.integers(4, size=gates)
    net.transistors(output, first, rail, -gain)
    net.transistors(output, second, rail, -gain)
    net.transistors(output, first, stack, gain)
    net.transistors(stack, second, ground, gain)
    net.resistors(output, wire, rng.lognormal(np.log(20), 1.5, gates))
    net.capacitors(wire, ground, rng.lognormal(np.log(2e-15), 1, gates))
    neighbour = wire[(np.arange(gates) + rng.integers(1, 20, gates)) % gates]
    net.capacitors(wire, neighbour, rng.lognormal(np.log(2e-16), 1, gates))
    net.resistors(pads, rails, np.full(4, 0.01))
    net.capacitors(rails, ground, np.full(4, 1e-10))

    sources = net.across(np.concatenate([pads, pins]), ground)
    ramps = np.concatenate([np.zeros(4), 0.1 * (SUPPLY / 2 - v[pins])])
    A = sp.bmat([[net.jacobian, sources.T], [sources, None]], format="csr")
    return System(A[1:, 1:], np.concatenate([-net.currents[1:], ramps]))


def powerflow(buses: int) -> System:
    """A late interior-point step of AC optimal power flow, per unit, with the bounds condensed.

    The unknowns are the angles, the voltages, the generators' active and reactive powers, and
    the multipliers of both power balances and of the reference angle.
    """
    rng = np.random.default_rng(0)
    points = rng.random((buses, 2))
    start, end = _lines(points, rng)
    length = np.sqrt(buses) * np.linalg.norm(points[start] - points[end], axis=1)
    reactance = 0.02 * (length + 0.01) * rng.lognormal(0, 0.7, len(start))
    admittance = 1 / (reactance * (rng.uniform(0.05, 0.4, len(start)) + 1j))
    wave = np.sin(5 * points[:, 0]) * np.cos(4 * points[:, 1])
    angle = 0.002 * np.sqrt(buses) * wave
    voltage = 1.02 + 0.03 * np.cos(7 * points.sum(axis=1))
    prices = 30 - 5 * wave + 0.3j * rng.standard_normal(buses)
    power, J, H = _injections(start, end, admittance, angle, voltage, prices)

    plants = rng.choice(buses, buses // 5, replace=False)
    demand = rng.lognormal(np.log(0.1), 1, buses) * (1 + 0.3j)
    output = np.full(len(plants), demand.sum() / len(plants))
    supply = picking(plants, buses).T
    mismatch = power + demand - supply @ output
    constraints = sp.bmat(
        [
            [J.real, -supply, None],
            [J.imag, None, -supply],
            [picking(plants[:1], 2 * buses), None, None],
        ]
    )

    def barrier(count: int, active: float) -> NDArray:
        """Return mu / slack^2 for bounds of which this share is nearly attained."""
        exponent = np.where(rng.random(count) < active, -5, -1) + rng.uniform(-1, 1, count)
        return 1e-4 / 100.0**exponent

    difference = picking(start, 2 * buses) - picking(end, 2 * buses)
    H += difference.T @ sp.diags(barrier(len(start), 0.01)) @ difference
    H += sp.diags(np.concatenate([np.zeros(buses), barrier(buses, 0.05)]))
    curvature = rng.uniform(0.1, 5, len(plants))
    generators = np.concatenate([curvature + barrier(len(plants), 0.5), barrier(len(plants), 0.2)])
    hessian = sp.block_diag([H, sp.diags(generators)])
    marginal_cost = rng.uniform(15, 45, len(plants)) + curvature * output.real
    gradient = constraints.T @ np.concatenate([prices.real, prices.imag, [0]])
    gradient[2 * buses : 2 * buses + len(plants)] += marginal_cost
    A = sp.bmat([[hessian, constraints.T], [constraints, None]], format="csr")
    return System(A, -np.concatenate([gradient, mismatch.real, mismatch.imag, [0]]))


def _lines(points: NDArray, rng: Generator) -> tuple[NDArray, NDArray]:
    """Return the ends of about 1.4 lines for each bus: a tree, local loops and a backbone."""

    def neighbours(buses: NDArray) -> NDArray:
        triangles = buses[Delaunay(points[buses]).simplices]
        pairs = triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
        return np.unique(np.sort(pairs, axis=1), axis=0).T

    local = neighbours(np.arange(len(points)))
    length = np.linalg.norm(points[local[0]] - points[local[1]], axis=1)
    tree = minimum_spanning_tree(sp.csr_matrix((length, tuple(local)), (len(points),) * 2))
    loops = local[:, rng.random(len(length)) < 0.17]
    backbone = neighbours(np.arange(max(len(points) // 50, 3)))
    start, end = np.unique(np.hstack([tree.nonzero(), loops, backbone]), axis=1)
    return start, end


def _injections(
    start: NDArray,
    end: NDArray,
    admittance: NDArray,
    angle: NDArray,
    voltage: NDArray,
    prices: NDArray,
) -> tuple[NDArray, sp.spmatrix, sp.spmatrix]:
    """Return the complex powers S, their Jacobian, and the Hessian of Re(conj(prices) . S)."""
    buses = len(angle)
    i, j = np.concatenate([start, end]), np.concatenate([end, start])
    y = np.tile(admittance.conj(), 2)
    # A line takes y vi^2 + c vi vj from the bus i.
    c = -y * np.exp(1j * (angle[i] - angle[j]))
    vi, vj = voltage[i], voltage[j]
    T = picking(i, 2 * buses) - picking(j, 2 * buses)
    Vi, Vj = picking(buses + i, 2 * buses), picking(buses + j, 2 * buses)
    gather = picking(i, buses).T
    J = sp.diags(1j * c * vi * vj) @ T + sp.diags(2 * y * vi + c * vj) @ Vi + sp.diags(c * vi) @ Vj
    halves = [
        (T, T, -c * vi * vj / 2),
        (Vi, Vi, y),
        (T, Vi, 1j * c * vj),
        (T, Vj, 1j * c * vi),
        (Vi, Vj, c),
    ]
    half = sum(P.T @ sp.diags((prices[i].conj() * second).real) @ Q for P, Q, second in halves)
    return gather @ (y * vi**2 + c * vi * vj), sp.csr_matrix(gather @ J), half + half.T
