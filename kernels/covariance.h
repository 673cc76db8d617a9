// The covariance between two points under one component, V x V for V variables, and its adjoint.
//
// A point's features are its position (three horizontal coordinates and a vertical one), then WEIGHTS for each
// variable. All levels of two profiles share their horizontal part, so every kind has these steps:
//
//   across    what is the same for two profiles, from any one level of each
//   radial    the transcendental work for two levels, left in `cache`
//   value     adds their covariance to c, by rows: (TT, TS, ST, SS)
//   adjoint   takes g = d loglik / d c. It adds to the derivatives in the scalars (ds) and in the features that
//             change with depth (da, db), and gathers the rest in `Sums`
//   spread    turns the sums of two profiles into derivatives in their horizontal features
#pragma once

template <int N, class T> KERNEL_FN T dot(const T* a, const T* b) {
    T sum = a[0] * b[0];
    UNROLL for (int k = 1; k < N; ++k) sum += a[k] * b[k];
    return sum;
}

// C_ij = rho_ij [ (w_i . v_j) M - (w_i . delta)(v_j . delta) N ] with four weights: the differential operator.
// With one weight the second term is absent: the Matern. M and N are the orders nu and nu - 1 of bessel.h.
// Scalars: rho, then the smoothness of TT, TS and SS. Without CROSSED, TS and ST are left out.
template <int V, int NW, bool TABULATED, bool CROSSED = true> struct Bessel {
    static constexpr int VARIABLES = V, WEIGHTS = NW, FEATURES = POSITION + V * NW;
    static constexpr int STRIDE = TABULATED ? TABLE_FUNCTIONS : 0;  // of the cache, from TT to TS to SS
    static constexpr int CACHE = TABULATED ? (2 * V - 1) * TABLE_FUNCTIONS : 3;
    static constexpr bool OPERATOR = NW == POSITION, FACTORS = false, BRANCHES = !TABULATED;
    static constexpr int LAST = POSITION + NW - 1;  // the first variable's only weight that changes with depth

    // The horizontal parts of r^2, w . v, w . delta and v . delta.
    template <class T> struct Across {
        T delta[HORIZONTAL], square, inner[V * V], w_delta[V], v_delta[V];
    };
    template <class T> struct Sums {
        T along{}, inner[V * V]{}, w_delta[V]{}, v_delta[V]{};
    };

    template <class T> KERNEL_FN Across<T> across(const T* a, const T* b, const double*) {
        Across<T> x;
        UNROLL for (int k = 0; k < HORIZONTAL; ++k) x.delta[k] = a[k] - b[k];
        x.square = dot<HORIZONTAL>(x.delta, x.delta);
        if constexpr (OPERATOR)
            UNROLL for (int i = 0; i < V; ++i) {
                x.w_delta[i] = dot<HORIZONTAL>(a + POSITION + i * NW, x.delta);
                x.v_delta[i] = dot<HORIZONTAL>(b + POSITION + i * NW, x.delta);
                UNROLL for (int j = 0; j < V; ++j) x.inner[V * i + j] = dot<HORIZONTAL>(a + POSITION + i * NW, b + POSITION + j * NW);
            }
        return x;
    }

    template <bool GRADIENT, class T>
    KERNEL_FN void radial(const Across<T>& x, T down, const double* s, const double* tables, T* cache) {
        const T r2 = down * down + x.square;
        if constexpr (TABULATED) {
            constexpr int COUNT = GRADIENT ? TABLE_FUNCTIONS : 2;
            bessel_table<COUNT>(r2, tables, cache);
            UNROLL for (int pair = 1; pair < 2 * V - 1; ++pair) {
                if (s[1] == s[3]) {
                    UNROLL for (int f = 0; f < COUNT; ++f) cache[pair * STRIDE + f] = cache[f];
                } else {
                    bessel_table<COUNT>(r2, tables + pair * TABLE_SIZE, cache + pair * STRIDE);
                }
            }
        } else {
            bessel_one(r2, cache);
        }
    }

    template <class T> KERNEL_FN void value(const Across<T>& x, const T* a, const T* b, const double* s, const T* cache, T* c) {
        const T down = a[VERTICAL] - b[VERTICAL];
        UNROLL for (int i = 0; i < V; ++i) UNROLL for (int j = 0; j < V; ++j) {
            if (!CROSSED && i != j) continue;
            const T w = a[LAST + i * NW], v = b[LAST + j * NW], *m = cache + (i + j) * STRIDE;
            T term = w * v * m[0];
            if constexpr (OPERATOR)
                term = (w * v + x.inner[V * i + j]) * m[0] - ((w * down + x.w_delta[i]) * m[1]) * (v * down + x.v_delta[j]);
            c[V * i + j] += i == j ? term : term * s[0];
        }
    }

    // Each order's derivative in delta is minus the next lower one times delta. `along` gathers that factor.
    template <class T>
    KERNEL_FN void adjoint(const Across<T>& x, const T* a, const T* b, const double* s, const T* cache, const T* g,
                           T* da, T* db, T* ds, Sums<T>& sums) {
        const T down = a[VERTICAL] - b[VERTICAL];
        T w[V], v[V], w_delta[V] = {}, v_delta[V] = {}, dw[V], dv[V];
        T by_w_delta[V] = {}, by_v_delta[V] = {}, along = T{}, curved = T{};
        UNROLL for (int i = 0; i < V; ++i) {
            w[i] = a[LAST + i * NW], dw[i] = da[LAST + i * NW];
            v[i] = b[LAST + i * NW], dv[i] = db[LAST + i * NW];
            if constexpr (OPERATOR) w_delta[i] = w[i] * down + x.w_delta[i], v_delta[i] = v[i] * down + x.v_delta[i];
        }
        UNROLL for (int i = 0; i < V; ++i) UNROLL for (int j = 0; j < V; ++j) {
            if (!CROSSED && i != j) continue;
            const T* m = cache + (i + j) * STRIDE;
            const T raw = g[V * i + j], weight = i == j ? raw : raw * s[0];
            const T direct = weight * m[0], lower = weight * m[1], outer = w_delta[i] * v_delta[j];
            T inner = w[i] * v[j];
            if constexpr (OPERATOR) {
                inner += x.inner[V * i + j];
                sums.inner[V * i + j] += direct;
                by_w_delta[i] -= lower * v_delta[j];
                by_v_delta[j] -= lower * w_delta[i];
                curved += weight * m[2] * outer;
            }
            dw[i] += direct * v[j];
            dv[j] += direct * w[i];
            along -= lower * inner;
            if (i != j) ds[0] += raw * (OPERATOR ? inner * m[0] - outer * m[1] : inner * m[0]);
            if constexpr (TABULATED) ds[1 + i + j] += weight * (inner * m[3] - outer * m[4]);
        }
        if constexpr (OPERATOR) along += curved;
        T pull = along * down;
        sums.along += along;
        UNROLL for (int i = 0; i < V; ++i) {
            if constexpr (OPERATOR) {
                pull = pull + by_w_delta[i] * w[i] + by_v_delta[i] * v[i];
                dw[i] += by_w_delta[i] * down, sums.w_delta[i] += by_w_delta[i];
                dv[i] += by_v_delta[i] * down, sums.v_delta[i] += by_v_delta[i];
            }
            da[LAST + i * NW] = dw[i];
            db[LAST + i * NW] = dv[i];
        }
        da[VERTICAL] += pull;
        db[VERTICAL] -= pull;
    }

    template <class T>
    KERNEL_FN void spread(const Across<T>& x, const T* a, const T* b, const double*, const Sums<T>& sums, T* da, T* db, T*) {
        UNROLL for (int k = 0; k < HORIZONTAL; ++k) {
            T pull = sums.along * x.delta[k];
            if constexpr (OPERATOR)
                UNROLL for (int i = 0; i < V; ++i) {
                    const int f = POSITION + i * NW + k;
                    T left = sums.w_delta[i] * x.delta[k], right = sums.v_delta[i] * x.delta[k];
                    UNROLL for (int j = 0; j < V; ++j) {
                        left += sums.inner[V * i + j] * b[POSITION + j * NW + k];
                        right += sums.inner[V * j + i] * a[POSITION + j * NW + k];
                    }
                    da[f] += left;
                    db[f] += right;
                    pull = pull + sums.w_delta[i] * a[f] + sums.v_delta[i] * b[f];
                }
            da[k] += pull;
            db[k] -= pull;
        }
    }
};

// C_ij = (w_i . v_j) (1 + s0 d) exp(-d) (1 + s1 h) exp(-h), where d is the horizontal distance and h the vertical.
// Each scalar moves its factor from the exponential (0) to Matern 3/2 (1). The cache is exp(-d - h).
// With LOWER the weights are lower triangular: the first variable's second weight is zero, and is passed over.
template <int V, bool LOWER> struct Separable {
    KERNEL_FN constexpr bool used(int variable, int weight) { return !LOWER || weight <= variable; }
    static constexpr int VARIABLES = V, WEIGHTS = 2, FEATURES = POSITION + V * WEIGHTS, CACHE = 1;
    static constexpr bool BRANCHES = false, FACTORS = true;  // A caller may form the cache as a product of exponentials.

    template <class T> struct Across {
        T delta[HORIZONTAL], square, inverse, distance, shape;
    };
    template <class T> struct Sums {
        T total{};  // of g (w . v) exp(-d - h) (1 + s1 h)
    };

    template <class T> KERNEL_FN Across<T> across(const T* a, const T* b, const double* s) {
        Across<T> x;
        UNROLL for (int k = 0; k < HORIZONTAL; ++k) x.delta[k] = a[k] - b[k];
        x.square = larger(dot<HORIZONTAL>(x.delta, x.delta), splat<T>(TINY_SQUARE));
        x.inverse = inverse_sqrt(x.square);
        x.distance = x.square * x.inverse;
        x.shape = x.distance * s[0] + 1.0;
        return x;
    }

    template <bool GRADIENT, class T> KERNEL_FN void radial(const Across<T>& x, T down, const double*, const double*, T* cache) {
        cache[0] = decay(x.distance + magnitude(down));
    }

    template <class T> KERNEL_FN void value(const Across<T>& x, const T* a, const T* b, const double* s, const T* cache, T* c) {
        const T correlation = cache[0] * x.shape * (magnitude(a[VERTICAL] - b[VERTICAL]) * s[1] + 1.0);
        UNROLL for (int i = 0; i < V; ++i) UNROLL for (int k = 0; k < 2; ++k) {
            const T scaled = a[POSITION + 2 * i + k] * correlation;
            UNROLL for (int j = 0; j < V; ++j)
                if (used(i, k) && used(j, k)) c[V * i + j] += scaled * b[POSITION + 2 * j + k];
        }
    }

    template <class T>
    KERNEL_FN void adjoint(const Across<T>& x, const T* a, const T* b, const double* s, const T* cache, const T* g,
                           T* da, T* db, T* ds, Sums<T>& sums) {
        const T *w = a + POSITION, *v = b + POSITION, down = a[VERTICAL] - b[VERTICAL], h = magnitude(down);
        const T shape = h * s[1] + 1.0, correlation = cache[0] * x.shape * shape;
        T by_latent[2] = {-T{}, -T{}};
        UNROLL for (int i = 0; i < V; ++i) UNROLL for (int k = 0; k < 2; ++k) {
            if (!used(i, k)) continue;
            T left = -T{}, right = -T{};  // x + -0 is x, so the compiler drops the first addition.
            UNROLL for (int j = 0; j < V; ++j)
                if (used(j, k)) left += g[V * i + j] * v[2 * j + k], right += g[V * j + i] * w[2 * j + k];
            by_latent[k] += left * w[2 * i + k];
            da[POSITION + 2 * i + k] += left * correlation;
            db[POSITION + 2 * i + k] += right * correlation;
        }
        const T total = (by_latent[0] + by_latent[1]) * cache[0], across = total * x.shape;
        sums.total += total * shape;
        ds[1] += across * h;
        // The slope in h is s1 - 1 - s1 h. At h = 0 the two sides of the kink cancel.
        const T pull = across * (signed_like(s[1] - 1.0, down) - down * s[1]);
        da[VERTICAL] += pull;
        db[VERTICAL] -= pull;
    }

    template <class T>
    KERNEL_FN void spread(const Across<T>& x, const T*, const T*, const double* s, const Sums<T>& sums, T* da, T* db, T* ds) {
        const T along = sums.total * (s[0] - x.shape) * x.inverse;
        ds[0] += sums.total * x.distance;
        UNROLL for (int k = 0; k < HORIZONTAL; ++k) da[k] += along * x.delta[k], db[k] -= along * x.delta[k];
    }
};

// C_ij = (w_i . v_j) R, for two independent latent fields of smoothness 1, with a weight on each.
// R is M, as in `Bessel`. With DOWN each field is a vertical derivative, and R is M - h^2 N at a vertical distance h.
template <int V, bool DOWN> struct TwoFields {
    static constexpr int VARIABLES = V, WEIGHTS = 2, FEATURES = POSITION + V * WEIGHTS, CACHE = 3;
    static constexpr bool BRANCHES = true, FACTORS = false;

    template <class T> struct Across {
        T delta[HORIZONTAL], square;
    };
    template <class T> struct Sums {
        T along{};
    };

    template <class T> KERNEL_FN Across<T> across(const T* a, const T* b, const double*) {
        Across<T> x;
        UNROLL for (int k = 0; k < HORIZONTAL; ++k) x.delta[k] = a[k] - b[k];
        x.square = dot<HORIZONTAL>(x.delta, x.delta);
        return x;
    }

    template <bool GRADIENT, class T> KERNEL_FN void radial(const Across<T>& x, T down, const double*, const double*, T* cache) {
        bessel_one(down * down + x.square, cache);
    }

    template <class T> KERNEL_FN T correlation(T down, const T* orders) { return DOWN ? orders[0] - down * down * orders[1] : orders[0]; }

    template <class T> KERNEL_FN void value(const Across<T>&, const T* a, const T* b, const double*, const T* cache, T* c) {
        const T r = correlation(a[VERTICAL] - b[VERTICAL], cache);
        UNROLL for (int i = 0; i < V; ++i) UNROLL for (int j = 0; j < V; ++j)
            c[V * i + j] += dot<WEIGHTS>(a + POSITION + WEIGHTS * i, b + POSITION + WEIGHTS * j) * r;
    }

    template <class T>
    KERNEL_FN void adjoint(const Across<T>&, const T* a, const T* b, const double*, const T* cache, const T* g,
                           T* da, T* db, T*, Sums<T>& sums) {
        const T *w = a + POSITION, *v = b + POSITION, down = a[VERTICAL] - b[VERTICAL], r = correlation(down, cache);
        T total = -T{};  // x + -0 is x, so the compiler drops the first addition.
        UNROLL for (int i = 0; i < V; ++i) UNROLL for (int k = 0; k < WEIGHTS; ++k) {
            T left = -T{}, right = -T{};
            UNROLL for (int j = 0; j < V; ++j) left += g[V * i + j] * v[WEIGHTS * j + k], right += g[V * j + i] * w[WEIGHTS * j + k];
            total += left * w[WEIGHTS * i + k];
            da[POSITION + WEIGHTS * i + k] += left * r;
            db[POSITION + WEIGHTS * i + k] += right * r;
        }
        const T along = -total * correlation(down, cache + 1);
        const T pull = (DOWN ? along - total * cache[1] * 2.0 : along) * down;
        sums.along += along;
        da[VERTICAL] += pull;
        db[VERTICAL] -= pull;
    }

    template <class T> KERNEL_FN void spread(const Across<T>& x, const T*, const T*, const double*, const Sums<T>& sums, T* da, T* db, T*) {
        UNROLL for (int k = 0; k < HORIZONTAL; ++k) da[k] += sums.along * x.delta[k], db[k] -= sums.along * x.delta[k];
    }
};

// All the steps, for a pair of points that shares nothing with another.
template <class K, bool GRADIENT, class T>
KERNEL_FN void pair_value(const T* a, const T* b, const double* s, const double* tables, T* cache, T* c) {
    const auto x = K::across(a, b, s);
    K::template radial<GRADIENT>(x, a[VERTICAL] - b[VERTICAL], s, tables, cache);
    K::value(x, a, b, s, cache, c);
}

template <class K, class T>
KERNEL_FN void pair_adjoint(const T* a, const T* b, const double* s, const T* cache, const T* g, T* da, T* db, T* ds) {
    const auto x = K::across(a, b, s);
    typename K::template Sums<T> sums;
    K::adjoint(x, a, b, s, cache, g, da, db, ds, sums);
    K::spread(x, a, b, s, sums, da, db, ds);
}

// Calls visit with a value of the type that implements `kind`. Only the kinds whose bits are in USED are compiled.
template <int V, int USED = -1, class Visit> KERNEL_FN void with_kind(int kind, Visit visit) {
    if constexpr (USED >> MATERN_ONE & 1) if (kind == MATERN_ONE) visit(Bessel<V, 1, false>{});
    if constexpr (USED >> OPERATOR_ONE & 1) if (kind == OPERATOR_ONE) visit(Bessel<V, 4, false>{});
    if constexpr (USED >> MATERN & 1) if (kind == MATERN) visit(Bessel<V, 1, true>{});
    if constexpr (USED >> OPERATOR & 1) if (kind == OPERATOR) visit(Bessel<V, 4, true>{});
    if constexpr (USED >> SEPARABLE & 1) if (kind == SEPARABLE) visit(Separable<V, false>{});
    if constexpr (USED >> SEPARABLE_LOWER & 1) if (kind == SEPARABLE_LOWER) visit(Separable<V, true>{});
    if constexpr (USED >> TWO_PLAIN & 1) if (kind == TWO_PLAIN) visit(TwoFields<V, false>{});
    if constexpr (USED >> TWO_VERTICAL & 1) if (kind == TWO_VERTICAL) visit(TwoFields<V, true>{});
}
