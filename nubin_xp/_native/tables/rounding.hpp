// Rounds exactly from one type into another, as `round_down` in _edges/thresholds.py does.
#pragma once

#include "common/types.hpp"
#include "tables/edges.hpp"

namespace nubin {
namespace {

template <class T>
struct Rounded {
  T value;
  bool exists;
};

template <class Real>
NUBIN_INLINE Rounded<Real> step_down_if(bool wanted, Real value) {
  using Signed = std::conditional_t<sizeof(Real) == 4, int32_t, int64_t>;
  using Bits = std::make_unsigned_t<Signed>;
  // Both zeros step down from -0.0.
  const Bits bits = bit_cast<Bits>(value) | Bits(wanted & (value == 0)) << (8 * sizeof(Real) - 1);
  const Bits step = Bits(Signed(bits) >> (8 * sizeof(Real) - 1) | 1) & -Bits(wanted);
  return {bit_cast<Real>(Bits(bits - step)), !(wanted & (value == -kGreatest<Real>))};
}

// One more than the greatest value of an integer type.
template <class Integer>
constexpr double kPastEnd = 2.0 * double(kGreatest<Integer> / 2 + 1);

// Returns the greatest To that is at most `value`, or that is below it if `strictly`.
// From is double, int64 or uint64. For NaN, the result is arbitrary.
template <class To, class From>
NUBIN_INLINE Rounded<To> round_down(From value, bool strictly) {
  constexpr To kLeast = std::numeric_limits<To>::lowest();
  if constexpr (std::is_floating_point_v<To>) {
    const To nearest = To(value);
    if constexpr (std::is_floating_point_v<From>) {
      return step_down_if((nearest > value) | (strictly & (nearest == value)), nearest);
    } else {
      if (nearest >= kPastEnd<From>) return step_down_if(true, nearest);
      const From back = From(nearest);
      return step_down_if((back > value) | (strictly & (back == value)), nearest);
    }
  } else if constexpr (std::is_floating_point_v<From>) {
    if (value >= kPastEnd<To>) return {kGreatest<To>, true};
    if (!(value >= double(kLeast)) || (strictly && value == double(kLeast))) return {0, false};
    const To whole = To(value);
    return {To(whole - ((double(whole) > value) | (strictly & (double(whole) == value)))), true};
  } else {
    if (strictly && value == std::numeric_limits<From>::lowest()) {
      // Zero, unsigned, is the only least value that has another type's values below it.
      return {To(-1), std::is_unsigned_v<From> && std::is_signed_v<To>};
    }
    value -= strictly;
    if constexpr (std::is_signed_v<From>) {
      if (value < 0) return {To(value), value >= int64_t(kLeast)};
    }
    return {uint64_t(value) > uint64_t(kGreatest<To>) ? kGreatest<To> : To(value), true};
  }
}

// Does the same, with `value` first turned into another time unit.
template <class To, class From>
NUBIN_INLINE Rounded<To> round_down(From value, bool strictly, Ratio ratio) {
  if constexpr (std::is_same_v<To, int64_t> && std::is_same_v<From, int64_t>) {
    if (ratio.multiplier != 1) {
      const int64_t most = INT64_MAX / ratio.multiplier;
      if (value > most || value < -most) return {INT64_MAX, value > 0};
      value *= ratio.multiplier;
    } else if (ratio.divisor != 1) {
      const int64_t rest = value % ratio.divisor;
      return {value / ratio.divisor - (rest < 0 || (strictly && rest == 0)), true};
    }
  }
  return round_down<To>(value, strictly);
}

}  // namespace
}  // namespace nubin
