// Kriging systems that are mixtures of the same fields' correlations. blockIdx.x is the system.
#pragma once

// `fields` is used x rows x given. A profile whose value is NaN has zeros, and in a `square` matrix a 1 on the diagonal.
extern "C" __global__ void __launch_bounds__(THREADS)
    mix_fields(const double* fields, const double* variances, const double* values, int first, int n_fields, int used, int rows,
               int given, int square, double* mixed) {
    const double* variance = variances + (first + blockIdx.x) * n_fields;
    const double* value = values + (long long)(first + blockIdx.x) * given;
    const long long size = (long long)rows * given;
    EACH(entry, rows * given) {
        const int i = entry / given, j = entry % given;
        double sum = 0.0;
        for (int k = 0; k < used; ++k) sum += variance[k] * fields[k * size + entry];
        const bool absent = value[j] != value[j] || (square && value[i] != value[i]);
        own_part(mixed, size)[entry] = absent ? (square && i == j ? 1.0 : 0.0) : sum;
    }
}

extern "C" __global__ void __launch_bounds__(THREADS) sum_squares(const double* whitened, int targets, int given, double* sums) {
    EACH(t, targets) {
        const double* row = own_part(whitened, (long long)targets * given) + (long long)t * given;
        double sum = 0.0;
        for (int j = 0; j < given; ++j) sum += row[j] * row[j];
        own_part(sums, targets)[t] = sum;
    }
}
