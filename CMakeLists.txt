cmake_minimum_required(VERSION 3.18)
project(gpuargo LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

nanobind_add_module(_cpu NB_STATIC kernels/cpu/module.cpp)
target_link_libraries(_cpu PRIVATE Threads::Threads)

function(add_engine name lanes)
  add_library(engine_${name} OBJECT kernels/cpu/engine.cpp)
  target_compile_definitions(engine_${name} PRIVATE ENGINE=${name} LANES=${lanes})
  target_compile_options(engine_${name} PRIVATE -O2 -fno-math-errno -ffp-contract=fast -fvisibility=hidden ${ARGN})
  target_link_libraries(_cpu PRIVATE engine_${name})
endfunction()

add_engine(scalar 1)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_engine(sse2 2)
  # GCC's early scheduling pass interleaves the independent chains of the Bessel functions.
  set(interleave "$<$<CXX_COMPILER_ID:GNU>:-fschedule-insns$<SEMICOLON>-fsched-pressure>")
  add_engine(avx2 4 -mavx2 -mfma ${interleave})
  add_engine(avx512 8 -mavx512f -mavx512dq -mfma ${interleave})
elseif(CMAKE_SYSTEM_PROCESSOR MATCHES "aarch64|arm64")
  add_engine(neon 2)
endif()

install(TARGETS _cpu LIBRARY DESTINATION gpuargo)
# NVRTC compiles these on the user's machine.
install(DIRECTORY kernels/ DESTINATION gpuargo/kernels FILES_MATCHING PATTERN "*.h" PATTERN "*.cu" PATTERN cpu EXCLUDE)
