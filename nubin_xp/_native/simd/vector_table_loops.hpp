// Interpolation between entries that are arrays, and the gradient of a table, for values whose
// slots are known. These are the twins of _engines/composed/entries.py, as plain loops.
#pragma once

#include "common/types.hpp"

namespace nubin {

// What each value takes from a table. The features take turns.
struct Picks {
  const char* table;
  size_t length;  // The numbers in an entry.
  size_t n_features;
  const int64_t *starts, *sizes;  // Of each feature's entries.
  const int32_t* slots;           // Negative for a missing value.
  const void* fractions;          // Above 1 beyond the last edge. Null for a look-up.
  bool has_left, has_right;
  double left, right, fill;
};

// The gradients for a run of one feature, whose fractions are doubles.
struct Gradients {
  const void* results;
  size_t step;  // From one value of the run to the next.
  double* totals;
  void* slopes;
  const double* edges;  // If there are `slopes`.
};

namespace {

// Calls visit(i, slot, start, size) for each value.
template <class Visit>
NUBIN_INLINE void for_each_pick(const Picks& picks, size_t begin, size_t end, Visit&& visit) {
  const int32_t* const slots = picks.slots;
  const int64_t *const starts = picks.starts, *const sizes = picks.sizes;
  const size_t n_features = picks.n_features;
  if (n_features == 1) {
    const int64_t start = starts[0], size = sizes[0];
    for (size_t i = begin; i < end; ++i) visit(i, int64_t(slots[i]), start, size);
    return;
  }
  for (size_t i = begin, feature = begin % n_features; i < end; ++i) {
    visit(i, int64_t(slots[i]), starts[feature], sizes[feature]);
    feature = feature + 1 < n_features ? feature + 1 : 0;
  }
}

NUBIN_INLINE int64_t within(int64_t size, int64_t at) {
  at = at < size ? at : size - 1;
  return at > 0 ? at : 0;
}

// Whether the result is `fill`, `left` or `right`.
NUBIN_INLINE bool is_constant(const Picks& picks, int64_t slot, double fraction) {
  return (slot < int64_t(picks.has_left)) | (picks.has_right & (fraction > 1));
}

template <class Real>
void blend(const Picks& shared, size_t begin, size_t end, void* results) {
  const Picks picks = shared;
  const size_t length = picks.length;
  const auto* const table = reinterpret_cast<const Real*>(picks.table);
  for_each_pick(picks, begin, end, [&](size_t i, int64_t slot, int64_t start, int64_t size) {
    const Real fraction = static_cast<const Real*>(picks.fractions)[i];
    Real* __restrict to = static_cast<Real*>(results) + i * length;
    if (is_constant(picks, slot, fraction)) {
      const Real constant = Real(slot < 0 ? picks.fill : slot == 0 ? picks.left : picks.right);
      for (size_t j = 0; j < length; ++j) to[j] = constant;
      return;
    }
    const Real* const v0 = table + size_t(start + within(size, slot - 1)) * length;
    const Real* const v1 = fraction == 0 ? v0 : table + size_t(start + within(size, slot)) * length;
    const bool is_past_middle = fraction > Real(0.5);
    const Real* const near = is_past_middle ? v1 : v0;
    const Real share = (fraction - Real(is_past_middle)) * 2;
    for (size_t j = 0; j < length; ++j) {
      const Real half_rise = v1[j] * Real(0.5) - v0[j] * Real(0.5);
      const bool is_finite = half_rise - half_rise == 0;
      // With `?:`, the compiler would not vectorise this.
      using Bits = std::conditional_t<sizeof(Real) == 4, uint32_t, uint64_t>;
      const Bits line = bit_cast<Bits>(near[j] + share * half_rise), keep = -Bits(is_finite);
      to[j] = bit_cast<Real>(Bits((line & keep) | (bit_cast<Bits>(v0[j] + v1[j]) & ~keep)));
    }
  });
}

// Adds the gradient of each result to the totals of its entries, if there are `totals`. Writes the
// gradient of each value, if there are `slopes`.
template <class Real, size_t kLength>
void spread_with(const Picks& shared, const Gradients& of, size_t n) {
  const Picks picks = shared;
  const size_t length = kLength ? kLength : picks.length, step = of.step * length;
  const int64_t size = picks.sizes[0];
  const auto* const gradients = static_cast<const Real*>(of.results);
  double* const totals = of.totals ? of.totals + size_t(picks.starts[0]) * length : nullptr;
  const auto add = [&](int64_t entry, double weight, const Real* __restrict gradient) {
    double* __restrict to = totals + size_t(entry) * length;
    for (size_t j = 0; j < length; ++j) to[j] += weight * gradient[j];
  };
  for (size_t i = 0; i < n && totals; ++i) {
    const int64_t slot = picks.slots[i];
    if (!picks.fractions) {
      if (slot >= 0) add(within(size, slot), 1, gradients + i * step);
      continue;
    }
    const double fraction = static_cast<const double*>(picks.fractions)[i];
    if (is_constant(picks, slot, fraction)) continue;
    const double share = fraction == fraction ? fraction : 0;
    add(within(size, slot - 1), 1 - share, gradients + i * step);
    add(within(size, slot), share, gradients + i * step);
  }
  const Real* const table =
      reinterpret_cast<const Real*>(picks.table) + size_t(picks.starts[0]) * length;
  for (size_t i = 0; i < n && of.slopes; ++i) {
    const size_t lower = size_t(within(size, picks.slots[i] - 1));
    const size_t upper = size_t(within(size, picks.slots[i]));
    const Real *const v0 = table + lower * length, *const v1 = table + upper * length;
    double rise = 0;
    for (size_t j = 0; j < length; ++j) {
      const double half_rise = v1[j] * 0.5 - v0[j] * 0.5;
      if (half_rise - half_rise == 0) rise += half_rise * gradients[i * step + j];
    }
    const double half_width =
        read<double>(of.edges + upper) * 0.5 - read<double>(of.edges + lower) * 0.5;
    // Outside the edges there is no width, and the gradient of a missing value may be NaN.
    static_cast<Real*>(of.slopes)[i * of.step] = half_width > 0 ? Real(rise / half_width) : 0;
  }
}

template <class Real>
void spread(const Picks& picks, const Gradients& of, size_t n) {
  (picks.length == 1 ? spread_with<Real, 1> : spread_with<Real, 0>)(picks, of, n);
}

}  // namespace
}  // namespace nubin
