// The log-density of LANES Vecchia blocks, one in each lane, and its derivative for each coefficient.
//
// Pairs of points are visited by pairs of runs, so that the horizontal work is done once for two profiles.
#pragma once

// exp(-q) and exp(q) of each point's vertical coordinate, from the smallest. exp(-|q - q'|) is then the smaller of two
// products. They serve only where they stay within a double's range.
struct Exponentials {
    Vector falling[MOST_POINTS], rising[MOST_POINTS];

    template <class K> bool fill(const Part<K>& part, int m) {
        if (!K::FACTORS) return false;
        Vector least = part.point(0)[VERTICAL], most = least;
        for (int i = 1; i < m; ++i) least = smaller(least, part.point(i)[VERTICAL]), most = larger(most, part.point(i)[VERTICAL]);
        if (any_lane(most - least > 600.0)) return false;
        for (int i = 0; i < m; ++i) {
            falling[i] = decay(part.point(i)[VERTICAL] - least);
            rising[i] = 1.0 / falling[i];
        }
        return true;
    }
    Vector between(int i, int j) const { return smaller(falling[i] * rising[j], falling[j] * rising[i]); }
};

// Calls visit(across, first row, end of rows, first column, end of columns) for each pair of runs that matters.
template <class K, class Visit> KERNEL_FN void for_runs(const Part<K>& part, const Workspace& w, Visit visit) {
    for (int r = 0; r < w.n_runs; ++r)
        for (int c = 0; c <= r; ++c) {
            const auto x = K::across(part.point(w.run_start[r]), part.point(w.run_start[c]), part.s);
            if (any_lane(!(x.square > NEGLIGIBLE_SQUARE))) visit(x, w.run_start[r], w.run_start[r + 1], w.run_start[c], w.run_start[c + 1]);
        }
}

// One pair's Bessel values are a long chain of dependent operations, and which branch it takes is hard to predict.
// So the pairs are listed by branch, and then taken several at a time for the compiler to interleave.
struct Listed {
    Vector* out;
    const Vector* square;
};
constexpr int TOGETHER = LANES == 8 ? 4 : 2, MOST_LISTED = 128 + MOST_POINTS;

template <bool FAR> static __attribute__((noinline)) void evaluate_listed(Listed* first, Listed* end) {
    for (int k = 0; first < end && k < TOGETHER; ++k) end[k] = end[-1];
    for (Listed* own = first; own < end; own += TOGETHER) {
        Vector values[TOGETHER][3];
        UNROLL for (int k = 0; k < TOGETHER; ++k) {
            UNROLL for (int f = 0; f < 3; ++f) values[k][f] = own[k].out[f];
            FAR ? bessel_far(*own[k].square, values[k]) : bessel_near(*own[k].square, values[k]);
        }
        UNROLL for (int k = 0; k < TOGETHER; ++k) UNROLL for (int f = 0; f < 3; ++f) own[k].out[f] = values[k][f];
    }
}

// The transcendental pass and the assembly pass are apart so that each fits in the registers.
template <class K> static void fill_cache(const Part<K>& part, bool gradient, const Workspace& w, Vector* __restrict cache) {
    Vector squares[MOST_LISTED], *square = squares;
    Listed far[MOST_LISTED + TOGETHER], near[MOST_LISTED + TOGETHER], *next_far = far, *next_near = near;
    const auto flush = [&]() __attribute__((always_inline)) {
        evaluate_listed<true>(far, next_far);
        evaluate_listed<false>(near, next_near);
        square = squares, next_far = far, next_near = near;
    };
    for_runs(part, w, [&](const auto& x, int top, int bottom, int left, int right) __attribute__((always_inline)) {
        for (int i = top; i < bottom; ++i) {
            const Vector height = part.point(i)[VERTICAL];
            for (int j = left, end = right < i + 1 ? right : i + 1; j < end; ++j, cache += K::CACHE) {
                const Vector down = height - part.point(j)[VERTICAL];
                if constexpr (K::BRANCHES) {
                    const Vector r2 = *square = down * down + x.square;
                    *next_far = *next_near = {cache, square++};
                    next_far += any_lane(!(r2 <= NEAR_SQUARE));  // A NaN goes this way.
                    next_near += any_lane(r2 <= NEAR_SQUARE);
                } else if (gradient && !K::FACTORS) {
                    K::template radial<true>(x, down, part.s, part.tables, cache);
                } else {
                    K::template radial<false>(x, down, part.s, part.tables, cache);
                }
            }
            if (K::BRANCHES && square - squares >= MOST_LISTED - MOST_POINTS) flush();
        }
    });
    if constexpr (K::BRANCHES) flush();
}

// With `exponentials` the cache is filled on the way. Returns the end of what was used of it.
template <class K, bool FACTORED, class Layout>
static Vector* assemble(const Part<K>& part, const Exponentials& exponentials, const Layout& layout, const Workspace& w, Vector* __restrict cache) {
    for_runs(part, w, [&](const auto& x, int top, int bottom, int left, int right) __attribute__((always_inline)) {
        Vector horizontal{};
        if constexpr (FACTORED) horizontal = decay(x.distance);
        for (int i = top; i < bottom; ++i) {
            const auto entries = layout.of(i);
            Vector a[K::FEATURES], c[4];
            UNROLL for (int f = 0; f < K::FEATURES; ++f) a[f] = part.point(i)[f];
            const auto add = [&](int j, bool diagonal) __attribute__((always_inline)) {
                if constexpr (FACTORED) *cache = horizontal * exponentials.between(i, j);
                entries.read(j, diagonal, c);
                K::value(x, a, part.point(j), part.s, cache, c);
                entries.write(j, diagonal, c);
                cache += K::CACHE;
            };
            for (int j = left, end = right < i ? right : i; j < end; ++j) add(j, false);
            if (left == top) add(i, true);
        }
    });
    return cache;
}

template <class K, class Layout>
static Vector* add_component(const Plan& plan, int k, int m, bool gradient, const Layout& layout, Workspace& w, Vector* cache) {
    const Part<K> part(plan, k, w);
    Exponentials exponentials;
    Vector* end;
    if (is_scattered<K>(m, w)) {
        if constexpr (K::FACTORS) end = add_scattered(part, m, layout, cache);
    } else if (exponentials.fill(part, m)) {
        end = assemble<K, K::FACTORS>(part, exponentials, layout, w, cache);
    } else {
        fill_cache(part, gradient, w, cache);
        end = assemble<K, false>(part, exponentials, layout, w, cache);
    }
    return gradient ? end : cache;
}

template <class K, class Layout>
static Vector* pull_component(const Plan& plan, int k, int m, const Layout& layout, Workspace& w, Vector* cache) {
    const Part<K> part(plan, k, w);
    Vector* __restrict d_features = w.d_features + plan.components[k].first_feature;
    Vector* scores = w.scores + plan.n_terms + SCALARS * k;
    if constexpr (K::FACTORS)
        if (is_scattered<K>(m, w)) return pull_scattered(part, m, layout, cache, d_features, scores);
    Vector ds[SCALARS] = {};
    for_runs(part, w, [&](const auto& x, int top, int bottom, int left, int right) __attribute__((always_inline)) {
        typename K::template Sums<Vector> sums;
        for (int i = top; i < bottom; ++i) {
            const auto entries = layout.of(i);
            Vector a[K::FEATURES], da[K::FEATURES] = {};
            UNROLL for (int f = 0; f < K::FEATURES; ++f) a[f] = part.point(i)[f];
            const auto pull = [&](int j, bool diagonal) __attribute__((always_inline)) {
                Vector b[K::FEATURES], g[4];
                UNROLL for (int f = 0; f < K::FEATURES; ++f) b[f] = part.point(j)[f];
                entries.read(j, diagonal, g);
                // The matrix holds 2 G, and a point's pair with itself counts once.
                UNROLL for (int v = 0; v < K::VARIABLES * K::VARIABLES; ++v) g[v] = diagonal ? g[v] * 0.5 : g[v];
                K::adjoint(x, a, b, part.s, cache, g, da, d_features + j * part.stride, ds, sums);
                cache += K::CACHE;
            };
            for (int j = left, end = right < i ? right : i; j < end; ++j) pull(j, false);
            if (left == top) pull(i, true);
            UNROLL for (int f = VERTICAL; f < K::FEATURES; ++f)
                if (K::WEIGHTS != POSITION || f % POSITION == VERTICAL) d_features[i * part.stride + f] += da[f];
        }
        // A run's points have the same horizontal basis, so its first point can take the whole run's derivative.
        K::spread(x, part.point(top), part.point(left), part.s, sums, d_features + top * part.stride, d_features + left * part.stride, ds);
    });
    for (int j = 0; j < SCALARS; ++j) scores[j] = ds[j];
    return cache;
}

// Halves leave the score of rho at zero.
template <class Layout, class Visit> KERNEL_FN void for_components(const Plan& plan, Visit visit) {
    for (int k = 0; k < plan.n_components; ++k) {
        if constexpr (Layout::PARTS == 2) visit(k, Bessel<2, POSITION, false, false>{});
        else with_kind<Layout::VARIABLES>(plan.components[k].kind, [&](auto kind) { visit(k, kind); });
    }
}

template <class Layout> static Vector block_densities(const Plan& plan, const Blocks& blocks, int64_t first, bool gradient, Workspace& w) {
    const int m = blocks.size, n = Layout::ROWS * m;
    const Layout layout(m, w);
    load_points<Layout::VARIABLES>(plan, blocks, first, w);
    for (Vector* matrix : layout.matrix) memset(matrix, 0, (n + layout.pad) * (n + layout.pad + 1) / 2 * sizeof(Vector));
    Vector* cache = w.cache;
    for_components<Layout>(plan, [&](int k, auto kind) { cache = add_component<decltype(kind)>(plan, k, m, gradient, layout, w, cache); });
    const Vector density = solve_blocks(plan, blocks, layout, gradient, blocks.innovations ? first : -1, w);
    if (!gradient) return density;
    memset(w.d_features, 0, m * plan.n_features * sizeof(Vector));
    cache = w.cache;
    for_components<Layout>(plan, [&](int k, auto kind) { cache = pull_component<decltype(kind)>(plan, k, m, layout, w, cache); });
    pull_terms(plan, m, w);
    return density;
}
