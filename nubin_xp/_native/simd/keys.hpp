// Computes the keys of a `Grid` from values, with one body for every instruction set.
//
// `Simd` names the vector types (plain scalars in the baseline), their number of 32-bit lanes, and
// the few operations that C++ operators lack. Each step here is non-decreasing and is defined to
// the bit by IEEE 754, so a table that one instruction set built serves any other.
#pragma once

#include "common/types.hpp"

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

  // Returns join(step(0)), or join(step(0), step(the lane at which the second vector starts)).
  template <class Step, class Join>
  static NUBIN_INLINE auto map(Step step, Join join) {
    if constexpr (kIsPair) {
      return join(step(size_t(0)), step(kVectorLanes));
    } else {
      return join(step(size_t(0)));
    }
  }

  // Does the same, and makes 32-bit results from integers as wide as T.
  template <class Step>
  static NUBIN_INLINE auto map_to_int32(Step step) {
    return map(step, [](auto... v) { return Simd::narrow(v...); });
  }

  static NUBIN_INLINE Vector at(const char* x, size_t i) { return read<Vector>(x + i * sizeof(T)); }
};

template <class Simd, class T>
class KeyFinder {
 public:
  NUBIN_INLINE explicit KeyFinder(const Grid& grid)
      : grid_(grid), origin_(Real(grid.origin)), scale_(Real(grid.scale)), top_(Real(grid.top)) {
    for (int i = 0; i < grid.n_terms; ++i) {
      origins_[i] = Real(grid.terms[i].origin), scales_[i] = Real(grid.terms[i].scale);
    }
  }

  // Calls use(position, keys) for each batch of `kCount` values. NaN gets some valid key.
  template <size_t kCount, class Use>
  NUBIN_INLINE void find(const char* x, Use use) const {
    grid_.n_terms ? find_by_terms<kCount>(x, use) : find_uniform<kCount>(x, use);
  }

  // Does the same for a step whose features alternate, starting with `feature`.
  template <class Use>
  static NUBIN_INLINE void find_by_lane(const Lanes& all, size_t feature, const char* x, Use use) {
    const Lanes lanes = all;
    NUBIN_UNROLL
    for (size_t lane = 0; lane < kStep; lane += kLanes) {
      const size_t at = feature + lane;
      const auto offset = [&](size_t i) {
        const auto of = [&](const void* reals) {
          return read<Reals>(static_cast<const Real*>(reals) + at + i);
        };
        return (Simd::to_real(Values::at(x, lane + i)) - of(lanes.origins)) * of(lanes.scales);
      };
      const Keys keys = clamped(logarithm(offset, kFarthest - Floats{}),
                                read<Integers>(lanes.least + at), read<Integers>(lanes.most + at));
      use(lane, (keys >> read<Keys>(lanes.shifts + at)) + read<Keys>(lanes.bases + at));
    }
  }

 private:
  using Values = Batch<Simd, T>;
  using Real = RealFor<T>;
  using Reals = typename Simd::template Vector<Real>;
  using Floats = typename Simd::template Vector<float>;
  using Integers = typename Simd::template Vector<int32_t>;
  using Keys = typename Simd::template Vector<uint32_t>;
  static constexpr size_t kLanes = Simd::kLanes, kWidth = Values::kVectorLanes;

  template <size_t kCount, class Use>
  NUBIN_INLINE void find_uniform(const char* x, Use use) const {
    const Reals origin = origin_ - Reals{}, scale = scale_ - Reals{}, top = top_ - Reals{};
    NUBIN_UNROLL
    for (size_t lane = 0; lane < kCount; lane += kLanes) {
      const auto clamped = [&](size_t i) {
        const Reals offset = (Simd::to_real(Values::at(x, lane + i)) - origin) * scale;
        return Simd::at_most(Simd::at_least(offset, Reals{}), top);
      };
      use(lane,
          bit_cast<Keys>(Values::map(clamped, [](auto... v) { return Simd::truncate(v...); })));
    }
  }

  template <size_t kCount, class Use>
  NUBIN_INLINE void find_by_terms(const char* x, Use use) const {
    constexpr size_t kBatches = 4,
                     kTogether = kBatches * kLanes < kCount ? kBatches * kLanes : kCount;
    const Integers least = Integers{} + grid_.least, most = Integers{} + grid_.most;
    for (size_t start = 0; start < kCount; start += kTogether) {
      Reals reals[kTogether / kWidth];
      Integers sums[kTogether / kLanes] = {};
      NUBIN_UNROLL
      for (size_t i = 0; i < kTogether; i += kWidth)
        reals[i / kWidth] = Simd::to_real(Values::at(x, start + i));
      for (int term = 0; term < grid_.n_terms; ++term) {
        const Reals origin = origins_[term] - Reals{}, scale = scales_[term] - Reals{};
        const Floats reach = grid_.terms[term].reach - Floats{};
        NUBIN_UNROLL
        for (size_t lane = 0; lane < kTogether; lane += kLanes) {
          sums[lane / kLanes] += logarithm(
              [&](size_t i) { return (reals[(lane + i) / kWidth] - origin) * scale; }, reach);
        }
      }
      NUBIN_UNROLL
      for (size_t lane = 0; lane < kTogether; lane += kLanes) {
        use(start + lane, clamped(sums[lane / kLanes], least, most));
      }
    }
  }

  // Returns a signed logarithm of the offsets. A float's bit pattern is monotone, and roughly its
  // logarithm.
  template <class Offset>
  static NUBIN_INLINE Integers logarithm(Offset offset, Floats reach) {
    const auto bits =
        bit_cast<Integers>(Values::map(offset, [](auto... v) { return Simd::to_floats(v...); }));
    const Floats shifted = Simd::at_most(bit_cast<Floats>(bits & INT32_MAX), reach) + 1.0f;
    return Simd::with_sign(bit_cast<Integers>(shifted) - bit_cast<int32_t>(1.0f), bits);
  }

  static NUBIN_INLINE Keys clamped(Integers sum, Integers least, Integers most) {
    return bit_cast<Keys>(Simd::at_most(Simd::at_least(sum, least), most)) - bit_cast<Keys>(least);
  }

  const Grid& grid_;
  const Real origin_, scale_, top_;
  Real origins_[kMaxTerms], scales_[kMaxTerms];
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
