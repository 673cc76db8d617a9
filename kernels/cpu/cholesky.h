// Cholesky factor and the matrix G of the gradient, for LANES blocks at once.
//
// Matrices are lower triangles packed by rows, so that every inner product runs along memory. Each loop
// keeps a tile of sums in registers, which is what lets a block larger than the first cache stay fast.
#pragma once

#if LANES == 8 || defined(__aarch64__)
constexpr int TILE_ROWS = 4, TILE_COLUMNS = 6, FACTOR_ROWS = 4;  // 32 vector registers
#else
constexpr int TILE_ROWS = 2, TILE_COLUMNS = 4, FACTOR_ROWS = 3;  // 16
#endif

KERNEL_FN Vector* row(Vector* packed, int i) { return packed + i * (i + 1) / 2; }

template <int N> struct Size {
    static constexpr int value = N;
};

// Calls visit with Size<size>, for size in LARGEST, LARGEST - STEP, ...; larger sizes get LARGEST.
template <int LARGEST, int STEP, class Visit> KERNEL_FN void with_size(int size, Visit visit) {
    if (size >= LARGEST) visit(Size<LARGEST>{});
    else if constexpr (LARGEST > STEP) with_size<LARGEST - STEP, STEP>(size, visit);
}

template <int C> static void factor_diagonal(Vector* a, int j, Vector* inverse) {
    Vector sum[C][C], *rows[C];
    UNROLL for (int r = 0; r < C; ++r) {
        rows[r] = row(a, j + r);
        UNROLL for (int c = 0; c <= r; ++c) sum[r][c] = rows[r][j + c];
    }
    for (int k = 0; k < j; ++k)
        UNROLL for (int r = 0; r < C; ++r) UNROLL for (int c = 0; c <= r; ++c) sum[r][c] -= rows[r][k] * rows[c][k];
    UNROLL for (int c = 0; c < C; ++c) {
        const Vector scale = inverse[j + c] = inverse_sqrt(sum[c][c]);
        UNROLL for (int r = c + 1; r < C; ++r) {
            rows[r][j + c] = sum[r][c] *= scale;
            UNROLL for (int k = c + 1; k <= r; ++k) sum[r][k] -= sum[r][c] * sum[k][c];
        }
    }
}

template <int R, int C> static void factor_tile(Vector* a, int i, int j, const Vector* inverse) {
    Vector sum[R][C], *rows[R], *panel[C];
    UNROLL for (int c = 0; c < C; ++c) panel[c] = row(a, j + c);
    UNROLL for (int r = 0; r < R; ++r) {
        rows[r] = row(a, i + r);
        UNROLL for (int c = 0; c < C; ++c) sum[r][c] = rows[r][j + c];
    }
    for (int k = 0; k < j; ++k)
        UNROLL for (int c = 0; c < C; ++c) UNROLL for (int r = 0; r < R; ++r) sum[r][c] -= rows[r][k] * panel[c][k];
    UNROLL for (int c = 0; c < C; ++c) {
        UNROLL for (int r = 0; r < R; ++r) sum[r][c] *= inverse[j + c];
        UNROLL for (int k = c + 1; k < C; ++k) UNROLL for (int r = 0; r < R; ++r) sum[r][k] -= sum[r][c] * panel[k][j + c];
    }
    UNROLL for (int r = 0; r < R; ++r) UNROLL for (int c = 0; c < C; ++c) rows[r][j + c] = sum[r][c];
}

// Factors the n x n matrix, n even. Row n holds the data z, and becomes e = L^-1 z on the way.
// The diagonal of L is left, inverted, in `inverse`. An indefinite lane turns to NaN.
static void factor(Vector* a, int n, Vector* inverse) {
    for (int j = 0; j < n; j += TILE_COLUMNS)
        with_size<TILE_COLUMNS, 2>(n - j, [&](auto columns) {
            constexpr int C = decltype(columns)::value;
            factor_diagonal<C>(a, j, inverse);
            for (int i = j + C; i <= n; i += FACTOR_ROWS)
                with_size<FACTOR_ROWS, 1>(n + 1 - i, [&](auto rows) { factor_tile<decltype(rows)::value, C>(a, i, j, inverse); });
        });
}

template <int R, int C>
static void solve_tile(Vector* a, const Vector* inverse, Vector* u, int width, int i, int end) {
    Vector sum[R][C];
    UNROLL for (int r = 0; r < R; ++r) UNROLL for (int c = 0; c < C; ++c) sum[r][c] = u[(i + r) * width + c];
    const Vector *l = row(a, i + R) + i, *below = u + (i + R) * width;
    for (int k = i + R; k < end; l += ++k, below += width)
        UNROLL for (int c = 0; c < C; ++c) UNROLL for (int r = 0; r < R; ++r) sum[r][c] -= l[r] * below[c];
    UNROLL for (int r = R - 1; r >= 0; --r) {
        UNROLL for (int c = 0; c < C; ++c) u[(i + r) * width + c] = sum[r][c] *= inverse[i + r];
        UNROLL for (int k = 0; k < r; ++k) UNROLL for (int c = 0; c < C; ++c) sum[k][c] -= row(a, i + r)[i + k] * sum[r][c];
    }
}

// Fills u, n rows of n - given + 2, with [V, alpha_c, alpha]: the target columns of L^-T, then L^-T e
// for the conditioning rows alone and for all. A column of V is zero below its own target.
static void solve_back(Vector* a, const Vector* inverse, int n, int given, Vector* u) {
    const int width = n - given + 2;
    const Vector* e = row(a, n);
    for (int i = 0; i < n; ++i) {
        Vector* out = u + i * width;
        for (int c = 0; c < width - 2; c += 2) out[c] = out[c + 1] = Vector{};
        if (i >= given) out[i - given] = splat<Vector>(1.0);
        out[width - 2] = i < given ? e[i] : Vector{};
        out[width - 1] = e[i];
    }
    for (int c = 0; c < width; c += TILE_COLUMNS)
        with_size<TILE_COLUMNS, 2>(width - c, [&](auto columns) {
            constexpr int C = decltype(columns)::value;
            const int end = given + c + C < n ? given + c + C : n;
            for (int i = end; i > 0; i -= TILE_ROWS)
                with_size<TILE_ROWS, 2>(i, [&](auto rows) {
                    constexpr int R = decltype(rows)::value;
                    solve_tile<R, C>(a, inverse, u + c, width, i - R, end);
                });
        });
}

template <int R, int C> static void outer_tile(Vector* g, const Vector* u, int width, int first, int i, int j) {
    Vector sum[R][C];
    const Vector *left = u + i * width, *right = u + j * width;
    UNROLL for (int r = 0; r < R; ++r) UNROLL for (int c = 0; c < C; ++c)
        sum[r][c] = left[r * width + width - 1] * right[c * width + width - 1];
    for (int k = first; k < width - 1; ++k)
        UNROLL for (int c = 0; c < C; ++c) UNROLL for (int r = 0; r < R; ++r) sum[r][c] -= left[r * width + k] * right[c * width + k];
    UNROLL for (int r = 0; r < R; ++r) {
        Vector* out = row(g, i + r) + j;
        if (j + C - 1 <= i + r) UNROLL for (int c = 0; c < C; ++c) out[c] = sum[r][c];
        else UNROLL for (int c = 0; c < C; ++c) if (j + c <= i + r) out[c] = sum[r][c];
    }
}

// 2 G = alpha alpha' - alpha_c alpha_c' - V V', written over the factor.
// A band of columns' rows of u stays in the first cache while the other rows go by.
static void outer_products(Vector* g, const Vector* u, int n, int given) {
    constexpr int BAND = 2 * TILE_COLUMNS;
    for (int band = 0; band < n; band += BAND)
        for (int i = band; i < n; i += TILE_ROWS)
            with_size<TILE_ROWS, 2>(n - i, [&](auto rows) {
                constexpr int R = decltype(rows)::value;
                for (int j = band; j < i + R && j < band + BAND; j += TILE_COLUMNS)
                    with_size<TILE_COLUMNS, 2>(i + R - j, [&](auto columns) {
                        outer_tile<R, decltype(columns)::value>(g, u, n - given + 2, i > given ? i - given : 0, i, j);
                    });
            });
}
