// Sets up the traversal and the sink of each operation.
#include "ops/interpolation_sink.hpp"
#include "ops/reduction_sinks.hpp"

namespace nubin {
namespace {

size_t count_features(Columns columns) {
  return columns.is_frame ? columns.size : columns.first->locator->size();
}

// The columns of a call that writes `out`: one mapping, or one for each column of a frame.
class Mappings {
 public:
  Mappings(Columns columns, Missing missing, const Target& target) {
    if (!columns.is_frame) {
      single_ = &joint_.emplace(columns, missing, target, std::nullopt);
      return;
    }
    for (size_t column = 0; column < columns.size; ++column) {
      const Columns one{columns.first + column, 1, false};
      require(!one.first->locator->per_feature, "a column has features of its own");
      frame_columns_.push_back(std::make_unique<Mapping>(one, missing, target, column));
      frame_pointers_.push_back(frame_columns_.back().get());
    }
  }

  size_t n_slots(size_t feature) const {
    return single_ ? single_->traversal.n_slots(feature)
                   : frame_columns_[feature]->traversal.n_slots(0);
  }

  template <class Sink>
  bool run(size_t n_threads, const Sink& sink) const {
    return single_ ? run_mappings(&single_, 1, n_threads, sink)
                   : run_mappings(frame_pointers_.data(), frame_pointers_.size(), n_threads, sink);
  }

 private:
  std::optional<Mapping> joint_;
  const Mapping* single_ = nullptr;
  std::vector<std::unique_ptr<Mapping>> frame_columns_;
  std::vector<const Mapping*> frame_pointers_;
};

// The traversal of a reduction, with its operands.
struct Reduction {
  Reduction(Columns columns, Numbers all_weights, Numbers all_values, uint64_t kept_axes,
            const Buffer& all_parts, bool counts_missing)
      : traversal(columns, {Missing::fixed, 0}),
        weights(add(all_weights)),
        values(add(all_values)),
        parts(all_parts) {
    traversal.put_missing_after_slots(counts_missing);
    const int ndim = columns.first->values->ndim;
    const bool keeps_last_axis_alone = ndim && kept_axes == uint64_t(1) << (ndim - 1);
    if (!keeps_last_axis_alone || !traversal.join_rows_of_features())
      n_rows = traversal.keep_axes(kept_axes);
    traversal.plan([] { return true; });
  }

  template <class Record>
  size_t n_parts() const {
    const size_t part = n_rows * traversal.width * sizeof(Record);
    require(parts.len > 0 && size_t(parts.len) % part == 0, "wrong size of totals");
    return size_t(parts.len) / part;
  }

  Operand add(Numbers numbers) {
    if (!numbers.array) return {};
    if (numbers.mask) traversal.add_mask(*numbers.mask);
    return traversal.add_numbers(*numbers.array, numbers.type);
  }

  Traversal traversal;
  const Operand weights, values;
  size_t n_rows = 1;
  const Buffer& parts;
};

template <bool... kGroups>
void summarize_with(const Reduction& job, size_t n_copies, size_t n_threads) {
  using Record = typename Summarizer<kGroups...>::Record;
  Summarizer<kGroups...>(job.traversal, job.weights, job.values, job.n_rows)
      .run(reinterpret_cast<Record*>(job.parts.items<double>()), job.n_parts<Record>(), n_copies,
           n_threads);
}

void run_interpolation(const Column& column, const Interpolation& function, const Buffer& out,
                       const Buffer* segments, size_t n_threads) {
  const Starts starts(function.line_starts);
  const SlotUse use = function.lines && !segments ? SlotUse::position : SlotUse::per_feature;
  Mappings({&column, 1, false}, {Missing::own, 0}, {out, starts, use, segments})
      .run(n_threads,
           InterpolateSink{function, out.itemsize,
                           segments ? kernels().store_segments[segments->itemsize == 8] : nullptr,
                           out.len >= kBeyondCache});
}

}  // namespace

bool index(Columns columns, const Buffer& out, Missing missing, nb::handle starts_array,
           size_t n_threads) {
  const Starts starts(starts_array, count_features(columns));
  const Mappings mappings(columns, missing, {out, starts, SlotUse::code});
  require(out.itemsize <= 8 && kernels().store[out.itemsize], "wrong size of indices");
  return mappings.run(n_threads, IndexSink{kernels().store[out.itemsize], out.len >= kBeyondCache});
}

bool lookup(Columns columns, const Buffer& out, const Buffer& values, nb::handle starts_array,
            const char* fill, size_t n_threads) {
  const Starts starts(starts_array, count_features(columns));
  const Mappings mappings(columns, {fill ? Missing::fixed : Missing::last, -1},
                          {out, starts, SlotUse::position});
  const ptrdiff_t size = out.itemsize;
  require(size == 1 || size == 2 || size == 4 || size == 8, "wrong size of values");
  require(values.itemsize == size && values.ndim == 1, "wrong layout of values");
  std::vector<char> packed;
  if (values.strides[0] != size) {
    packed.resize(size_t(values.len));
    for (size_t i = 0; i < values.size(); ++i) {
      std::memcpy(&packed[i * size_t(size)], values.bytes() + ptrdiff_t(i) * values.strides[0],
                  size_t(size));
    }
  }
  const char* const table = packed.empty() ? values.bytes() : packed.data();
  for (size_t i = 0; i < count_features(columns); ++i) {
    require(starts[i] >= 0 && size_t(starts[i]) + mappings.n_slots(i) <= values.size(),
            "too few values");
  }
  // With AVX-512, narrower entries are slower if they are written past the cache.
  const bool is_large = out.len >= kBeyondCache;
  // clang-format off
  switch (size) {
    case 1: return mappings.run(n_threads, LookupSink<1>{table, fill, false});
    case 2: return mappings.run(n_threads, LookupSink<2>{table, fill, false});
    case 4: return mappings.run(n_threads, LookupSink<4>{table, fill, false});
    default: return mappings.run(n_threads, LookupSink<8>{table, fill, is_large});
  }
  // clang-format on
}

void interpolate(const Column& column, const Buffer& out, Numbers values, nb::handle starts,
                 const Ends& ends, size_t n_threads) {
  const Interpolation function(*column.locator, out, values, Starts(starts, column.locator->size()),
                               ends);
  run_interpolation(column, function, out, nullptr, n_threads);
}

void locate(const Column& column, const Buffer& segments, const Buffer& fractions,
            size_t n_threads) {
  require(segments.itemsize == 4 || segments.itemsize == 8, "wrong size of indices");
  const Interpolation function(*column.locator, fractions, {}, {}, {0, 1, kNotANumber});
  run_interpolation(column, function, fractions, &segments, n_threads);
}

void count(Columns columns, Numbers weights, uint64_t kept_axes, const Buffer& parts,
           size_t n_threads, bool counts_missing) {
  const Reduction job(columns, weights, {}, kept_axes, parts, counts_missing);
  if (job.traversal.walk.size == 0) return;
  const auto run = [&](auto counter, auto zero) {
    counter.run(parts.items<decltype(zero)>(), job.n_parts<decltype(zero)>(), n_threads);
  };
  if (!job.weights) {
    run(Counter<uint64_t, false>(job.traversal, job.weights, job.n_rows), uint64_t{});
  } else if (is_float(job.weights.stored.type)) {
    run(Counter<double, true>(job.traversal, job.weights, job.n_rows), double{});
  } else {
    run(Counter<uint64_t, true>(job.traversal, job.weights, job.n_rows), uint64_t{});
  }
}

void summarize(Columns columns, Numbers weights, Numbers values, uint64_t kept_axes,
               const Buffer& parts, size_t n_copies, size_t n_threads, bool with_extremes,
               bool counts_missing) {
  const Reduction job(columns, weights, values, kept_axes, parts, counts_missing);
  require(job.weights || job.values, "there is nothing to summarize");
  if (job.traversal.walk.size == 0) return;
  if (!job.values) return summarize_with<true, false, false>(job, n_copies, n_threads);
  visit_flag(bool(job.weights), [&](auto weighted) {
    visit_flag(with_extremes, [&](auto extremes) {
      summarize_with<decltype(weighted)::value, true, decltype(extremes)::value>(job, n_copies,
                                                                                 n_threads);
    });
  });
}

}  // namespace nubin
