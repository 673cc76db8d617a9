// The mathematics is written over a type T: double on a GPU, one block in each SIMD lane on a CPU.
// This header gives the operations for double; cpu/lanes.h overloads them for vectors.
// NVRTC has no standard headers, so none is included here.
#pragma once

#ifdef __CUDACC__
#define KERNEL_FN static __device__ __forceinline__
#define UNROLL _Pragma("unroll")
KERNEL_FN double inverse_sqrt(double x) { return rsqrt(x); }
#else
#define KERNEL_FN static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")
KERNEL_FN double inverse_sqrt(double x) { return 1.0 / sqrt(x); }
#endif

template <class T> KERNEL_FN T splat(double x) { return x - T{}; }
KERNEL_FN bool any_lane(bool mask) { return mask; }
KERNEL_FN double larger(double a, double b) { return a > b ? a : b; }
KERNEL_FN double smaller(double a, double b) { return a < b ? a : b; }
KERNEL_FN double magnitude(double x) { return fabs(x); }
KERNEL_FN double signed_like(double x, double sign) { return sign > 0.0 ? x : (sign < 0.0 ? -x : 0.0); }
KERNEL_FN double logarithm(double x) { return log(x); }
KERNEL_FN double decay(double x) { return exp(-x); }
KERNEL_FN double round_down(double x) { return floor(x); }
KERNEL_FN double lookup(const double* table, double index) { return table[(int)index]; }
