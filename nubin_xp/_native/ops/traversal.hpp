// Passes once over the columns of a job, and finds the slots of each run for a sink to use in L1.
#pragma once

#include "ops/operations.hpp"
#include "ops/staging.hpp"

namespace nubin {

// An array of the walk's shape.
struct Operand {
  char* data = nullptr;
  int track = -1;
  Stored stored{0};

  explicit operator bool() const { return track >= 0; }
};

// Makes an `Output` that calls consume(first, n, slots) for each step. `consume` must outlive it.
template <class Consume>
Output make_callback_output(Consume& consume) {
  const auto consume_step = [](void* context, size_t first, const int32_t* slots) {
    (*static_cast<Consume*>(context))(first, kStep, slots);
  };
  return {nullptr, 0, 0, false, consume_step, &consume};
}

// The arrays of a call, and the order in which to visit them. They must outlive it.
class Traversal {
 public:
  // Several columns make one flat slot.
  Traversal(Columns columns, Missing missing)
      : kernels(nubin::kernels()),
        walk(columns.first->values->shape, columns.first->values->ndim),
        ndim_(columns.first->values->ndim),
        missing_(missing) {
    require(columns.size <= kMaxCoordinates, "too many columns");
    std::copy_n(columns.first->values->shape, ndim_, shape_);
    for (; n_coordinates_ < columns.size; ++n_coordinates_) {
      const auto [locator, values, mask] = columns.first[n_coordinates_];
      require(columns.size == 1 || !locator->per_feature, "wrong locator");
      const Operand x = add_numbers(*values, locator->x.code());
      coordinates_[n_coordinates_] = {locator, x, mask ? add_numbers(*mask, 0) : Operand{}};
      width *= locator->width;
      require(width <= INT32_MAX, "too many slots");
    }
    if (!locator().per_feature) return;
    require(ndim_ > 0 && size_t(shape_[ndim_ - 1]) == locator().size(), "wrong number of features");
    walk.set_step(kFeature, ndim_ - 1, 1);
  }

  // Adds an array of the same shape. With `column`, the array has one more axis at its end, and
  // this takes that position on it.
  Operand add(const Buffer& array, int code = 0, std::optional<size_t> column = {}) {
    require(array.ndim == ndim_ + column.has_value() &&
                std::equal(shape_, shape_ + ndim_, array.shape) &&
                (!column || *column < size_t(array.shape[ndim_])),
            "shapes differ");
    require(walk.n_tracks < kMaxTracks, "too many arrays");
    arrays_[n_arrays_++] = &array;
    char* const data =
        array.bytes() + (column && array.len ? ptrdiff_t(*column) * array.strides[ndim_] : 0);
    return {data, walk.add_array(array.strides), Stored(code)};
  }

  Operand add_numbers(const Buffer& array, int code) {
    require(array.itemsize == size_of(Stored(code).type), "wrong size of items");
    return add(array, code);
  }

  // Adds a mask that makes whole entries missing.
  void add_mask(const Buffer& mask) {
    require(n_masks_ < 2 && missing_.rule != Missing::last, "a further mask has no slot to give");
    masks_[n_masks_++] = add_numbers(mask, 0);
  }

  // Gives each axis whose bit is set its own rows of totals, and returns the number of rows.
  size_t keep_axes(uint64_t kept_axes) {
    size_t n_rows = 1;
    for (int i = ndim_ - 1; i >= 0; --i) {
      if (kept_axes >> i & 1)
        walk.set_step(kRow, i, ptrdiff_t(n_rows)), n_rows *= size_t(shape_[i]);
    }
    return n_rows;
  }

  // Gives the entries that a reduction leaves out the slot `width`. Missing x may have its own
  // slot.
  void put_missing_after_slots(bool counts_missing) {
    require(!counts_missing || n_coordinates_ == 1, "joint bins have no slot for missing values");
    width += counts_missing;
    missing_ = {counts_missing ? Missing::own : Missing::fixed, int32_t(width)};
  }

  // Walks arrays in C order as one run whose features alternate, and returns whether it can. The
  // sink then sees one feature, whose slots are those of each, plus its start(feature). So is a
  // fixed code for missing values if `moves_code`. Call after the last array is added.
  template <class Start>
  bool interleave_features(Start start, bool moves_code) {
    const size_t n_features = locator().size();
    if (n_features < 2 || walk.size == 0 || n_masks_ ||
        !can_stream(coordinates_[0], size_of(locator().x.type)))
      return false;
    for (size_t i = 0; i < n_arrays_; ++i) {
      if (!arrays_[i]->is_in_c_order()) return false;
    }
    if (!(lanes_ = locator().lanes_for(kernels, walk.size / n_features))) return false;
    walk.set_step(kFeature, ndim_ - 1, 0);
    const size_t n_lanes = n_features + kStep;
    lane_numbers_.resize(2 * n_lanes);
    int32_t *const codes = lane_numbers_.data(), *const starts = codes + n_lanes;
    for (size_t i = 0; i < n_features; ++i) {
      starts[i] = int32_t(start(i)), has_lane_starts_ |= starts[i] != 0;
      codes[i] =
          code_for(locator()[i]) - (missing_.rule == Missing::fixed && !moves_code ? starts[i] : 0);
    }
    for (size_t i = n_features; i < n_lanes; ++i)
      codes[i] = codes[i - n_features], starts[i] = starts[i - n_features];
    return true;
  }

  // Lays the rows of totals end to end as one, if the features can alternate within a run, and
  // returns whether they can. The reduction must keep only the axis of features.
  bool join_rows_of_features() {
    const size_t n_features = locator().size(), row = width;
    // Earlier calls must not decide it, since it changes the order of a sum.
    if (walk.size < n_features * locator().rows_to_repay_lanes() || n_features * row > INT32_MAX)
      return false;
    missing_.code = int32_t(n_features * row);
    if (interleave_features([&](size_t feature) { return feature * row; }, false))
      width *= n_features;
    missing_.code = int32_t(width);
    return lanes_;
  }

  // Chooses the tiles. Call it once, after the last array is added. Tiles are long if x can be
  // streamed, and the sink says that it can be too, for which it may look at `walk.run`.
  template <class SinkCanStream>
  void plan(SinkCanStream sink_can_stream) {
    walk.plan(
        [&] { return lanes_ || (walk.run.length >= kBlock && can_stream() && sink_can_stream()); });
  }

  bool has_lanes() const { return lanes_; }
  bool is_joint() const { return n_coordinates_ > 1; }
  bool is_streamed() const { return walk.longest > kBlock; }

  const Locator& locator() const { return *coordinates_[0].locator; }
  const Operand& x() const { return coordinates_[0].x; }
  size_t n_slots(size_t feature) const {
    return n_coordinates_ > 1 ? width : size_t(locator()[feature].n_edges) + 1;
  }

  // What one thread has learned from the values that it has read.
  struct ThreadState {
    // For each feature or coordinate, its records once many of its values have been on an edge.
    std::vector<const void*> records;
    bool has_missing = false;
  };

  // A thread's own view of the traversal.
  class TileReader {
   public:
    explicit TileReader(const Traversal& traversal)
        : traversal_(traversal),
          staging_(traversal.walk, traversal.x().track, size_of(traversal.x().stored.type)) {}

    ptrdiff_t stride() const { return staging_.along; }  // Of the values of a run.
    // Whether any value has been missing so far, those now at the sink included.
    const bool& has_missing() const { return state_.has_missing; }

    // Calls use(offsets, values, slots) for each run of a tile, in order.
    template <class Use>
    void for_each_run(const Tile& tile, Use&& use) {
      const Walk& walk = traversal_.walk;
      const char* const values =
          staging_.gather(traversal_.x().data + tile.at[traversal_.x().track], tile);
      ptrdiff_t moved[kMaxTracks];
      const ptrdiff_t* at = tile.at;
      for (size_t run = 0;;) {
        alignas(64) int32_t slots[kBlock];
        const char* const x = values + ptrdiff_t(run) * staging_.across;
        traversal_.locate(x, stride(), at, tile.length, state_, slots);
        use(at, x, slots);
        if (++run == tile.width) return;
        for (int i = 0; i < walk.n_tracks; ++i) moved[i] = at[i] + walk.across.step[i];
        at = moved;
      }
    }

    // Finds the slots of a streamed tile. After the first `n_before` values of a tile, whole steps
    // go straight to `output`. The values at either end go to consume_ends(first, n, slots).
    template <class Consume>
    void stream(const Tile& tile, size_t n_before, const Output& output, Consume&& consume_ends) {
      const size_t begin = std::min(n_before, tile.length);
      const size_t end = begin + (tile.length - begin) / kStep * kStep;
      const auto through_buffer = [&](size_t first, size_t n) {
        if (n == 0) return;
        alignas(64) int32_t slots[kBlock];
        traversal_.locate_end(tile.at, first, n, state_, slots);
        consume_ends(first, n, slots);
      };
      through_buffer(0, begin);
      if (begin < end) traversal_.stream(tile.at, begin, end, state_, output);
      through_buffer(end, tile.length - end);
    }

    // Calls consume(first, n, slots) for all values of a streamed tile, in order.
    template <class Consume>
    void stream(const Tile& tile, Consume consume) {
      stream(tile, 0, make_callback_output(consume), consume);
    }

   private:
    const Traversal& traversal_;
    const Staging staging_;
    ThreadState state_;
  };

  const Kernels& kernels;
  Walk walk;
  size_t width = 1;  // The most slots of any feature, or those of all coordinates together.

 private:
  static constexpr size_t kJointChunk = 2048;

  struct Coordinate {
    const Locator* locator;
    Operand x, mask;
  };

  int32_t code_for(const Locator::Feature& feature) const {
    if (missing_.rule == Missing::last) return feature.last_slot;
    if (n_coordinates_ > 1) return -1;
    return missing_.rule == Missing::own ? feature.n_edges + 1 : missing_.code;
  }

  bool mask(const Operand& mask, const ptrdiff_t* at, size_t n, int32_t code,
            int32_t* slots) const {
    return kernels.apply_mask(mask.data + at[mask.track], walk.run.step[mask.track], n, code,
                              slots);
  }

  void locate_one(size_t coordinate, const char* values, ptrdiff_t stride, const ptrdiff_t* at,
                  size_t n, ThreadState& state, int32_t* slots) const {
    auto& [records, has_missing] = state;
    const Coordinate& axis = coordinates_[coordinate];
    const Locator::Feature& feature = (*axis.locator)[size_t(at[kFeature])];
    const int32_t code = code_for(feature);
    const size_t which = coordinate + size_t(at[kFeature]);
    const void* const in_use = records.empty() ? nullptr : records[which];
    if (axis.locator->locate(kernels, feature, in_use, values, stride, n, code, slots,
                             &has_missing) &&
        !in_use && n == kBlock) {
      records.resize(std::max(n_coordinates_, locator().size()));
      records[which] = axis.locator->records_for(feature, walk.size / locator().size());
    }
    if (axis.mask) has_missing |= mask(axis.mask, at, n, code, slots);
  }

  // A joint call copies the values that it cannot read in place.
  bool can_stream(const Coordinate& axis, ptrdiff_t stride) const {
    return !axis.mask && axis.locator->has_tables() &&
           (is_joint() || axis.locator->reads_in_place(stride));
  }

  bool can_stream() const {
    return !n_masks_ &&
           std::all_of(coordinates_, coordinates_ + n_coordinates_, [&](const Coordinate& axis) {
             return can_stream(axis, walk.run.step[axis.x.track]);
           });
  }

  const Table& table_at(const Coordinate& axis, const ptrdiff_t* at) const {
    return (lanes_ ? lanes_->owned : (*axis.locator)[size_t(at[kFeature])].owned).table;
  }

  // Describes n values of a streamed tile, from its value number `first` on.
  Stream stream_at(const Coordinate& axis, const ptrdiff_t* at, size_t first, size_t n,
                   ThreadState& state) const {
    const ptrdiff_t size = size_of(axis.locator->x.type);
    const ptrdiff_t offset = at[axis.x.track] + ptrdiff_t(first) * size;
    const int32_t code = code_for((*axis.locator)[size_t(at[kFeature])]);
    Stream stream{axis.x.data + offset, 0, n, code, nullptr, false, &state.has_missing};
    if (!lanes_) return stream;
    stream.first_feature = size_t(offset / size) % locator().size();
    stream.lane_missing = lane_numbers_.data();
    if (has_lane_starts_) stream.lane_starts = lane_numbers_.data() + lane_numbers_.size() / 2;
    return stream;
  }

  // Finds the slots of the few values at either end of a streamed tile.
  void locate_end(const ptrdiff_t* at, size_t first, size_t n, ThreadState& state,
                  int32_t* slots) const {
    const Coordinate& axis = coordinates_[0];
    const ptrdiff_t size = size_of(locator().x.type);
    if (lanes_)
      return void(locator().locate(kernels, table_at(axis, at),
                                   stream_at(axis, at, first, n, state), size, slots));
    ptrdiff_t moved[kMaxTracks];
    for (int i = 0; i < walk.n_tracks; ++i) moved[i] = at[i] + ptrdiff_t(first) * walk.run.step[i];
    locate(axis.x.data + moved[axis.x.track], walk.run.step[axis.x.track], moved, n, state, slots);
  }

  // Emits the slots of one coordinate to `output`, and changes to records if many values tie.
  void stream_one(size_t coordinate, const ptrdiff_t* at, Stream stream, ThreadState& state,
                  const Output& output) const {
    const Locator& locator = *coordinates_[coordinate].locator;
    const Table& table = table_at(coordinates_[coordinate], at);
    const size_t feature = size_t(at[kFeature]), which = coordinate + feature;
    const Locate locate = kernels.locate[int(locator.x.type)];
    auto& records = state.records;
    stream.records = records.empty() ? nullptr : records[which];
    stream.stops_at_ties = !stream.records;
    const Progress progress = locate(table, stream, output);
    if (progress.has_many_ties) {
      records.resize(std::max(n_coordinates_, locator.size()));
      records[which] = lanes_ ? locator.records_for(*lanes_, walk.size)
                              : locator.records_for(locator[feature], walk.size / locator.size());
      stream.records = records[which];
    }
    stream.begin = progress.end, stream.stops_at_ties = false;
    if (stream.begin < stream.end) locate(table, stream, output);
  }

  // Emits the slots of whole steps to `output`, which must have a `consume` in a joint call.
  void stream(const ptrdiff_t* at, size_t begin, size_t end, ThreadState& state,
              const Output& output) const {
    if (!is_joint()) {
      Stream values = stream_at(coordinates_[0], at, 0, end, state);
      values.begin = begin;
      return stream_one(0, at, values, state, output);
    }
    // The coordinates take turns at a chunk of points. The last one's loop feeds the sink.
    for (size_t first = begin; first < end; first += kJointChunk) {
      alignas(64) int32_t flat[kJointChunk];
      alignas(64) char copied[8 * kJointChunk];
      const size_t n = std::min(kJointChunk, end - first);
      for (size_t i = 0; i < n_coordinates_; ++i) {
        const bool is_last = i + 1 == n_coordinates_;
        auto join = [&](size_t step, size_t, const int32_t* slots) {
          join_slots(i, slots, kStep, flat + step);
          if (is_last) output.consume(output.context, first + step, flat + step);
        };
        Output next =
            i ? make_callback_output(join) : Output{reinterpret_cast<char*>(flat), sizeof *flat};
        next.bypasses_cache = is_last && output.bypasses_cache;
        const Coordinate& axis = coordinates_[i];
        const ptrdiff_t stride = walk.run.step[axis.x.track];
        Stream values = stream_at(axis, at, 0, n, state);
        values.x += ptrdiff_t(first) * stride;
        if (!axis.locator->reads_in_place(stride)) {
          const auto [type, swapped] = axis.x.stored;
          kernels.load_compared[int(type)](values.x, stride, n, swapped, copied);
          values.x = copied;
        }
        stream_one(i, at, values, state, next);
      }
    }
  }

  // Adds the slots of a later coordinate to the flat slots of those before it.
  void join_slots(size_t coordinate, const int32_t* slots, size_t n, int32_t* flat) const {
    const int32_t code = missing_.rule == Missing::own ? int32_t(width) : missing_.code;
    kernels.join_slots(slots, n, int32_t(coordinates_[coordinate].locator->width),
                       coordinate + 1 < n_coordinates_ ? -1 : code, flat);
  }

  void locate(const char* first_values, ptrdiff_t stride, const ptrdiff_t* at, size_t n,
              ThreadState& state, int32_t* slots) const {
    locate_one(0, first_values, stride, at, n, state, slots);
    for (size_t i = 1; i < n_coordinates_; ++i) {
      const Coordinate& axis = coordinates_[i];
      alignas(64) int32_t next[kBlock];
      locate_one(i, axis.x.data + at[axis.x.track], walk.run.step[axis.x.track], at, n, state,
                 next);
      join_slots(i, next, n, slots);
    }
    for (size_t i = 0; i < n_masks_; ++i) mask(masks_[i], at, n, missing_.code, slots);
  }

  const int ndim_;
  Py_ssize_t shape_[kMaxAxes];
  Missing missing_;
  Coordinate coordinates_[kMaxCoordinates];
  Operand masks_[2];
  size_t n_coordinates_ = 0, n_masks_ = 0;
  const Buffer* arrays_[kMaxTracks];
  size_t n_arrays_ = 0;
  const LaneTable* lanes_ = nullptr;  // Set if features alternate within a run.
  // With lanes: the code of a missing value in each lane, and then the start of each lane.
  std::vector<int32_t> lane_numbers_;
  bool has_lane_starts_ = false;
};

}  // namespace nubin
