// What the Python module calls. engine.cpp is compiled once for each instruction set.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include "../plan.h"

struct Blocks {
    const double* basis;   // points x n_columns
    const double* values;  // points x variables, NaN where missing
    const int32_t* index;  // count x size, -1 for padding
    int64_t count;
    int size, given;  // points in a block, and how many of the first are conditioned on
    const double* innovations;  // one for each target's row, to stand for the whitened targets in the scores; or null
    const int32_t* horizontal;  // the columns of the basis that horizontal features are made from
    int n_horizontal;
    bool summed;  // whether the scores have one row for all the lanes, in place of one for each block
};

// Neighbouring blocks, and their distinct pairs of points. Pairs are numbered by their later point.
struct Tile {
    std::vector<int32_t> blocks, points;  // rows of Blocks::index, and the points in them
    std::vector<int> first_pair;          // of each point, and then the end; multiples of the lanes
    std::vector<uint16_t> partners;       // each pair's earlier point, as a place in `points`
    std::vector<uint16_t> slots;          // blocks / lanes x lower triangle x lanes: the pair that stands there
};

constexpr int SITE = 5;  // numbers: a position, a cosine and a sine

struct Engine {
    const char* name;
    int lanes;
    size_t (*workspace_bytes)(const Plan&, const Blocks&, bool gradient);
    // Blocks first to first + lanes. `scores`, count x coefficients, may be null.
    void (*evaluate)(const Plan&, const Blocks&, int64_t first, void* workspace, double* loglik, double* scores);
    size_t (*tile_workspace_bytes)(const Plan&, const Blocks&, const Tile&, bool gradient);
    // The same for a tile, but `scores` is one row: the sum over its blocks.
    void (*evaluate_tile)(const Plan&, const Blocks&, const Tile&, void* workspace, double* loglik, double* scores);
    // One large block from its features, size x n_features. Matrices have a row for each value; only the lower half counts.
    void (*dense_covariance)(const Plan&, const double* features, int size, void* workspace, double* matrix);
    void (*dense_adjoint)(const Plan&, const double* features, int size, void* workspace, const double* g,
                          double* d_features, double* d_scalars);
    // targets x size, each the mean over a target's `moments` sites.
    void (*correlations)(const double* sites, int64_t targets, int moments, const double* given, int size, void* workspace, double* out);
    // places x modes, with real and imaginary parts in turn. Places are rows of four numbers, and modes are columns.
    void (*waves)(const double* places, int64_t n_places, const double* modes, int n_modes, float* out);
    // Runs `rounds` of independent multiply-adds and returns the number of operations.
    double (*peak)(int64_t rounds);
};
