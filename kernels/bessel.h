// M(nu, r) = r^nu K(nu, r) / (2^(nu-1) Gamma(nu)) and its lower orders, from r^2.
#pragma once

// At r = 0 the singular orders only ever multiply an exact zero, so a tiny floor gives the right limit.
constexpr double TINY_SQUARE = 1e-200;

// Smoothness 1 has three values: M = r K1(r), N = K0(r), and the next order down, M / r^2.
// They share one logarithm up to r^2 = NEAR_SQUARE, and one exponential beyond.
constexpr double NEAR_SQUARE = 4.0;

template <class T> KERNEL_FN void bessel_far(T r2, T* out) {
    const T x = larger(splat<T>(NEAR_SQUARE), r2), inverse = inverse_sqrt(x), r = x * inverse;
    const T scale = decay(r) * inverse_sqrt(r), u = inverse * 4.0 - 1.0, k1 = far_k1(u) * scale;
    out[0] = k1 * r;
    out[1] = far_k0(u) * scale;
    out[2] = k1 * inverse;
}

// Where r2 is not near, `out` is left as it is.
template <class T> KERNEL_FN void bessel_near(T r2, T* out) {
    const auto is_near = r2 <= NEAR_SQUARE;
    const T x = larger(r2, splat<T>(TINY_SQUARE)), log_x = logarithm(x), r_k1 = (log_x * near_i1(x) + near_k1(x)) * x + 1.0;
    out[0] = is_near ? r_k1 : out[0];
    out[1] = is_near ? near_k0(x) - log_x * near_i0(x) : out[1];
    out[2] = is_near ? r_k1 / x : out[2];
}

template <class T> KERNEL_FN void bessel_one(T r2, T* out) {
    out[0] = out[1] = out[2] = r2;  // so that a NaN stays one
    if (any_lane(r2 > NEAR_SQUARE)) bessel_far(r2, out);
    if (any_lane(r2 <= NEAR_SQUARE)) bessel_near(r2, out);
}

// Any smoothness: piecewise polynomials in log r^2 of exp(r) times each function, which
// gpuargo/models/radial.py tabulates. The functions are orders nu, nu - 1 and nu - 2, then the
// derivatives of the first two with respect to nu.
constexpr int TABLE_FIRST = -46, TABLE_PIECES = 60, TABLE_ORDER = 12, TABLE_FUNCTIONS = 5;
constexpr int TABLE_SIZE = TABLE_FUNCTIONS * TABLE_PIECES * TABLE_ORDER;

template <int COUNT, class T> KERNEL_FN void bessel_table(T r2, const double* table, T* out) {
    const T floored = larger(r2, splat<T>(TINY_SQUARE));
    const T x = smaller(larger(logarithm(floored) - (double)TABLE_FIRST, T{}), splat<T>(TABLE_PIECES - 1e-9));
    const T piece = round_down(x), u = (x - piece) * 2.0 - 1.0, first = piece * (double)TABLE_ORDER;
    const T scale = decay(floored * inverse_sqrt(floored));
    UNROLL for (int f = 0; f < COUNT; ++f) {
        T sum = T{};
        for (int k = TABLE_ORDER - 1; k >= 0; --k)
            sum = sum * u + lookup(table + f * TABLE_PIECES * TABLE_ORDER + k, first);
        out[f] = r2 > 0.0 ? sum * scale : splat<T>(f == 0 ? 1.0 : 0.0);
    }
}
