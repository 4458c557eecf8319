// Finds NaN and NaT among values, at the cost of one operation for each vector that has none.
#pragma once

#include "simd/keys.hpp"

namespace nubin {
namespace {

template <class Simd, class T, bool kIsTime>
class MissingDetector {
 public:
  // NaN spreads through a sum, and NaT is the least time.
  NUBIN_INLINE void scan_step(const char* x) {
    if constexpr (kCanBeMissing) {
      constexpr size_t kWidth = Values::kVectorLanes;
      Vector even = Values::at(x, 0), odd = Values::at(x, kWidth);
      NUBIN_UNROLL
      for (size_t i = 2 * kWidth; i < kStep; i += 2 * kWidth) {
        even = merge(even, Values::at(x, i)), odd = merge(odd, Values::at(x, i + kWidth));
      }
      seen_ = merge(seen_, merge(even, odd));
    }
  }

  // Returns whether any value that it scanned may be missing.
  NUBIN_INLINE bool may_have_missing() const {
    const Vector pair[] = {seen_, seen_};
    return kCanBeMissing && Simd::signs(find_missing(reinterpret_cast<const char*>(pair)));
  }

  // Gives the missing values of a batch their codes, and returns -1 in their lanes.
  static NUBIN_INLINE auto mark(const char* x, typename Simd::template Vector<int32_t> codes,
                                int32_t* slots) {
    const Slots missing = find_missing(x);
    write(slots, (missing & codes) | (~missing & read<Slots>(slots)));
    return missing;
  }

 private:
  using Values = Batch<Simd, T>;
  using Vector = typename Values::Vector;
  using Ranks = typename Values::Ranks;
  using Slots = typename Simd::template Vector<int32_t>;
  static constexpr bool kCanBeMissing = std::is_floating_point_v<T> || kIsTime;

  static NUBIN_INLINE Vector merge(Vector a, Vector b) {
    if constexpr (kIsTime) {
      return a < b ? a : b;
    } else {
      return a + b;
    }
  }

  static NUBIN_INLINE Slots find_missing(const char* x) {
    return Values::map_to_int32([&](size_t i) {
      const Vector v = Values::at(x, i);
      if constexpr (kIsTime) {
        return v == kNaT ? Ranks{} - 1 : Ranks{};
      } else {
        return v != v ? Ranks{} - 1 : Ranks{};
      }
    });
  }

  Vector seen_{};
};

}  // namespace
}  // namespace nubin
