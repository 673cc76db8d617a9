// A separable component in blocks where nearly every point is a profile of its own, as when one level is predicted
// from the same level of other profiles. Pairs share nothing there, so each keeps its square root for the later passes.
#pragma once

enum Kept { DECAY, DISTANCE, INVERSE };

template <class K> KERNEL_FN bool is_scattered(int m, const Workspace& w) { return K::FACTORS && 3 * w.n_runs > 2 * m; }

// The compiler drops the square root of `across`, since nothing reads it.
template <class K> KERNEL_FN auto kept_across(const Vector* a, const Vector* b, const double* s, const Vector* cache) {
    auto x = K::across(a, b, s);
    x.distance = cache[DISTANCE];
    x.inverse = cache[INVERSE];
    x.shape = x.distance * s[0] + 1.0;
    return x;
}

// The first point that matters to point i. Within one profile's own component, that is i itself.
template <class K> KERNEL_FN int first_partner(const Part<K>& part, int i) {
    int j = 0;
    while (j < i && !any_lane(!(K::across(part.point(i), part.point(j), part.s).square > NEGLIGIBLE_SQUARE))) ++j;
    return j;
}

template <class K, class Layout> static Vector* add_scattered(const Part<K>& part, int m, const Layout& layout, Vector* __restrict cache) {
    for (int i = 0; i < m; ++i) {
        const auto entries = layout.of(i);
        const int first = first_partner(part, i);
        Vector a[K::FEATURES], c[4], *own = cache;
        UNROLL for (int f = 0; f < K::FEATURES; ++f) a[f] = part.point(i)[f];
        for (int j = first; j <= i; ++j, own += SCATTERED_CACHE) {
            const auto x = K::across(a, part.point(j), part.s);
            K::template radial<false>(x, a[VERTICAL] - part.point(j)[VERTICAL], part.s, part.tables, own);
            own[DISTANCE] = x.distance;
            own[INVERSE] = x.inverse;
        }
        const auto add = [&](int j, bool diagonal) __attribute__((always_inline)) {
            entries.read(j, diagonal, c);
            K::value(kept_across<K>(a, part.point(j), part.s, cache), a, part.point(j), part.s, cache, c);
            entries.write(j, diagonal, c);
            cache += SCATTERED_CACHE;
        };
        for (int j = first; j < i; ++j) add(j, false);
        add(i, true);
    }
    return cache;
}

template <class K, class Layout>
static Vector* pull_scattered(const Part<K>& part, int m, const Layout& layout, Vector* cache, Vector* __restrict d_features, Vector* scores) {
    Vector ds[SCALARS] = {};
    for (int i = 0; i < m; ++i) {
        const auto entries = layout.of(i);
        const Vector* a = part.point(i);
        Vector da[K::FEATURES] = {};
        const auto pull = [&](int j, bool diagonal) __attribute__((always_inline)) {
            const Vector* b = part.point(j);
            const auto x = kept_across<K>(a, b, part.s, cache);
            Vector g[4], *db = d_features + j * part.stride;
            typename K::template Sums<Vector> sums{-Vector{}};  // x + -0 is x, so the compiler drops the addition.
            entries.read(j, diagonal, g);
            UNROLL for (int v = 0; v < K::VARIABLES * K::VARIABLES; ++v) g[v] = diagonal ? g[v] * 0.5 : g[v];
            K::adjoint(x, a, b, part.s, cache, g, da, db, ds, sums);
            K::spread(x, a, b, part.s, sums, da, db, ds);
            cache += SCATTERED_CACHE;
        };
        for (int j = first_partner(part, i); j < i; ++j) pull(j, false);
        pull(i, true);
        UNROLL for (int f = 0; f < K::FEATURES; ++f) d_features[i * part.stride + f] += da[f];
    }
    for (int j = 0; j < SCALARS; ++j) scores[j] = ds[j];
    return cache;
}
