// Finds the slots of values, in one loop that has one body for every instruction set.
//
// Each turn fetches later values, makes the keys of the next step, reads the words of this one, and
// emits the slots of an earlier one, so that memory and arithmetic are busy together. One load
// and an add resolve most values. The rest are marked, and get real compares after each span.
// Every address is valid for any bits of x, even ones that change between two reads.
#pragma once

#include "simd/compares.hpp"
#include "simd/missing_values.hpp"
#include "simd/slot_output.hpp"

namespace nubin {
namespace {

// The kinds of key, table and output are branches in the loop, not templates: they are taken once
// for 64 values and always predicted, and the build stays short.
template <class Simd, class T, bool kIsTime>
class Pipeline {
 public:
  static Progress run(const Table& table, const Stream& stream, const Output& output) {
    return table.lanes ? loop<true>(table, stream, output) : loop<false>(table, stream, output);
  }

 private:
  using Values = Batch<Simd, T>;
  using Ranks = typename Values::Ranks;
  using Slots = typename Simd::template Vector<int32_t>;
  using Words = typename Simd::template Vector<uint32_t>;
  using Finder = KeyFinder<Simd, T>;
  using Detector = MissingDetector<Simd, T, kIsTime>;
  static constexpr size_t kLanes = Simd::kLanes, kSteps = kSpan / kStep;

  struct alignas(64) Cells {
    uint32_t cells[kStep], places[kStep];
  };

  // With `Lanes`, the feature at which each step of a span starts, and then that of the next span.
  struct StepFeatures {
    uint32_t features[kSteps + 1];

    NUBIN_INLINE void start_at(size_t feature, size_t n_features) {
      const size_t advance = kStep % n_features;
      for (uint32_t& each : features) {
        each = uint32_t(feature), feature += advance;
        feature -= feature < n_features ? 0 : n_features;
      }
    }
  };

  template <bool kByLane>
  static NUBIN_NOINLINE Progress loop(const Table& table, const Stream& stream,
                                      const Output& output) {
    const size_t begin = stream.begin, end = stream.end;
    const Finder finder(table.grid);
    const bool is_in_registers =
        !kByLane && table.heap_depth && table.heap_depth <= Simd::kHeapDepth[sizeof(T) == 8];
    Cells ring[2];
    StepFeatures step_features;
    alignas(64) int32_t slots[kSpan];  // Each is emitted just before the next span overwrites it.
    const size_t feature = kByLane ? (stream.first_feature + begin) % table.lanes->n_features : 0;
    step_features.features[kSteps] = uint32_t(feature);
    if (!is_in_registers)
      find_cells<kByLane>(table, finder, feature, stream.x + begin * sizeof(T), ring[0]);
    for (size_t start = begin;; start += kSpan) {
      const size_t length = end - start < kSpan ? end - start : kSpan;
      const char* const span = stream.x + start * sizeof(T);
      if constexpr (kByLane)
        step_features.start_at(step_features.features[kSteps], table.lanes->n_features);
      Detector detector;
      Marks marks[kSteps];
      uint64_t marked_steps = 0;
      for (size_t step = 0, i = 0; i < length; ++step, i += kStep) {
        const char* const x = span + i * sizeof(T);
        if (!is_in_registers && start + i + kStep < end) {
          find_cells<kByLane>(table, finder, kByLane ? step_features.features[step + 1] : 0,
                              x + kStep * sizeof(T), ring[~step & 1]);
        }
        if (start != begin) emit_step<Simd>(output, start - kSpan + i, slots + i);
        detector.scan_step(x);
        if (is_in_registers) {
          NUBIN_UNROLL
          for (size_t byte = 0; byte < kStep * sizeof(T); byte += kLineBytes)
            prefetch_stream(x + byte);
          Compares<Simd, T>::search_in_registers(table, x, slots + i);
          continue;
        }
        marks[step] = stream.records
                          ? read_records(table, stream.records, x, ring[step & 1], slots + i)
                          : read_words(table, x, ring[step & 1], slots + i);
        marked_steps |= uint64_t(marks[step] != 0) << step;
      }
      if (start != begin && length < kSpan) {
        emit_steps<Simd>(output, start - kSpan + length, kSpan - length, slots + length);
      }
      size_t n_marked = 0;
      if constexpr (kByLane) {
        if (marked_steps)
          n_marked = Compares<Simd, T>::resolve_by_lane(*table.lanes, step_features.features, span,
                                                        marks, marked_steps, slots);
        finish_by_lane(stream, step_features, span, length, detector.may_have_missing(), slots);
      } else {
        if (marked_steps)
          n_marked = Compares<Simd, T>::resolve(table, span, length, marks, marked_steps, slots);
        if (detector.may_have_missing()) mark_missing(stream, span, length, slots);
      }
      // Lanes have fewer crowded cells, which records do not help, and are slower to resolve.
      const bool has_many_ties = stream.stops_at_ties && (kByLane ? 24 : 6) * n_marked > length;
      if (has_many_ties || start + length == end) {
        emit_steps<Simd>(output, start, length, slots);
        if (output.bypasses_cache) Simd::finish_bypassing();
        return {start + length, has_many_ties};
      }
    }
  }

  template <bool kByLane>
  static NUBIN_INLINE void find_cells(const Table& table, const Finder& finder, size_t feature,
                                      const char* x, Cells& found) {
    const int fine_bits = table.grid.fine_bits;
    // Places are even, so that the word of an empty cell never looks like a tie.
    const uint32_t place_mask = (uint32_t(1) << fine_bits) - 2;
    const auto keep = [&](size_t i, Words keys) {
      write(found.cells + i, keys >> fine_bits);
      write(found.places + i, keys & place_mask);
    };
    if constexpr (kByLane) {
      Finder::find_by_lane(*table.lanes, feature, x, keep);
    } else {
      finder.template find<kStep>(x, keep);
    }
    if (!table.is_beyond_cache) return;
    NUBIN_UNROLL
    for (size_t i = 0; i < kStep; ++i) NUBIN_PREFETCH(table.words + found.cells[i]);
  }

  // Spread among the loads from the table, prefetches delay those the least.
  static NUBIN_INLINE void prefetch_for_batch(const char* x, size_t i) {
    if (i * sizeof(T) % kLineBytes) return;
    for (size_t byte = 0; byte < kLanes * sizeof(T); byte += kLineBytes)
      prefetch_stream(x + i * sizeof(T) + byte);
  }

  static NUBIN_INLINE Marks read_words(const Table& table, const char* x, const Cells& found,
                                       int32_t* slots) {
    const uint32_t* const words = table.words;
    const int fine_bits = table.grid.fine_bits;
    const uint32_t fine_mask = (uint32_t(1) << fine_bits) - 1;
    Marks marks = 0;
    NUBIN_UNROLL
    for (size_t i = 0; i < kStep; i += kLanes) {
      prefetch_for_batch(x, i);
      const Words sum = Simd::gather(words, found.cells + i) + read<Words>(found.places + i);
      // A value with its threshold's place leaves all the low bits set.
      marks |= Marks(Simd::signs(bit_cast<Slots>(((~sum & fine_mask) - 1) | sum))) << i;
      write(slots + i, (sum & ~kCrowded) >> fine_bits);
    }
    return marks;
  }

  static NUBIN_NOINLINE Marks read_records(const Table& table, const void* records, const char* x,
                                           const Cells& found, int32_t* slots) {
    const int slot_bits = table.slot_bits;
    const int32_t slot_mask = slot_bits ? (int32_t(1) << slot_bits) - 1 : INT32_MAX;
    Marks marks = 0;
    NUBIN_UNROLL
    for (size_t i = 0; i < kStep; i += kLanes) {
      prefetch_for_batch(x, i);
      typename Values::Vector thresholds[2];
      Slots words;
      Simd::gather_records(static_cast<const CellRecord<T>*>(records), found.cells + i, thresholds,
                           words);
      const Slots passed = Values::map_to_int32([&](size_t second) {
        return Values::at(x, i + second) > thresholds[second != 0] ? Ranks{} - 1 : Ranks{};
      });
      marks |= Marks(Simd::signs(words)) << i;
      write(slots + i, (words & slot_mask) + (slot_bits ? passed & (words >> slot_bits) : -passed));
    }
    return marks;
  }

  static NUBIN_NOINLINE void mark_missing(const Stream& stream, const char* x, size_t n,
                                          int32_t* slots) {
    const Slots codes = Slots{} + stream.missing;
    Slots missing{};
    for (size_t i = 0; i < n; i += kLanes)
      missing |= Detector::mark(x + i * sizeof(T), codes, slots + i);
    report_missing(stream, missing);
  }

  // The detector also suspects a sum of opposite infinities, so only marked values count.
  static NUBIN_INLINE void report_missing(const Stream& stream, Slots missing) {
    if (stream.has_missing && Simd::signs(missing)) *stream.has_missing = true;
  }

  static NUBIN_NOINLINE void finish_by_lane(const Stream& stream, const StepFeatures& step_features,
                                            const char* x, size_t n, bool has_missing,
                                            int32_t* slots) {
    const auto for_each_batch = [&](const int32_t* by_lane, auto use) {
      for (size_t start = 0; start < n; start += kStep) {
        const int32_t* const numbers = by_lane + step_features.features[start / kStep];
        NUBIN_UNROLL
        for (size_t i = 0; i < kStep; i += kLanes) use(start + i, read<Slots>(numbers + i));
      }
    };
    if (has_missing) {
      Slots missing{};
      for_each_batch(stream.lane_missing, [&](size_t i, Slots codes) {
        missing |= Detector::mark(x + i * sizeof(T), codes, slots + i);
      });
      report_missing(stream, missing);
    }
    if (stream.lane_starts) {
      for_each_batch(stream.lane_starts, [&](size_t i, Slots starts) {
        write(slots + i, read<Slots>(slots + i) + starts);
      });
    }
  }
};

}  // namespace
}  // namespace nubin
