// The memory of LANES Vecchia blocks, one in each lane, and how their points get there.
//
// Every array holds vectors, so that one instruction does the same step in all the blocks. With m points and n = V m
// rows, a point's variables are rows V i to V i + V - 1.
#pragma once

constexpr int MOST_POINTS = 132;  // of a block: 128, and the padding of a single variable's
constexpr int SCATTERED_CACHE = 3;  // vectors that scattered.h keeps for a pair
// Beyond 60 ranges every kind is under 1e-17 of its variance, so such pairs are passed over.
constexpr double NEGLIGIBLE_SQUARE = 60.0 * 60.0;

struct Workspace {
    Vector* basis;       // m x n_columns
    Vector* features;    // m x n_features
    Vector* z;           // n: the data, 0 where missing or padded
    Vector* present;     // n: 1 or 0
    Vector* variance;    // n: the diagonal before the nugget
    Vector* inverse;     // n: 1 over the factor's diagonal
    Vector* matrix;      // a lower triangle packed by rows, with z as row n; then the factor; then 2 G
    Vector* cache;       // what `radial` leaves for each pair, in the order in which the pairs are visited
    Vector* u;           // n x (targets + 2): see solve_back
    Vector* d_features;  // m x n_features
    Vector* scores;      // one for each coefficient
    Vector* end;
    size_t cached = 0;  // vectors for each pair, over all components
    int n_runs;         // Consecutive points that are one profile in every lane make a run.
    int run_start[MOST_POINTS + 1];

    Workspace(const Plan& plan, const Blocks& blocks, bool gradient, void* memory) {
        const size_t m = blocks.size, n = plan.n_variables * m;
        for (int k = 0; k < plan.n_components; ++k)
            with_kind<2>(plan.components[k].kind, [&](auto kind) { cached += kind.FACTORS ? SCATTERED_CACHE : kind.CACHE; });
        end = static_cast<Vector*>(memory);
        basis = take(m * plan.n_columns);
        features = take(m * plan.n_features);
        z = take(n);
        present = take(n);
        variance = take(n);
        inverse = take(n);
        matrix = take((n + 1) * (n + 2) / 2);
        cache = take(cached * m * (m + 1) / 2);
        u = take(gradient ? n * (n - plan.n_variables * blocks.given + 2) : 0);
        d_features = take(gradient ? m * plan.n_features : 0);
        scores = take(plan.n_terms + SCALARS * plan.n_components + NUGGETS);
    }

    Vector* take(size_t count) { return (end += count) - count; }
};

static size_t workspace_bytes(const Plan& plan, const Blocks& blocks, bool gradient) {
    static Vector origin;
    return (Workspace(plan, blocks, gradient, &origin).end - &origin) * sizeof(Vector);
}

static const double* scalars_of(const Plan& plan, int k) { return plan.coefficients + plan.n_terms + SCALARS * k; }

// One component of the blocks in hand.
template <class K> struct Part {
    const Vector* features;
    const double* tables;
    int stride;
    double s[SCALARS];

    Part(const Plan& plan, int k, const Workspace& w)
        : features(w.features + plan.components[k].first_feature), tables(plan.tables + plan.components[k].first_table), stride(plan.n_features) {
        for (int j = 0; j < SCALARS; ++j) s[j] = scalars_of(plan, k)[j];
    }
    const Vector* point(int i) const { return features + i * stride; }
};

// Asks for the rows of the next blocks while these are worked on. A neighbour's rows lie anywhere in memory.
static void prefetch_basis(const Plan& plan, const Blocks& blocks, int64_t first) {
    const int64_t end = first + LANES < blocks.count ? first + LANES : blocks.count;
    for (int64_t k = first * blocks.size; k < end * blocks.size; ++k) {
        const double* row = blocks.basis + (int64_t)blocks.index[k] * plan.n_columns;
        for (int column = 0; column < plan.n_columns; column += 8) __builtin_prefetch(row + column, 0, 2);
    }
}

// Lanes past the last block repeat the first.
static int64_t block_in_lane(const Blocks& blocks, int64_t first, int l) { return first + l < blocks.count ? first + l : first; }

template <int V> static void load_values(const Blocks& blocks, const int32_t* const* index, Workspace& w) {
    static const double absent[2] = {__builtin_nan(""), __builtin_nan("")};
    for (int i = 0; i < blocks.size; ++i) {
        const double* values[LANES];
        UNROLL for (int l = 0; l < LANES; ++l) values[l] = index[l][i] < 0 ? absent : blocks.values + V * (int64_t)index[l][i];
        V == 2 ? gather_pairs(values, w.z + V * i) : gather_rows(values, 1, w.z + i);
    }
    for (int i = 0; i < V * blocks.size; ++i) {
        w.present[i] = w.z[i] == w.z[i] ? splat<Vector>(1.0) : Vector{};
        w.z[i] = w.z[i] == w.z[i] ? w.z[i] : Vector{};
    }
}

// Padding takes no part, so it may stand anywhere. It stands on the next point, or the last, and so breaks no run.
static void load_basis(const Plan& plan, const Blocks& blocks, const int32_t* const* index, Workspace& w) {
    int64_t point[LANES] = {};
    for (int l = 0; l < LANES; ++l)
        for (int i = blocks.size - 1; i >= 0; --i)
            if (index[l][i] >= 0) {
                point[l] = index[l][i];
                break;
            }
    for (int i = blocks.size - 1; i >= 0; --i) {
        const double* rows[LANES];
        UNROLL for (int l = 0; l < LANES; ++l) {
            point[l] = index[l][i] < 0 ? point[l] : index[l][i];
            rows[l] = blocks.basis + point[l] * plan.n_columns;
        }
        gather_rows(rows, plan.n_columns, w.basis + i * plan.n_columns);
    }
}

// A run ends where a column changes that some horizontal feature is made from.
static void find_runs(const Plan& plan, const Blocks& blocks, Workspace& w) {
    w.n_runs = 0;
    for (int i = 0; i < blocks.size; ++i) {
        const Vector* basis = w.basis + i * plan.n_columns;
        bool same = i > 0;
        for (int c = 0; same && c < blocks.n_horizontal; ++c)
            same = !any_lane(basis[blocks.horizontal[c]] != basis[blocks.horizontal[c] - plan.n_columns]);
        if (!same) w.run_start[w.n_runs++] = i;
    }
    w.run_start[w.n_runs] = blocks.size;
}

static void load_features(const Plan& plan, int m, Workspace& w) {
    constexpr int TOGETHER = 8;  // points whose sums stay in registers while a feature's terms go by
    const int columns = plan.n_columns, stride = plan.n_features;
    for (int start = 0; start < m; start += TOGETHER)
        with_size<TOGETHER, 1>(m - start, [&](auto size) {
            constexpr int N = decltype(size)::value;
            const Vector* basis = w.basis + start * columns;
            for (int f = 0, t = 0; f < stride; ++f) {  // Terms are sorted by feature.
                Vector sum[N] = {};
                for (; t < plan.n_terms && plan.terms[t].feature == f; ++t)
                    UNROLL for (int i = 0; i < N; ++i) sum[i] += basis[i * columns + plan.terms[t].column] * plan.coefficients[t];
                UNROLL for (int i = 0; i < N; ++i) w.features[(start + i) * stride + f] = sum[i];
            }
        });
}

template <int V> static void load_points(const Plan& plan, const Blocks& blocks, int64_t first, Workspace& w) {
    const int32_t* index[LANES];
    for (int l = 0; l < LANES; ++l) index[l] = blocks.index + block_in_lane(blocks, first, l) * blocks.size;
    load_values<V>(blocks, index, w);
    load_basis(plan, blocks, index, w);
    prefetch_basis(plan, blocks, first + LANES);
    find_runs(plan, blocks, w);
    load_features(plan, blocks.size, w);
}

// From the derivatives in the features to those in the terms' coefficients.
static void pull_terms(const Plan& plan, int m, Workspace& w) {
    const int stride = plan.n_features, columns = plan.n_columns;
    for (int t = 0; t < plan.n_terms; ++t) {
        const Vector *d = w.d_features + plan.terms[t].feature, *basis = w.basis + plan.terms[t].column;
        Vector even{}, odd{};
        int i = 0;
        for (; i + 1 < m; i += 2) even += d[i * stride] * basis[i * columns], odd += d[(i + 1) * stride] * basis[(i + 1) * columns];
        if (i < m) even += d[i * stride] * basis[i * columns];
        w.scores[t] = even + odd;
    }
}
