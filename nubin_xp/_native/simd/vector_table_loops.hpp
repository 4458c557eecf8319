// Interpolates between entries that are arrays, and computes the gradients of a table, for values
// whose slots are known. These loops follow _ops/interp.py and _ops/backward.py.
#pragma once

#include "common/types.hpp"

namespace nubin {

// A block of one feature's values, located in that feature's table.
struct TableBlock {
  const void* entries;
  size_t n_entries, length;  // An entry has `length` numbers.
  const double* edges;       // Null for a look-up, and for edges that subtract as integers.
  size_t n_values;
  size_t step;              // From the result of one value to that of the next, in entries.
  const int32_t* slots;     // Negative for a missing value.
  const double* fractions;  // Above 1 beyond the last edge. Null for a look-up.
  const double* x;          // The values themselves, if there are `edges`.
  bool has_left, has_right;
  double left, right, fill;
};

namespace {

// Returns the position of the entry that is nearest to `position`.
NUBIN_INLINE size_t clamp_to_table(int64_t position, size_t n_entries) {
  position = position < int64_t(n_entries) ? position : int64_t(n_entries) - 1;
  return size_t(position > 0 ? position : 0);
}

// Returns whether the result is `fill`, `left` or `right`.
NUBIN_INLINE bool is_constant(const TableBlock& block, int64_t slot, double fraction) {
  return (slot < int64_t(block.has_left)) | (block.has_right & (fraction > 1));
}

// Returns whether a value lies beyond the start of a segment that has an infinite end.
NUBIN_INLINE bool is_unbounded(const TableBlock& block, int64_t slot, double x) {
  const double start = read<double>(block.edges + clamp_to_table(slot - 1, block.n_entries));
  const double end = read<double>(block.edges + clamp_to_table(slot, block.n_entries));
  return x != start && (start - start) + (end - end) != 0;
}

template <class Real>
void blend_entries(const TableBlock& shared, void* results) {
  const TableBlock block = shared;
  const size_t length = block.length;
  const auto* const entries = static_cast<const Real*>(block.entries);
  const bool has_infinite_edge =
      block.edges && (read<double>(block.edges) == -kGreatest<double> ||
                      read<double>(block.edges + block.n_entries - 1) == kGreatest<double>);
  for (size_t i = 0; i < block.n_values; ++i) {
    const int64_t slot = block.slots[i];
    const double fraction = block.fractions[i];
    Real* __restrict to = static_cast<Real*>(results) + i * block.step * length;
    if (is_constant(block, slot, fraction)) {
      const Real constant = Real(slot < 0 ? block.fill : slot == 0 ? block.left : block.right);
      for (size_t j = 0; j < length; ++j) to[j] = constant;
      continue;
    }
    const Real* const v0 = entries + clamp_to_table(slot - 1, block.n_entries) * length;
    const Real* const v1 =
        entries + clamp_to_table(slot - (fraction == 0), block.n_entries) * length;
    const bool is_upper = fraction > 0.5;
    const Real* const near = is_upper ? v1 : v0;
    const Real share = Real((fraction - is_upper) * 2);
    if (NUBIN_UNLIKELY(has_infinite_edge) && is_unbounded(block, slot, block.x[i])) {
      // The share is 0 or NaN here, so an infinite entry gives NaN unless both are equal.
      const Real* const end = entries + clamp_to_table(slot, block.n_entries) * length;
      for (size_t j = 0; j < length; ++j)
        to[j] =
            v0[j] == end[j] ? v0[j] : near[j] + share * (end[j] * Real(0.5) - v0[j] * Real(0.5));
      continue;
    }
    for (size_t j = 0; j < length; ++j) {
      const Real half_rise = v1[j] * Real(0.5) - v0[j] * Real(0.5);
      const bool is_finite = half_rise - half_rise == 0;
      // With `?:`, the compiler would not vectorise this.
      using Bits = std::conditional_t<sizeof(Real) == 4, uint32_t, uint64_t>;
      const Bits line = bit_cast<Bits>(near[j] + share * half_rise), keep = -Bits(is_finite);
      to[j] = bit_cast<Real>(Bits((line & keep) | (bit_cast<Bits>(v0[j] + v1[j]) & ~keep)));
    }
  }
}

// Adds the gradient of each result to the totals of its entries.
template <class Real, size_t kLength>
void add_table_gradients(const TableBlock& shared, const Real* gradients, double* totals) {
  const TableBlock block = shared;
  const size_t length = kLength ? kLength : block.length, step = block.step * length;
  const auto add = [&](int64_t entry, double weight, const Real* __restrict gradient) {
    double* __restrict to = totals + clamp_to_table(entry, block.n_entries) * length;
    for (size_t j = 0; j < length; ++j) to[j] += weight * gradient[j];
  };
  for (size_t i = 0; i < block.n_values; ++i) {
    const int64_t slot = block.slots[i];
    if (!block.fractions) {
      if (slot >= 0) add(slot, 1, gradients + i * step);
      continue;
    }
    const double fraction = block.fractions[i], share = fraction == fraction ? fraction : 0;
    if (is_constant(block, slot, fraction)) continue;
    add(slot - 1, 1 - share, gradients + i * step), add(slot, share, gradients + i * step);
  }
}

// Writes the gradient of each value. On the last edge it follows the last segment.
template <class Real, size_t kLength>
void write_slopes(const TableBlock& shared, const Real* gradients, Real* slopes) {
  const TableBlock block = shared;
  const size_t length = kLength ? kLength : block.length, n_entries = block.n_entries;
  const auto* const entries = static_cast<const Real*>(block.entries);
  for (size_t i = 0; i < block.n_values; ++i) {
    const bool is_on_last_edge = (block.slots[i] == int64_t(n_entries)) & (block.fractions[i] <= 1);
    const int64_t slot = block.slots[i] - is_on_last_edge;
    const size_t lower = clamp_to_table(slot - 1, n_entries),
                 upper = clamp_to_table(slot, n_entries);
    const Real *const v0 = entries + lower * length, *const v1 = entries + upper * length;
    double rise = 0;
    for (size_t j = 0; j < length; ++j) {
      const double half_rise = v1[j] * 0.5 - v0[j] * 0.5;
      if (half_rise - half_rise == 0) rise += half_rise * gradients[i * block.step * length + j];
    }
    const double half_width =
        read<double>(block.edges + upper) * 0.5 - read<double>(block.edges + lower) * 0.5;
    // Outside the edges there is no width, and the gradient of a missing value may be NaN.
    slopes[i * block.step] = half_width > 0 ? Real(rise / half_width) : 0;
  }
}

// Computes the gradients of the table and of the values, each unless its target is null.
template <class Real>
void table_backward(const TableBlock& block, const void* gradients, double* totals, void* slopes) {
  const auto* const given = static_cast<const Real*>(gradients);
  const bool has_numbers = block.length == 1;
  if (totals) {
    (has_numbers ? add_table_gradients<Real, 1> : add_table_gradients<Real, 0>)(block, given,
                                                                                totals);
  }
  if (slopes) {
    (has_numbers ? write_slopes<Real, 1> : write_slopes<Real, 0>)(block, given,
                                                                  static_cast<Real*>(slopes));
  }
}

}  // namespace
}  // namespace nubin
