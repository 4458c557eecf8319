// The inner loop of an unweighted mean or variance. ops/reduction_sinks.hpp does all that is rare.
#pragma once

#include "simd/missing_values.hpp"

namespace nubin {
namespace {

template <class Simd>
size_t add_moments(double* even, double* odd, size_t width, const int32_t* slots,
                   const char* values) {
  const auto add = [&](double* records, size_t i) {
    double* const record = records + 5 * size_t(uint32_t(slots[i]));
    if (NUBIN_UNLIKELY((read<uint64_t>(record) & kBelowPowerOf16) == 0)) return false;
    Simd::add_powers(record, read<double>(values + 8 * i), record[4]);
    return true;
  };
  MissingDetector<Simd, double, false> detector;
  detector.scan_step(values);
  uint32_t last = 0;
  for (size_t i = 0; i < kStep; ++i) last = uint32_t(slots[i]) > last ? uint32_t(slots[i]) : last;
  if (last >= width || detector.may_have_missing()) return 0;
  NUBIN_UNROLL
  for (size_t i = 0; i < kStep; i += 2) {
    if (!add(even, i)) return i;
    if (!add(odd, i + 1)) return i + 1;
  }
  return kStep;
}

}  // namespace
}  // namespace nubin
