cmake_minimum_required(VERSION 3.18)
project(nubin_xp LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
option(NUBIN_XP_SANITIZE "Build with AddressSanitizer and UBSan" OFF)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

nanobind_add_module(_kernels NOMINSIZE module.cpp baseline.cpp)
target_link_libraries(_kernels PRIVATE Threads::Threads)

# A cell must round here exactly as it did when Python built the table.
if(MSVC)
  target_compile_options(_kernels PRIVATE /fp:strict)
else()
  target_compile_options(_kernels PRIVATE -ffp-contract=off -fno-fast-math -Wall -Wextra)
endif()

include(CheckCXXSourceCompiles)
check_cxx_source_compiles("
  #include <cpuid.h>
  #if !defined(__x86_64__)
  #error
  #endif
  typedef int Vector __attribute__((vector_size(16)));
  int main() {}" NUBIN_XP_X86)
if(NUBIN_XP_X86)
  target_sources(_kernels PRIVATE avx2.cpp)
  target_compile_definitions(_kernels PRIVATE NUBIN_XP_X86)
  set_source_files_properties(avx2.cpp PROPERTIES COMPILE_OPTIONS "-mavx2")
endif()

# Clang would turn the selects of the crowded search into branches, which take five times as long.
if(NUBIN_XP_X86 AND CMAKE_CXX_COMPILER_ID MATCHES Clang)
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
