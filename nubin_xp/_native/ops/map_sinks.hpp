// The sinks that write one result for each value: index, lookup and interpolate.
#pragma once

#include "ops/traversal.hpp"

namespace nubin {

constexpr size_t kValuesPerThread = 1 << 17;  // With fewer, a thread costs more than it saves.

// Where each feature's codes, or its values, start. With none, all start at zero.
class Starts {
 public:
  Starts(nb::handle array, size_t n_features) {
    if (array.is_none()) return;
    buffer_.open(array);
    starts_ = buffer_.items<int64_t>();
    require(buffer_.size() == n_features, "wrong number of starts");
  }

  int64_t operator[](size_t feature) const { return starts_ ? starts_[feature] : 0; }

  // Whether a slot plus its start fits 32 bits.
  bool are_small() const {
    return !starts_ || std::all_of(starts_, starts_ + buffer_.size(),
                                   [](int64_t start) { return uint64_t(start) < 1 << 30; });
  }

 private:
  Buffer buffer_;
  const int64_t* starts_ = nullptr;
};

enum class Operation { index, lookup, interpolate };

// A traversal with its output. Columns that stand side by side each have their own.
struct Mapping {
  Mapping(Operation operation, Columns columns, Missing missing, const Buffer& result,
          const Starts& all_starts, std::optional<size_t> side)
      : traversal(columns, missing),
        out(traversal.add(result, 0, side)),
        item_size(result.itemsize),
        first_feature(side.value_or(0)),
        starts(all_starts) {
    if (!side && operation != Operation::interpolate && starts.are_small()) {
      traversal.interleave_features([&](size_t feature) { return starts[feature]; },
                                    operation == Operation::index);
    }
    traversal.plan([&] { return traversal.walk.run.step[out.track] == item_size; });
  }

  // What is still to be added to the slots of a feature.
  int64_t start(size_t feature) const { return traversal.has_lanes() ? 0 : starts[feature]; }

  Traversal traversal;
  const Operand out;
  const ptrdiff_t item_size;
  const size_t first_feature;
  const Starts& starts;
};

// Where a sink writes one run.
struct Run {
  const Traversal& traversal;
  const bool& met_missing;  // In this run or an earlier one.
  const char* values;
  ptrdiff_t values_stride;
  size_t feature;
  int64_t start;
  size_t length;
  const int32_t* slots;
  char* to;
  ptrdiff_t stride;

  Run piece(size_t first, size_t n, const int32_t* found) const {
    const ptrdiff_t by = ptrdiff_t(first);
    return {traversal,
            met_missing,
            values + by * values_stride,
            values_stride,
            feature,
            start,
            n,
            found,
            to + by * stride,
            stride};
  }
};

struct IndexSink {
  Store store;
  bool bypasses_cache;

  void operator()(const Run& run) const {
    store(run.slots, run.length, int32_t(run.start), run.to, run.stride);
  }
};

// Takes a long tile, whose `run` has no slots yet, through a sink.
template <class Sink>
void stream(Traversal::Reader& reader, const Tile& tile, const Run& run, const Sink& sink) {
  const auto take = [&](size_t first, size_t n, const int32_t* slots) {
    sink(run.piece(first, n, slots));
  };
  if constexpr (std::is_same_v<Sink, IndexSink>) {
    const size_t size = size_t(run.stride), to_line = size_t(-std::uintptr_t(run.to) % kLineBytes);
    const bool bypasses = sink.bypasses_cache && to_line % size == 0;
    reader.stream(tile, bypasses ? to_line / size : 0,
                  {run.to, run.stride, int32_t(run.start), bypasses}, take);
  } else {
    reader.stream(tile, take);
  }
}

// Calls sink(run) for each run of mappings of one size, in any order. Returns whether any value was
// missing.
template <class Sink>
bool fill(const Mapping* const* mappings, size_t n_mappings, size_t n_threads, const Sink& sink) {
  const size_t size = n_mappings * mappings[0]->traversal.walk.size;
  n_threads = std::clamp<size_t>(size / kValuesPerThread, 1, std::max<size_t>(n_threads, 1));
  // Columns of one result may share its cache lines, so a thread takes the same rows of them all.
  constexpr size_t kRowsTogether = 2048;
  const bool interleave =
      n_mappings > 1 &&
      mappings[0]->traversal.walk.run.step[mappings[0]->out.track] != mappings[0]->item_size;
  const size_t n_parts =
      std::max(n_threads == 1 ? 1 : 4 * n_threads,
               interleave ? mappings[0]->traversal.walk.size / kRowsTogether : 0);
  std::atomic<bool> met_missing{false};
  ParallelFor parallel;
  parallel.run(size, n_parts, n_threads, [&](size_t part) {
    for (size_t i = 0; i < n_mappings; ++i) {
      const Mapping& mapping = *mappings[i];
      Traversal::Reader reader(mapping.traversal);
      const Staging results(mapping.traversal.walk, mapping.out.track, mapping.item_size);
      parallel.visit(mapping.traversal.walk, part, n_parts, [&](const Tile& tile) {
        char* const corner = mapping.out.data + tile.at[mapping.out.track];
        const auto run_at = [&](const ptrdiff_t* at, const char* x, const int32_t* slots,
                                char* to) {
          const size_t feature = mapping.first_feature + size_t(at[kFeature]);
          return Run{mapping.traversal,
                     reader.met_missing(),
                     x,
                     reader.stride(),
                     feature,
                     mapping.start(feature),
                     tile.length,
                     slots,
                     to,
                     results.along};
        };
        if (mapping.traversal.is_streamed()) {
          const Operand& x = mapping.traversal.x();
          return stream(reader, tile, run_at(tile.at, x.data + tile.at[x.track], nullptr, corner),
                        sink);
        }
        ptrdiff_t offset = 0;
        reader.for_each_run(tile, [&](const ptrdiff_t* at, const char* x, const int32_t* slots) {
          sink(run_at(at, x, slots, results.target(corner) + offset));
          offset += results.across;
        });
        results.scatter(corner, tile);
      });
      if (reader.met_missing()) met_missing = true;
    }
  });
  return met_missing;
}

// With a `fill`, missing values have slot -1.
template <size_t kSize>
struct LookupSink {
  const char *values, *fill;

  void operator()(const Run& run) const {
    const char* const row = values + size_t(run.start) * kSize;
    const auto copy_all = [n = run.length, slots = run.slots, to = run.to,
                           stride = run.stride](auto from) {
      NUBIN_UNROLL
      for (size_t i = 0; i < n; ++i) std::memcpy(to + ptrdiff_t(i) * stride, from(slots[i]), kSize);
    };
    int32_t signs = 0;
    if (fill && run.met_missing) {
      for (size_t i = 0; i < run.length; ++i) signs |= run.slots[i];
    }
    if (signs >= 0 && kSize >= 4 && run.stride == kSize && run.length % kGroup == 0) {
      return run.traversal.kernels.gather[kSize == 8](row, run.slots, run.length, run.to);
    }
    if (signs >= 0) return copy_all([row](int32_t slot) { return row + size_t(slot) * kSize; });
    copy_all([row, fill = fill](int32_t slot) {
      const char* const choices[] = {row + ptrdiff_t(slot & ~(slot >> 31)) * kSize, fill};
      return choices[slot < 0];
    });
  }
};

struct InterpolateSink {
  const Knots* knots;  // One for each feature.
  bool subtracts_integers, writes_doubles;

  void operator()(const Run& run) const {
    const Traversal& traversal = run.traversal;
    alignas(64) char buffer[8 * kBlock];
    alignas(64) int32_t padded_slots[kBlock];
    alignas(64) double results[kBlock];
    const size_t n = run.length, padded = (n + kGroup - 1) / kGroup * kGroup;
    const auto [type, swapped] = traversal.x().stored;
    const char* x = run.values;
    const int32_t* slots = run.slots;
    if (n != padded || run.values_stride != 8 || swapped || size_of(type) != 8 ||
        is_float(type) == subtracts_integers) {
      const Load* const loads =
          subtracts_integers ? traversal.kernels.load_wide : traversal.kernels.load_double;
      loads[int(type)](x, run.values_stride, n, swapped, buffer);
      std::memset(buffer + 8 * n, 0, 8 * (padded - n));
      std::fill(std::copy_n(slots, n, padded_slots), padded_slots + padded, 0);
      x = buffer, slots = padded_slots;
    }
    const bool is_direct = writes_doubles && run.stride == 8 && n == padded;
    const Interpolate interpolate = subtracts_integers ? traversal.kernels.interpolate_integers
                                                       : traversal.kernels.interpolate_floats;
    interpolate(knots[run.feature], x, slots, padded,
                is_direct ? run.to : reinterpret_cast<char*>(results));
    if (is_direct) return;
    const auto copy_all = [&, to = run.to](auto zero, ptrdiff_t stride) {
      for (size_t i = 0; i < n; ++i) write(to + ptrdiff_t(i) * stride, decltype(zero)(results[i]));
    };
    if (writes_doubles) return run.stride == 8 ? copy_all(0.0, 8) : copy_all(0.0, run.stride);
    run.stride == 4 ? copy_all(0.0f, 4) : copy_all(0.0f, run.stride);
  }
};

}  // namespace nubin
