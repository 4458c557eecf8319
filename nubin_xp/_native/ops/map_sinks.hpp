// Writes one result for each value, and defines the sinks of index and lookup.
#pragma once

#include "ops/traversal.hpp"

namespace nubin {

// Where each feature's codes, or its values, start. With none, all start at zero.
class Starts {
 public:
  Starts() = default;
  explicit Starts(const std::vector<int64_t>& starts)
      : starts_(starts.data()), size_(starts.size()) {}

  Starts(nb::handle array, size_t n_features) {
    if (array.is_none()) return;
    buffer_.open(array);
    starts_ = buffer_.items<int64_t>(), size_ = buffer_.size();
    require(size_ == n_features, "wrong number of starts");
  }

  int64_t operator[](size_t feature) const { return starts_ ? starts_[feature] : 0; }

  // Returns whether a slot plus its start fits 32 bits.
  bool are_small() const {
    return std::all_of(starts_, starts_ + size_,
                       [](int64_t start) { return uint64_t(start) < 1 << 30; });
  }

 private:
  Buffer buffer_;
  const int64_t* starts_ = nullptr;
  size_t size_ = 0;
};

// What a sink makes of a slot plus its feature's start.
enum class SlotUse {
  code,        // It writes the sum, so a fixed code for missing values moves by the start too.
  position,    // It reads a table there.
  per_feature  // It must know the feature, so features cannot alternate within a run.
};

// The results of a call, and how slots lead to them.
struct Target {
  const Buffer& out;
  const Starts& starts;
  SlotUse use;
  const Buffer* segments = nullptr;  // The second result of `locate`.
};

// A traversal with its output. Each column of a frame has its own.
struct Mapping {
  Mapping(Columns columns, Missing missing, const Target& target, std::optional<size_t> column)
      : traversal(columns, missing),
        out(traversal.add(target.out, 0, column)),
        segments(target.segments ? traversal.add(*target.segments) : Operand{}),
        item_size(target.out.itemsize),
        first_feature(column.value_or(0)),
        starts(target.starts) {
    if (!column && target.use != SlotUse::per_feature && starts.are_small()) {
      traversal.interleave_features([&](size_t feature) { return starts[feature]; },
                                    target.use == SlotUse::code);
    }
    traversal.plan([&] { return traversal.walk.run.step[out.track] == item_size; });
  }

  // Returns what is still to be added to the slots of a feature.
  int64_t start(size_t feature) const { return traversal.has_lanes() ? 0 : starts[feature]; }

  Traversal traversal;
  const Operand out, segments;
  const ptrdiff_t item_size;
  const size_t first_feature;
  const Starts& starts;
};

// Equally spaced items in memory.
template <class Byte>
struct Strided {
  Byte* data;
  ptrdiff_t stride;

  Strided from(size_t first) const { return {data + ptrdiff_t(first) * stride, stride}; }
};

// One run of values, with their slots and the place of their results.
struct Run {
  const Traversal& traversal;
  const bool& has_missing;  // In this run or an earlier one.
  size_t feature;
  int64_t start;
  Strided<const char> x;
  Strided<char> out, segments;
  size_t length;
  const int32_t* slots;
  bool bypasses_cache = false;  // Then `out` starts a cache line, and a fence will follow.

  Run slice(size_t first, size_t n, const int32_t* found, bool bypasses) const {
    return {traversal,       has_missing,          feature, start, x.from(first),
            out.from(first), segments.from(first), n,       found, bypasses};
  }
};

struct IndexSink {
  Store store;
  bool bypasses_cache;

  void operator()(const Run& run) const {
    store(run.slots, run.length, int32_t(run.start), run.out.data, run.out.stride);
  }
};

// Takes a long tile, whose `run` has no slots yet, through a sink.
template <class Sink>
void stream_tile(Traversal::TileReader& reader, const Tile& tile, const Run& run,
                 const Sink& sink) {
  const size_t size = size_t(run.out.stride);
  const size_t to_line = size_t(-std::uintptr_t(run.out.data) % kLineBytes);
  const bool bypasses = sink.bypasses_cache && to_line % size == 0;
  // Only the values at either end are fewer than a step.
  auto consume = [&](size_t first, size_t n, const int32_t* slots) {
    sink(run.slice(first, n, slots, bypasses && n == kStep));
  };
  Output output = std::is_same_v<Sink, IndexSink> && !run.traversal.is_joint()
                      ? Output{run.out.data, run.out.stride, int32_t(run.start)}
                      : make_callback_output(consume);
  output.bypasses_cache = bypasses;
  reader.stream(tile, bypasses ? to_line / size : 0, output, consume);
}

// Calls sink(run) for each run of mappings of one size, in any order. Returns whether any value was
// missing.
template <class Sink>
bool run_mappings(const Mapping* const* mappings, size_t n_mappings, size_t n_threads,
                  const Sink& sink) {
  const size_t size = n_mappings * mappings[0]->traversal.walk.size;
  n_threads = limit_threads(n_threads, size);
  // Columns of one result may share its cache lines, so a thread takes the same rows of them all.
  constexpr size_t kRowsTogether = 2048;
  const bool interleave =
      n_mappings > 1 &&
      mappings[0]->traversal.walk.run.step[mappings[0]->out.track] != mappings[0]->item_size;
  const size_t n_parts =
      std::max(n_threads == 1 ? 1 : 4 * n_threads,
               interleave ? mappings[0]->traversal.walk.size / kRowsTogether : 0);
  std::atomic<bool> has_missing{false};
  ParallelFor parallel;
  parallel.run(size, n_parts, n_threads, [&](size_t part) {
    for (size_t i = 0; i < n_mappings; ++i) {
      const Mapping& mapping = *mappings[i];
      Traversal::TileReader reader(mapping.traversal);
      const Staging results(mapping.traversal.walk, mapping.out.track, mapping.item_size);
      parallel.visit(mapping.traversal.walk, part, n_parts, [&](const Tile& tile) {
        char* const corner = mapping.out.data + tile.at[mapping.out.track];
        const auto run_at = [&](const ptrdiff_t* at, const char* x, const int32_t* slots,
                                char* to) {
          const size_t feature = mapping.first_feature + size_t(at[kFeature]);
          const Operand& segments = mapping.segments;
          const ptrdiff_t* const steps = mapping.traversal.walk.run.step;
          return Run{mapping.traversal,
                     reader.has_missing(),
                     feature,
                     mapping.start(feature),
                     {x, reader.stride()},
                     {to, results.along},
                     segments
                         ? Strided<char>{segments.data + at[segments.track], steps[segments.track]}
                         : Strided<char>{},
                     tile.length,
                     slots};
        };
        if (mapping.traversal.is_streamed()) {
          const Operand& x = mapping.traversal.x();
          return stream_tile(reader, tile,
                             run_at(tile.at, x.data + tile.at[x.track], nullptr, corner), sink);
        }
        ptrdiff_t offset = 0;
        reader.for_each_run(tile, [&](const ptrdiff_t* at, const char* x, const int32_t* slots) {
          sink(run_at(at, x, slots, results.target(corner) + offset));
          offset += results.across;
        });
        results.scatter(corner, tile);
      });
      if (reader.has_missing()) has_missing = true;
    }
  });
  return has_missing;
}

// Writes each slot's entry. With a `fill`, missing values have slot -1.
template <size_t kSize>
struct LookupSink {
  const char *values, *fill;
  bool bypasses_cache;

  void operator()(const Run& run) const {
    const char* const row = values + size_t(run.start) * kSize;
    const auto copy_all = [n = run.length, slots = run.slots, to = run.out.data,
                           stride = run.out.stride](auto from) {
      NUBIN_UNROLL
      for (size_t i = 0; i < n; ++i) std::memcpy(to + ptrdiff_t(i) * stride, from(slots[i]), kSize);
    };
    int32_t signs = 0;
    if (fill && run.has_missing) {
      for (size_t i = 0; i < run.length; ++i) signs |= run.slots[i];
    }
    if (signs >= 0 && kSize >= 4 && run.out.stride == kSize && run.length % kGroup == 0) {
      return run.traversal.kernels.gather[kSize == 8](row, run.slots, run.length, run.out.data,
                                                      run.bypasses_cache);
    }
    if (signs >= 0) return copy_all([row](int32_t slot) { return row + size_t(slot) * kSize; });
    copy_all([row, fill = fill](int32_t slot) {
      const char* const choices[] = {row + ptrdiff_t(slot & ~(slot >> 31)) * kSize, fill};
      return choices[slot < 0];
    });
  }
};

}  // namespace nubin
