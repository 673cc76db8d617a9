// How a block's covariance is laid out, and the steps from it to the log-density and to G.
//
// Both layouts give `read` and `write` for the V x V entries of points i and j <= i, and PARTS matrices to factor.
#pragma once

// One matrix, with each point's variables in turn.
template <int V> struct Whole {
    static constexpr int VARIABLES = V, PARTS = 1, ROWS = V;  // ROWS: of each point, in each part
    static constexpr int pad = 0;
    Vector* matrix[1];

    Whole(int, Workspace& w) : matrix{w.matrix} {}

    struct Row {
        Vector *upper, *lower;

        // On the diagonal, TS stands where ST does, and its own place belongs to the next row.
        inline __attribute__((always_inline)) void read(int j, bool diagonal, Vector* c) const {
            c[0] = upper[V * j];
            if constexpr (V == 2) c[1] = diagonal ? lower[2 * j] : upper[2 * j + 1], c[2] = lower[2 * j], c[3] = lower[2 * j + 1];
        }
        inline __attribute__((always_inline)) void write(int j, bool diagonal, const Vector* c) const {
            upper[V * j] = c[0];
            if constexpr (V == 2) {
                if (!diagonal) upper[2 * j + 1] = c[1];
                lower[2 * j] = c[2], lower[2 * j + 1] = c[3];
            }
        }
    };
    Row of(int i) const { return {row(matrix[0], V * i), row(matrix[0], V * i + 1)}; }
};

// Two independent variables: two matrices of half the size, with a quarter of the factorisation between them.
// They share the Bessel values. A block of odd size gets a row of the identity in front.
struct Halves {
    static constexpr int VARIABLES = 2, PARTS = 2, ROWS = 1;
    int pad;
    Vector* matrix[2];

    Halves(int m, Workspace& w) : pad(m % 2), matrix{w.matrix, row(w.matrix, m + pad + 1)} {}

    struct Row {
        Vector *first, *second;

        inline __attribute__((always_inline)) void read(int j, bool, Vector* c) const {
            c[0] = first[j], c[1] = c[2] = Vector{}, c[3] = second[j];
        }
        inline __attribute__((always_inline)) void write(int j, bool, const Vector* c) const { first[j] = c[0], second[j] = c[3]; }
    };
    Row of(int i) const { return {row(matrix[0], i + pad) + pad, row(matrix[1], i + pad) + pad}; }
};

// The halves must fit where the whole would, and `solve_back` takes targets two at a time.
static bool splits(const Plan& plan, const Blocks& blocks) {
    return plan.independent && plan.n_variables == 2 && plan.n_components == 1 && plan.components[0].kind == OPERATOR_ONE &&
           blocks.size >= 8 && (blocks.size - blocks.given) % 2 == 0;
}

// A missing or padded value gets a row and a column of zeros, and later a 1 on the diagonal, so it takes no part.
static void clear_row_and_column(Vector* matrix, int n, int i, Vector present) {
    for (int j = 0; j <= i; ++j) row(matrix, i)[j] *= present;
    for (int j = i + 1; j < n; ++j) row(matrix, j)[i] *= present;
}

// The targets' log-density. With `gradient` it leaves 2 G in the matrices, and scores the nuggets.
// `drawn` is the first block whose innovations stand for the whitened targets, or -1.
template <class Layout>
static Vector solve_blocks(const Plan& plan, const Blocks& blocks, const Layout& layout, bool gradient, int64_t drawn, Workspace& w) {
    constexpr int V = Layout::VARIABLES;
    const int pad = layout.pad, rows = Layout::ROWS * blocks.size, given = Layout::ROWS * blocks.given, n = rows + pad;
    const int nuggets = plan.n_terms + SCALARS * plan.n_components;
    Vector density{};
    w.scores[nuggets] = w.scores[nuggets + 1] = Vector{};
    for (int part = 0; part < Layout::PARTS; ++part) {
        Vector *matrix = layout.matrix[part], *e = row(matrix, n) + pad;
        const auto in_block = [&](int i) { return Layout::PARTS * i + part; };
        const auto diagonal = [&](int i) -> Vector& { return row(matrix, i + pad)[i + pad]; };
        const auto inflation = [&](int i) { return 1.0 + plan.coefficients[nuggets + in_block(i) % V]; };
        for (int i = 0; pad && i <= n; ++i) row(matrix, i)[0] = splat<Vector>(i == 0);
        for (int i = 0; i < rows; ++i) {
            const Vector present = w.present[in_block(i)];
            if (any_lane(present == 0.0)) clear_row_and_column(matrix, n, i + pad, present);
            w.variance[i] = diagonal(i);
            diagonal(i) = diagonal(i) * inflation(i) + (1.0 - present);
            e[i] = w.z[in_block(i)];
        }
        factor(matrix, n, w.inverse);
        for (int i = given; i < rows; ++i)  // A NaN pivot reaches the result through e.
            density += logarithm(w.inverse[i + pad]) - e[i] * e[i] * 0.5 - w.present[in_block(i)] * HALF_LOG_TWO_PI;
        if (!gradient) continue;
        for (int l = 0; drawn >= 0 && l < LANES; ++l) {
            const double* own = blocks.innovations + block_in_lane(blocks, drawn, l) * V * (blocks.size - blocks.given);
            for (int i = given; i < rows; ++i) lane(e[i], l) = own[in_block(i) - V * blocks.given] * lane(w.present[in_block(i)], l);
        }
        solve_back(matrix, w.inverse, n, given + pad, w.u);
        outer_products(matrix, w.u, n, given + pad);
        for (int i = 0; i < rows; ++i) {
            w.scores[nuggets + in_block(i) % V] += diagonal(i) * w.variance[i] * 0.5;
            diagonal(i) *= w.present[in_block(i)] * inflation(i);
        }
    }
    return density;
}
