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

  static NUBIN_INLINE Vector at(const char* x, size_t i) { return read<Vector>(x + i * sizeof(T)); }
};

template <class Simd, class T, bool kLogarithmic>
class KeyFinder {
 public:
  using Keys = typename Simd::template Vector<uint32_t>;

  NUBIN_INLINE explicit KeyFinder(const Grid& grid)
      : origin_(Reals{} + Real(grid.origin)),
        scale_(Reals{} + Real(grid.scale)),
        top_(Reals{} + Real(grid.top)),
        least_(Integers{} + grid.least),
        most_(Integers{} + grid.most) {}

  // The keys of a batch. NaN gets some valid key.
  NUBIN_INLINE Keys operator()(const char* x) const {
    const auto offset = [&](size_t i) {
      return (Simd::to_real(Values::at(x, i)) - origin_) * scale_;
    };
    if constexpr (kLogarithmic) {
      // A float's bit pattern is monotone, and roughly its logarithm.
      const auto bits =
          bit_cast<Integers>(Values::map(offset, [](auto... v) { return Simd::to_floats(v...); }));
      const Integers sign = bits >> 31;
      const Floats lifted = bit_cast<Floats>(bits & INT32_MAX) + 1.0f;
      const Integers distance = (bit_cast<Integers>(lifted) & INT32_MAX) - bit_cast<int32_t>(1.0f);
      const Integers key = Simd::at_most(Simd::at_least((distance ^ sign) - sign, least_), most_);
      return bit_cast<Keys>(key) - bit_cast<Keys>(least_);
    } else {
      const auto clamped = [&](size_t i) {
        return Simd::at_most(Simd::at_least(offset(i), Reals{}), top_);
      };
      return bit_cast<Keys>(Values::map(clamped, [](auto... v) { return Simd::truncate(v...); }));
    }
  }

 private:
  using Values = Batch<Simd, T>;
  using Real = RealFor<T>;
  using Reals = typename Simd::template Vector<Real>;
  using Floats = typename Simd::template Vector<float>;
  using Integers = typename Simd::template Vector<int32_t>;

  const Reals origin_, scale_, top_;
  const Integers least_, most_;
};

template <class Simd, class Real>
void find_keys(const Grid& grid, const void* reals, size_t n, uint32_t* keys) {
  const auto all = [&](const auto finder) {
    for (size_t i = 0; i < n; i += Simd::kLanes) {
      write(keys + i, finder(static_cast<const char*>(reals) + i * sizeof(Real)));
    }
  };
  grid.logarithmic ? all(KeyFinder<Simd, Real, true>(grid))
                   : all(KeyFinder<Simd, Real, false>(grid));
}

}  // namespace
}  // namespace nubin
