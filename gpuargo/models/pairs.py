"""The covariance between points' features, and its adjoint, in plain NumPy.

This is the readable statement that the compiled kernels are tested against. Features are (..., points, features),
and a covariance is (..., points, variables, points, variables). In the subscripts, a and b run over the two sets of
points, i and j over their variables, and k over coordinates or weights. δ is the difference of two positions.
"""

from collections.abc import Iterator

import numpy as np

from gpuargo.models.plan import POSITION, SCALARS, Kind, Plan
from gpuargo.models.radial import matern

Adjoint = tuple[np.ndarray, np.ndarray, np.ndarray]  # in the first points' positions and weights, and in the scalars


class _Pairs:
    """One component between two sets of points, whose weights are w and v."""

    def __init__(self, kind: Kind, scalars: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
        self.kind = kind
        self.scalars = scalars
        self.delta = a[..., :, None, :POSITION] - b[..., None, :, :POSITION]
        self.w = a[..., POSITION:].reshape(*a.shape[:-1], -1, kind.weights)
        self.v = b[..., POSITION:].reshape(*b.shape[:-1], -1, kind.weights)
        self.inner = np.einsum("...aik,...bjk->...aibj", self.w, self.v)


class _Matern(_Pairs):
    """C_ij = ρ_ij [(w_i · v_j) M_ν - (w_i · δ)(v_j · δ) N_ν]. Only the operator kinds have the second term."""

    def __init__(self, kind: Kind, scalars: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
        super().__init__(kind, scalars, a, b)
        self.is_operator = kind.weights == POSITION
        self.outer: np.ndarray | float = 0.0
        if self.is_operator:
            self.w_delta = np.einsum("...aik,...abk->...aib", self.w, self.delta)
            self.v_delta = np.einsum("...bjk,...abk->...abj", self.v, self.delta)[..., :, None, :, :]
            self.outer = self.w_delta[..., None] * self.v_delta
        self.count = self.w.shape[-2]
        self.rho = np.where(np.eye(self.count), 1, scalars[0])[:, None, :]

    def radial(self, function: int) -> np.ndarray:
        """`function` is numbered as in `radial.matern`. Variables i and j have the smoothness scalars[1 + i + j]."""
        r = np.linalg.norm(self.delta, axis=-1)
        by_order = {nu: matern(nu, function, r) for nu in set(self.scalars[1:])}
        rows = [[by_order[self.scalars[1 + i + j]] for j in range(self.count)] for i in range(self.count)]
        return np.stack([np.stack(row, -1) for row in rows], -3)

    def value(self) -> np.ndarray:
        second = self.outer * self.radial(1) if self.is_operator else 0
        return self.rho * (self.inner * self.radial(0) - second)

    def adjoint(self, g: np.ndarray) -> Adjoint:
        """Derivatives of <g, C>. Each radial function's derivative in δ is minus the next one times δ."""
        m = self.radial(0)
        n = self.radial(1)
        weighted = g * self.rho
        along = -self.inner * n + (self.outer * self.radial(2) if self.is_operator else 0)
        position = np.einsum("...aibj,...abk->...ak", weighted * along, self.delta)
        weights = np.einsum("...aibj,...bjk->...aik", weighted * m, self.v)
        if self.is_operator:
            lower = weighted * n
            pull = (lower * self.v_delta).sum(-1)
            weights -= np.einsum("...aib,...abk->...aik", pull, self.delta)
            position -= np.einsum("...aib,...aik->...ak", pull, self.w)
            position -= np.einsum("...abj,...bjk->...ak", (lower * self.w_delta[..., None]).sum(-3), self.v)
        by_rho = (g * (self.inner * m - self.outer * n)).sum((-4, -2))
        by_nu = np.zeros_like(by_rho)
        if self.kind.tabulated:
            by_nu = (weighted * (self.inner * self.radial(3) - self.outer * self.radial(4))).sum((-4, -2))
        scalars = np.zeros((*by_rho.shape[:-2], SCALARS))
        for i, j in np.ndindex(self.count, self.count):
            if i != j:
                scalars[..., 0] += by_rho[..., i, j]
            scalars[..., 1 + i + j] += by_nu[..., i, j]
        return position, weights, scalars


class _Separable(_Pairs):
    """C_ij = (w_i · v_j) (1 + s_0 d) exp(-d) (1 + s_1 h) exp(-h). d spans δ's first three parts, and h the last."""

    def __init__(self, kind: Kind, scalars: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
        super().__init__(kind, scalars, a, b)
        self.d = np.linalg.norm(self.delta[..., :3], axis=-1)
        self.h = np.abs(self.delta[..., 3])
        self.decay = np.exp(-self.d - self.h)
        self.across = 1 + scalars[0] * self.d
        self.down = 1 + scalars[1] * self.h
        self.correlation = (self.decay * self.across * self.down)[..., :, None, :, None]

    def value(self) -> np.ndarray:
        return self.inner * self.correlation

    def adjoint(self, g: np.ndarray) -> Adjoint:
        total = (g * self.inner).sum((-3, -1)) * self.decay
        sideways = total * self.down * (self.scalars[0] - self.across) / np.where(self.d > 0, self.d, 1)
        downward = total * self.across * (self.scalars[1] - self.down) * np.sign(self.delta[..., 3])
        position = np.concatenate([sideways[..., None] * self.delta[..., :3], downward[..., None]], -1).sum(-2)
        weights = np.einsum("...aibj,...bjk->...aik", g * self.correlation, self.v)
        scalars = np.zeros((*total.shape[:-2], SCALARS))
        scalars[..., 0] = (total * self.down * self.d).sum((-2, -1))
        scalars[..., 1] = (total * self.across * self.h).sum((-2, -1))
        return position, weights, scalars


class _TwoFields(_Pairs):
    """C_ij = (w_i · v_j) (M_1 - h² N_1), with a weight on each of two latent fields.

    h is δ's last part where the fields are vertical derivatives, and zero where they are plain.
    """

    def __init__(self, kind: Kind, scalars: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
        super().__init__(kind, scalars, a, b)
        self.r = np.linalg.norm(self.delta, axis=-1)
        self.h = self.delta[..., -1] if kind == Kind.TWO_VERTICAL else np.zeros_like(self.r)
        self.lower = matern(1.0, 1, self.r)
        self.correlation = (matern(1.0, 0, self.r) - self.h**2 * self.lower)[..., :, None, :, None]

    def value(self) -> np.ndarray:
        return self.inner * self.correlation

    def adjoint(self, g: np.ndarray) -> Adjoint:
        total = (g * self.inner).sum((-3, -1))
        along = total * (self.h**2 * matern(1.0, 2, self.r) - self.lower)
        position = np.einsum("...ab,...abk->...ak", along, self.delta)
        position[..., -1] -= 2 * (total * self.h * self.lower).sum(-1)
        weights = np.einsum("...aibj,...bjk->...aik", g * self.correlation, self.v)
        return position, weights, np.zeros((*total.shape[:-2], SCALARS))


def _components(plan: Plan, a: np.ndarray, b: np.ndarray) -> Iterator[_Matern | _Separable | _TwoFields]:
    for (kind, features), scalars in zip(plan.layout.parts, plan.scalars):
        inputs = kind, scalars, a[..., features], b[..., features]
        if kind.separable:
            yield _Separable(*inputs)
        elif kind.has_two_fields:
            yield _TwoFields(*inputs)
        else:
            yield _Matern(*inputs)


def covariance(plan: Plan, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.sum([part.value() for part in _components(plan, a, b)], axis=0)


def adjoint(plan: Plan, features: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Derivatives of <g, covariance(features, features)> in the features and the scalars, for symmetric g."""
    d_features = []
    d_scalars = []
    for part in _components(plan, features, features):
        position, weights, scalars = part.adjoint(g)
        # Each point stands on both sides of the matrix.
        d_features += [2 * position, 2 * weights.reshape(*weights.shape[:-2], -1)]
        d_scalars.append(scalars)
    return np.concatenate(d_features, -1), np.concatenate(d_scalars, -1)
