// The operations of real.h on a vector of LANES doubles.
#pragma once

#if LANES == 1
typedef double Vector;
KERNEL_FN double& lane(Vector& v, int) { return v; }
#else
typedef double Vector __attribute__((vector_size(8 * LANES)));
typedef decltype(Vector{} < Vector{}) Mask;
typedef unsigned long long Bits __attribute__((vector_size(8 * LANES)));

typedef double __attribute__((may_alias)) Element;

KERNEL_FN Element& lane(Vector& v, int l) { return reinterpret_cast<Element*>(&v)[l]; }

KERNEL_FN Vector lookup(const double* table, Vector index) {
#if LANES == 8
    return _mm512_i32gather_pd(_mm512_cvttpd_epi32(index), table, 8);
#else
    Vector out;
    UNROLL for (int l = 0; l < LANES; ++l) out[l] = table[(int)index[l]];
    return out;
#endif
}

constexpr double LOG_TWO_HIGH = 0x1.62e42fefa3800p-1, LOG_TWO_LOW = 0x1.ef35793c7673p-45, LOG2_E = 0x1.71547652b82fep0;
constexpr double ROUNDER = 0x1.8p52;  // Adding it rounds to an integer, and leaves that in the low bits.

#if LANES == 8
KERNEL_FN bool any_lane(Mask mask) { return _mm512_movepi64_mask((__m512i)mask); }
KERNEL_FN Vector larger(Vector a, Vector b) { return _mm512_max_pd(a, b); }
KERNEL_FN Vector smaller(Vector a, Vector b) { return _mm512_min_pd(a, b); }

// The divider is slow and not pipelined, so refine the 14-bit estimate by one fourth-order step.
KERNEL_FN Vector inverse_sqrt(Vector x) {
    const Vector y = _mm512_rsqrt14_pd(x), e = 1.0 - (x * y) * y;
    return y + (y * e) * ((e * 0.3125 + 0.375) * e + 0.5);
}
#else
KERNEL_FN bool any_lane(Mask mask) {
#if LANES == 4
    return _mm256_movemask_pd((__m256d)mask);
#else
    return mask[0] | mask[1];
#endif
}
KERNEL_FN Vector larger(Vector a, Vector b) { return a > b ? a : b; }
KERNEL_FN Vector smaller(Vector a, Vector b) { return a < b ? a : b; }

KERNEL_FN Vector inverse_sqrt(Vector x) {
    UNROLL for (int l = 0; l < LANES; ++l) x[l] = __builtin_sqrt(x[l]);
    return 1.0 / x;
}
#endif

KERNEL_FN Vector magnitude(Vector x) { return (Vector)((Bits)x & 0x7fffffffffffffffULL); }

KERNEL_FN Vector signed_like(double x, Vector sign) {
    const Vector flipped = (Vector)((Bits)splat<Vector>(x) ^ ((Bits)sign & 0x8000000000000000ULL));
    return sign != 0.0 ? flipped : Vector{};
}

KERNEL_FN Vector round_down(Vector x) {
    const Vector nearest = (x + ROUNDER) - ROUNDER;
    return nearest > x ? nearest - 1.0 : nearest;
}

// For positive normal x: x = 2^e m with m in [3/4, 3/2), and log m = 2 atanh((m - 1) / (m + 1)).
KERNEL_FN Vector logarithm(Vector x) {
    const Bits biased = ((Bits)x + 0x0008000000000000ULL) >> 52;
    const Vector m = (Vector)((Bits)x - ((biased - 1023) << 52));
    const Vector e = (Vector)(biased | 0x4330000000000000ULL) - (0x1p52 + 1023.0);
    const Vector s = (m - 1.0) / (m + 1.0);
    return e * (LOG_TWO_HIGH + LOG_TWO_LOW) + s * log_reduced(s * s);
}

// exp(-x) for x >= 0, and 0 where that would leave the normal range.
KERNEL_FN Vector decay(Vector x) {
    const Vector shifted = ROUNDER - x * LOG2_E, n = shifted - ROUNDER;
    const Vector power = (Vector)(((Bits)shifted + 1023) << 52);
    return x < 708.0 ? exp_reduced(-x - n * LOG_TWO_HIGH - n * LOG_TWO_LOW) * power : Vector{};
}
#endif

// Copies `count` doubles from each lane's row into vectors.
KERNEL_FN void gather_rows(const double* const* rows, int count, Vector* out) {
    int k = 0;
#if LANES == 8
    for (; count > 1 && k < count; k += 4) {  // Rows are padded to a multiple of four.
        Vector both[4];
        UNROLL for (int l = 0; l < 4; ++l) {
            const int low = l + (l & 2);
            both[l] = _mm512_insertf64x4(_mm512_castpd256_pd512(_mm256_loadu_pd(rows[low] + k)),
                                         _mm256_loadu_pd(rows[low + 2] + k), 1);
        }
        const Vector even0 = _mm512_unpacklo_pd(both[0], both[1]), odd0 = _mm512_unpackhi_pd(both[0], both[1]);
        const Vector even1 = _mm512_unpacklo_pd(both[2], both[3]), odd1 = _mm512_unpackhi_pd(both[2], both[3]);
        out[k] = _mm512_shuffle_f64x2(even0, even1, 0x88);
        out[k + 1] = _mm512_shuffle_f64x2(odd0, odd1, 0x88);
        out[k + 2] = _mm512_shuffle_f64x2(even0, even1, 0xdd);
        out[k + 3] = _mm512_shuffle_f64x2(odd0, odd1, 0xdd);
    }
#elif LANES == 4
    for (; k + 1 < count; k += 2) {
        const Vector even = _mm256_loadu2_m128d(rows[2] + k, rows[0] + k), odd = _mm256_loadu2_m128d(rows[3] + k, rows[1] + k);
        out[k] = _mm256_unpacklo_pd(even, odd);
        out[k + 1] = _mm256_unpackhi_pd(even, odd);
    }
#endif
    for (; k < count; ++k) {
        Vector column;
        UNROLL for (int l = 0; l < LANES; ++l) lane(column, l) = rows[l][k];
        out[k] = column;
    }
}

// The reverse, adding. Lanes may share a row.
KERNEL_FN void add_to_rows(Vector* in, int count, double* const* rows) {
    UNROLL for (int l = 0; l < LANES; ++l)
        if (count % 2) rows[l][count - 1] += lane(in[count - 1], l);
    UNROLL for (int k = 0; k + 1 < count; k += 2) {
#if LANES == 1
        rows[0][k] += in[k], rows[0][k + 1] += in[k + 1];
#else
        typedef double Two __attribute__((vector_size(16), aligned(8), may_alias));
        UNROLL for (int l = 0; l < LANES; ++l) *reinterpret_cast<Two*>(rows[l] + k) += Two{in[k][l], in[k + 1][l]};
#endif
    }
}

KERNEL_FN void gather_pairs(const double* const* rows, Vector* out) {
#if LANES == 8
    Vector halves[2];
    UNROLL for (int h = 0; h < 2; ++h)
        halves[h] = _mm512_insertf64x4(_mm512_castpd256_pd512(_mm256_loadu2_m128d(rows[2 + h], rows[h])),
                                       _mm256_loadu2_m128d(rows[6 + h], rows[4 + h]), 1);
    out[0] = _mm512_unpacklo_pd(halves[0], halves[1]);
    out[1] = _mm512_unpackhi_pd(halves[0], halves[1]);
#else
    gather_rows(rows, 2, out);
#endif
}
