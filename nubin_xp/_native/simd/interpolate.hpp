// The piecewise-linear function through the knots, for values whose slots are known.
// It is the twin of _engines/interpolation.py, which gives the reasons for each step.
#pragma once

#include "common/compiler_hints.hpp"
#include "common/types.hpp"

namespace nubin {
namespace {

// T is double, or uint64 for any integers. A missing value has slot -1.
// With no values, every segment rises from 0 to 1, which gives the fractions of `locate`.
template <class Simd, class T>
void interpolate(const Knots& knots, const void* all_x, const int32_t* slots, size_t n,
                 char* results) {
  using Doubles = typename Simd::template Vector<double>;
  using Values = typename Simd::template Vector<T>;
  constexpr double kInfinity = kGreatest<double>;
  const int32_t n_edges = knots.n_edges, last_segment = n_edges > 1 ? n_edges - 2 : 0;
  alignas(64) uint32_t segments[kBlock];
  alignas(64) double ranks[kBlock];
  for (size_t i = 0; i < n; ++i) {
    const int32_t segment = slots[i] > 0 ? slots[i] - 1 : 0;
    segments[i] = uint32_t(segment < last_segment ? segment : last_segment);
    ranks[i] = slots[i];
  }
  // A single knot is both ends of a segment.
  const auto* edges = static_cast<const uint64_t*>(knots.edges);
  const double* values = knots.values;
  const uint64_t only_edge[] = {read<uint64_t>(edges), read<uint64_t>(edges)};
  const double first_value = values ? values[0] : 0, only_value[] = {first_value, first_value};
  if (n_edges == 1) edges = only_edge, values = values ? only_value : nullptr;
  const Doubles zero{}, left = knots.left - zero, right = knots.right - zero;
  const Doubles fill = knots.fill - zero;
  for (size_t i = 0; i < n; i += sizeof(Doubles) / 8) {
    NUBIN_PREFETCH(std::uintptr_t(results) + 8 * i + kPrefetchBytes);
    const Values x = read<Values>(static_cast<const char*>(all_x) + 8 * i);
    Values e0, e1;
    Doubles v0 = zero, v1 = zero + 1;
    Simd::gather_pairs(edges, segments + i, e0, e1);
    if (values) Simd::gather_pairs(values, segments + i, v0, v1);
    Doubles after, before, width;
    if constexpr (std::is_floating_point_v<T>) {
      const Doubles scale = e1 - e0 < kInfinity ? zero + 1 : zero + 0.5;
      after = x * scale - e0 * scale, before = e1 * scale - x * scale,
      width = e1 * scale - e0 * scale;
    } else {
      after = Simd::to_real(x - e0), before = Simd::to_real(e1 - x), width = Simd::to_real(e1 - e0);
    }
    const Doubles half_rise = v1 * 0.5 - v0 * 0.5, middle = v0 + half_rise;
    const Doubles near = before < after ? v1 : v0;
    const Doubles share = (before < after ? -before : after) / width * 2.0;
    Doubles y = near + share * half_rise;
    const Doubles low = Simd::at_most(near, middle), high = Simd::at_least(near, middle);
    y = Simd::at_most(high, Simd::at_least(low, y));  // In this order, NaN stays.
    y = half_rise - half_rise == 0 ? y : v0 + v1 + (width - width);
    y = v0 == v1 ? v0 : y;
    const Doubles rank = read<Doubles>(ranks + i);
    y = x == e0 ? v0 : y;
    y = rank == double(n_edges) ? (x == e1 ? v1 : right) : y;
    y = rank == 0 ? left : y;
    write(results + 8 * i, rank < 0 ? fill : y);
  }
}

}  // namespace
}  // namespace nubin
