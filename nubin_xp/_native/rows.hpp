// The search among edges that serve only one row of values, too few to repay a table.
// These are plain loops, which the compiler vectorises for each instruction set.
#pragma once

#include "types.hpp"

// GCC would otherwise unroll the loop first, and then keep it in scalars.
#if defined(__GNUC__) && !defined(__clang__)
#define NUBIN_AS_VECTORS _Pragma("GCC unroll 8")
#else
#define NUBIN_AS_VECTORS
#endif

namespace nubin {
namespace {

// Up to this many edges, comparing a value with them all is quicker than a binary search.
template <class Simd, class T>
constexpr size_t kMostCompared = 8 + Simd::kLanes*(sizeof(T) == 4 ? 6 : 3);

// For a multiple of `kGroup` values, and edges with no NaN.
template <class Simd, class T, bool kClosedLeft>
void search_row(const char* edges, size_t n_edges, const char* all_x, size_t n, int32_t missing,
                int32_t* slots) {
  using Count = std::conditional_t<sizeof(T) == 4, int32_t, int64_t>;
  constexpr size_t kTogether = 8;  // Independent binary searches, so that no load waits.
  const auto edge = [edges](size_t i) { return read<T>(edges + i * sizeof(T)); };
  const auto passes = [](T x, T limit) { return kClosedLeft ? limit <= x : limit < x; };
  // Many edges are cut into stretches, and a value is compared with the last of each.
  size_t stretch = 1;
  if (n_edges > kMostCompared<Simd, T>) {
    while (2 * n_edges > stretch * kMostCompared<Simd, T>) stretch *= 2;
  }
  for (size_t group = 0; group < n; group += kGroup) {
    T x[kGroup];
    Count counts[kGroup] = {};
    std::memcpy(x, all_x + group * sizeof(T), sizeof x);
    for (size_t i = stretch - 1; i < n_edges; i += stretch) {
      const T limit = edge(i);
      NUBIN_AS_VECTORS
      for (size_t j = 0; j < kGroup; ++j)
        counts[j] = passes(x[j], limit) ? counts[j] + 1 : counts[j];
    }
    for (size_t first = 0; first < kGroup && stretch > 1; first += kTogether) {
      size_t passed[kTogether];
      for (size_t j = 0; j < kTogether; ++j) {
        // The last stretch may be short, so it starts early.
        const size_t start = size_t(counts[first + j]) * stretch, latest = n_edges - (stretch - 1);
        passed[j] = start < latest ? start : latest;
      }
      for (size_t step = stretch / 2; step; step /= 2) {
        NUBIN_UNROLL
        for (size_t j = 0; j < kTogether; ++j) {
          passed[j] += step & -size_t(passes(x[first + j], edge(passed[j] + step - 1)));
        }
      }
      for (size_t j = 0; j < kTogether; ++j) counts[first + j] = Count(passed[j]);
    }
    for (size_t j = 0; j < kGroup; ++j)
      slots[group + j] = x[j] == x[j] ? int32_t(counts[j]) : missing;
  }
}

}  // namespace
}  // namespace nubin
