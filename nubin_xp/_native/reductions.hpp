// The sinks that add entries into slots: the `add` step of _jobs/reductions.py.
//
// The caller gives totals for each part of the walk, and merges the parts. Their number does
// not depend on the threads, so neither do the bits of a sum.
#pragma once

#include <cmath>

#include "traversal.hpp"

namespace nubin {

// An entry that is left out has slot `traversal.width`.
// Calls add(offsets, slots, length) for each run of a
// part.
template <class Add>
void visit_part(ParallelFor& parallel, const Traversal& traversal, size_t part, size_t n_parts,
                Add&& add) {
  Traversal::Reader reader(traversal);
  parallel.visit(traversal.walk, part, n_parts, [&](const Tile& tile) {
    reader.for_each_run(tile, [&](const ptrdiff_t* at, const char*, const int32_t* slots) {
      add(at, slots, tile.length);
    });
  });
}

// Total is double, or uint64, so that an overflow wraps.
template <class Total, bool kWeighted>
class Counter {
 public:
  Counter(const Traversal& traversal, Operand weights, size_t n_rows)
      : traversal_(traversal), weights_(weights), n_rows_(n_rows), width_(traversal.width) {}

  void run(Total* parts, size_t n_parts, size_t n_threads) const {
    const size_t n_totals = n_rows_ * width_;
    const uint64_t part_size = traversal_.walk.size / n_parts;
    const bool in_copies =
        n_totals <= 1024 && part_size >= 128 * n_totals && (kWeighted || part_size < INT32_MAX);
    ParallelFor parallel;
    parallel.run(traversal_.walk.size, n_parts, n_threads, [&](size_t part) {
      Total* const totals = parts + part * n_totals;
      in_copies ? add_in_copies(parallel, part, n_parts, totals)
                : add_directly(parallel, part, n_parts, totals);
    });
  }

 private:
  // A run of equal slots would wait on one total, so neighbours add to different copies. Those
  // of a slot fill one cache line. With 8 of them, a count of skewed values takes twice as long.
  using Copy = std::conditional_t<kWeighted, Total, uint32_t>;
  static constexpr size_t kCopies = 64 / sizeof(Copy);
  static constexpr size_t kCachedTotals = 1 << 16, kAhead = 32;

  // Calls add(offsets, slots, length, weight) for each run of a part.
  template <class Add>
  void visit(ParallelFor& parallel, size_t part, size_t n_parts, Add&& add) const {
    visit_part(parallel, traversal_, part, n_parts,
               [&](const ptrdiff_t* at, const int32_t* slots, size_t n) {
                 alignas(64) Total buffer[kBlock];
                 const char* const weights =
                     kWeighted ? traversal_.run_of(weights_, at, n, buffer) : nullptr;
                 add(at, slots, n,
                     [weights](size_t i) { return kWeighted ? read<Total>(weights + 8 * i) : 1; });
               });
  }

  void add_directly(ParallelFor& parallel, size_t part, size_t n_parts, Total* totals) const {
    visit(parallel, part, n_parts,
          [&](const ptrdiff_t* at, const int32_t* slots, size_t n, auto weight) {
            const size_t width = width_, step = size_t(traversal_.walk.run.step[kRow]) * width;
            Total* const row = totals + size_t(at[kRow]) * width;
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
    const size_t pitch = (width_ + 1) * kCopies;
    std::vector<Copy> sums(n_rows_ * pitch);
    visit(parallel, part, n_parts,
          [&](const ptrdiff_t* at, const int32_t* slots, size_t n, auto weight) {
            const size_t step = size_t(traversal_.walk.run.step[kRow]) * pitch;
            Copy* const row = sums.data() + size_t(at[kRow]) * pitch;
            size_t i = 0;
            for (; step == 0 && i + kCopies <= n; i += kCopies) {
              NUBIN_UNROLL
              for (size_t j = 0; j < kCopies; ++j)
                row[size_t(uint32_t(slots[i + j])) * kCopies + j] += Copy(weight(i + j));
            }
            for (; i < n; ++i) row[i * step + size_t(slots[i]) * kCopies] += Copy(weight(i));
          });
    for (size_t row = 0; row < n_rows_; ++row) {
      for (size_t i = 0; i < width_ * kCopies; ++i)
        totals[row * width_ + i / kCopies] += sums[row * pitch + i];
    }
  }

  const Traversal& traversal_;
  const Operand weights_;
  const size_t n_rows_, width_;
};

// The fields of a slot, in the order of `Statistics.fields` in _jobs/reductions.py.
struct Counts {
  double count;
};
struct Weights {
  double count, weight, weight2;
};
struct Sum {
  double sum;
};
// `first` and `second` are the weighted sums of the values' distances from `pivot`, and of their
// squares. The pivot stays near the mean, so that the variance does not cancel.
struct Moments {
  double first, second, pivot;
};
struct Extremes {
  double min, max;
};

template <class Fields, class More>
struct Joined : Fields, More {};
template <class Fields, bool kIsWanted, class More>
using With = std::conditional_t<kIsWanted, Joined<Fields, More>, Fields>;

template <bool kWeighted, bool kHasValues, bool kHasMoments, bool kHasExtremes>
class Summarizer {
 public:
  using Entries = std::conditional_t<kWeighted, Weights, Counts>;
  using Record =
      With<With<With<Entries, kHasValues, Sum>, kHasMoments, Moments>, kHasExtremes, Extremes>;

  Summarizer(const Traversal& traversal, Operand weights, Operand values, size_t n_rows)
      : traversal_(traversal), weights_(weights), values_(values), n_rows_(n_rows) {}

  // If a part has two sets of records, neighbours add to different ones.
  void run(Record* sets, size_t n_sets, size_t n_copies, size_t n_threads) const {
    require(n_copies && n_sets % n_copies == 0, "wrong number of copies");
    const size_t n_parts = n_sets / n_copies;
    const size_t width = traversal_.width, n_records = n_rows_ * width;
    const size_t step = size_t(traversal_.walk.run.step[kRow]) * width;
    ParallelFor parallel;
    parallel.run(traversal_.walk.size, n_parts, n_threads, [&](size_t part) {
      Record* const records = sets + part * n_copies * n_records;
      visit_part(parallel, traversal_, part, n_parts,
                 [&](const ptrdiff_t* at, const int32_t* slots, size_t n) {
                   alignas(64) double buffers[2][kBlock];
                   const char* const weights =
                       kWeighted ? traversal_.run_of(weights_, at, n, buffers[0]) : nullptr;
                   const char* const values =
                       kHasValues ? traversal_.run_of(values_, at, n, buffers[1]) : nullptr;
                   Record* const even = records + size_t(at[kRow]) * width;
                   Record* const odd = even + (n_copies - 1) * n_records;
                   const auto add_one = [&](Record* row, size_t i) {
                     const double value = kHasValues ? read<double>(values + 8 * i) : 0;
                     if (size_t(slots[i]) >= width || value != value) return;
                     add(row[i * step + size_t(slots[i])], value,
                         kWeighted ? read<double>(weights + 8 * i) : 1);
                   };
                   for (size_t i = 0; i + 1 < n; i += 2) add_one(even, i), add_one(odd, i + 1);
                   if (n % 2) add_one(even, n - 1);
                 });
    });
  }

 private:
  static NUBIN_INLINE void add(Record& record, [[maybe_unused]] double value, double weight) {
    double* total = &record.count;
    if constexpr (kWeighted) total = &record.weight;
    const double before = *total, after = before + weight;
    if constexpr (kHasMoments) {
      // This holds whenever the total passes a power of 16, and so for a slot's first entry.
      const bool has_grown = (bit_cast<uint64_t>(before) ^ bit_cast<uint64_t>(after)) >> 54;
      if (NUBIN_RARELY(has_grown || (kWeighted && before == 0)))
        recentre(record, record.count, before, value, weight);
      const double distance = value - record.pivot, weighted = weight * distance;
      record.first += weighted, record.second += weighted * distance;
    }
    if constexpr (kHasExtremes) {
      if (NUBIN_RARELY(record.count == 0)) record.min = record.max = value;
      record.min = record.min < value ? record.min : value;
      record.max = record.max > value ? record.max : value;
    }
    if constexpr (kHasValues) record.sum += weight * value;
    if constexpr (kWeighted) record.count += 1, record.weight2 += weight * weight;
    *total = after;
  }

  static NUBIN_APART void recentre(Moments& moments, double count, double total, double value,
                                   double weight) {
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
