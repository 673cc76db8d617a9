// The steps of one Vecchia block, each the work of one thread. Both CUDA paths are made of these: the fused
// kernel points them at shared memory, the cuSOLVER path at global memory.
//
// A launch covers a run of items. An item is one block under one model, so that the perturbed models of a
// finite-difference gradient share batches. Offsets between items are 64-bit.
#pragma once

constexpr int THREADS = 128;

#define PROBLEM                                                                                                     \
    const double *basis, const double *values, const int *index, const int *terms, const int *components,           \
        const double *coefficients, const double *tables, const double *innovations, int drawn, int n_terms,        \
        int n_components, int n_features, int n_columns, int table_size, int size, int given, long long n_blocks,   \
        long long first
#define THIS_BLOCK                                                                                                  \
    block_of(basis, values, index, terms, components, coefficients, tables, innovations, drawn, n_terms,            \
             n_components, n_features, n_columns, table_size, size, given, n_blocks, first)

struct Block {
    Plan plan;
    const double *basis, *values;
    const int* index;
    int m, n, given;  // points; rows; conditioning rows
    int width;        // columns of u = [V, alpha_c, alpha], each n long
    int n_scalars;    // coefficients that belong to no point
    long long item;
    const double* innovations;  // to stand for the whitened targets in the scores; or null
};

KERNEL_FN Block block_of(PROBLEM) {
    const long long item = first + blockIdx.x, model = item / n_blocks;
    const int n_scalars = SCALARS * n_components + 2;
    const Plan plan = {n_terms, n_components, n_features, n_columns, (const Term*)terms, (const Component*)components,
                       coefficients + model * (n_terms + n_scalars), tables + model * table_size};
    return {plan, basis, values, index + item % n_blocks * size, size, 2 * size, 2 * given, 2 * (size - given) + 2, n_scalars, item,
            drawn ? innovations + item % n_blocks * 2 * (size - given) : nullptr};
}

KERNEL_FN double not_a_number() { return __longlong_as_double(0x7ff8000000000000LL); }

KERNEL_FN double observed(const Block& b, int row) {
    const long long point = b.index[row / 2];
    return point < 0 ? not_a_number() : b.values[2 * point + row % 2];
}

KERNEL_FN bool present(const Block& b, int row) {
    const double z = observed(b, row);
    return z == z;
}

KERNEL_FN const double* basis_row(const Block& b, int i) {
    return b.basis + (long long)(b.index[i] < 0 ? 0 : b.index[i]) * b.plan.n_columns;
}

KERNEL_FN double nugget(const Block& b, int variable) { return b.plan.coefficients[b.plan.n_terms + b.n_scalars - 2 + variable]; }

// Point i's features and data. A missing or padded value has zero weights.
KERNEL_FN void load_point(const Block& b, int i, double* features, double* z) {
    const Plan& plan = b.plan;
    const double* row = basis_row(b, i);
    double* f = features + i * plan.n_features;
    for (int k = 0; k < plan.n_features; ++k) f[k] = 0.0;
    for (int t = 0; t < plan.n_terms; ++t) f[plan.terms[t].feature] += plan.coefficients[t] * row[plan.terms[t].column];
    for (int v = 0; v < 2; ++v) {
        const bool here = present(b, 2 * i + v);
        z[2 * i + v] = here ? observed(b, 2 * i + v) : 0.0;
        for (int k = 0; k < plan.n_components && !here; ++k) {
            const Component part = plan.components[k];
            for (int j = 0; j < part.weights; ++j) f[part.first_feature + POSITION + v * part.weights + j] = 0.0;
        }
    }
}

// Pair number `pair` of the lower triangle is points (i, j), j <= i.
KERNEL_FN void unrank(int pair, int& i, int& j) {
    i = (int)((sqrt(8.0 * pair + 1.0) - 1.0) * 0.5);
    j = pair - i * (i + 1) / 2;
}

// Writes the covariance of points i and j into rows 2i (upper) and 2i + 1 (lower) of a lower triangle.
KERNEL_FN void write_pair(const Block& b, const double* features, int i, int j, double* upper, double* lower) {
    double c[4] = {};
    for (int k = 0; k < b.plan.n_components; ++k)
        with_kind(b.plan.components[k].kind, [&](auto kind) {
            using K = decltype(kind);
            const Component part = b.plan.components[k];
            const double *own = features + part.first_feature, *s = b.plan.coefficients + b.plan.n_terms + SCALARS * k;
            const double *left = own + i * b.plan.n_features, *right = own + j * b.plan.n_features;
            double cache[K::CACHE];
            K::template radial<false>(left, right, s, b.plan.tables + part.first_table, cache);
            K::value(left, right, s, cache, c);
        });
    if (i == j) {
        c[0] = present(b, 2 * i) ? c[0] * (1.0 + nugget(b, 0)) : 1.0;
        c[3] = present(b, 2 * i + 1) ? c[3] * (1.0 + nugget(b, 1)) : 1.0;
    } else {
        upper[2 * j + 1] = c[1];
    }
    upper[2 * j] = c[0], lower[2 * j] = c[2], lower[2 * j + 1] = c[3];
}

KERNEL_FN double row_density(const Block& b, int row, double diagonal, double e) {
    return -log(diagonal) - 0.5 * e * e - (present(b, row) ? HALF_LOG_TWO_PI : 0.0);
}

// What L' u must equal, given e = L^-1 z.
KERNEL_FN double right_side(const Block& b, int row, int column, double e) {
    if (column < b.width - 2) return row == b.given + column ? 1.0 : 0.0;
    if (row < b.given) return e;
    if (column == b.width - 2 || !present(b, row)) return 0.0;
    return b.innovations ? b.innovations[row - b.given] : e;
}

// Point i's share of the gradient, from its pairs with points start, start + step, ...: one number for each
// feature and then each scalar. Each pair is visited from both ends, which costs flops but needs no atomics.
KERNEL_FN void pull_point(const Block& b, const double* features, const double* u, int i, int start, int step, double* out) {
    const Plan& plan = b.plan;
    double d_nugget[2] = {};
    for (int k = 0; k < plan.n_components; ++k)
        with_kind(plan.components[k].kind, [&](auto kind) {
            using K = decltype(kind);
            const Component part = plan.components[k];
            const double *own = features + part.first_feature, *s = plan.coefficients + plan.n_terms + SCALARS * k;
            const double* left = own + i * plan.n_features;
            double da[K::FEATURES] = {}, ds[SCALARS] = {};
            for (int j = start; j < b.m; j += step) {
                const double* right = own + j * plan.n_features;
                const int last = 2 * (i > j ? i : j);  // A column of V is zero below its own target.
                double g[4] = {}, cache[K::CACHE], unused[K::FEATURES] = {};
                for (int c = last > b.given ? last - b.given : 0; c < b.width; ++c) {
                    const double *column = u + (long long)c * b.n, sign = c == b.width - 1 ? 1.0 : -1.0;
                    UNROLL for (int v = 0; v < 4; ++v) g[v] += sign * column[2 * i + v / 2] * column[2 * j + v % 2];
                }
                K::template radial<true>(left, right, s, plan.tables + part.first_table, cache);
                if (i == j) {
                    double variance[4] = {};
                    K::value(left, right, s, cache, variance);
                    UNROLL for (int v = 0; v < 2; ++v) {
                        d_nugget[v] += 0.5 * g[3 * v] * variance[3 * v];
                        g[3 * v] *= 1.0 + nugget(b, v);
                    }
                }
                K::adjoint(left, right, s, cache, g, da, unused, ds);
            }
            UNROLL for (int f = 0; f < K::FEATURES; ++f) out[part.first_feature + f] = da[f];
            UNROLL for (int f = 0; f < SCALARS; ++f) out[plan.n_features + SCALARS * k + f] = 0.5 * ds[f];
        });
    for (int v = 0; v < 2; ++v) out[plan.n_features + b.n_scalars - 2 + v] = d_nugget[v];
}

// The derivative for coefficient t, from `parts` rows of pull_point for each point, summed in a fixed order.
KERNEL_FN double score(const Block& b, const double* pulls, int parts, int t) {
    const Plan& plan = b.plan;
    const bool is_term = t < plan.n_terms;
    const double* column = pulls + (is_term ? plan.terms[t].feature : plan.n_features + t - plan.n_terms);
    double sum = 0.0;
    for (int i = 0; i < b.m; ++i) {
        double own = 0.0;
        for (int part = 0; part < parts; ++part) own += column[(i * parts + part) * (plan.n_features + b.n_scalars)];
        sum += is_term ? own * basis_row(b, i)[plan.terms[t].column] : own;
    }
    return sum;
}
