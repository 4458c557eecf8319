// Prepares the function of an interpolation, and writes its results and those of `locate`.
#pragma once

#include "ops/map_sinks.hpp"

namespace nubin {

// The knots of each feature, and a table of their lines if the call is long enough to repay it.
class Interpolation {
 public:
  // With no `values`, each segment rises from 0 to 1.
  Interpolation(const Locator& locator, const Buffer& out, Numbers values, const Starts& starts,
                const Ends& ends) {
    const Subtraction subtraction = locator.subtraction();
    require(subtraction != Subtraction::none, "these edges cannot be subtracted from x");
    require(out.itemsize == 4 || out.itemsize == 8, "wrong size of results");
    const auto is_short_float = [](Type type) { return is_float(type) && size_of(type) <= 4; };
    subtracts_integers = subtraction == Subtraction::integers;
    in_float32 = out.itemsize == 4 && is_short_float(locator.x.type) &&
                 (!values.array || is_short_float(Stored(values.type).type));
    const DefaultFloatMode float_mode;
    const double* const table = values.array ? read_doubles(values) : nullptr;
    size_t n_lines = 0;
    knots.resize(locator.size());
    for (size_t i = 0; i < knots.size(); ++i) {
      const size_t n = size_t(locator[i].n_edges);
      require(n > 0 && starts[i] >= 0 &&
                  (!values.array || size_t(starts[i]) + n <= values.array->size()),
              "too few knots");
      const double* const heights = table ? table + starts[i] : nullptr;
      knots[i] = {locator.wide_edges(kernels(), locator[i], subtraction),
                  heights,
                  int32_t(n),
                  ends.left.value_or(heights ? heights[0] : 0),
                  ends.right.value_or(heights ? heights[n - 1] : 1),
                  ends.fill,
                  in_float32};
      n_lines += n + 2;
    }
    if (n_lines <= kMostLines && out.size() >= kValuesToRepayLine * (n_lines + kGroup))
      make_lines(n_lines);
  }

  const LineKernels& line_kernels(const Kernels& all) const {
    return in_float32 ? all.float_lines : subtracts_integers ? all.integer_lines : all.double_lines;
  }
  size_t line_size() const { return in_float32 ? sizeof(Line<float>) : sizeof(Line<double>); }

  bool subtracts_integers, in_float32;
  std::vector<Knots> knots;
  Memory lines;                      // Null if each value makes its own.
  std::vector<int64_t> line_starts;  // For each feature.

 private:
  static constexpr size_t kValuesToRepayLine = 2;
  static constexpr size_t kMostLines = 1 << 20;  // Beyond the cache, a table gains nothing.

  // Returns a 1-D array as doubles: where it lies if it can be, and otherwise in a copy.
  const double* read_doubles(Numbers numbers) {
    const Buffer& array = *numbers.array;
    const Stored stored(numbers.type);
    require(array.ndim == 1 && array.itemsize == size_of(stored.type), "wrong layout of values");
    const bool is_packed = array.strides[0] == 8 && std::uintptr_t(array.buf) % 8 == 0;
    if (is_packed && stored.type == Type::f64 && !stored.swapped) return array.items<double>();
    copied_values_.resize(array.size());
    kernels().load_double[int(stored.type)](array.bytes(), array.strides[0], array.size(),
                                            stored.swapped, copied_values_.data());
    return copied_values_.data();
  }

  void make_lines(size_t n_lines) {
    Memory table(::operator new (n_lines* line_size(), std::align_val_t{kNodeBytes}));
    std::vector<int64_t> starts;
    size_t start = 0;
    for (const Knots& feature : knots) {
      char* const row = static_cast<char*>(table.get()) + start * line_size();
      if (!line_kernels(kernels()).make(feature, row)) return;
      starts.push_back(int64_t(start)), start += size_t(feature.n_edges) + 2;
    }
    lines = std::move(table), line_starts = std::move(starts);
  }

  std::vector<double> copied_values_;
};

// Writes the function's results. A missing value must have the slot after the last.
class InterpolateSink {
 public:
  // `store_segments` is null, except for `locate`.
  InterpolateSink(const Interpolation& function, ptrdiff_t result_size,
                  StoreSegments store_segments, bool bypasses)
      : bypasses_cache(bypasses),
        function_(function),
        store_segments_(store_segments),
        evaluate_(function.line_kernels(kernels()).evaluate),
        result_size_(result_size),
        size_(function.lines && function.in_float32 ? 4 : 8) {}

  NUBIN_INLINE void operator()(const Run& run) const {
    if (store_segments_) {
      store_segments_(run.slots, run.length, function_.knots[run.feature].n_edges,
                      run.segments.data, run.segments.stride, run.bypasses_cache);
    }
    const bool is_packed = run.length % kGroup == 0 && reads_in_place(run) && writes_in_place(run);
    if (!is_packed) return interpolate_through_buffers(run);
    interpolate(run, run.x.data, run.slots, run.length, run.out.data, run.bypasses_cache);
  }

  const bool bypasses_cache;

 private:
  bool reads_in_place(const Run& run) const {
    const auto [type, swapped] = run.traversal.x().stored;
    return run.x.stride == size_ && size_of(type) == size_ && !swapped &&
           is_float(type) != function_.subtracts_integers;
  }
  bool writes_in_place(const Run& run) const {
    return result_size_ == size_ && run.out.stride == size_;
  }

  NUBIN_INLINE void interpolate(const Run& run, const char* x, const int32_t* slots, size_t n,
                                char* to, bool bypasses) const {
    if (const auto* const lines = static_cast<const char*>(function_.lines.get()))
      return evaluate_(lines + size_t(run.start) * function_.line_size(), x, slots, n, to,
                       bypasses);
    const Kernels& all = run.traversal.kernels;
    (function_.subtracts_integers ? all.interpolate_integers : all.interpolate_floats)(
        function_.knots[run.feature], x, slots, n, to);
  }

  NUBIN_NOINLINE void interpolate_through_buffers(const Run& run) const {
    alignas(64) char x_buffer[8 * kBlock], results[8 * kBlock];
    alignas(64) int32_t padded_slots[kBlock];
    const Kernels& all = run.traversal.kernels;
    const size_t n = run.length, padded = round_up(n, function_.lines ? kGroup : kSmallestGroup);
    const char* x = run.x.data;
    const int32_t* slots = run.slots;
    if (n != padded || !reads_in_place(run)) {
      const auto [type, swapped] = run.traversal.x().stored;
      const Load* const loads = size_ == 4                     ? all.load_compared
                                : function_.subtracts_integers ? all.load_wide
                                                               : all.load_double;
      loads[int(type)](x, run.x.stride, n, swapped, x_buffer);
      x = x_buffer;
    }
    if (n != padded) {
      std::memset(x_buffer + size_t(size_) * n, 0, size_t(size_) * (padded - n));
      std::fill(std::copy_n(slots, n, padded_slots), padded_slots + padded, 0);
      slots = padded_slots;
    } else if (writes_in_place(run)) {
      return interpolate(run, x, slots, n, run.out.data, run.bypasses_cache);
    }
    interpolate(run, x, slots, padded, results, false);
    if (size_ == 4) return copy_results<float, float>(results, run);
    result_size_ == 4 ? copy_results<double, float>(results, run)
                      : copy_results<double, double>(results, run);
  }

  template <class From, class To>
  static void copy_results(const char* results, const Run& run) {
    const auto copy_all = [results, n = run.length, to = run.out.data](ptrdiff_t stride) {
      for (size_t i = 0; i < n; ++i)
        write(to + ptrdiff_t(i) * stride, To(read<From>(results + i * sizeof(From))));
    };
    run.out.stride == sizeof(To) ? copy_all(sizeof(To)) : copy_all(run.out.stride);
  }

  const Interpolation& function_;
  const StoreSegments store_segments_;
  const decltype(LineKernels::evaluate) evaluate_;
  const ptrdiff_t result_size_;
  const ptrdiff_t size_;  // Of the values that the kernel takes, and of those that it gives.
};

}  // namespace nubin
