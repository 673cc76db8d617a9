// The Python module: picks an instruction set, releases the GIL and shares blocks among threads.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include <algorithm>
#include <atomic>
#include <memory>
#include <stdexcept>
#include <system_error>
#include <thread>
#ifdef __x86_64__
#include <xmmintrin.h>
#endif

#ifdef __linux__
#include <pthread.h>
#include <sched.h>
#endif

#include "engine.h"
#include "tiles.h"

namespace nb = nanobind;
template <class T, int N> using Array = nb::ndarray<T, nb::ndim<N>, nb::c_contig, nb::device::cpu>;

extern const Engine engine_avx512, engine_avx2, engine_sse2, engine_neon, engine_scalar;

static std::vector<const Engine*> usable_engines() {
    std::vector<const Engine*> found;
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq")) found.push_back(&engine_avx512);
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) found.push_back(&engine_avx2);
    found.push_back(&engine_sse2);
#elif defined(__aarch64__)
    found.push_back(&engine_neon);
#endif
    found.push_back(&engine_scalar);
    return found;
}

static const Engine& engine_named(const std::string& name) {
    for (const Engine* engine : usable_engines())
        if (name == engine->name) return *engine;
    throw std::invalid_argument("this processor cannot run " + name);
}

// Distant points have covariances that underflow, and x86 takes a hundred cycles over each subnormal.
struct FlushSubnormals {
#ifdef __x86_64__
    unsigned saved = _mm_getcsr();
    FlushSubnormals() { _mm_setcsr(saved | 0x8040); }
    ~FlushSubnormals() { _mm_setcsr(saved); }
#endif
};

// Linux often queues a new thread behind its parent, for longer than a whole evaluation takes.
static void move_off_this_core([[maybe_unused]] std::thread& helper) {
#ifdef __linux__
    cpu_set_t others;
    const int here = sched_getcpu();
    if (here < 0 || sched_getaffinity(0, sizeof others, &others) != 0) return;
    CPU_CLR(here, &others);
    if (CPU_COUNT(&others) > 0) pthread_setaffinity_np(helper.native_handle(), sizeof others, &others);
#endif
}

struct alignas(64) Line {
    char bytes[64];
};

static std::unique_ptr<Line[]> allocate(size_t bytes) { return std::unique_ptr<Line[]>(new Line[bytes / 64 + 1]); }

struct Layout {
    Array<const int32_t, 2> terms, components;
    Array<const int32_t, 1> horizontal;
    int n_features, n_variables;

    Plan plan(const double* coefficients, const double* tables, size_t n_columns) const {
        return {(int)terms.shape(0), (int)components.shape(0), n_features, (int)n_columns, n_variables,
                reinterpret_cast<const Term*>(terms.data()), reinterpret_cast<const Component*>(components.data()),
                coefficients, tables};
    }
};

// Calls run(task, workspace) for each task, without the GIL.
template <class Run> static void share_out(int64_t tasks, int threads, size_t workspace_bytes, Run run) {
    const size_t lines = workspace_bytes / 64 + 64;
    const auto memory = allocate(lines * 64 * threads);
    std::atomic<int64_t> next{0};
    const auto work = [&](int thread) {
        [[maybe_unused]] FlushSubnormals guard;
        for (int64_t task; (task = next.fetch_add(1, std::memory_order_relaxed)) < tasks;) run(task, memory.get() + thread * lines);
    };
    nb::gil_scoped_release release;
    std::vector<std::thread> helpers;
    std::atomic<bool> placed{false};  // Moving a thread that has already ended would move the caller instead.
    const auto help = [&](int thread) {
        work(thread);
        while (!placed) std::this_thread::yield();
    };
    try {
        for (int thread = 1; thread < threads; ++thread) move_off_this_core(helpers.emplace_back(help, thread));
    } catch (const std::system_error&) {  // At the limit on threads, those that started do all the work.
    }
    placed = true;
    work(0);
    for (std::thread& helper : helpers) helper.join();
}

struct Tiles {
    std::vector<Tile> each;

    Tiles(const std::string& name, Array<const int32_t, 2> index, Array<const int32_t, 1> tour) {
        nb::gil_scoped_release release;
        add_tiles(index.data(), index.shape(1), engine_named(name).lanes, tour.data(), tour.shape(0), each);
    }
};

// Each row of coefficients and tables is one model. Every block's result has its own place, so the
// sums do not depend on the number of threads. `scores` has a row for each block, each `lanes` blocks, or each tile.
static void evaluate(const std::string& name, const Layout& layout, Array<const double, 2> coefficients,
                     Array<const double, 2> tables, bool independent, Array<const double, 2> basis,
                     Array<const double, 2> values, Array<const int32_t, 2> index, int given, std::optional<const Tiles*> shared,
                     Array<const double, 2> innovations, int threads, Array<double, 2> loglik, Array<double, 2> scores) {
    const Engine& engine = engine_named(name);
    const Tiles* tiles = shared.value_or(nullptr);
    const Blocks blocks{basis.data(), values.data(), index.data(), (int64_t)index.shape(0), (int)index.shape(1), given,
                        innovations.size() ? innovations.data() : nullptr, layout.horizontal.data(), (int)layout.horizontal.size(),
                        scores.shape(0) < index.shape(0)};
    const auto plan = [&](int64_t model) {
        Plan own = layout.plan(coefficients.data() + model * coefficients.shape(1), tables.data() + model * tables.shape(1), basis.shape(1));
        own.independent = independent;
        return own;
    };
    double* wanted = scores.size() ? scores.data() : nullptr;
    const int64_t groups = tiles ? tiles->each.size() : (blocks.count + engine.lanes - 1) / engine.lanes;
    const int64_t tasks = groups * coefficients.shape(0);
    size_t bytes = engine.workspace_bytes(plan(0), blocks, wanted);
    if (tiles)
        for (const Tile& tile : tiles->each) bytes = std::max(bytes, engine.tile_workspace_bytes(plan(0), blocks, tile, wanted));
    share_out(tasks, (int)std::clamp<int64_t>(tiles ? tasks : tasks / 4, 1, threads), bytes, [&](int64_t task, void* memory) {
        const int64_t model = task / groups, group = task % groups;
        double* densities = loglik.data() + model * blocks.count;
        if (tiles) engine.evaluate_tile(plan(model), blocks, tiles->each[group], memory, densities, wanted ? wanted + group * scores.shape(1) : nullptr);
        else engine.evaluate(plan(model), blocks, group * engine.lanes, memory, densities, wanted);
    });
}

template <class Each> static void for_dense_blocks(const Array<const double, 3>& features, Each each) {
    const auto memory = allocate((features.shape(1) + 8) * features.shape(2) * sizeof(double));
    nb::gil_scoped_release release;
    [[maybe_unused]] FlushSubnormals guard;
    for (size_t block = 0; block < features.shape(0); ++block)
        each(block, features.data() + block * features.stride(0), (int)features.shape(1), memory.get());
}

static void dense_covariance(const std::string& name, const Layout& layout, Array<const double, 1> coefficients,
                             Array<const double, 1> tables, Array<const double, 3> features, Array<double, 3> matrices) {
    const Engine& engine = engine_named(name);
    const Plan plan = layout.plan(coefficients.data(), tables.data(), 0);
    for_dense_blocks(features, [&](size_t block, const double* own, int size, void* memory) {
        engine.dense_covariance(plan, own, size, memory, matrices.data() + block * matrices.stride(0));
    });
}

static void dense_adjoint(const std::string& name, const Layout& layout, Array<const double, 1> coefficients,
                          Array<const double, 1> tables, Array<const double, 3> features, Array<const double, 3> g,
                          Array<double, 3> d_features, Array<double, 2> d_scalars) {
    const Engine& engine = engine_named(name);
    const Plan plan = layout.plan(coefficients.data(), tables.data(), 0);
    for_dense_blocks(features, [&](size_t block, const double* own, int size, void* memory) {
        engine.dense_adjoint(plan, own, size, memory, g.data() + block * g.stride(0),
                             d_features.data() + block * size * plan.n_features, d_scalars.data() + block * d_scalars.shape(1));
    });
}

static void correlations(const std::string& name, Array<const double, 3> sites, Array<const double, 2> given, Array<double, 2> out) {
    const Engine& engine = engine_named(name);
    const auto memory = allocate((given.shape(0) + 8) * SITE * sizeof(double));
    nb::gil_scoped_release release;
    [[maybe_unused]] FlushSubnormals guard;
    engine.correlations(sites.data(), sites.shape(0), sites.shape(1), given.data(), given.shape(0), memory.get(), out.data());
}

static void waves(const std::string& name, Array<const double, 2> places, Array<const double, 2> modes, Array<float, 2> out) {
    const Engine& engine = engine_named(name);
    nb::gil_scoped_release release;
    engine.waves(places.data(), places.shape(0), modes.data(), modes.shape(1), out.data());
}

NB_MODULE(_cpu, m) {
    nb::class_<Layout>(m, "Layout").def(nb::init<Array<const int32_t, 2>, Array<const int32_t, 2>, Array<const int32_t, 1>, int, int>());
    nb::class_<Tiles>(m, "Tiles")
        .def(nb::init<const std::string&, Array<const int32_t, 2>, Array<const int32_t, 1>>())
        .def("__len__", [](const Tiles& tiles) { return tiles.each.size(); });
    m.def("instruction_sets", [] {
        std::vector<std::string> names;
        for (const Engine* engine : usable_engines()) names.push_back(engine->name);
        return names;
    });
    m.def("lanes", [](const std::string& name) { return engine_named(name).lanes; });
    m.def("evaluate", evaluate);
    m.def("dense_covariance", dense_covariance);
    m.def("dense_adjoint", dense_adjoint);
    m.def("correlations", correlations);
    m.def("waves", waves);
    m.def("peak", [](const std::string& name, int64_t rounds) { return engine_named(name).peak(rounds); });
}
