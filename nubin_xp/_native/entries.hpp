// Interpolation between entries that are arrays, and the gradient of a table, for values whose
// slots are known. These are the twins of _engines/composed/entries.py, as plain loops.
#pragma once

#include "types.hpp"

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
// gradient of each fraction, halved, if there are `slopes`.
template <class Real, size_t kLength>
void spread_with(const Picks& shared, size_t begin, size_t end, const Real* gradients,
                 double* totals, Real* slopes) {
  const Picks picks = shared;
  const size_t length = kLength ? kLength : picks.length;
  const auto add = [&](int64_t entry, double weight, const Real* __restrict gradient) {
    double* __restrict to = totals + size_t(entry) * length;
    for (size_t j = 0; j < length; ++j) to[j] += weight * gradient[j];
  };
  if (!picks.fractions) {
    return for_each_pick(picks, begin, end,
                         [&](size_t i, int64_t slot, int64_t start, int64_t size) {
                           if (slot >= 0)
                             add(start + within(size, slot), 1, gradients + i * length);
                         });
  }
  const auto* const table = reinterpret_cast<const Real*>(picks.table);
  for_each_pick(picks, begin, end, [&](size_t i, int64_t slot, int64_t start, int64_t size) {
    const Real* const gradient = gradients + i * length;
    const double fraction = static_cast<const Real*>(picks.fractions)[i];
    const int64_t lower = start + within(size, slot - 1), upper = start + within(size, slot);
    if (totals && !is_constant(picks, slot, fraction)) {
      const double share = fraction == fraction ? fraction : 0;
      add(lower, 1 - share, gradient), add(upper, share, gradient);
    }
    if (!slopes) return;
    const Real *const v0 = table + size_t(lower) * length, *const v1 =
                                                               table + size_t(upper) * length;
    double slope = 0;
    for (size_t j = 0; j < length; ++j) {
      const double half_rise = v1[j] * Real(0.5) - v0[j] * Real(0.5);
      if (half_rise - half_rise == 0) slope += half_rise * gradient[j];
    }
    slopes[i] = lower < upper ? Real(slope) : 0;
  });
}

template <class Real>
void spread(const Picks& picks, size_t begin, size_t end, const void* gradients, double* totals,
            void* slopes) {
  (picks.length == 1 ? spread_with<Real, 1>
                     : spread_with<Real, 0>)(picks, begin, end, static_cast<const Real*>(gradients),
                                             totals, static_cast<Real*>(slopes));
}

}  // namespace
}  // namespace nubin
