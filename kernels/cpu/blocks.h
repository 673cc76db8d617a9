// The log-density of LANES Vecchia blocks, one in each lane, and its derivative for each coefficient.
//
// A missing or padded value has zero weights and a 1 on the diagonal, so it takes no part.
#pragma once

struct Workspace {
    Vector *basis, *features, *present, *variance, *matrix, *inverse, *cache, *u, *d_features, *scores, *end;

    Workspace(const Plan& plan, const Blocks& blocks, bool gradient, void* memory) {
        const size_t m = blocks.size, n = 2 * m;
        size_t cached = 0;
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

static void load_points(const Plan& plan, const Blocks& blocks, int64_t first, Workspace& w) {
    static const double absent[2] = {__builtin_nan(""), __builtin_nan("")};
    const int m = blocks.size, columns = plan.n_columns, stride = plan.n_features;
    const int32_t* index[LANES];
    for (int l = 0; l < LANES; ++l) index[l] = blocks.index + (first + l < blocks.count ? first + l : first) * m;
    Vector* z = row(w.matrix, 2 * m);
    for (int i = 0; i < m; ++i) {
        const double *rows[LANES], *values[LANES];
        UNROLL for (int l = 0; l < LANES; ++l) {
            const int64_t at = index[l][i];
            rows[l] = blocks.basis + (at < 0 ? 0 : at) * columns;
            values[l] = at < 0 ? absent : blocks.values + 2 * at;
        }
        gather_rows(rows, columns, w.basis + i * columns);
        gather_pairs(values, z + 2 * i);
    }
    for (int i = 0; i < 2 * m; ++i) {
        w.present[i] = z[i] == z[i] ? splat<Vector>(1.0) : Vector{};
        z[i] = z[i] == z[i] ? z[i] : Vector{};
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

static void load_innovations(const Blocks& blocks, int64_t first, Workspace& w) {
    const int n = 2 * blocks.size, given = 2 * blocks.given;
    Vector* e = row(w.matrix, n);
    for (int l = 0; l < LANES && first + l < blocks.count; ++l)
        for (int i = given; i < n; ++i)
            lane(e[i], l) = blocks.innovations[(first + l) * (n - given) + i - given] * lane(w.present[i], l);
}

static void differentiate(const Plan& plan, const Blocks& blocks, Workspace& w) {
    const int m = blocks.size, n = 2 * m, nuggets = plan.n_terms + SCALARS * plan.n_components;
    solve_back(w.matrix, w.inverse, n, 2 * blocks.given, w.u);
    outer_products(w.matrix, w.u, n, 2 * blocks.given);
    w.scores[nuggets] = w.scores[nuggets + 1] = Vector{};
    for (int i = 0; i < n; ++i) {
        Vector& g = row(w.matrix, i)[i];
        w.scores[nuggets + i % 2] += g * w.variance[i] * 0.5;
        g *= 1.0 + plan.coefficients[nuggets + i % 2];
    }
    Vector* cache = w.cache;
    for (int k = 0; k < plan.n_components; ++k)
        with_kind(plan.components[k].kind, [&](auto kind) { cache = pull_component<decltype(kind)>(plan, k, m, w, cache); });
    for (int t = 0; t < plan.n_terms; ++t) {
        const Vector *d = w.d_features + plan.terms[t].feature, *basis = w.basis + plan.terms[t].column;
        Vector sum{};
        for (int i = 0, stride = plan.n_features, columns = plan.n_columns; i < m; ++i) sum += d[i * stride] * basis[i * columns];
        w.scores[t] = sum;
    }
}

template <bool GRADIENT> static Vector log_density(const Plan& plan, const Blocks& blocks, int64_t first, Workspace& w) {
    const int m = blocks.size, n = 2 * m;
    const double* nugget = plan.coefficients + plan.n_terms + SCALARS * plan.n_components;
    load_points(plan, blocks, first, w);
    Vector* cache = w.cache;
    for (int k = 0; k < plan.n_components; ++k)
        with_kind(plan.components[k].kind, [&](auto kind) {
            using K = decltype(kind);
            cache = k ? add_component<K, GRADIENT, false>(plan, k, m, w, cache) : add_component<K, GRADIENT, true>(plan, k, m, w, cache);
        });
    for (int i = 0; i < n; ++i) {
        Vector& diagonal = row(w.matrix, i)[i];
        w.variance[i] = diagonal;
        diagonal = diagonal * (1.0 + nugget[i % 2]) + (1.0 - w.present[i]);
    }
    factor(w.matrix, n, w.inverse);
    Vector sum{};
    const Vector* e = row(w.matrix, n);
    for (int i = 2 * blocks.given; i < n; ++i)  // A NaN pivot reaches the sum through e.
        sum += logarithm(w.inverse[i]) - e[i] * e[i] * 0.5 - w.present[i] * HALF_LOG_TWO_PI;
    return sum;
}

static void evaluate(const Plan& plan, const Blocks& blocks, int64_t first, void* memory, double* loglik, double* scores) {
    Workspace w(plan, blocks, scores, memory);
    Vector density = scores ? log_density<true>(plan, blocks, first, w) : log_density<false>(plan, blocks, first, w);
    if (scores && blocks.innovations) load_innovations(blocks, first, w);
    if (scores) differentiate(plan, blocks, w);
    const int width = plan.n_terms + SCALARS * plan.n_components + 2;
    for (int l = 0; l < LANES && first + l < blocks.count; ++l) {
        loglik[first + l] = lane(density, l);
        for (int t = 0; scores && t < width; ++t) scores[(first + l) * width + t] = lane(w.scores[t], l);
    }
}
