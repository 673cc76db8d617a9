// One thread block takes a Vecchia block from covariance to log-density, and on to its scores, in shared memory.
// Nothing but the points comes from global memory and nothing but the results goes back.
//
// Shared doubles, as gpuargo/likelihood/backends/cuda/fused.py counts them: features; the packed lower triangle
// with the data as one more row; n inverse pivots; n densities; and for a gradient, u and the pulls.
#pragma once

template <bool GRADIENT> KERNEL_FN void fused_block(const Block& b, double* shared, int parts, double* results) {
    const int thread = threadIdx.x, m = b.m, n = b.n;
    double *features = shared, *a = features + m * b.plan.n_features, *inverse = a + (n + 1) * (n + 2) / 2;
    double *densities = inverse + n, *u = densities + n;
    const auto row = [&](int i) { return a + i * (i + 1) / 2; };

    for (int i = thread; i < m; i += THREADS) load_point(b, i, features, row(n));
    __syncthreads();
    for (int pair = thread, i, j; pair < m * (m + 1) / 2; pair += THREADS) {
        unrank(pair, i, j);
        write_pair(b, features, i, j, row(2 * i), row(2 * i + 1));
    }
    // Columns stay unscaled, L[i][j] = a[i][j] inverse[j], so that a step only reads column j and needs one barrier.
    for (int j = 0; j < n; ++j) {
        __syncthreads();
        const double scale = inverse_sqrt(row(j)[j]);
        if (thread == 0) inverse[j] = scale;
        for (int i = j + 1 + thread / 8; i <= n; i += THREADS / 8) {
            const double multiplier = row(i)[j] * scale * scale;
            for (int k = j + 1 + thread % 8; k <= i && k < n; k += 8) row(i)[k] -= multiplier * row(k)[j];
        }
    }
    __syncthreads();
    for (int i = b.given + thread; i < n; i += THREADS) densities[i] = row_density(b, i, 1.0 / inverse[i], row(n)[i] * inverse[i]);
    for (int c = thread; GRADIENT && c < b.width; c += THREADS)
        for (int i = n - 1; i >= 0; --i) {
            double below = 0.0;
            for (int k = i + 1; k < n; ++k) below += row(k)[i] * u[c * n + k];
            u[c * n + i] = (right_side(b, i, c, row(n)[i] * inverse[i]) - below * inverse[i]) * inverse[i];
        }
    __syncthreads();
    const int n_coefficients = GRADIENT ? b.plan.n_terms + b.n_scalars : 0;
    double* out = results + b.item * (1 + n_coefficients);
    if (thread == 0) {
        double sum = 0.0;
        for (int i = b.given; i < n; ++i) sum += densities[i];
        out[0] = sum;
    }
    if constexpr (GRADIENT) {
        double* pulls = u + n * b.width;
        for (int k = thread; k < m * parts; k += THREADS)
            pull_point(b, features, u, k / parts, k % parts, parts, pulls + k * (b.plan.n_features + b.n_scalars));
        __syncthreads();
        for (int t = thread; t < n_coefficients; t += THREADS) out[1 + t] = score(b, pulls, parts, t);
    }
}

extern "C" __global__ void __launch_bounds__(THREADS) fused_densities(PROBLEM, double* results) {
    extern __shared__ double shared[];
    fused_block<false>(THIS_BLOCK, shared, 0, results);
}

extern "C" __global__ void __launch_bounds__(THREADS) fused_scores(PROBLEM, int parts, double* results) {
    extern __shared__ double shared[];
    fused_block<true>(THIS_BLOCK, shared, parts, results);
}
