"""The covariance between points' features, and its adjoint, in plain NumPy.

This is the readable statement that the compiled kernels are tested against. Features are (..., points, features),
and a covariance is (..., points, 2, points, 2), with temperature then salinity on each axis of 2.
"""

import numpy as np

from gpuargo.models.plan import POSITION, Kind, Plan
from gpuargo.models.radial import matern


class _Pairs:
    """One component between two sets of points: C_ij = (w_i · v_j) A_ij - (w_i · δ)(v_j · δ) B_ij."""

    def __init__(self, kind: Kind, scalars: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
        self.kind, self.scalars = kind, scalars
        self.delta = a[..., :, None, :POSITION] - b[..., None, :, :POSITION]
        self.w, self.v = (f[..., POSITION:].reshape(*f.shape[:-1], 2, kind.weights) for f in (a, b))
        self.inner = np.einsum("...aik,...bjk->...aibj", self.w, self.v)
        self.derivative = kind.weights == POSITION
        self.outer: np.ndarray | float = 0.0
        if self.derivative:
            self.v_delta = np.einsum("...bjk,...abk->...abj", self.v, self.delta)[..., :, None, :, :]
            self.outer = np.einsum("...aik,...abk->...aib", self.w, self.delta)[..., None] * self.v_delta
        self.rho = np.array([[1, scalars[0]], [scalars[0], 1]])[:, None, :]

    def radial(self, function: int) -> np.ndarray:
        r = np.linalg.norm(self.delta, axis=-1)
        by_order = {nu: matern(nu, function, r) for nu in set(self.scalars[1:])}
        tt, ts, ss = (by_order[nu] for nu in self.scalars[1:])
        return np.stack([np.stack([tt, ts], -1), np.stack([ts, ss], -1)], -3)

    def separable(self) -> tuple[np.ndarray, ...]:
        d, h = np.linalg.norm(self.delta[..., :3], axis=-1), np.abs(self.delta[..., 3])
        return d, h, np.exp(-d - h), 1 + self.scalars[0] * d, 1 + self.scalars[1] * h

    def value(self) -> np.ndarray:
        if self.kind == Kind.SEPARABLE:
            _, _, decay, across, down = self.separable()
            return self.inner * (decay * across * down)[..., :, None, :, None]
        return self.rho * (self.inner * self.radial(0) - (self.outer * self.radial(1) if self.derivative else 0))

    def adjoint(self, g: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Derivatives of <g, C> in the first points' positions and weights, and in the scalars."""
        if self.kind == Kind.SEPARABLE:
            return self._separable_adjoint(g)
        a, b, weighted = self.radial(0), self.radial(1), g * self.rho
        along = -self.inner * b + (self.outer * self.radial(2) if self.derivative else 0)
        position = np.einsum("...aibj,...abk->...ak", weighted * along, self.delta)
        weights = np.einsum("...aibj,...bjk->...aik", weighted * a, self.v)
        if self.derivative:
            lower = weighted * b
            pull = (lower * self.v_delta).sum(-1)
            w_delta = np.einsum("...aik,...abk->...aib", self.w, self.delta)
            weights -= np.einsum("...aib,...abk->...aik", pull, self.delta)
            position -= np.einsum("...aib,...aik->...ak", pull, self.w)
            position -= np.einsum("...abj,...bjk->...ak", (lower * w_delta[..., None]).sum(-3), self.v)
        by_rho = (g * (self.inner * a - self.outer * b)).sum((-4, -2))
        by_nu = np.zeros_like(by_rho)
        if self.kind.tabulated:
            by_nu = (weighted * (self.inner * self.radial(3) - self.outer * self.radial(4))).sum((-4, -2))
        scalars = [by_rho[..., 0, 1] + by_rho[..., 1, 0], by_nu[..., 0, 0], by_nu[..., 0, 1] + by_nu[..., 1, 0]]
        return position, weights, np.stack([*scalars, by_nu[..., 1, 1]], -1)

    def _separable_adjoint(self, g: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        d, h, decay, across, down = self.separable()
        total = (g * self.inner).sum((-3, -1)) * decay
        along = total * down * (self.scalars[0] - across) / np.where(d > 0, d, 1)
        sink = total * across * (self.scalars[1] - down) * np.sign(self.delta[..., 3])
        position = np.concatenate([along[..., None] * self.delta[..., :3], sink[..., None]], -1).sum(-2)
        weights = np.einsum("...aibj,...bjk->...aik", g * (decay * across * down)[..., :, None, :, None], self.v)
        shapes = np.stack([(total * down * d).sum((-2, -1)), (total * across * h).sum((-2, -1))], -1)
        return position, weights, np.concatenate([shapes, np.zeros_like(shapes)], -1)


def covariance(plan: Plan, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    parts = zip(plan.layout.parts, plan.scalars)
    return np.sum([_Pairs(kind, s, a[..., own], b[..., own]).value() for (kind, own), s in parts], axis=0)


def adjoint(plan: Plan, features: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Derivatives of <g, covariance(features, features)> in the features and the scalars, for symmetric g."""
    d_features, d_scalars = [], []
    for (kind, own), scalars in zip(plan.layout.parts, plan.scalars):
        position, weights, ds = _Pairs(kind, scalars, features[..., own], features[..., own]).adjoint(g)
        d_features += [2 * position, 2 * weights.reshape(*weights.shape[:-2], -1)]
        d_scalars.append(ds)
    return np.concatenate(d_features, -1), np.concatenate(d_scalars, -1)
