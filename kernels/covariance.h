// The 2 x 2 covariance between two points under one component, and its adjoint.
//
// Every kind has the same three steps. `radial` does the transcendental work once and leaves it in
// `cache`; `value` adds the covariance to c = (TT, TS, ST, SS); `adjoint` takes g = d loglik / d c and adds
// to the derivatives with respect to each point's features (da, db) and the component's scalars (ds).
#pragma once

template <int N, class T> KERNEL_FN T dot(const T* a, const T* b) {
    T sum = a[0] * b[0];
    UNROLL for (int k = 1; k < N; ++k) sum += a[k] * b[k];
    return sum;
}

template <class T> KERNEL_FN void separation(const T* a, const T* b, T* delta) {
    UNROLL for (int k = 0; k < POSITION; ++k) delta[k] = a[k] - b[k];
}

// C_ij = rho_ij [ (w_i . w_j') M(nu) - (w_i . delta)(w_j' . delta) M(nu - 1) ] with four weights, the
// differential operator. With one weight the second term is absent: the bivariate Matern.
// Scalars: rho, then the smoothness of TT, TS and SS. Without CROSSED, TS and ST are left out.
template <int NW, bool TABULATED, bool CROSSED = true> struct Bessel {
    static constexpr int WEIGHTS = NW, FEATURES = POSITION + 2 * NW, CACHE = TABULATED ? 3 * TABLE_FUNCTIONS : 2;
    static constexpr bool DERIVATIVE = NW == POSITION;
    static constexpr int STRIDE = TABULATED ? TABLE_FUNCTIONS : 0;  // of the cache, from TT to TS to SS

    template <bool GRADIENT, class T>
    KERNEL_FN void radial(const T* a, const T* b, const double* s, const double* tables, T* cache) {
        T delta[POSITION];
        separation(a, b, delta);
        const T r2 = dot<POSITION>(delta, delta);
        if constexpr (TABULATED) {
            constexpr int COUNT = GRADIENT ? TABLE_FUNCTIONS : 2;
            bessel_table<COUNT>(r2, tables, cache);
            UNROLL for (int pair = 1; pair < 3; ++pair) {
                if (s[1] == s[3]) {
                    UNROLL for (int f = 0; f < COUNT; ++f) cache[pair * STRIDE + f] = cache[f];
                } else {
                    bessel_table<COUNT>(r2, tables + pair * TABLE_SIZE, cache + pair * STRIDE);
                }
            }
        } else {
            bessel_one(r2, cache[0], cache[1]);
        }
    }

    template <class T> KERNEL_FN void value(const T* a, const T* b, const double* s, const T* cache, T* c) {
        T delta[POSITION];
        separation(a, b, delta);
        UNROLL for (int i = 0; i < 2; ++i) UNROLL for (int j = 0; j < 2; ++j) {
            if (!CROSSED && i != j) continue;
            const T *w = a + POSITION + i * NW, *v = b + POSITION + j * NW, *m = cache + (i + j) * STRIDE;
            T term = dot<NW>(w, v) * m[0];
            if constexpr (DERIVATIVE) term -= (dot<NW>(w, delta) * m[1]) * dot<NW>(v, delta);
            c[2 * i + j] += i == j ? term : term * s[0];
        }
    }

    // Uses d M(nu) / d delta = -M(nu - 1) delta.
    template <class T>
    KERNEL_FN void adjoint(const T* a, const T* b, const double* s, const T* cache, const T* g, T* da, T* db, T* ds) {
        T delta[POSITION], pa[2] = {}, pb[2] = {}, ua[2] = {}, ub[2] = {}, direct[4], along = T{}, curved = T{};
        separation(a, b, delta);
        const T *w = a + POSITION, *v = b + POSITION;
        if constexpr (DERIVATIVE) {
            UNROLL for (int i = 0; i < 2; ++i) pa[i] = dot<NW>(w + i * NW, delta), pb[i] = dot<NW>(v + i * NW, delta);
        }
        UNROLL for (int i = 0; i < 2; ++i) UNROLL for (int j = 0; j < 2; ++j) {
            if (!CROSSED && i != j) continue;
            const T* m = cache + (i + j) * STRIDE;
            const T raw = g[2 * i + j], weight = i == j ? raw : raw * s[0], lower = weight * m[1];
            const T inner = dot<NW>(w + i * NW, v + j * NW), outer = pa[i] * pb[j];
            direct[2 * i + j] = weight * m[0];
            along -= lower * inner;
            if constexpr (DERIVATIVE) {
                ua[i] += lower * pb[j];
                ub[j] += lower * pa[i];
                curved += TABULATED ? weight * outer * m[TABULATED ? 2 : 0] : weight * outer;
            }
            if (i != j) ds[0] += raw * (DERIVATIVE ? inner * m[0] - outer * m[1] : inner * m[0]);
            if constexpr (TABULATED) ds[1 + i + j] += weight * (inner * m[3] - outer * m[4]);
        }
        if constexpr (DERIVATIVE && TABULATED) along += curved;
        if constexpr (DERIVATIVE && !TABULATED)  // M(-1) = M(1) / r^2
            along += curved * (cache[0] / larger(dot<POSITION>(delta, delta), splat<T>(TINY_SQUARE)));
        UNROLL for (int k = 0; k < POSITION; ++k) {
            T pull = along * delta[k];
            if constexpr (DERIVATIVE) pull = pull - ua[0] * w[k] - ua[1] * w[NW + k] - ub[0] * v[k] - ub[1] * v[NW + k];
            da[k] += pull;
            db[k] -= pull;
        }
        UNROLL for (int i = 0; i < 2; ++i) UNROLL for (int k = 0; k < NW; ++k) {
            const int f = POSITION + i * NW + k;
            T left = da[f], right = db[f];
            UNROLL for (int j = 0; j < 2; ++j)
                if (CROSSED || i == j) left += direct[2 * i + j] * v[j * NW + k], right += direct[2 * j + i] * w[j * NW + k];
            if constexpr (DERIVATIVE) left -= ua[i] * delta[k], right -= ub[i] * delta[k];
            da[f] = left;
            db[f] = right;
        }
    }
};

// C_ij = (w_i . w_j') (1 + s0 d) exp(-d) (1 + s1 h) exp(-h), where d is the distance in the first three
// coordinates and h in the fourth. Each scalar moves its factor from the exponential (0) to Matern 3/2 (1).
struct Separable {
    static constexpr int WEIGHTS = 2, FEATURES = POSITION + 4, CACHE = 3;

    template <bool GRADIENT, class T>
    KERNEL_FN void radial(const T* a, const T* b, const double*, const double*, T* cache) {
        T delta[POSITION];
        separation(a, b, delta);
        const T d2 = larger(dot<3>(delta, delta), splat<T>(TINY_SQUARE));
        cache[2] = inverse_sqrt(d2);
        cache[1] = d2 * cache[2];
        cache[0] = decay(cache[1] + larger(delta[3], -delta[3]));
    }

    template <class T> KERNEL_FN void value(const T* a, const T* b, const double* s, const T* cache, T* c) {
        const T h = larger(a[3] - b[3], b[3] - a[3]);
        const T correlation = cache[0] * (cache[1] * s[0] + 1.0) * (h * s[1] + 1.0);
        UNROLL for (int i = 0; i < 2; ++i) UNROLL for (int j = 0; j < 2; ++j)
            c[2 * i + j] += dot<2>(a + POSITION + 2 * i, b + POSITION + 2 * j) * correlation;
    }

    template <class T>
    KERNEL_FN void adjoint(const T* a, const T* b, const double* s, const T* cache, const T* g, T* da, T* db, T* ds) {
        T delta[POSITION], total = T{};
        separation(a, b, delta);
        const T *w = a + POSITION, *v = b + POSITION, h = larger(delta[3], -delta[3]);
        const T across = cache[1] * s[0] + 1.0, down = h * s[1] + 1.0, correlation = cache[0] * across * down;
        UNROLL for (int i = 0; i < 2; ++i) UNROLL for (int k = 0; k < 2; ++k) {
            const T left = g[2 * i] * v[k] + g[2 * i + 1] * v[2 + k];
            total += left * w[2 * i + k];
            da[POSITION + 2 * i + k] += left * correlation;
            db[POSITION + 2 * i + k] += (g[i] * w[k] + g[2 + i] * w[2 + k]) * correlation;
        }
        total *= cache[0];
        ds[0] += total * down * cache[1];
        ds[1] += total * across * h;
        const T along = total * down * (s[0] - across) * cache[2], sink = total * across * (s[1] - down);
        UNROLL for (int k = 0; k < 3; ++k) da[k] += along * delta[k], db[k] -= along * delta[k];
        const T pull = delta[3] > 0.0 ? sink : (delta[3] < 0.0 ? -sink : T{});
        da[3] += pull;
        db[3] -= pull;
    }
};

// Calls visit with a value of the type that implements `kind`.
template <class Visit> KERNEL_FN void with_kind(int kind, Visit visit) {
    switch (kind) {
        case MATERN_ONE: visit(Bessel<1, false>{}); break;
        case OPERATOR_ONE: visit(Bessel<4, false>{}); break;
        case MATERN: visit(Bessel<1, true>{}); break;
        case OPERATOR: visit(Bessel<4, true>{}); break;
        default: visit(Separable{});
    }
}
