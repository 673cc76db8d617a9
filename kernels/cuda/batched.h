// The kernels around batched cuSOLVER and cuBLAS. blockIdx.x is the item; the y blocks and threads share its work.
// Matrices are n x n by rows, lower triangle only, which those libraries see as the upper triangle by columns.
#pragma once

#define EACH(k, count) for (int k = blockIdx.y * THREADS + threadIdx.x; k < (count); k += gridDim.y * THREADS)

template <class T> KERNEL_FN T* own_part(T* batch, long long length) { return batch + blockIdx.x * length; }

extern "C" __global__ void __launch_bounds__(THREADS) load_points(PROBLEM, double* features, double* z) {
    const Block b = THIS_BLOCK;
    EACH(k, b.m * n_features) own_part(features, b.m * n_features)[k] = feature(b, k);
    EACH(row, b.n) own_part(z, b.n)[row] = datum(b, row);
}

KERNEL_FN Square own_matrix(const Block& b, double* matrices) { return {own_part(matrices, (long long)b.n * b.n), b.n}; }

extern "C" __global__ void __launch_bounds__(THREADS) fill_matrices(PROBLEM, const double* features, double* matrices, double* variance) {
    const Block b = THIS_BLOCK;
    EACH(pair, b.m * (b.m + 1) / 2) {
        int i, j;
        unrank(pair, i, j);
        write_pair(b, own_part(features, b.m * n_features), i, j, own_matrix(b, matrices), own_part(variance, b.n));
    }
}

// The sum is short, so one thread does it. A failed factorisation gives NaN.
extern "C" __global__ void __launch_bounds__(THREADS)
    sum_densities(PROBLEM, const double* factors, const double* e, const int* info, int stride, double* results) {
    const Block b = THIS_BLOCK;
    EACH(only, 1) {
        double sum = info[blockIdx.x] == 0 ? 0.0 : not_a_number();
        for (int i = b.given; i < b.n; ++i)
            sum += row_density(b, i, own_part(factors, (long long)b.n * b.n)[i * (b.n + 1LL)], own_part(e, b.n)[i]);
        results[b.item * stride] = sum;
    }
}

extern "C" __global__ void __launch_bounds__(THREADS) fill_right_sides(PROBLEM, const double* e, double* u) {
    const Block b = THIS_BLOCK;
    EACH(k, b.n * b.width) own_part(u, (long long)b.n * b.width)[k] = right_side(b, k % b.n, k / b.n, own_part(e, b.n)[k % b.n]);
}

// G takes the factor's place.
extern "C" __global__ void __launch_bounds__(THREADS) fill_adjoints(PROBLEM, const double* u, double* matrices, double* variance) {
    const Block b = THIS_BLOCK;
    EACH(entry, b.n * (b.n + 1) / 2) {
        int i, j;
        unrank(entry, i, j);
        write_adjoint(b, own_part(u, (long long)b.n * b.width), i, j, own_matrix(b, matrices), own_part(variance, b.n));
    }
}

extern "C" __global__ void __launch_bounds__(THREADS) pull_points(PROBLEM, const double* features, double* matrices, int parts, double* pulls) {
    const Block b = THIS_BLOCK;
    EACH(share, n_components * b.m * parts)
        pull_share(b, own_part(features, b.m * n_features), own_matrix(b, matrices), share, parts, own_part(pulls, b.m * parts * pull_length(b)));
}

extern "C" __global__ void __launch_bounds__(THREADS)
    sum_scores(PROBLEM, const double* pulls, const double* variance, int parts, double* results) {
    const Block b = THIS_BLOCK;
    const int count = n_terms + b.n_scalars;
    EACH(t, count)
        results[b.item * (1 + count) + 1 + t] = score(b, own_part(pulls, b.m * parts * pull_length(b)), own_part(variance, b.n), parts, t);
}

// V by rows, from the first columns of u.
extern "C" __global__ void __launch_bounds__(THREADS) copy_whitening(PROBLEM, const double* u, const int* info, double* results) {
    const Block b = THIS_BLOCK;
    const int t = b.width - 2;
    EACH(k, b.n * t)
        results[b.item * b.n * t + k] = info[blockIdx.x] == 0 ? own_part(u, (long long)b.n * b.width)[k % t * b.n + k / t] : not_a_number();
}

// After the conditioning part is factored and the target rows are solved against it: the targets' mean, as the
// first row of the result, and their covariance.
extern "C" __global__ void __launch_bounds__(THREADS)
    finish_kriging(PROBLEM, const double* matrices, const double* e, const int* info, double* results) {
    const Block b = THIS_BLOCK;
    const int t = b.n - b.given;
    const double* rows = own_part(matrices, (long long)b.n * b.n) + (long long)b.given * b.n;
    EACH(k, (t + 1) * t) {
        const int r = k / t - 1, s = k % t;
        const double *left = r < 0 ? own_part(e, b.n) : rows + (long long)r * b.n, *right = rows + (long long)s * b.n;
        double sum = b.given == 0 || info[blockIdx.x] == 0 ? 0.0 : not_a_number();
        for (int c = 0; c < b.given; ++c) sum += left[c] * right[c];
        results[b.item * (t + 1) * t + k] = r < 0 ? sum : (r > s ? left[b.given + s] : right[b.given + r]) - sum;
    }
}

// Sums column blockIdx.y of model blockIdx.x over its blocks, in an order that nothing but n_blocks affects.
extern "C" __global__ void __launch_bounds__(THREADS) sum_blocks(const double* results, long long n_blocks, double* sums) {
    extern __shared__ double shared[];
    const long long stride = gridDim.y;
    double sum = 0.0;
    for (long long k = threadIdx.x; k < n_blocks; k += THREADS) sum += results[(blockIdx.x * n_blocks + k) * stride + blockIdx.y];
    shared[threadIdx.x] = sum;
    for (unsigned half = THREADS / 2; half > 0; half /= 2) {
        __syncthreads();
        if (threadIdx.x < half) shared[threadIdx.x] += shared[threadIdx.x + half];
    }
    if (threadIdx.x == 0) sums[blockIdx.x * stride + blockIdx.y] = shared[0];
}
