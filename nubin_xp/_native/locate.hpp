// From values to their slots: one loop, with one body for every instruction set.
//
// Each turn fetches later values, makes the keys of the next step, reads the words of this one, and
// hands on the slots of an earlier one, so that memory and arithmetic are busy together. One load
// and an add settle most values. The rest are marked, and get real compares after each span.
// Every address is valid for any bits of x, even ones that change between two reads.
#pragma once

#include "compares.hpp"
#include "missing.hpp"
#include "output.hpp"

namespace nubin {
namespace {

// The kinds of key, table and output are branches in the loop, not templates: they are taken once
// for 64 values and always predicted, and the build stays short.
template <class Simd, class T, bool kIsTime>
class Pipeline {
 public:
  static Progress run(const Table& table, const Stream& stream, const Output& output) {
    const size_t begin = stream.begin, n = stream.end;
    const KeyFinder<Simd, T> finder(table.grid);
    const bool is_in_registers =
        table.heap_depth && table.heap_depth <= Simd::kHeapDepth[sizeof(T) == 8];
    Cells ring[2];
    alignas(64) int32_t slots[kSpan];  // Each is handed on just before the next span overwrites it.
    if (!is_in_registers) find_first_cells(table, finder, stream.x + begin * sizeof(T), ring[0]);
    for (size_t start = begin;; start += kSpan) {
      const size_t length = n - start < kSpan ? n - start : kSpan;
      const char* const span = stream.x + start * sizeof(T);
      Watch watch;
      Marks marks[kSpan / kStep];
      uint64_t marked_steps = 0;
      for (size_t step = 0, i = 0; i < length; ++step, i += kStep) {
        const char* const x = span + i * sizeof(T);
        prefetch_after<kStep * sizeof(T)>(x);
        if (!is_in_registers && start + i + kStep < n) {
          find_cells(table, finder, x + kStep * sizeof(T), ring[~step & 1]);
        }
        if (start != begin) hand_on<Simd>(output, start - kSpan + i, slots + i);
        watch.see_step(x);
        if (is_in_registers) {
          Compares<Simd, T>::in_registers(table, x, slots + i);
          continue;
        }
        marks[step] = stream.records
                          ? read_records(table, stream.records, x, ring[step & 1], slots + i)
                          : read_words(table, ring[step & 1], slots + i);
        marked_steps |= uint64_t(marks[step] != 0) << step;
      }
      if (start != begin && length < kSpan)
        hand_on_all<Simd>(output, start - kSpan + length, kSpan - length, slots + length);
      const size_t n_marked =
          marked_steps ? Compares<Simd, T>::settle(table, span, length, marks, marked_steps, slots)
                       : 0;
      if (watch.is_suspicious()) mark_missing(span, length, stream.missing, slots);
      const bool met_ties = stream.stops_at_ties && 6 * n_marked > length;
      if (met_ties || start + length == n) {
        hand_on_all<Simd>(output, start, length, slots);
        if (output.bypasses_cache) Simd::finish_bypassing();
        return {start + length, met_ties};
      }
    }
  }

 private:
  using Values = Batch<Simd, T>;
  using Ranks = typename Values::Ranks;
  using Slots = typename Simd::template Vector<int32_t>;
  using Words = typename Simd::template Vector<uint32_t>;
  using Watch = MissingWatch<Simd, T, kIsTime>;
  static constexpr size_t kLanes = Simd::kLanes;

  struct alignas(64) Cells {
    uint32_t cells[kStep], places[kStep];
  };

  static NUBIN_INLINE void find_cells(const Table& table, const KeyFinder<Simd, T>& finder,
                                      const char* x, Cells& found) {
    const int fine_bits = table.grid.fine_bits;
    // Places are even, so that the word of an empty cell never looks like a tie.
    const uint32_t place_mask = (uint32_t(1) << fine_bits) - 2;
    finder.template find<kStep>(x, [&](size_t i, Words keys) {
      write(found.cells + i, keys >> fine_bits);
      write(found.places + i, keys & place_mask);
    });
    if (!table.is_beyond_cache) return;
    NUBIN_UNROLL
    for (size_t i = 0; i < kStep; ++i) NUBIN_PREFETCH(table.words + found.cells[i]);
  }

  static NUBIN_APART void find_first_cells(const Table& table, const KeyFinder<Simd, T>& finder,
                                           const char* x, Cells& found) {
    find_cells(table, finder, x, found);
  }

  static NUBIN_INLINE Marks read_words(const Table& table, const Cells& found, int32_t* slots) {
    const uint32_t* const words = table.words;
    const int fine_bits = table.grid.fine_bits;
    const uint32_t fine_mask = (uint32_t(1) << fine_bits) - 1;
    Marks marks = 0;
    NUBIN_UNROLL
    for (size_t i = 0; i < kStep; i += kLanes) {
      const Words sum = Simd::gather(words, found.cells + i) + read<Words>(found.places + i);
      // A value with its threshold's place leaves all the low bits set.
      marks |= Marks(Simd::signs(bit_cast<Slots>(((~sum & fine_mask) - 1) | sum))) << i;
      write(slots + i, (sum & ~kCrowded) >> fine_bits);
    }
    return marks;
  }

  static NUBIN_APART Marks read_records(const Table& table, const void* records, const char* x,
                                        const Cells& found, int32_t* slots) {
    const int slot_bits = table.slot_bits;
    const int32_t slot_mask = slot_bits ? (int32_t(1) << slot_bits) - 1 : INT32_MAX;
    Marks marks = 0;
    NUBIN_UNROLL
    for (size_t i = 0; i < kStep; i += kLanes) {
      typename Values::Vector thresholds[2];
      Slots words;
      Simd::gather_records(static_cast<const Record<T>*>(records), found.cells + i, thresholds,
                           words);
      const Slots passed = Values::narrowed([&](size_t second) {
        return Values::at(x, i + second) > thresholds[second != 0] ? Ranks{} - 1 : Ranks{};
      });
      marks |= Marks(Simd::signs(words)) << i;
      write(slots + i, (words & slot_mask) + (slot_bits ? passed & (words >> slot_bits) : -passed));
    }
    return marks;
  }

  static NUBIN_APART void mark_missing(const char* x, size_t n, int32_t code, int32_t* slots) {
    for (size_t i = 0; i < n; i += kLanes)
      Watch::mark(x + i * sizeof(T), Slots{} + code, slots + i);
  }
};

}  // namespace
}  // namespace nubin
