// Searches among edges that serve only one row of values, too few to repay a table.
#pragma once

#include "common/types.hpp"

namespace nubin {
namespace {

// Finds the slots of a multiple of `kGroup` values, among edges with no NaN.
//
// The edges are cut into stretches. A value is compared with the last edge of each, and a binary
// search takes it from there. A few edges are each a stretch of their own.
template <class Simd, class T, bool kClosedLeft>
void search_row(const char* edges, size_t n_edges, const char* all_x, size_t n, int32_t missing,
                int32_t* slots) {
  using Count = std::conditional_t<sizeof(T) == 4, int32_t, int64_t>;
  using Values = typename Simd::template Vector<T>;
  using Counts = typename Simd::template Vector<Count>;
  constexpr size_t kLanes = sizeof(Values) / sizeof(T), kVectors = kGroup / kLanes;
  constexpr size_t kMostStretches = 4 + 2 * kLanes;  // Halving so many saves what a gather costs.
  uint32_t stretch = 1;
  while (n_edges > stretch * kMostStretches) stretch *= 2;
  for (size_t group = 0; group < n; group += kGroup) {
    Values values[kVectors];
    Counts compared[kVectors] = {};
    std::memcpy(values, all_x + group * sizeof(T), sizeof values);
    for (size_t i = stretch - 1; i < n_edges; i += stretch) {
      const Values edge = read<T>(edges + i * sizeof(T)) - Values{};
      NUBIN_UNROLL
      for (size_t j = 0; j < kVectors; ++j) {
        compared[j] = kClosedLeft ? Simd::add_if_above(compared[j], edge, values[j])
                                  : Simd::add_if_above(compared[j], values[j], edge);
      }
    }
    // From here on, the compiler vectorises plain loops.
    alignas(64) T x[kGroup], nodes[kGroup];
    alignas(64) Count counts[kGroup];
    alignas(64) uint32_t passed[kGroup];
    std::memcpy(x, values, sizeof x), std::memcpy(counts, compared, sizeof counts);
    // The last stretch may be short, so it starts early.
    const uint32_t n_stretches = uint32_t(n_edges) / stretch,
                   latest = uint32_t(n_edges) + 1 - stretch;
    for (size_t j = 0; j < kGroup; ++j) {
      const uint32_t count = uint32_t(counts[j]);
      const uint32_t start = (kClosedLeft ? n_stretches - count : count) * stretch;
      passed[j] = start < latest ? start : latest;
    }
    for (uint32_t step = stretch / 2; step; step /= 2) {
      const auto* const probed =
          reinterpret_cast<const std::make_unsigned_t<Count>*>(edges) + step - 1;
      for (size_t j = 0; j < kGroup; j += kLanes)
        write(nodes + j, Simd::gather(probed, passed + j));
      for (size_t j = 0; j < kGroup; ++j)
        passed[j] += step & -uint32_t(kClosedLeft ? nodes[j] <= x[j] : nodes[j] < x[j]);
    }
    for (size_t j = 0; j < kGroup; ++j)
      slots[group + j] = x[j] == x[j] ? int32_t(passed[j]) : missing;
  }
}

}  // namespace
}  // namespace nubin
