// The scalar twin: standard C++ for any CPU.
#include "blocks.hpp"

namespace nubin {
namespace {

struct Scalar {
  template <class T>
  using Vector = T;

  static constexpr int tree_depth(size_t) { return 0; }

  template <class T>
  static auto to_real(T value) {
    return std::conditional_t<sizeof(T) == 4, float, double>(value);
  }

  template <class Real>
  static Real at_least(Real value, Real lo) { return value > lo ? value : lo; }

  template <class Real>
  static Real at_most(Real value, Real hi) { return value < hi ? value : hi; }

  template <class Real>
  static void store_truncated(Real value, uint32_t* to) { *to = uint32_t(int32_t(value)); }

  template <class Key, class To>
  static void store_low_halves(Key value, To* to) { *to = To(value); }

  template <class Key>
  static void load_records(const Record<Key>* records, const uint32_t* cell, Key& key, Key& word) {
    key = records[*cell].key;
    word = records[*cell].word;
  }

  template <class Key>
  static Key if_above(Key a, Key b, Key value) { return value & -Key(a > b); }

  template <class Key>
  static uint32_t signs(Key value) { return value < 0; }

  static size_t lowest_bit(uint32_t bits) {
    // A power of two converts exactly, and its exponent is the answer.
    return size_t(bit_cast<uint64_t>(double(bits & (0u - bits))) >> 52) - 1023;
  }
};

}  // namespace

Kernels baseline_kernels() { return all_kernels<Scalar>(); }

}  // namespace nubin
