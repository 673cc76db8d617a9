// Runs CUDA kernel source on the CPU. Each thread is a fiber that runs until its next barrier, so that with
// threads taken first in one order and then in the other, a missing barrier gives a wrong answer.
#include <math.h>
#include <string.h>
#include <ucontext.h>

#include <functional>
#include <utility>
#include <vector>

#define __CUDACC__
#define __device__
#define __global__
#define __forceinline__ inline
#define __shared__
#define __launch_bounds__(...)

struct Dim {
    unsigned x, y;
};
static Dim threadIdx, blockIdx, gridDim;
constexpr int SHARED_DOUBLES = 64 * 1024;
extern "C" {
double shared[SHARED_DOUBLES];
}

static double rsqrt(double x) { return 1 / sqrt(x); }
static void sincospif(float x, float* s, float* c) { *s = sin(M_PI * x), *c = cos(M_PI * x); }
static double __longlong_as_double(long long bits) {
    double x;
    memcpy(&x, &bits, 8);
    return x;
}

static ucontext_t scheduler, fibers[1024];
static bool ended[1024], in_fiber, stray_barrier;
static std::function<void()> body;

static void __syncthreads() {
    if (in_fiber) swapcontext(&fibers[threadIdx.x], &scheduler);
    else stray_barrier = true;
}

static void fiber_main() {
    body();
    ended[threadIdx.x] = true;
}

enum Fault { NONE, DIVERGENT_BARRIER, SHARED_OVERRUN };

static Fault run_block(int threads, int shared_doubles, bool reverse) {
    const auto each = [&](auto step) {
        for (int k = 0; k < threads; ++k) threadIdx.x = reverse ? threads - 1 - k : k, step(threadIdx.x);
    };
    in_fiber = shared_doubles > 0;  // Without shared memory our kernels have no barriers.
    stray_barrier = false;
    if (!in_fiber) {
        each([](int) { body(); });
        return stray_barrier ? DIVERGENT_BARRIER : NONE;
    }
    constexpr int STACK = 64 * 1024, GUARD = 4096;
    static std::vector<char> stacks(1024 * STACK);
    const double poison = __longlong_as_double(0x7ff8dead0000beefLL);
    for (int k = 0; k < shared_doubles + GUARD; ++k) shared[k] = poison;
    each([&](int t) {
        getcontext(&fibers[t]);
        fibers[t].uc_stack = {.ss_sp = &stacks[t * STACK], .ss_size = STACK};
        fibers[t].uc_link = &scheduler;
        makecontext(&fibers[t], fiber_main, 0);
        ended[t] = false;
    });
    for (int finished = 0; finished < threads;) {
        each([&](int t) { swapcontext(&scheduler, &fibers[t]), finished += ended[t]; });
        if (finished && finished < threads) return DIVERGENT_BARRIER;
    }
    for (int k = 0; k < GUARD; ++k)
        if (memcmp(&shared[shared_doubles + k], &poison, 8)) return SHARED_OVERRUN;
    return NONE;
}

// shape: grid x, grid y, threads, shared bytes, reverse, first x to run.
template <class... A, size_t... I>
static int run_grid(void (*kernel)(A...), void** arguments, const long long* shape, std::index_sequence<I...>) {
    body = [&] { kernel(*static_cast<A*>(arguments[I])...); };
    gridDim = {(unsigned)shape[0], (unsigned)shape[1]};
    for (long long x = shape[5]; x < shape[0]; ++x)
        for (blockIdx.y = 0; blockIdx.y < gridDim.y; ++blockIdx.y) {
            blockIdx.x = shape[4] ? shape[0] - 1 - (x - shape[5]) : x;
            if (Fault fault = run_block(shape[2], shape[3] / 8, shape[4])) return fault;
        }
    return NONE;
}

template <class T> constexpr char code = '?';
template <> constexpr char code<int> = 'i';
template <> constexpr char code<long long> = 'l';
template <> constexpr char code<double*> = 'D';
template <> constexpr char code<const double*> = 'D';
template <> constexpr char code<float*> = 'F';
template <> constexpr char code<const int*> = 'I';

template <class... A> static const char* signature(void (*)(A...)) {
    static const char text[] = {code<A>..., 0};
    return text;
}

template <class... A> static int launch(void (*kernel)(A...), void** arguments, const long long* shape) {
    return run_grid(kernel, arguments, shape, std::index_sequence_for<A...>{});
}

#define EXPORT(name)                                                                                       \
    extern "C" const char* signature_##name() { return signature(name); }                                  \
    extern "C" int launch_##name(void** arguments, const long long* shape) { return launch(name, arguments, shape); }
