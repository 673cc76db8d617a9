// What the Python module calls. engine.cpp is compiled once for each instruction set.
#pragma once

#include <cstddef>
#include <cstdint>

#include "../plan.h"

struct Blocks {
    const double* basis;   // points x n_columns
    const double* values;  // points x 2, NaN where missing
    const int32_t* index;  // count x size, -1 for padding
    int64_t count;
    int size, given;  // points in a block, and how many of the first are conditioned on
    const double* innovations;  // count x 2 (size - given), to stand for the whitened targets in the scores; or null
};

struct Engine {
    const char* name;
    int lanes;
    size_t (*workspace_bytes)(const Plan&, const Blocks&, bool gradient);
    // Blocks first to first + lanes. `scores`, count x coefficients, may be null.
    void (*evaluate)(const Plan&, const Blocks&, int64_t first, void* workspace, double* loglik, double* scores);
    // One large block from its features, size x n_features. Matrices are 2 size x 2 size; only the lower half counts.
    void (*dense_covariance)(const Plan&, const double* features, int size, void* workspace, double* matrix);
    void (*dense_adjoint)(const Plan&, const double* features, int size, void* workspace, const double* g,
                          double* d_features, double* d_scalars);
    // Runs `rounds` of independent multiply-adds and returns the number of operations.
    double (*peak)(int64_t rounds);
};
