// The steps of one Vecchia block, each the work of one thread. Both CUDA paths are made of these: the fused
// kernel points them at shared memory, the cuSOLVER path at global memory.
//
// The source is compiled for the model in hand. The loader defines N_VARIABLES, and USED_KINDS with a bit for each
// kind of component, so that a kernel holds no registers for a kind that it will not meet.
//
// A launch covers a run of items. An item is one block under one model, so that the perturbed models of a
// finite-difference gradient share batches. Offsets between items are 64-bit.
#pragma once

constexpr int THREADS = 128, V = N_VARIABLES;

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
    const long long item = first + blockIdx.x, model = item / n_blocks, block = item % n_blocks;
    const int n_scalars = SCALARS * n_components + NUGGETS, targets = V * (size - given);
    const Plan plan = {n_terms, n_components, n_features, n_columns, V, (const Term*)terms, (const Component*)components,
                       coefficients + model * (n_terms + n_scalars), tables + model * table_size};
    return {plan, basis, values, index + block * size, size, V * size, V * given, targets + 2, n_scalars, item,
            drawn ? innovations + block * targets : nullptr};
}

// Lower triangles: packed by rows in shared memory, and inside a square in global memory.
struct Packed {
    double* first;
    __device__ double* operator[](int i) const { return first + i * (i + 1) / 2; }
};
struct Square {
    double* first;
    long long n;
    __device__ double* operator[](int i) const { return first + i * n; }
};

KERNEL_FN double not_a_number() { return __longlong_as_double(0x7ff8000000000000LL); }

KERNEL_FN double observed(const Block& b, int row) {
    const long long point = b.index[row / V];
    return point < 0 ? not_a_number() : b.values[V * point + row % V];
}

KERNEL_FN bool present(const Block& b, int row) {
    const double z = observed(b, row);
    return z == z;
}

KERNEL_FN const double* basis_row(const Block& b, int i) {
    return b.basis + (long long)(b.index[i] < 0 ? 0 : b.index[i]) * b.plan.n_columns;
}

KERNEL_FN double nugget(const Block& b, int row) { return b.plan.coefficients[b.plan.n_terms + b.n_scalars - NUGGETS + row % V]; }

// Feature k % n_features of point k / n_features. Terms are sorted by feature, so a search finds the first of its own.
KERNEL_FN double feature(const Block& b, int k) {
    const Plan& plan = b.plan;
    const int f = k % plan.n_features;
    const double* row = basis_row(b, k / plan.n_features);
    int t = 0;
    for (int end = plan.n_terms; t < end;) {
        const int middle = (t + end) / 2;
        if (plan.terms[middle].feature < f) t = middle + 1;
        else end = middle;
    }
    double sum = 0.0;
    for (; t < plan.n_terms && plan.terms[t].feature == f; ++t) sum += plan.coefficients[t] * row[plan.terms[t].column];
    return sum;
}

KERNEL_FN double datum(const Block& b, int row) { return present(b, row) ? observed(b, row) : 0.0; }

// Entry number `rank` of a lower triangle is (i, j), j <= i.
KERNEL_FN void unrank(int rank, int& i, int& j) {
    i = (int)((sqrt(8.0 * rank + 1.0) - 1.0) * 0.5);
    j = rank - i * (i + 1) / 2;
}

// The covariance of points i and j <= i. A missing or padded value has a row of the identity.
// `variance` keeps the diagonal without the nugget, for the nugget's score.
template <class Matrix> KERNEL_FN void write_pair(const Block& b, const double* features, int i, int j, Matrix a, double* variance) {
    double c[V * V] = {};
    for (int k = 0; k < b.plan.n_components; ++k)
        with_kind<V, USED_KINDS>(b.plan.components[k].kind, [&](auto kind) {
            using K = decltype(kind);
            const Component part = b.plan.components[k];
            const double *own = features + part.first_feature, *s = b.plan.coefficients + b.plan.n_terms + SCALARS * k;
            double cache[K::CACHE];
            pair_value<K, false>(own + i * b.plan.n_features, own + j * b.plan.n_features, s, b.plan.tables + part.first_table, cache, c);
        });
    UNROLL for (int v = 0; v < V * V; ++v) {
        const int row = V * i + v / V, column = V * j + v % V;
        const bool both = present(b, row) && present(b, column);
        if (column < row) a[row][column] = both ? c[v] : 0.0;
        if (column == row) {
            variance[row] = both ? c[v] : 0.0;
            a[row][row] = both ? c[v] * (1.0 + nugget(b, row)) : 1.0;
        }
    }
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

// Entry (i, j <= i) of 2 G = alpha alpha' - alpha_c alpha_c' - V V', as the covariance before the nugget feels it.
// On the diagonal, `variance` becomes that row's share of the nugget's score.
template <class Matrix> KERNEL_FN void write_adjoint(const Block& b, const double* u, int i, int j, Matrix g, double* variance) {
    const auto product = [&](int column) { return u[(long long)column * b.n + i] * u[(long long)column * b.n + j]; };
    double sum = product(b.width - 1);
    for (int column = i > b.given ? i - b.given : 0; column < b.width - 1; ++column) sum -= product(column);  // V is triangular.
    if (i == j) {
        variance[i] *= 0.5 * sum;
        sum *= present(b, i) ? 1.0 + nugget(b, i) : 0.0;
    }
    g[i][j] = sum;
}

// The pulls are `parts` rows for each point, of a number for each feature and then each component's scalars.
KERNEL_FN int pull_length(const Block& b) { return b.plan.n_features + SCALARS * b.plan.n_components; }

// One share of the gradient: one component, between one point and every `parts`-th point. Each pair is visited from
// both ends, which costs flops but needs no atomics.
template <class Matrix> KERNEL_FN void pull_share(const Block& b, const double* features, Matrix g, int share, int parts, double* pulls) {
    const Plan& plan = b.plan;
    const int k = share / (b.m * parts), own = share % (b.m * parts), i = own / parts;
    with_kind<V, USED_KINDS>(plan.components[k].kind, [&](auto kind) {
        using K = decltype(kind);
        const Component part = plan.components[k];
        const double *s = plan.coefficients + plan.n_terms + SCALARS * k, *left = features + part.first_feature + i * plan.n_features;
        double* out = pulls + own * pull_length(b);
        double *da = out + part.first_feature, *ds = out + plan.n_features + SCALARS * k;  // in memory, to spare registers
        UNROLL for (int f = 0; f < K::FEATURES; ++f) da[f] = 0.0;
        UNROLL for (int f = 0; f < SCALARS; ++f) ds[f] = 0.0;
        for (int j = own % parts; j < b.m; j += parts) {
            const double* right = features + part.first_feature + j * plan.n_features;
            double weight[V * V], cache[K::CACHE], unused[K::FEATURES] = {};
            K::template radial<true>(K::across(left, right, s), left[VERTICAL] - right[VERTICAL], s, plan.tables + part.first_table, cache);
            UNROLL for (int v = 0; v < V * V; ++v) {
                const int row = V * i + v / V, column = V * j + v % V;
                weight[v] = row > column ? g[row][column] : g[column][row];
            }
            pair_adjoint<K>(left, right, s, cache, weight, da, unused, ds);
        }
    });
}

// The derivative for coefficient t, summed in a fixed order.
KERNEL_FN double score(const Block& b, const double* pulls, const double* variance, int parts, int t) {
    const Plan& plan = b.plan;
    const int nuggets = plan.n_terms + b.n_scalars - NUGGETS;
    double sum = 0.0;
    if (t >= nuggets) {
        for (int row = t - nuggets; t - nuggets < V && row < b.n; row += V) sum += variance[row];
        return sum;
    }
    const bool is_term = t < plan.n_terms;
    const double* column = pulls + (is_term ? plan.terms[t].feature : plan.n_features + t - plan.n_terms);
    for (int i = 0; i < b.m; ++i) {
        double own = 0.0;
        for (int part = 0; part < parts; ++part) own += column[(i * parts + part) * pull_length(b)];
        sum += own * (is_term ? basis_row(b, i)[plan.terms[t].column] : 0.5);  // A scalar was met from both ends.
    }
    return sum;
}
