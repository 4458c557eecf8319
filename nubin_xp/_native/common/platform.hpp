// Holds the code that depends on the CPU and the operating system.
#pragma once

#include <cfenv>
#include <limits>

#include "common/kernel_interface.hpp"

#ifdef NUBIN_XP_X86
#include <cpuid.h>
#endif
#ifdef __linux__
#include <sys/mman.h>
#endif

namespace nubin {

// The instruction sets that both the CPU and the operating system support.
struct Cpu {
  bool sse42 = false, avx2 = false, avx512 = false;

  Cpu() {
#ifdef NUBIN_XP_X86
    unsigned a, b, c, d, saved_registers;
    if (!__get_cpuid(1, &a, &b, &c, &d)) return;
    sse42 = (c & bit_SSE4_2) && (c & bit_POPCNT);
    if (!sse42 || !(c & bit_OSXSAVE)) return;
    __asm__ volatile("xgetbv" : "=a"(saved_registers), "=d"(d) : "c"(0));
    if (!__get_cpuid_count(7, 0, &a, &b, &c, &d)) return;
    avx2 = (b & bit_AVX2) && (saved_registers & 0x06) == 0x06;
    constexpr unsigned kWanted = bit_AVX512F | bit_AVX512DQ | bit_AVX512BW | bit_AVX512VL;
    // CPUs older than VBMI2 slow their clock for 512-bit code.
    avx512 = avx2 && (b & kWanted) == kWanted && (c & bit_AVX512VBMI) && (c & bit_AVX512VBMI2) &&
             (saved_registers & 0xe0) == 0xe0;
#endif
  }
};

// Gives this thread IEEE 754's default arithmetic while it lives. The threshold of an edge at zero
// is subnormal, so a flushed compare would move every zero to the wrong bin; and a key must round
// as it did when its table was built.
class DefaultFloatMode {
 public:
  DefaultFloatMode() {
    volatile float tiny = std::numeric_limits<float>::denorm_min(), slight = 0x1p-30f;
    was_changed_ = !(tiny > 0) || 1 + slight != 1 - slight;
    if (was_changed_) std::fegetenv(&saved_), std::fesetenv(FE_DFL_ENV);
  }
  DefaultFloatMode(const DefaultFloatMode&) = delete;
  ~DefaultFloatMode() {
    if (was_changed_) std::fesetenv(&saved_);
  }

 private:
  bool was_changed_;
  std::fenv_t saved_;
};

// Asks for huge pages. Page faults are most of the cost of filling fresh memory, and huge pages
// make few of them.
inline void advise_huge_pages([[maybe_unused]] std::uintptr_t start, [[maybe_unused]] size_t size) {
#ifdef MADV_HUGEPAGE
  constexpr std::uintptr_t kHugePage = 1 << 21;
  const std::uintptr_t first = (start + kHugePage - 1) & ~(kHugePage - 1), end = start + size;
  if (first + kHugePage <= end) {
    madvise(reinterpret_cast<void*>(first), (end - first) & ~(kHugePage - 1), MADV_HUGEPAGE);
  }
#endif
}

}  // namespace nubin
