// exp(2 pi i place . mode), as gpuargo/backends/engine.py defines it. The lanes run across the modes.
#pragma once

typedef double Doubles __attribute__((vector_size(8 * LANES)));
typedef float Singles __attribute__((vector_size(4 * LANES)));
typedef uint32_t SingleBits __attribute__((vector_size(4 * LANES)));
typedef uint64_t PairBits __attribute__((vector_size(8 * LANES)));

constexpr int WAVE_AXES = 4;

// Each lane's real part and then its imaginary one, on a little-endian machine.
static inline PairBits unit_circle(Doubles turns) {
    const double rounder = 0x1.8p52;
    const Singles half = __builtin_convertvector(turns - ((turns + rounder) - rounder), Singles) * (float)M_PI;
    const Singles s = half * half;
    // Taylor's series reach single precision within a quarter of a turn.
    const Singles sine =
        half * (1.f + s * (-1.f / 6 + s * (1.f / 120 + s * (-1.f / 5040 + s * (1.f / 362880 + s * (-1.f / 39916800))))));
    const Singles cosine =
        1.f + s * (-1.f / 2 + s * (1.f / 24 + s * (-1.f / 720 + s * (1.f / 40320 + s * (-1.f / 3628800 + s * (1.f / 479001600))))));
    const Singles real = 1.f - 2.f * sine * sine, imaginary = 2.f * sine * cosine;
    return __builtin_convertvector((SingleBits)real, PairBits) | __builtin_convertvector((SingleBits)imaginary, PairBits) << 32;
}

// Of `count` modes from this one on, at one place.
static inline void some_waves(const double* place, const double* modes, int n_modes, int count, float* out) {
    Doubles turns{};
    UNROLL for (int axis = 0; axis < WAVE_AXES; ++axis) {
        Doubles along{};
        memcpy(&along, modes + (int64_t)axis * n_modes, count * sizeof(double));
        turns += place[axis] * along;
    }
    const PairBits pairs = unit_circle(turns);
    memcpy(out, &pairs, 2 * count * sizeof(float));
}

static void waves(const double* places, int64_t n_places, const double* modes, int n_modes, float* out) {
    for (int64_t i = 0; i < n_places; ++i, places += WAVE_AXES, out += 2 * n_modes) {
        int m = 0;
        for (; m + LANES <= n_modes; m += LANES) some_waves(places, modes + m, n_modes, LANES, out + 2 * m);
        for (; m < n_modes; ++m) some_waves(places, modes + m, n_modes, 1, out + 2 * m);
    }
}
