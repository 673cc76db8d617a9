// Every CUDA kernel. The loader pastes these includes in, so that CuPy's cache notices a changed header.
// It also defines N_VARIABLES and USED_KINDS: see steps.h.
#include "../real.h"
#include "../plan.h"
#include "../coefficients.h"
#include "../bessel.h"
#include "../covariance.h"
#include "steps.h"
#include "batched.h"
#include "kriging.h"
#include "fused.h"
