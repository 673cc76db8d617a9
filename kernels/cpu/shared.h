// The log-densities of a tile's blocks, with the covariance of each distinct pair of points computed once.
//
// `pointwise` blocks overlap heavily. Here the lanes hold pairs until the matrices are gathered, and blocks after.
// The gradient sums G over the blocks that hold a pair, so it is the tile's and not each block's.
#pragma once

constexpr int MOST_FEATURES = POSITION + 2 * 4;

struct TileWorkspace : Workspace {
    Vector* partners;        // the features of one point's partners, LANES to a vector
    Vector* pair_cache;      // what `radial` leaves for each pair
    double* point_features;  // points x n_features, and the same for their adjoints
    double* point_adjoints;
    double* covariances;  // pairs x V x V, and the same for G
    double* adjoints;

    TileWorkspace(const Plan& plan, const Blocks& blocks, const Tile& tile, bool gradient, void* memory)
        : Workspace(plan, blocks, gradient, memory) {
        const size_t row_runs = tile.points.size() / LANES + 1, runs = tile.partners.size() / LANES;
        partners = take(row_runs * MOST_FEATURES);
        pair_cache = take(cached * (gradient ? runs : row_runs));
        point_features = take_doubles(tile.points.size() * plan.n_features + MOST_FEATURES);
        point_adjoints = take_doubles(gradient ? tile.points.size() * plan.n_features : 0);
        covariances = take_doubles(4 * tile.partners.size());
        adjoints = take_doubles(gradient ? 4 * tile.partners.size() : 0);
    }

    double* take_doubles(size_t count) { return reinterpret_cast<double*>(take((count + 7) / 8 * 8 / LANES)); }
};

static size_t tile_workspace_bytes(const Plan& plan, const Blocks& blocks, const Tile& tile, bool gradient) {
    static Vector origin;
    return (TileWorkspace(plan, blocks, tile, gradient, &origin).end - &origin) * sizeof(Vector);
}

static void load_tile(const Plan& plan, const Blocks& blocks, const Tile& tile, double* features) {
    memset(features, 0, (tile.points.size() * plan.n_features + MOST_FEATURES) * sizeof(double));
    for (const int64_t at : tile.points) {
        const double* basis = blocks.basis + (at < 0 ? 0 : at) * plan.n_columns;
        for (int t = 0; t < plan.n_terms; ++t) features[plan.terms[t].feature] += basis[plan.terms[t].column] * plan.coefficients[t];
        features += plan.n_features;
    }
}

// Each lane's row of a table, by LANES 16-bit numbers.
struct Rows {
    double* rows[LANES];
    Rows(double* table, const uint16_t* numbers, int stride) { UNROLL for (int l = 0; l < LANES; ++l) rows[l] = table + numbers[l] * stride; }
    Rows(double* first, int stride) { UNROLL for (int l = 0; l < LANES; ++l) rows[l] = first + l * stride; }
};

template <class K, bool GRADIENT> static Vector* cover_pairs(const Plan& plan, int k, const Tile& tile, TileWorkspace& w, Vector* cache) {
    double* features = w.point_features + plan.components[k].first_feature;
    const double *s = plan.coefficients + plan.n_terms + SCALARS * k, *tables = plan.tables + plan.components[k].first_table;
    for (size_t own = 0; own < tile.points.size(); ++own) {
        const int first = tile.first_pair[own], runs = (tile.first_pair[own + 1] - first) / LANES;
        Vector a[K::FEATURES];
        UNROLL for (int f = 0; f < K::FEATURES; ++f) a[f] = splat<Vector>(features[own * plan.n_features + f]);
        for (int r = 0; r < runs; ++r)
            gather_rows(Rows(features, &tile.partners[first + r * LANES], plan.n_features).rows, K::FEATURES, w.partners + r * MOST_FEATURES);
        for (int r = 0; r < runs; ++r) {
            const Vector* b = w.partners + r * MOST_FEATURES;
            K::template radial<GRADIENT>(K::across(a, b, s), a[VERTICAL] - b[VERTICAL], s, tables, cache + r * K::CACHE);
        }
        for (int r = 0; r < runs; ++r) {
            constexpr int ENTRIES = K::VARIABLES * K::VARIABLES;
            const Vector* b = w.partners + r * MOST_FEATURES;
            Vector c[4] = {-Vector{}, -Vector{}, -Vector{}, -Vector{}};  // x + -0 is x, so the compiler drops the addition.
            K::value(K::across(a, b, s), a, b, s, cache + r * K::CACHE, c);
            add_to_rows(c, ENTRIES, Rows(w.covariances + ENTRIES * (first + r * LANES), ENTRIES).rows);
        }
        if (GRADIENT) cache += runs * K::CACHE;
    }
    return cache;
}

template <class K> static Vector* pull_pairs(const Plan& plan, int k, const Tile& tile, TileWorkspace& w, Vector* cache, double* scores) {
    const int offset = plan.components[k].first_feature, stride = plan.n_features;
    const double* s = plan.coefficients + plan.n_terms + SCALARS * k;
    Vector ds[SCALARS] = {};
    for (size_t own = 0; own < tile.points.size(); ++own) {
        Vector a[K::FEATURES], da[K::FEATURES] = {};
        UNROLL for (int f = 0; f < K::FEATURES; ++f) a[f] = splat<Vector>(w.point_features[own * stride + offset + f]);
        for (int pair = tile.first_pair[own]; pair < tile.first_pair[own + 1]; pair += LANES, cache += K::CACHE) {
            Vector b[MOST_FEATURES], g[4], db[K::FEATURES] = {};
            gather_rows(Rows(w.point_features + offset, &tile.partners[pair], stride).rows, K::FEATURES, b);
            constexpr int ENTRIES = K::VARIABLES * K::VARIABLES;
            gather_rows(Rows(w.adjoints + ENTRIES * pair, ENTRIES).rows, ENTRIES, g);
            pair_adjoint<K>(a, b, s, cache, g, da, db, ds);
            add_to_rows(db, K::FEATURES, Rows(w.point_adjoints + offset, &tile.partners[pair], stride).rows);
        }
        add_to_rows(da, K::FEATURES, Rows(w.point_adjoints + own * stride + offset, 0).rows);
    }
    add_to_rows(ds, SCALARS, Rows(scores + plan.n_terms + SCALARS * k, 0).rows);
    return cache;
}

template <int V> static void gather_matrices(const uint16_t* slots, int m, const Whole<V>& layout, TileWorkspace& w) {
    for (int i = 0; i < m; ++i) {
        const auto entries = layout.of(i);
        for (int j = 0; j <= i; ++j, slots += LANES) {
            Vector c[4];
            gather_rows(Rows(w.covariances, slots, V * V).rows, V * V, c);
            entries.write(j, j == i, c);
        }
    }
}

template <int V> static void scatter_adjoints(const uint16_t* slots, int m, const Whole<V>& layout, TileWorkspace& w) {
    for (int i = 0; i < m; ++i) {
        const auto entries = layout.of(i);
        for (int j = 0; j <= i; ++j, slots += LANES) {
            Vector g[4];
            entries.read(j, j == i, g);
            for (int v = 0; j == i && v < V * V; ++v) g[v] *= 0.5;  // A point's pair with itself counts once.
            add_to_rows(g, V * V, Rows(w.adjoints, slots, V * V).rows);
        }
    }
}

template <int V> static void pull_tile(const Plan& plan, const Blocks& blocks, const Tile& tile, TileWorkspace& w, double* scores) {
    memset(w.point_adjoints, 0, tile.points.size() * plan.n_features * sizeof(double));
    Vector* cache = w.pair_cache;
    for (int k = 0; k < plan.n_components; ++k)
        with_kind<V>(plan.components[k].kind, [&](auto kind) { cache = pull_pairs<decltype(kind)>(plan, k, tile, w, cache, scores); });
    const double* d = w.point_adjoints;
    for (const int64_t at : tile.points) {
        for (int t = 0; at >= 0 && t < plan.n_terms; ++t) scores[t] += d[plan.terms[t].feature] * blocks.basis[at * plan.n_columns + plan.terms[t].column];
        d += plan.n_features;
    }
}

template <int V>
static void evaluate_tile(const Plan& plan, const Blocks& blocks, const Tile& tile, void* memory, double* loglik, double* scores) {
    TileWorkspace w(plan, blocks, tile, scores, memory);
    const int m = blocks.size, count = tile.blocks.size(), nuggets = plan.n_terms + SCALARS * plan.n_components;
    load_tile(plan, blocks, tile, w.point_features);
    const Whole<V> layout(m, w);
    const size_t pair_bytes = V * V * tile.partners.size() * sizeof(double);
    memset(w.covariances, 0, pair_bytes);
    if (scores) {
        memset(w.adjoints, 0, pair_bytes);
        memset(scores, 0, (nuggets + NUGGETS) * sizeof(double));
    }
    Vector* cache = w.pair_cache;
    for (int k = 0; k < plan.n_components; ++k)
        with_kind<V>(plan.components[k].kind, [&](auto kind) {
            using K = decltype(kind);
            cache = scores ? cover_pairs<K, true>(plan, k, tile, w, cache) : cover_pairs<K, false>(plan, k, tile, w, cache);
        });
    for (int first = 0; first < count; first += LANES) {
        const uint16_t* slots = tile.slots.data() + first * m * (m + 1) / 2;
        const int32_t* index[LANES];
        for (int l = 0; l < LANES; ++l) index[l] = blocks.index + (int64_t)tile.blocks[first + l < count ? first + l : first] * m;
        load_values<V>(blocks, index, w);
        gather_matrices(slots, m, layout, w);
        Vector density = solve_blocks(plan, blocks, layout, scores, -1, w);
        if (scores) scatter_adjoints(slots, m, layout, w);
        for (int l = 0; l < LANES && first + l < count; ++l) {
            loglik[tile.blocks[first + l]] = lane(density, l);
            for (int t = nuggets; scores && t < nuggets + 2; ++t) scores[t] += lane(w.scores[t], l);
        }
    }
    if (scores) pull_tile<V>(plan, blocks, tile, w, scores);
}
