// The scalar twin: standard C++ for any CPU.
#include "blocks.hpp"

namespace nubin {
namespace {

struct Scalar {
  template <class T>
  using Vector = T;
  template <class T>
  using Batch = T;

  static constexpr bool kHasPermutes = false;

  template <class T>
  static auto to_real(T value) {
    return std::conditional_t<sizeof(T) == 4, float, double>(value);
  }

  template <class Real>
  static Real at_least(Real value, Real lo) {
    return value > lo ? value : lo;
  }

  template <class Real>
  static Real at_most(Real value, Real hi) {
    return value < hi ? value : hi;
  }

  template <class Number>
  static void store_cells(Number cell, uint32_t last, uint32_t* to) {
    if constexpr (std::is_floating_point_v<Number>) cell = at_most(cell, Number(1 << 30));
    *to = at_most(uint32_t(cell), last);
  }

  template <class T>
  static T load_batch(const char* from) {
    return read<T>(from);
  }

  template <class Bits, class T>
  static int32_t load_records(const Record<Bits>* records, const uint32_t* cell, T& threshold) {
    threshold = read<T>(&records[*cell].threshold);
    return records[*cell].word;
  }

  template <class T, class Test>
  static int32_t compare(T a, T b, Test test) {
    return -int32_t(test(a, b));
  }

  static int32_t select(int32_t mask, int32_t chosen, int32_t other) {
    return mask ? chosen : other;
  }
  static uint32_t signs(int32_t value) { return value < 0; }
};

}  // namespace

Kernels baseline_kernels() { return all_kernels<Scalar>(); }

}  // namespace nubin
