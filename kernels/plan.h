// A covariance model as the kernels see it. gpuargo/models/plan.py builds the same layout.
//
// Each point has a fixed row of basis values. A term adds coefficient * basis[column] to one feature,
// so an evaluation needs only the coefficients, and a gradient is one number for each of them.
#pragma once

enum Kind { MATERN_ONE, OPERATOR_ONE, MATERN, OPERATOR, SEPARABLE, SEPARABLE_LOWER, TWO_PLAIN, TWO_VERTICAL };

constexpr int POSITION = 4;    // A component's features are its position, then `weights` for each variable.
constexpr int HORIZONTAL = 3;  // coordinates of a position that all levels of a profile may share
constexpr int VERTICAL = 3;    // the other one
constexpr int SCALARS = 4;     // coefficients of each component that belong to no point
constexpr int NUGGETS = 2;     // With one variable, the second is unused.
constexpr double HALF_LOG_TWO_PI = 0.91893853320467274178;

struct Component {
    int kind, first_feature, weights, first_table;
};

struct Term {
    int feature, column;
};

struct Plan {
    int n_terms, n_components, n_features, n_columns, n_variables;
    const Term* terms;
    const Component* components;
    const double* coefficients;  // terms, then SCALARS for each component, then NUGGETS
    const double* tables;
    bool independent = false;  // rho is 0, and its score is not wanted
};
