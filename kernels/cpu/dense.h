// One large block, for exact likelihoods and kriging. The lanes run across its points, and LAPACK factors it.
#pragma once

// Regroups size x n_features so that each vector holds one feature of LANES points.
static Vector* spread_points(const Plan& plan, const double* features, int size, void* memory) {
    Vector* out = static_cast<Vector*>(memory);
    for (int j = 0; j < (size + LANES - 1) / LANES * LANES; ++j)
        for (int f = 0; f < plan.n_features; ++f)
            lane(out[j / LANES * plan.n_features + f], j % LANES) = j < size ? features[int64_t{j} * plan.n_features + f] : 0.0;
    return out;
}

template <int V> static void dense_covariance(const Plan& plan, const double* features, int size, void* memory, double* matrix) {
    const Vector* columns = spread_points(plan, features, size, memory);
    const int64_t n = V * size, stride = plan.n_features;
    for (int i = 0; i < size; ++i)
        for (int j = 0; j <= i; j += LANES) {
            Vector c[4] = {};
            for (int k = 0; k < plan.n_components; ++k)
                with_kind<V>(plan.components[k].kind, [&](auto kind) {
                    using K = decltype(kind);
                    const Component& part = plan.components[k];
                    const double* s = plan.coefficients + plan.n_terms + SCALARS * k;
                    const Vector* b = columns + j / LANES * stride + part.first_feature;
                    Vector a[K::FEATURES], cache[K::CACHE];
                    UNROLL for (int f = 0; f < K::FEATURES; ++f) a[f] = splat<Vector>(features[i * stride + part.first_feature + f]);
                    pair_value<K, false>(a, b, s, plan.tables + part.first_table, cache, c);
                });
            for (int l = 0; l < LANES && j + l <= i; ++l)
                UNROLL for (int v = 0; v < V * V; ++v) matrix[(V * i + v / V) * n + V * (j + l) + v % V] = lane(c[v], l);
        }
}

// g is symmetric and whole. Each point gathers its own derivative from its own rows.
template <int V>
static void dense_adjoint(const Plan& plan, const double* features, int size, void* memory, const double* g,
                          double* d_features, double* d_scalars) {
    const Vector* columns = spread_points(plan, features, size, memory);
    const int64_t n = V * size, stride = plan.n_features;
    for (int k = 0; k < plan.n_components; ++k)
        with_kind<V>(plan.components[k].kind, [&](auto kind) {
            using K = decltype(kind);
            const Component& part = plan.components[k];
            const double* s = plan.coefficients + plan.n_terms + SCALARS * k;
            Vector ds[SCALARS] = {};
            const auto total = [](Vector v) {
                double sum = 0;
                for (int l = 0; l < LANES; ++l) sum += lane(v, l);
                return sum;
            };
            for (int i = 0; i < size; ++i) {
                Vector a[K::FEATURES], da[K::FEATURES] = {};
                for (int f = 0; f < K::FEATURES; ++f) a[f] = splat<Vector>(features[i * stride + part.first_feature + f]);
                for (int j = 0; j < size; j += LANES) {
                    const Vector* b = columns + j / LANES * stride + part.first_feature;
                    Vector weight[4] = {}, cache[K::CACHE], unused[K::FEATURES] = {};
                    for (int l = 0; l < LANES && j + l < size; ++l)
                        UNROLL for (int v = 0; v < V * V; ++v) lane(weight[v], l) = g[(V * i + v / V) * n + V * (j + l) + v % V];
                    K::template radial<true>(K::across(a, b, s), a[VERTICAL] - b[VERTICAL], s, plan.tables + part.first_table, cache);
                    pair_adjoint<K>(a, b, s, cache, weight, da, unused, ds);
                }
                for (int f = 0; f < K::FEATURES; ++f) d_features[i * stride + part.first_feature + f] = 2 * total(da[f]);
            }
            for (int j = 0; j < SCALARS; ++j) d_scalars[SCALARS * k + j] = total(ds[j]);
        });
}

// Between targets and given sites, as gpuargo/backends/engine.py defines it. The lanes run across the given.
static void correlations(const double* sites, int64_t targets, int moments, const double* given, int size, void* memory, double* out) {
    Plan layout{};
    layout.n_features = SITE;
    const Vector* columns = spread_points(layout, given, size, memory);
    for (int64_t i = 0; i < targets; ++i)
        for (int j = 0; j < size; j += LANES) {
            const Vector* b = columns + j / LANES * SITE;
            Vector sum{};
            for (const double *a = sites + i * moments * SITE, *end = a + moments * SITE; a < end; a += SITE) {
                const Vector delta[HORIZONTAL] = {b[0] - a[0], b[1] - a[1], b[2] - a[2]};
                const Vector square = larger(dot<HORIZONTAL>(delta, delta), splat<Vector>(TINY_SQUARE));
                const Vector distance = square * inverse_sqrt(square);
                sum += (distance + 1.0) * decay(distance) * (b[3] * a[3] + b[4] * a[4]);
            }
            sum *= 1.0 / moments;
            if (j + LANES <= size) memcpy(out + i * size + j, &sum, sizeof sum);
            else memcpy(out + i * size + j, &sum, (size - j) * sizeof(double));
        }
}
