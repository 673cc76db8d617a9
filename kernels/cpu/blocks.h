// The log-density of LANES Vecchia blocks, one in each lane, and its derivative for each coefficient.
//
// A missing or padded value has zero weights and a 1 on the diagonal, so it takes no part.
#pragma once

struct Workspace {
    Vector *basis, *features, *present, *variance, *matrix, *inverse, *cache, *u, *d_features, *scores, *end;
    size_t cached = 0;  // vectors for each pair, over all components

    Workspace(const Plan& plan, const Blocks& blocks, bool gradient, void* memory) {
        const size_t m = blocks.size, n = 2 * m;
        for (int k = 0; k < plan.n_components; ++k)
            with_kind(plan.components[k].kind, [&](auto kind) { cached += decltype(kind)::CACHE; });
        end = static_cast<Vector*>(memory);
        basis = take(m * plan.n_columns);
        features = take(m * plan.n_features);
        present = take(n);
        variance = take(n);
        inverse = take(n);
        matrix = take((n + 1) * (n + 2) / 2);
        cache = take(cached * (gradient ? m * (m + 1) / 2 : m));
        u = take(gradient ? n * (n - 2 * blocks.given + 2) : 0);
        d_features = take(gradient ? m * plan.n_features : 0);
        scores = take(plan.n_terms + SCALARS * plan.n_components + 2);
    }

    Vector* take(size_t count) { return (end += count) - count; }
};

static size_t workspace_bytes(const Plan& plan, const Blocks& blocks, bool gradient) {
    static Vector origin;
    return (Workspace(plan, blocks, gradient, &origin).end - &origin) * sizeof(Vector);
}

static void load_values(const Blocks& blocks, const int32_t* const* index, Workspace& w) {
    static const double absent[2] = {__builtin_nan(""), __builtin_nan("")};
    Vector* z = row(w.matrix, 2 * blocks.size);
    for (int i = 0; i < blocks.size; ++i) {
        const double* values[LANES];
        UNROLL for (int l = 0; l < LANES; ++l) values[l] = index[l][i] < 0 ? absent : blocks.values + 2 * (int64_t)index[l][i];
        gather_pairs(values, z + 2 * i);
    }
    for (int i = 0; i < 2 * blocks.size; ++i) {
        w.present[i] = z[i] == z[i] ? splat<Vector>(1.0) : Vector{};
        z[i] = z[i] == z[i] ? z[i] : Vector{};
    }
}

static void load_points(const Plan& plan, const Blocks& blocks, int64_t first, Workspace& w) {
    const int m = blocks.size, columns = plan.n_columns, stride = plan.n_features;
    const int32_t* index[LANES];
    for (int l = 0; l < LANES; ++l) index[l] = blocks.index + (first + l < blocks.count ? first + l : first) * m;
    load_values(blocks, index, w);
    for (int i = 0; i < m; ++i) {
        const double* rows[LANES];
        UNROLL for (int l = 0; l < LANES; ++l) rows[l] = blocks.basis + (int64_t)(index[l][i] < 0 ? 0 : index[l][i]) * columns;
        gather_rows(rows, columns, w.basis + i * columns);
    }
    constexpr int RUN = 5;  // points whose sums stay in registers while a feature's terms go by
    for (int start = 0; start < m; start += RUN)
        with_size<RUN, 1>(m - start, [&](auto size) {
            constexpr int N = decltype(size)::value;
            const Vector* basis = w.basis + start * columns;
            int t = 0;  // Terms are sorted by feature.
            for (int k = 0; k < plan.n_components; ++k) {
                const Component part = plan.components[k];
                for (int own = 0; own < POSITION + 2 * part.weights; ++own) {
                    const int f = part.first_feature + own, variable = own >= POSITION + part.weights;
                    Vector sum[N] = {};
                    for (; t < plan.n_terms && plan.terms[t].feature == f; ++t)
                        UNROLL for (int i = 0; i < N; ++i) sum[i] += basis[i * columns + plan.terms[t].column] * plan.coefficients[t];
                    UNROLL for (int i = 0; i < N; ++i)
                        w.features[(start + i) * stride + f] = own < POSITION ? sum[i] : sum[i] * w.present[2 * (start + i) + variable];
                }
            }
        });
}

// The transcendental pass and the assembly pass are apart so that each fits in the registers.
template <class K, bool GRADIENT, bool FIRST>
static Vector* add_component(const Plan& plan, int k, int m, Workspace& w, Vector* cache) {
    const Vector* features = w.features + plan.components[k].first_feature;
    const double* tables = plan.tables + plan.components[k].first_table;
    const int stride = plan.n_features;
    double s[SCALARS];
    for (int j = 0; j < SCALARS; ++j) s[j] = plan.coefficients[plan.n_terms + SCALARS * k + j];
    for (int i = 0; i < m; ++i) {
        Vector a[K::FEATURES], *upper = row(w.matrix, 2 * i), *lower = row(w.matrix, 2 * i + 1);
        UNROLL for (int f = 0; f < K::FEATURES; ++f) a[f] = features[i * stride + f];
        for (int j = 0; j <= i; ++j) K::template radial<GRADIENT>(a, features + j * stride, s, tables, cache + j * K::CACHE);
        for (int j = 0; j <= i; ++j) {
            const Vector zero = -Vector{};  // x + -0 is x, so the compiler drops the addition.
            Vector c[4] = {zero, zero, zero, zero};
            if (!FIRST) c[0] = upper[2 * j], c[1] = upper[2 * j + 1], c[2] = lower[2 * j], c[3] = lower[2 * j + 1];
            K::value(a, features + j * stride, s, cache + j * K::CACHE, c);
            upper[2 * j] = c[0], lower[2 * j] = c[2], lower[2 * j + 1] = c[3];
            if (j < i) upper[2 * j + 1] = c[1];
        }
        if (GRADIENT) cache += (i + 1) * K::CACHE;
    }
    return cache;
}

template <class K> static Vector* pull_component(const Plan& plan, int k, int m, Workspace& w, Vector* cache) {
    const int offset = plan.components[k].first_feature, stride = plan.n_features;
    const double* s = plan.coefficients + plan.n_terms + SCALARS * k;
    const Vector* __restrict features = w.features + offset;
    Vector* __restrict d_features = w.d_features + offset;
    Vector ds[SCALARS] = {};
    for (int i = 0; i < m; ++i) {
        const Vector *a = features + i * stride, *upper = row(w.matrix, 2 * i), *lower = row(w.matrix, 2 * i + 1);
        Vector da[K::FEATURES] = {}, own[K::FEATURES] = {};
        for (int j = 0; j < i; ++j, cache += K::CACHE) {
            const Vector g[4] = {upper[2 * j], upper[2 * j + 1], lower[2 * j], lower[2 * j + 1]};
            K::adjoint(a, features + j * stride, s, cache, g, da, d_features + j * stride, ds);
        }
        const Vector g[4] = {upper[2 * i] * 0.5, lower[2 * i] * 0.5, lower[2 * i] * 0.5, lower[2 * i + 1] * 0.5};
        K::adjoint(a, a, s, cache, g, da, own, ds);
        cache += K::CACHE;
        UNROLL for (int f = 0; f < K::FEATURES; ++f) d_features[i * stride + f] = da[f] + own[f];
    }
    for (int j = 0; j < SCALARS; ++j) w.scores[plan.n_terms + SCALARS * k + j] = ds[j];
    return cache;
}

static void load_innovations(const Blocks& blocks, int64_t first, const Workspace& w, Vector* drawn) {
    const int targets = 2 * (blocks.size - blocks.given);
    for (int l = 0; l < LANES; ++l) {
        const double* own = blocks.innovations + (first + l < blocks.count ? first + l : first) * targets;
        for (int i = 0; i < targets; ++i) lane(drawn[i], l) = own[i] * lane(w.present[2 * blocks.given + i], l);
    }
}

// Turns the factor into twice the derivative with respect to the covariance, and scores the nuggets.
static void matrix_adjoint(const Plan& plan, const Blocks& blocks, Workspace& w) {
    const int n = 2 * blocks.size, nuggets = plan.n_terms + SCALARS * plan.n_components;
    solve_back(w.matrix, w.inverse, n, 2 * blocks.given, w.u);
    outer_products(w.matrix, w.u, n, 2 * blocks.given);
    w.scores[nuggets] = w.scores[nuggets + 1] = Vector{};
    for (int i = 0; i < n; ++i) {
        Vector& g = row(w.matrix, i)[i];
        w.scores[nuggets + i % 2] += g * w.variance[i] * 0.5;
        g *= 1.0 + plan.coefficients[nuggets + i % 2];
    }
}

static void pull_terms(const Plan& plan, int m, Workspace& w) {
    for (int t = 0; t < plan.n_terms; ++t) {
        const Vector *d = w.d_features + plan.terms[t].feature, *basis = w.basis + plan.terms[t].column;
        Vector sum{};
        for (int i = 0, stride = plan.n_features, columns = plan.n_columns; i < m; ++i) sum += d[i * stride] * basis[i * columns];
        w.scores[t] = sum;
    }
}

template <bool GRADIENT> static void fill_matrices(const Plan& plan, int m, Workspace& w) {
    Vector* cache = w.cache;
    for (int k = 0; k < plan.n_components; ++k)
        with_kind(plan.components[k].kind, [&](auto kind) {
            using K = decltype(kind);
            cache = k ? add_component<K, GRADIENT, false>(plan, k, m, w, cache) : add_component<K, GRADIENT, true>(plan, k, m, w, cache);
        });
}

// A NaN pivot reaches the result through e.
KERNEL_FN Vector target_density(Vector inverse, Vector e, Vector present) {
    return logarithm(inverse) - e * e * 0.5 - present * HALF_LOG_TWO_PI;
}

static Vector log_density(const Plan& plan, const Blocks& blocks, Workspace& w) {
    const int n = 2 * blocks.size;
    const double* nugget = plan.coefficients + plan.n_terms + SCALARS * plan.n_components;
    for (int i = 0; i < n; ++i) {
        Vector& diagonal = row(w.matrix, i)[i];
        w.variance[i] = diagonal;
        diagonal = diagonal * (1.0 + nugget[i % 2]) + (1.0 - w.present[i]);
    }
    factor(w.matrix, n, w.inverse);
    Vector sum{};
    const Vector* e = row(w.matrix, n);
    for (int i = 2 * blocks.given; i < n; ++i) sum += target_density(w.inverse[i], e[i], w.present[i]);
    return sum;
}

static Vector whole_density(const Plan& plan, const Blocks& blocks, int64_t first, bool gradient, Workspace& w) {
    const int m = blocks.size;
    (gradient ? fill_matrices<true> : fill_matrices<false>)(plan, m, w);
    const Vector density = log_density(plan, blocks, w);
    if (!gradient) return density;
    if (blocks.innovations) load_innovations(blocks, first, w, row(w.matrix, 2 * m) + 2 * blocks.given);
    matrix_adjoint(plan, blocks, w);
    Vector* cache = w.cache;
    for (int k = 0; k < plan.n_components; ++k)
        with_kind(plan.components[k].kind, [&](auto kind) { cache = pull_component<decltype(kind)>(plan, k, m, w, cache); });
    pull_terms(plan, m, w);
    return density;
}
