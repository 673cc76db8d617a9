// One thread block takes a Vecchia block from covariance to log-density, and on to its scores, in shared memory.
// Nothing but the points comes from global memory and nothing but the results goes back.
//
// Shared doubles, as gpuargo/likelihood/backends/cuda/fused.py counts them: the features; the packed lower triangle,
// with the data as one more row; n inverse pivots; n variances; and a scratch area. That holds the rows' densities,
// then u, and then the pulls, each of which is done with before the next is written.
#pragma once

// So many thread blocks must fit on a multiprocessor, which caps a thread's registers at 64 and 128. The tabulated
// kinds need more, and are left to take what they need.
constexpr bool ANY_TABULATED = USED_KINDS & (1 << MATERN | 1 << OPERATOR);
constexpr int DENSITY_BLOCKS = ANY_TABULATED ? 1 : 8, SCORE_BLOCKS = ANY_TABULATED ? 1 : 4;

#define EACH_THREAD(k, count) for (int k = threadIdx.x; k < (count); k += THREADS)

// Columns stay unscaled, L[i][j] = a[i][j] inverse[j], so that a step only reads column j and needs one barrier.
KERNEL_FN void factor_in_place(Packed a, int n, double* inverse) {
    constexpr int ROW_THREADS = 8;
    for (int j = 0; j < n; ++j) {
        __syncthreads();
        const double scale = inverse_sqrt(a[j][j]);
        if (threadIdx.x == 0) inverse[j] = scale;
        for (int i = j + 1 + threadIdx.x / ROW_THREADS; i <= n; i += THREADS / ROW_THREADS) {
            const double multiplier = a[i][j] * scale * scale;
            for (int k = j + 1 + threadIdx.x % ROW_THREADS; k <= i && k < n; k += ROW_THREADS) a[i][k] -= multiplier * a[k][j];
        }
    }
    __syncthreads();
}

// Solves L' u = the right sides from the last row up. Each step takes one row out of all the rows above it, in every
// column at once, so that all threads have work. Rows stay unscaled until the end, as above.
KERNEL_FN void solve_back(const Block& b, Packed a, const double* inverse, double* u) {
    const int n = b.n;
    EACH_THREAD(k, n * b.width) u[k] = right_side(b, k % n, k / n, a[n][k % n] * inverse[k % n]);
    for (int i = n - 1; i > 0; --i) {
        __syncthreads();
        EACH_THREAD(k, i * b.width) {
            double* column = u + k / i * n;
            column[k % i] -= a[i][k % i] * inverse[k % i] * inverse[i] * column[i];
        }
    }
    __syncthreads();
    EACH_THREAD(k, n * b.width) u[k] *= inverse[k % n];
    __syncthreads();
}

template <bool GRADIENT> KERNEL_FN void fused_block(const Block& b, double* shared, int parts, double* results) {
    const int m = b.m, n = b.n, n_coefficients = GRADIENT ? b.plan.n_terms + b.n_scalars : 0;
    double* features = shared;
    const Packed a{features + m * b.plan.n_features};
    double *inverse = a[n + 1], *variance = inverse + n, *scratch = variance + n;
    double* out = results + b.item * (1 + n_coefficients);
    int i, j;

    EACH_THREAD(k, m * b.plan.n_features) features[k] = feature(b, k);
    EACH_THREAD(row, n) a[n][row] = datum(b, row);
    __syncthreads();
    EACH_THREAD(pair, m * (m + 1) / 2) {
        unrank(pair, i, j);
        write_pair(b, features, i, j, a, variance);
    }
    factor_in_place(a, n, inverse);
    EACH_THREAD(row, n) scratch[row] = row_density(b, row, 1.0 / inverse[row], a[n][row] * inverse[row]);
    __syncthreads();
    if (threadIdx.x == 0) {
        double sum = 0.0;
        for (int row = b.given; row < n; ++row) sum += scratch[row];
        out[0] = sum;
    }
    if constexpr (GRADIENT) {
        __syncthreads();
        solve_back(b, a, inverse, scratch);
        EACH_THREAD(entry, n * (n + 1) / 2) {
            unrank(entry, i, j);
            write_adjoint(b, scratch, i, j, a, variance);
        }
        __syncthreads();
        EACH_THREAD(share, b.plan.n_components * m * parts) pull_share(b, features, a, share, parts, scratch);
        __syncthreads();
        EACH_THREAD(t, n_coefficients) out[1 + t] = score(b, scratch, variance, parts, t);
    }
}

extern "C" __global__ void __launch_bounds__(THREADS, DENSITY_BLOCKS) fused_densities(PROBLEM, double* results) {
    extern __shared__ double shared[];
    fused_block<false>(THIS_BLOCK, shared, 0, results);
}

extern "C" __global__ void __launch_bounds__(THREADS, SCORE_BLOCKS) fused_scores(PROBLEM, int parts, double* results) {
    extern __shared__ double shared[];
    fused_block<true>(THIS_BLOCK, shared, parts, results);
}
