"""The small eigenproblems on span(Z), where A Z = V H and G = V^H Z."""

import numpy as np
from numpy.typing import NDArray


def harmonic_ritz_space(H: NDArray, G: NDArray, count: int) -> NDArray:
    """Coordinates, as columns, of at most `count` harmonic Ritz vectors nearest to zero.

    They solve (A Z)^H A Z p = theta (A Z)^H Z p. With H = Q R and u = R p, that is
    Q^H G R^-1 u = u / theta. A real problem keeps conjugate pairs together.
    """
    Q, R = np.linalg.qr(H)
    try:
        inverses, U = np.linalg.eig(np.linalg.solve(R.T, G.T @ Q.conj()).T)
    except np.linalg.LinAlgError:
        return H[:-1, :0]
    order = np.argsort(-np.abs(inverses), kind="stable")
    if np.isrealobj(H):
        U = np.where(inverses.imag < 0, U.imag, U.real)
        if 0 < count < len(order) and inverses[order[count - 1]].imag > 0:
            count -= 1
    return np.linalg.solve(R, np.linalg.qr(U[:, order[:count]])[0])


def ritz_values(H: NDArray, G: NDArray, gram: NDArray) -> NDArray:
    """The eigenvalues of Z^+ A Z, given also gram = Z^H Z, in order of size."""
    scales = 1 / np.sqrt(gram.diagonal().real)
    squares, W = np.linalg.eigh(scales[:, None] * gram * scales)
    resolved = squares > len(squares) * np.finfo(float).eps * squares[-1]
    W = scales[:, None] * W[:, resolved] / np.sqrt(squares[resolved])
    values = np.linalg.eigvals((G @ W).conj().T @ (H @ W))
    return values[np.argsort(np.abs(values))]
