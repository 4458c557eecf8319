// Defines the scalar traits, in standard C++ for any CPU and compiler. It shows what each trait
// must do.
#include "simd/kernel_list.hpp"

namespace nubin {
namespace {

struct Scalar {
  template <class T>
  using Vector = T;

  static constexpr size_t kLanes = 1;
  static constexpr int kHeapDepth[] = {0, 0};  // Any other needs `pick`.

  template <class T>
  static RealFor<T> to_real(T value) {
    return RealFor<T>(value);
  }

  static double round_to_float(double value) {
    volatile float rounded = float(value);  // GCC 12 drops both casts if it vectorises a pair.
    return rounded;
  }

  // If either is NaN, these two give their second argument.
  template <class T>
  static T at_least(T value, T lo) {
    return value > lo ? value : lo;
  }
  template <class T>
  static T at_most(T value, T hi) {
    return value < hi ? value : hi;
  }

  // These three take a batch, and give 32-bit lanes.
  template <class Real>
  static float to_floats(Real value) {
    return float(value);
  }
  template <class Real>
  static int32_t truncate(Real value) {
    return int32_t(value);
  }
  static int32_t narrow(int64_t value) { return int32_t(value); }

  template <class Ranks, class T>
  static Ranks add_if_above(Ranks ranks, T value, T node) {
    return ranks + (value > node);
  }

  // Gives `size` the sign of `sign`. It must be zero if `sign` is.
  static int32_t with_sign(int32_t size, int32_t sign) { return sign < 0 ? -size : size; }

  static void add_powers(double* sums, double value, double pivot) {
    const double distance = value - pivot;
    sums[0] += 1, sums[1] += value, sums[2] += distance, sums[3] += distance * distance;
  }

  static uint32_t signs(int32_t value) { return value < 0; }
  static bool any(bool flag) { return flag; }  // Of a compare of 64-bit lanes.

  // A store that does not first fetch its cache line, and the fence that must follow such stores.
  static constexpr bool kCanBypassCache = false;
  template <class T>
  static void write_past_cache(char* to, T value) {
    write(to, value);
  }
  static void finish_bypassing() {}

  template <class Bits>
  static Bits gather(const Bits* table, const uint32_t* index) {
    return read<Bits>(table + *index);
  }

  template <class Bits, class IndexOf>
  static Bits gather_by(const void* table, IndexOf index_of) {
    return read<Bits>(static_cast<const char*>(table) + index_of(0) * sizeof(Bits));
  }

  // If true, `gather_bytes(table, keys)` reads a vector of entries from a table of 256 bytes.
  static constexpr bool kCanGatherBytes = false;

  // Reads the 8 bytes at an entry, and the 8 that follow.
  template <class Entry, class First, class Second>
  static void gather_pairs(const Entry* table, const uint32_t* index, First& first,
                           Second& second) {
    const char* const bytes = reinterpret_cast<const char*>(table + *index);
    first = read<First>(bytes), second = read<Second>(bytes + 8);
  }

  template <class T>
  static void gather_records(const CellRecord<T>* records, const uint32_t* cell, T* threshold,
                             int32_t& word) {
    *threshold = records[*cell].threshold, word = int32_t(records[*cell].word);
  }

  template <class T, class Lines>
  static void gather_lines(const Line<T>* table, const uint32_t* slot, Lines& lines) {
    const Line<T>& line = table[*slot];
    lines = {line.edge, line.first, line.slope, line.last};
  }

  // Counts a node's sorted entries that lie below x.
  template <class T>
  static uint32_t count_below(const T* node, T x) {
    uint32_t count = 0;
    for (size_t i = 0; i < kNodeBytes / sizeof(T); ++i) count += x > node[i];
    return count;
  }
};

}  // namespace

Kernels baseline_kernels() { return all_kernels<Scalar>(); }

}  // namespace nubin
