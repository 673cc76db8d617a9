// Compiled once for each instruction set, with ENGINE and LANES defined. Everything but the Engine has
// internal linkage, so the linker cannot hand one set's code to another.
#include "engine.h"

#include <math.h>
#include <string.h>
#if LANES > 2
#include <immintrin.h>
#endif

namespace {
#include "../real.h"
#include "../coefficients.h"
#include "lanes.h"
#include "../bessel.h"
#include "../covariance.h"
#include "cholesky.h"
#include "workspace.h"
#include "matrices.h"
#include "scattered.h"
#include "blocks.h"
#include "shared.h"
#include "dense.h"
#include "waves.h"

void evaluate(const Plan& plan, const Blocks& blocks, int64_t first, void* memory, double* loglik, double* scores) {
    Workspace w(plan, blocks, scores, memory);
    auto densities = plan.n_variables == 1 ? block_densities<Whole<1>> : block_densities<Whole<2>>;
    if (splits(plan, blocks)) densities = block_densities<Halves>;
    Vector density = densities(plan, blocks, first, scores, w);
    const int width = plan.n_terms + SCALARS * plan.n_components + NUGGETS;
    for (int l = 0; l < LANES && first + l < blocks.count; ++l) {
        loglik[first + l] = lane(density, l);
        double* out = scores + (blocks.summed ? first / LANES : first + l) * width;
        for (int t = 0; scores && t < width; ++t) out[t] = (blocks.summed && l ? out[t] : 0.0) + lane(w.scores[t], l);
    }
}

// Each dense step is compiled for one variable and for two.
#define FOR_VARIABLES(name) [](const Plan& plan, auto... rest) { (plan.n_variables == 1 ? name<1> : name<2>)(plan, rest...); }

void evaluate_any_tile(const Plan& plan, const Blocks& blocks, const Tile& tile, void* memory, double* loglik, double* scores) {
    (plan.n_variables == 1 ? evaluate_tile<1> : evaluate_tile<2>)(plan, blocks, tile, memory, loglik, scores);
}

double peak(int64_t rounds) {
    constexpr int CHAINS = 12;
    Vector sums[CHAINS];
    for (int k = 0; k < CHAINS; ++k) sums[k] = splat<Vector>(k + rounds);
    for (int64_t i = 0; i < rounds; ++i) UNROLL for (int k = 0; k < CHAINS; ++k) sums[k] = sums[k] * 0.999 + 0.5;
    for (int k = 1; k < CHAINS; ++k) sums[0] += sums[k];
    volatile Vector kept = sums[0];
    (void)kept;
    return 2.0 * LANES * CHAINS * rounds;
}
}  // namespace

#define JOIN(a, b) a##b
#define SYMBOL(name) JOIN(engine_, name)
#define QUOTE(name) #name
#define NAME(name) QUOTE(name)

extern const Engine SYMBOL(ENGINE) = {NAME(ENGINE), LANES, workspace_bytes, evaluate, tile_workspace_bytes, evaluate_any_tile,
                                      FOR_VARIABLES(dense_covariance), FOR_VARIABLES(dense_adjoint), correlations, waves, peak};
