cmake_minimum_required(VERSION 3.18)
project(nubin_xp LANGUAGES NONE)

# Only a missing compiler is forgiven: the portable engine then serves. Any later error is fatal.
include(CheckLanguage)
check_language(CXX)
if(NOT CMAKE_CXX_COMPILER)
  message(WARNING "No C++ compiler was found, so nubin_xp will use its slower portable engine.")
  return()
endif()
enable_language(CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
option(NUBIN_XP_SANITIZE "Build with AddressSanitizer and UBSan" OFF)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

nanobind_add_module(_kernels NOMINSIZE FREE_THREADED
  bindings/fast_path.cpp
  bindings/instruction_sets.cpp
  bindings/module.cpp
  bindings/rowwise.cpp
  bindings/slot_statistics.cpp
  bindings/vector_tables.cpp
  ops/by_value.cpp
  ops/operations.cpp
  tables/binary_search.cpp
  tables/build_table.cpp)
target_link_libraries(_kernels PRIVATE Threads::Threads)
target_include_directories(_kernels PRIVATE ${CMAKE_CURRENT_SOURCE_DIR} ${CMAKE_CURRENT_BINARY_DIR})

# A key must round in the same way wherever it is computed.
if(MSVC)
  target_compile_options(_kernels PRIVATE /fp:strict)
else()
  target_compile_options(_kernels PRIVATE -ffp-contract=off -fno-fast-math -Wall -Wextra)
endif()

include(CheckCXXSourceCompiles)
foreach(cpu x86_64 aarch64)
  check_cxx_source_compiles("
    #if !defined(__${cpu}__) || __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
    #error
    #endif
    typedef int Integers __attribute__((vector_size(16)));
    typedef float Floats __attribute__((vector_size(16)));
    int main() { return int(__builtin_convertvector(Integers{}, Floats)[0]); }" NUBIN_XP_${cpu})
endforeach()

# Adds simd/<name>.cpp if `built` holds. `test` is a C++ expression on common/platform.hpp's `cpu`.
function(instruction_set name built test)
  if(${built})
    target_sources(_kernels PRIVATE simd/${name}.cpp)
    set_source_files_properties(simd/${name}.cpp PROPERTIES COMPILE_OPTIONS "${ARGN}")
    set(registry "${registry}NUBIN_BUILT(${name}, ${test})\n" PARENT_SCOPE)
  else()
    set(registry "${registry}NUBIN_NOT_BUILT(${name})\n" PARENT_SCOPE)
  endif()
endfunction()

# The registry of instruction sets, slowest first. The module, Python and the tests all follow it.
instruction_set(baseline TRUE true)
if(NUBIN_XP_x86_64)
  target_compile_definitions(_kernels PRIVATE NUBIN_XP_X86)
  instruction_set(simd128 TRUE cpu.sse42 -msse4.2 -mpopcnt)
else()
  instruction_set(simd128 NUBIN_XP_aarch64 true)
endif()
instruction_set(avx2 NUBIN_XP_x86_64 cpu.avx2 -mavx2 -mpopcnt)
instruction_set(avx512 NUBIN_XP_x86_64 cpu.avx512
                -mavx512f -mavx512dq -mavx512bw -mavx512vl -mavx512vbmi -mpopcnt)
file(CONFIGURE OUTPUT instruction_sets.inc CONTENT "${registry}")

# Clang would turn the selects of a binary search into branches, which take five times as long.
if(NUBIN_XP_x86_64 AND CMAKE_CXX_COMPILER_ID MATCHES Clang)
  include(CheckCXXCompilerFlag)
  check_cxx_compiler_flag("-mllvm -x86-cmov-converter=false" NUBIN_XP_CAN_KEEP_SELECTS)
  if(NUBIN_XP_CAN_KEEP_SELECTS)
    target_compile_options(_kernels PRIVATE "SHELL:-mllvm -x86-cmov-converter=false")
  endif()
endif()

if(NUBIN_XP_SANITIZE)
  set(sanitizers -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all)
  target_compile_options(_kernels PRIVATE ${sanitizers} -O1)
  target_link_options(_kernels PRIVATE ${sanitizers})
endif()

install(TARGETS _kernels LIBRARY DESTINATION nubin_xp)
