// m2 at smoothness 1. Its variables are independent, so a block is two matrices of half the size, with a quarter of
// the factorisation between them. They share the Bessel values. The score of rho is left at zero.
#pragma once

using Uncrossed = Bessel<POSITION, false, false>;

// The halves must end before the data row of the whole matrix, and `solve_back` takes targets two at a time.
static bool splits(const Plan& plan, const Blocks& blocks) {
    return plan.independent && plan.n_components == 1 && plan.components[0].kind == OPERATOR_ONE && blocks.size >= 8 &&
           (blocks.size - blocks.given) % 2 == 0;
}

// A block of odd size gets a row of the identity in front.
struct Halves {
    int pad, n;
    Vector* matrix[2];

    Halves(int m, Workspace& w) : pad(m % 2), n(m + pad), matrix{w.matrix, row(w.matrix, n + 1)} {}
    Vector* of(int variable, int i) const { return row(matrix[variable], i + pad) + pad; }
};

template <bool GRADIENT> static void fill_halves(const Plan& plan, int m, const Halves& h, Workspace& w) {
    using K = Uncrossed;
    Vector* cache = w.cache;
    for (int i = 0; i < m; ++i) {
        Vector a[K::FEATURES], *upper = h.of(0, i), *lower = h.of(1, i);
        UNROLL for (int f = 0; f < K::FEATURES; ++f) a[f] = w.features[i * K::FEATURES + f];
        for (int j = 0; j <= i; ++j) K::radial<GRADIENT>(a, w.features + j * K::FEATURES, nullptr, nullptr, cache + j * K::CACHE);
        for (int j = 0; j <= i; ++j) {
            Vector c[4] = {-Vector{}, -Vector{}, -Vector{}, -Vector{}};
            K::value(a, w.features + j * K::FEATURES, plan.coefficients + plan.n_terms, cache + j * K::CACHE, c);
            upper[j] = c[0], lower[j] = c[3];
        }
        if (GRADIENT) cache += (i + 1) * K::CACHE;
    }
}

static void pull_halves(const Plan& plan, int m, const Halves& h, Workspace& w) {
    using K = Uncrossed;
    const Vector *__restrict features = w.features, *cache = w.cache;
    Vector* __restrict d_features = w.d_features;
    for (int i = 0; i < m; ++i) {
        Vector da[K::FEATURES] = {}, *upper = h.of(0, i), *lower = h.of(1, i);
        upper[i] *= 0.5, lower[i] *= 0.5;
        UNROLL for (int f = 0; f < K::FEATURES; ++f) d_features[i * K::FEATURES + f] = Vector{};
        for (int j = 0; j <= i; ++j, cache += K::CACHE) {
            const Vector g[4] = {upper[j], Vector{}, Vector{}, lower[j]};
            K::adjoint(features + i * K::FEATURES, features + j * K::FEATURES, plan.coefficients + plan.n_terms, cache, g, da,
                       d_features + j * K::FEATURES, w.scores);
        }
        UNROLL for (int f = 0; f < K::FEATURES; ++f) d_features[i * K::FEATURES + f] += da[f];
    }
    for (int j = 0; j < SCALARS; ++j) w.scores[plan.n_terms + j] = Vector{};
}

static Vector split_density(const Plan& plan, const Blocks& blocks, int64_t first, bool gradient, Workspace& w) {
    const int m = blocks.size, given = blocks.given, nuggets = plan.n_terms + SCALARS;
    const Halves h(m, w);
    Vector *z = row(w.matrix, 2 * m), *drawn = w.d_features, sum{};  // d_features is idle until the end.
    (gradient ? fill_halves<true> : fill_halves<false>)(plan, m, h, w);
    if (gradient && blocks.innovations) load_innovations(blocks, first, w, drawn);
    for (int v = 0; v < 2; ++v) {
        const double inflation = 1.0 + plan.coefficients[nuggets + v];
        Vector* e = h.of(v, m);
        for (int i = 0; h.pad && i <= h.n; ++i) row(h.matrix[v], i)[0] = splat<Vector>(i == 0);
        for (int i = 0; i < m; ++i) {
            Vector& diagonal = h.of(v, i)[i];
            w.variance[i] = diagonal;
            diagonal = diagonal * inflation + (1.0 - w.present[2 * i + v]);
            e[i] = z[2 * i + v];
        }
        factor(h.matrix[v], h.n, w.inverse);
        for (int i = given; i < m; ++i) sum += target_density(w.inverse[i + h.pad], e[i], w.present[2 * i + v]);
        if (!gradient) continue;
        for (int i = given; blocks.innovations && i < m; ++i) e[i] = drawn[2 * (i - given) + v];
        solve_back(h.matrix[v], w.inverse, h.n, given + h.pad, w.u);
        outer_products(h.matrix[v], w.u, h.n, given + h.pad);
        w.scores[nuggets + v] = Vector{};
        for (int i = 0; i < m; ++i) {
            Vector& g = h.of(v, i)[i];
            w.scores[nuggets + v] += g * w.variance[i] * 0.5;
            g *= inflation;
        }
    }
    if (gradient) pull_halves(plan, m, h, w), pull_terms(plan, m, w);
    return sum;
}
