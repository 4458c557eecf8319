// What depends on the CPU and the operating system.
#pragma once

#include <cfenv>
#include <limits>
#include <string>
#include <vector>

#include "kernels.hpp"

#ifdef NUBIN_XP_X86
#include <cpuid.h>
#endif
#ifdef __linux__
#include <sys/mman.h>
#endif

namespace nubin {

struct Variant {
  std::string name;
  Kernels kernels;
};

// The variants that this CPU can run, slowest first.
inline std::vector<Variant> usable_variants() {
  std::vector<Variant> variants{{"baseline", baseline_kernels()}};
#ifdef NUBIN_XP_X86
  unsigned a, b, c, d, saved_registers;
  if (!__get_cpuid(1, &a, &b, &c, &d) || !(c & bit_OSXSAVE)) return variants;
  __asm__ volatile("xgetbv" : "=a"(saved_registers), "=d"(d) : "c"(0));
  if (!__get_cpuid_count(7, 0, &a, &b, &c, &d)) return variants;
  if ((b & bit_AVX2) && (saved_registers & 6) == 6) variants.push_back({"avx2", avx2_kernels()});
#endif
  return variants;
}

// Turns flush-to-zero off for this thread while it lives. The threshold of an edge at zero is
// subnormal, so a flushed compare would move every zero to the wrong bin.
class ExactFloats {
 public:
  ExactFloats() {
    volatile float tiny = std::numeric_limits<float>::denorm_min();
    was_flushing_ = !(tiny > 0);
    if (was_flushing_) std::fegetenv(&saved_), std::fesetenv(FE_DFL_ENV);
  }
  ExactFloats(const ExactFloats&) = delete;
  ~ExactFloats() {
    if (was_flushing_) std::fesetenv(&saved_);
  }

 private:
  bool was_flushing_;
  std::fenv_t saved_;
};

// Page faults are most of the cost of filling fresh memory, and huge pages make few of them.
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
