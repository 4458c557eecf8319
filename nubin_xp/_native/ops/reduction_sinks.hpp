// The sinks that add entries into slots: the kernels of _ops/count.py and _ops/statistics.py.
//
// The caller gives totals for each part of the walk, and merges the parts. Their number does
// not depend on the threads, so neither do the bits of a sum.
#pragma once

#include <cmath>

#include "ops/traversal.hpp"

namespace nubin {

// The weights or values of a run, as `T`: double, or uint64 for any integers.
template <class T>
class OperandRun {
 public:
  OperandRun(const Traversal& traversal, const Operand& operand, const ptrdiff_t* at) {
    if (!operand) return;
    const auto [type, swapped] = operand.stored;
    constexpr bool kIsFloat = std::is_floating_point_v<T>;
    from_ = operand.data + at[operand.track], stride_ = traversal.walk.run.step[operand.track];
    swapped_ = swapped;
    if (stride_ == 8 && size_of(type) == 8 && !swapped && is_float(type) == kIsFloat) return;
    load_ = (kIsFloat ? traversal.kernels.load_double : traversal.kernels.load_wide)[int(type)];
  }

  // Returns up to a block of them: where they lie if possible, and otherwise in `buffer`.
  NUBIN_INLINE const char* read_block(size_t first, size_t n, T* buffer) const {
    const char* const from = from_ + ptrdiff_t(first) * stride_;
    if (load_) return load_(from, stride_, n, swapped_, buffer), reinterpret_cast<char*>(buffer);
    NUBIN_UNROLL
    for (size_t byte = 0; byte < 8 * n; byte += kLineBytes) prefetch_stream(from + byte);
    return from;
  }

 private:
  const char* from_ = nullptr;
  ptrdiff_t stride_ = 0;
  bool swapped_ = false;
  Load load_ = nullptr;
};

// Visits the runs of a part. For each, start(offsets) gives the add(first, n, slots) that takes its
// entries, up to a block at a time. An entry that is left out has slot `traversal.width`.
template <class Start>
void visit_part(ParallelFor& parallel, const Traversal& traversal, size_t part, size_t n_parts,
                Start&& start) {
  Traversal::TileReader reader(traversal);
  parallel.visit(traversal.walk, part, n_parts, [&](const Tile& tile) {
    if (traversal.is_streamed()) return reader.stream(tile, start(tile.at));
    reader.for_each_run(tile, [&](const ptrdiff_t* at, const char*, const int32_t* slots) {
      start(at)(0, tile.length, slots);
    });
  });
}

// Adds counts or weights into slots. Total is double, or uint64, so that an overflow wraps.
template <class Total, bool kWeighted>
class Counter {
 public:
  Counter(const Traversal& traversal, Operand weights, size_t n_rows)
      : traversal_(traversal), weights_(weights), n_rows_(n_rows), width_(traversal.width) {}

  void run(Total* parts, size_t n_parts, size_t n_threads) const {
    const size_t n_totals = n_rows_ * width_;
    const uint64_t part_size = traversal_.walk.size / n_parts;
    const bool uses_copies = n_totals <= kMostCopied && part_size >= 128 * n_totals &&
                             (kWeighted || part_size < INT32_MAX);
    ParallelFor parallel;
    parallel.run(traversal_.walk.size, n_parts, n_threads, [&](size_t part) {
      Total* const totals = parts + part * n_totals;
      uses_copies ? add_in_copies(parallel, part, n_parts, totals)
                  : add_directly(parallel, part, n_parts, totals);
    });
  }

 private:
  // A run of equal slots would wait on one total, so neighbours add to different copies.
  using Copy = std::conditional_t<kWeighted, Total, uint32_t>;
  static constexpr size_t kCopies = 32 / sizeof(Copy), kMostCopied = 1024;
  // A constant, so that a slot needs no arithmetic. Each copy starts in other sets of the cache.
  static constexpr size_t kBetweenCopies = 2 * kMostCopied + 17 * kLineBytes / sizeof(Copy);
  static constexpr size_t kCachedTotals = 1 << 16, kAhead = 32;

  // Calls add(row, the step between rows, n, slots, weight) for each block of a part.
  template <class T, class Add>
  void visit(ParallelFor& parallel, size_t part, size_t n_parts, T* rows, size_t pitch,
             Add add) const {
    const size_t step = size_t(traversal_.walk.run.step[kRow]) * pitch;
    visit_part(parallel, traversal_, part, n_parts, [&](const ptrdiff_t* at) {
      return [=, row = rows + size_t(at[kRow]) * pitch,
              run = OperandRun<Total>(traversal_, weights_, at)](size_t first, size_t n,
                                                                 const int32_t* slots) {
        alignas(64) Total buffer[kBlock];
        const char* const weights = kWeighted ? run.read_block(first, n, buffer) : nullptr;
        add(row + first * step, step, n, slots,
            [weights](size_t i) { return kWeighted ? read<Total>(weights + 8 * i) : 1; });
      };
    });
  }

  void add_directly(ParallelFor& parallel, size_t part, size_t n_parts, Total* totals) const {
    visit(parallel, part, n_parts, totals, width_,
          [all = width_](Total* row, size_t step, size_t n, const int32_t* slots, auto weight) {
            const size_t width = all;
            const auto add = [&](size_t i, size_t offset) {
              if (size_t(slots[i]) < width) row[offset + size_t(slots[i])] += weight(i);
            };
            size_t i = 0;
            for (; step == 0 && width > kCachedTotals && i + kAhead < n; ++i) {
              NUBIN_PREFETCH(row + slots[i + kAhead]);
              add(i, 0);
            }
            for (; step == 0 && i + 4 <= n; i += 4)
              add(i, 0), add(i + 1, 0), add(i + 2, 0), add(i + 3, 0);
            for (; i < n; ++i) add(i, i * step);
          });
  }

  void add_in_copies(ParallelFor& parallel, size_t part, size_t n_parts, Total* totals) const {
    const size_t pitch = width_ + 1;
    const std::unique_ptr<Copy[]> sums(new Copy[kCopies * kBetweenCopies]);
    for (size_t j = 0; j < kCopies; ++j)
      std::fill_n(&sums[j * kBetweenCopies], n_rows_ * pitch, Copy{});
    visit(parallel, part, n_parts, sums.get(), pitch,
          [](Copy* row, size_t step, size_t n, const int32_t* slots, auto weight) {
            size_t i = 0;
            for (; step == 0 && i + kCopies <= n; i += kCopies) {
              NUBIN_UNROLL
              for (size_t j = 0; j < kCopies; ++j)
                row[j * kBetweenCopies + uint32_t(slots[i + j])] += Copy(weight(i + j));
            }
            for (; i < n; ++i) row[i * step + size_t(slots[i])] += Copy(weight(i));
          });
    for (size_t j = 0; j < kCopies; ++j) {
      for (size_t row = 0; row < n_rows_; ++row) {
        const Copy* const copy = &sums[j * kBetweenCopies + row * pitch];
        for (size_t i = 0; i < width_; ++i) totals[row * width_ + i] += copy[i];
      }
    }
  }

  const Traversal& traversal_;
  const Operand weights_;
  const size_t n_rows_, width_;
};

// The fields of a slot, in the order of `Statistics.fields` in _ops/statistics.py.
struct Counts {
  double count;
};
struct Weights {
  double count, weight, weight2;
};
// `first` and `second` are the weighted sums of the values' distances from `pivot`, and of their
// squares. The pivot stays near the mean, so that the variance does not cancel.
struct Moments {
  double sum, first, second, pivot;
};
struct Extremes {
  double min, max;
};

template <class Fields, class More>
struct Concatenated : Fields, More {};
template <class Fields, bool kIsWanted, class More>
using AppendIf = std::conditional_t<kIsWanted, Concatenated<Fields, More>, Fields>;

template <bool kWeighted, bool kHasValues, bool kHasExtremes>
class Summarizer {
 public:
  using Entries = std::conditional_t<kWeighted, Weights, Counts>;
  using Record = AppendIf<AppendIf<Entries, kHasValues, Moments>, kHasExtremes, Extremes>;

  Summarizer(const Traversal& traversal, Operand weights, Operand values, size_t n_rows)
      : traversal_(traversal), weights_(weights), values_(values), n_rows_(n_rows) {}

  // Fills the records of each part. If a part has two sets, neighbours add to different ones.
  void run(Record* sets, size_t n_sets, size_t n_copies, size_t n_threads) const {
    require(n_copies && n_sets % n_copies == 0, "wrong number of copies");
    const size_t n_parts = n_sets / n_copies;
    const size_t width = traversal_.width, n_records = n_rows_ * width;
    const size_t step = size_t(traversal_.walk.run.step[kRow]) * width;
    ParallelFor parallel;
    parallel.run(traversal_.walk.size, n_parts, n_threads, [&](size_t part) {
      Record* const records = sets + part * n_copies * n_records;
      visit_part(parallel, traversal_, part, n_parts, [&](const ptrdiff_t* at) {
        return Adder{{traversal_, weights_, at},
                     {traversal_, values_, at},
                     records + size_t(at[kRow]) * width,
                     (n_copies - 1) * n_records,
                     step,
                     width,
                     traversal_.kernels.add_moments};
      });
    });
  }

 private:
  struct Adder {
    OperandRun<double> all_weights, all_values;
    Record* row;
    size_t to_copy, row_step, n_slots;
    AddMoments add_moments;

    NUBIN_NOINLINE void operator()(size_t first, size_t n, const int32_t* slots) const {
      alignas(64) double buffers[2][kBlock];
      const char* const weights =
          kWeighted ? all_weights.read_block(first, n, buffers[0]) : nullptr;
      const char* const values = kHasValues ? all_values.read_block(first, n, buffers[1]) : nullptr;
      const size_t step = row_step, width = n_slots;
      Record *const even = row + first * step, *const odd = even + to_copy;
      const auto add_one = [&](Record* records, size_t i) {
        const double value = kHasValues ? read<double>(values + 8 * i) : 0;
        if (size_t(slots[i]) >= width || value != value) return;
        add(records[i * step + size_t(slots[i])], value,
            kWeighted ? read<double>(weights + 8 * i) : 1);
      };
      for (size_t start = 0; start < n; start += kStep) {
        const size_t end = std::min(n, start + kStep);
        size_t i = start;
        if (kHasValues && !kWeighted && !kHasExtremes && step == 0 && end == start + kStep) {
          i += add_moments(&even->count, &odd->count, width, slots + start, values + 8 * start);
        }
        if (i % 2) add_one(odd, i++);
        for (; i + 1 < end; i += 2) add_one(even, i), add_one(odd, i + 1);
        if (i < end) add_one(even, i);
      }
    }
  };

  static NUBIN_INLINE void add(Record& record, [[maybe_unused]] double value, double weight) {
    double* total = &record.count;
    if constexpr (kWeighted) total = &record.weight;
    const double before = *total, after = before + weight;
    if constexpr (kHasValues) {
      // This holds whenever the total passes a power of 16, and for a slot's first entry.
      const bool has_grown =
          kWeighted
              ? (bit_cast<uint64_t>(before) ^ bit_cast<uint64_t>(after)) >> 54 != 0 || before == 0
              : (bit_cast<uint64_t>(before) & kBelowPowerOf16) == 0;
      if (NUBIN_UNLIKELY(has_grown)) recentre_and_initialize(record, before, value, weight);
      const double distance = value - record.pivot, weighted = weight * distance;
      record.sum += weight * value, record.first += weighted, record.second += weighted * distance;
    }
    if constexpr (kHasExtremes) {
      record.min = record.min < value ? record.min : value;
      record.max = record.max > value ? record.max : value;
    }
    if constexpr (kWeighted) record.count += 1, record.weight2 += weight * weight;
    *total = after;
  }

  static NUBIN_NOINLINE void recentre_and_initialize(Record& record, double total, double value,
                                                     double weight) {
    if constexpr (kHasValues) recentre(record, record.count, total, value, weight);
    if constexpr (kHasExtremes) {
      if (record.count == 0) record.min = record.max = value;
    }
  }

  static void recentre(Moments& moments, double count, double total, double value, double weight) {
    if (count == 0) return void(moments.pivot = value);
    // Weights of both signs can put the mean far from every value, where it is no good as a pivot.
    const double to_mean = moments.first / total;
    const bool is_mean_near = std::abs(to_mean * moments.first) <= 2 * std::abs(moments.second);
    const bool is_outweighed = !(std::abs(total) > std::abs(weight));
    const double pivot = is_outweighed ? value : moments.pivot + (is_mean_near ? to_mean : 0);
    const double shift = pivot - moments.pivot;
    if (!std::isfinite(shift)) return;
    moments.second += shift * (total * shift - 2 * moments.first);
    moments.first -= total * shift;
    moments.pivot = pivot;
  }

  const Traversal& traversal_;
  const Operand weights_, values_;
  const size_t n_rows_;
};

}  // namespace nubin
