"""The pseudocode of Ni's paper, step for step, with dense tensors and the whole orbit in memory."""

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import spsolve


def solenoid_tensors(x, gamma):
    """f_*, its derivative, X, the derivative of X, and dPhi, all at x."""
    M, y, theta = len(x), x[0], x[1:]
    i = np.arange(1, M)
    sin, cos = np.sin(2 * theta), np.cos(2 * theta)
    dX, hessian = np.zeros((M, M)), np.zeros((M, M, M))
    dX[i, 0], dX[i, i] = sin, 2 * (1 + y) * cos
    jacobian = 2 * np.eye(M) + gamma * dX
    jacobian[0] = [0.05, *(-0.5 * np.sin(5 * theta))]
    hessian[0, i, i] = -2.5 * np.cos(5 * theta)
    hessian[i, 0, i] = hessian[i, i, 0] = 2 * gamma * cos
    hessian[i, i, i] = -4 * gamma * (1 + y) * sin
    return jacobian, hessian, np.r_[1, (1 + y) * sin], dX, np.r_[3 * y**2, 0.01 * (theta - np.pi)]


def least_norm(C, d, R, b):
    """Minimise sum 2 d^T a + a^T C a with a[k+1] = R[k] a[k] + b[k], by the Schur complement."""
    A, u = d.shape
    zero = sparse.csr_matrix(((A - 1) * u, u))
    B = sparse.hstack([zero, sparse.eye((A - 1) * u)]) - sparse.hstack(
        [sparse.block_diag(R[:-1]), zero]
    )
    inverse = sparse.block_diag(np.linalg.inv(C))
    multipliers = spsolve((B @ inverse @ B.T).tocsc(), -B @ (inverse @ d.ravel()) - b[:-1].ravel())
    return (-inverse @ (B.T @ multipliers + d.ravel())).reshape(A, u)


def fast_response(system, x, u, A, N, W):
    """v(Phi) after each step, and the trace of each segment. With W = None, psi is 1."""
    # i. The orbit, and psi.
    orbit = [x]
    for _ in range(A * N + (W or 0)):
        orbit.append(system.step(orbit[-1]))
    psi = np.ones(A * N + 1)
    if W is not None:
        phi = np.array([system.observe(point)[0] for point in orbit])
        psi = np.convolve(phi - phi[1 : A * N + 1].mean(), np.ones(2 * W + 1), "same")
    tensors = [solenoid_tensors(point, system.parameters["gamma"]) for point in orbit]

    # ii. First-order tangents. The two columns of v are v' and tilde v'.
    M = len(x)
    e, v = np.zeros((A, N + 1, M, u)), np.zeros((A, N + 1, M, 2))
    Q, R, b = np.zeros((A, M, u)), np.zeros((A, u, u)), np.zeros((A, u, 2))
    e[0, 0] = np.random.default_rng(1).normal(size=(M, u))
    for k in range(A):
        for n in range(N):
            jacobian, _, X, _, _ = tensors[k * N + n]
            e[k, n + 1] = jacobian @ e[k, n]
            v[k, n + 1] = jacobian @ v[k, n] + np.outer(X, [1, psi[k * N + n + 1]])
        Q[k], R[k] = np.linalg.qr(e[k, N])
        b[k] = Q[k].T @ v[k, N]
        if k + 1 < A:
            e[k + 1, 0], v[k + 1, 0] = Q[k], v[k, N] - Q[k] @ b[k]
    ends_halved = np.r_[0.5, np.ones(N - 1), 0.5]
    C = np.einsum("n,knmi,knmj->kij", ends_halved, e, e, optimize=True)
    d = np.einsum("n,knmi,knmj->kij", ends_halved, e, v, optimize=True)

    # iii. The nonintrusive shadowing problem, twice.
    a = np.stack([least_norm(C, d[..., j], R, b[..., j]) for j in range(2)], axis=-1)
    v = v + e @ a[:, None]

    # iv. The shadowing contribution.
    along = [[tensors[k * N + n][4] @ v[k, n, :, 0] for n in range(1, N + 1)] for k in range(A)]

    # v, vi. Second-order tangents, and the trace.
    r, traces = np.zeros((M, u)), np.zeros(A)
    for k in range(A):
        for n in range(N):
            jacobian, hessian, _, dX, _ = tensors[k * N + n]
            r = jacobian @ r + (hessian @ v[k, n, :, 1] + psi[k * N + n + 1] * dX) @ e[k, n]
        inverse = np.linalg.inv(R[k])
        traces[k] = np.trace(inverse @ Q[k].T @ r)
        r = (r - Q[k] @ Q[k].T @ r) @ inverse
    return np.array(along), traces
