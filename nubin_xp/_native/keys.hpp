// From values to the keys of a `Grid`: one body for every instruction set.
//
// `Simd` names the vector types (plain scalars in the baseline), their number of 32-bit lanes, and
// the few operations that C++ operators lack. Each step here is non-decreasing and is defined to
// the bit by IEEE 754, so a table that one instruction set built serves any other.
#pragma once

#include "types.hpp"

namespace nubin {
namespace {

// As many values as there are 32-bit lanes: one vector, or two of a 64-bit type.
template <class Simd, class T>
struct Batch {
  using Vector = typename Simd::template Vector<T>;
  using Ranks =
      typename Simd::template Vector<std::conditional_t<sizeof(T) == 4, int32_t, int64_t>>;
  static constexpr size_t kVectorLanes = sizeof(Vector) / sizeof(T);
  static constexpr bool kIsPair = kVectorLanes < Simd::kLanes;

  // join(step(0)), or join(step(0), step(the lane at which the second vector starts)).
  template <class Step, class Join>
  static NUBIN_INLINE auto map(Step step, Join join) {
    if constexpr (kIsPair) {
      return join(step(size_t(0)), step(kVectorLanes));
    } else {
      return join(step(size_t(0)));
    }
  }

  // The same, for 32-bit results from integers as wide as T.
  template <class Step>
  static NUBIN_INLINE auto narrowed(Step step) {
    return map(step, [](auto... v) { return Simd::narrow(v...); });
  }

  static NUBIN_INLINE Vector at(const char* x, size_t i) { return read<Vector>(x + i * sizeof(T)); }
};

template <class Simd, class T>
class KeyFinder {
 public:
  NUBIN_INLINE explicit KeyFinder(const Grid& grid)
      : grid_(grid), origin_(Real(grid.origin)), scale_(Real(grid.scale)), top_(Real(grid.top)) {}

  // Calls use(position, keys) for each batch of `kCount` values. NaN gets some valid key.
  template <size_t kCount, class Use>
  NUBIN_INLINE void find(const char* x, Use use) const {
    const Reals origin = origin_ - Reals{}, scale = scale_ - Reals{};
    if (grid_.logarithmic) {
      const Integers least = Integers{} + grid_.least, most = Integers{} + grid_.most;
      NUBIN_UNROLL
      for (size_t lane = 0; lane < kCount; lane += Simd::kLanes) {
        const auto offset = [&](size_t i) {
          return (Simd::to_real(Values::at(x, lane + i)) - origin) * scale;
        };
        // A float's bit pattern is monotone, and roughly its logarithm.
        const auto bits = bit_cast<Integers>(
            Values::map(offset, [](auto... v) { return Simd::to_floats(v...); }));
        const Integers sign = bits >> 31;
        const Floats lifted = bit_cast<Floats>(bits & INT32_MAX) + 1.0f;
        const Integers distance =
            (bit_cast<Integers>(lifted) & INT32_MAX) - bit_cast<int32_t>(1.0f);
        const Integers key = Simd::at_most(Simd::at_least((distance ^ sign) - sign, least), most);
        use(lane, bit_cast<Keys>(key) - bit_cast<Keys>(least));
      }
      return;
    }
    const Reals top = top_ - Reals{};
    NUBIN_UNROLL
    for (size_t lane = 0; lane < kCount; lane += Simd::kLanes) {
      const auto clamped = [&](size_t i) {
        const Reals offset = (Simd::to_real(Values::at(x, lane + i)) - origin) * scale;
        return Simd::at_most(Simd::at_least(offset, Reals{}), top);
      };
      use(lane,
          bit_cast<Keys>(Values::map(clamped, [](auto... v) { return Simd::truncate(v...); })));
    }
  }

 private:
  using Values = Batch<Simd, T>;
  using Real = RealFor<T>;
  using Reals = typename Simd::template Vector<Real>;
  using Floats = typename Simd::template Vector<float>;
  using Integers = typename Simd::template Vector<int32_t>;
  using Keys = typename Simd::template Vector<uint32_t>;

  const Grid& grid_;
  const Real origin_, scale_, top_;
};

template <class Simd, class Real>
void find_keys(const Grid& grid, const void* reals, size_t n, uint32_t* keys) {
  const KeyFinder<Simd, Real> finder(grid);
  for (size_t start = 0; start < n; start += kGroup) {
    finder.template find<kGroup>(static_cast<const char*>(reals) + start * sizeof(Real),
                                 [&](size_t i, auto found) { write(keys + start + i, found); });
  }
}

}  // namespace
}  // namespace nubin
