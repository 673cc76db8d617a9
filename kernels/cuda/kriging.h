// The steps of kriging by levels that are not a library's. backends/engine.py says what each one gives.
#pragma once

// blockIdx.x is the tile.
extern "C" __global__ void __launch_bounds__(THREADS)
    correlate_sites(const double* sites, const double* given, int targets, int moments, int n, double* out) {
    EACH(entry, targets * n) {
        const double* other = own_part(given, 5LL * n) + 5 * (entry % n);
        const double* site = own_part(sites, 5LL * targets * moments) + 5LL * (entry / n) * moments;
        double sum = 0.0;
        for (int m = 0; m < moments; ++m, site += 5) {
            const double x = site[0] - other[0], y = site[1] - other[1], z = site[2] - other[2];
            const double d = sqrt(x * x + y * y + z * z);
            sum += (1.0 + d) * exp(-d) * (site[3] * other[3] + site[4] * other[4]);
        }
        own_part(out, (long long)targets * n)[entry] = sum / moments;
    }
}

// blockIdx.x is the place. Places and modes have four coordinates, and `out` has real and imaginary parts in turn.
extern "C" __global__ void __launch_bounds__(THREADS) fill_waves(const double* places, const double* modes, int n_modes, float* out) {
    const double* place = own_part(places, 4);
    EACH(m, n_modes) {
        double turns = 0.0;
        for (int k = 0; k < 4; ++k) turns += place[k] * modes[4 * m + k];
        float* wave = own_part(out, 2LL * n_modes) + 2 * m;
        sincospif(2.0f * (float)(turns - rint(turns)), wave + 1, wave);
    }
}

// blockIdx.x counts the tiles of each system in turn.
extern "C" __global__ void __launch_bounds__(THREADS)
    mix_fields(const double* fields, const double* variances, const double* values, int n_fields, int used, int tiles, int rows, int n,
               int square, double* mixed) {
    const long long size = (long long)rows * n;
    const double* variance = variances + (long long)(blockIdx.x / tiles) * n_fields;
    const double* field = fields + (blockIdx.x % tiles) * size;
    const double* value = own_part(values, n);
    EACH(entry, rows * n) {
        const int i = entry / n, j = entry % n;
        double sum = 0.0;
        for (int k = 0; k < used; ++k) sum += variance[k] * field[k * (tiles * size) + entry];
        const bool absent = value[j] != value[j] || (square && value[i] != value[i]);
        own_part(mixed, size)[entry] = absent ? (square && i == j ? 1.0 : 0.0) : sum;
    }
}

// blockIdx.x is the matrix.
extern "C" __global__ void __launch_bounds__(THREADS) sum_squares(const double* matrices, int rows, int n, double* sums) {
    EACH(i, rows) {
        const double* row = own_part(matrices, (long long)rows * n) + (long long)i * n;
        double sum = 0.0;
        for (int j = 0; j < n; ++j) sum += row[j] * row[j];
        own_part(sums, rows)[i] = sum;
    }
}
