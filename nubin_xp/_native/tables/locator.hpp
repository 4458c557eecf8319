// Holds all that is prepared from the edges of each feature, for values of one stored type.
#pragma once

#include <optional>
#include <vector>

#include "common/buffer.hpp"
#include "common/parallel.hpp"
#include "tables/edges.hpp"

namespace nubin {

inline Edges view_edges(const Buffer& array, int type, bool closed_left, bool include_outer) {
  const Stored stored(type);
  require(array.ndim == 1 && array.itemsize == size_of(stored.type) && !stored.swapped,
          "wrong layout of edges");
  return {array.bytes(), array.strides[0], array.size(),         stored.type,
          closed_left,   include_outer,    int32_t(array.size())};
}

// The type in which an interpolation can subtract edges from values without rounding either.
enum class Subtraction { none, floats, integers };

class Locator {
 public:
  // The edges must outlive it. With no `n_values` it builds no table, and searches them instead.
  Locator(const Kernels& kernels, const Edges* edges, size_t n_features, int x_type,
          bool is_per_feature, size_t cells, size_t n_values)
      : x(x_type), per_feature(is_per_feature), features_(n_features), is_grid_forced_(cells) {
    size_t n_in_all = 0;
    for (Feature& feature : features_) {
      feature.edges = *edges++, feature.n_edges = feature.edges.n_edges;
      const size_t n_numbers = count_valid_edges(feature.edges);
      feature.n_missing = int32_t(feature.edges.size - n_numbers), feature.edges.size = n_numbers;
      feature.last_slot = feature.n_edges - (feature.edges.closed_left ? 0 : feature.n_missing);
      width = std::max(width, size_t(feature.n_edges) + 1), n_in_all += n_numbers;
    }
    if (n_values == 0) return;
    std::optional<GilRelease> released;
    if (n_in_all >= kWorthReleasingGil) released.emplace();
    has_tables_ = true;
    for (Feature& feature : features_) {
      feature.owned = build_table(kernels, feature.edges, x.type, {cells, n_values, n_features});
      has_tables_ &= feature.owned.table.words != nullptr;
    }
  }

  Locator(const Locator&) = delete;
  ~Locator() { delete lanes_.load(), FreeAligned()(lane_records_); }

  struct Feature {
    Edges edges;
    int32_t n_edges, n_missing;  // NaN edges, at the end, are not among `edges`.
    int32_t last_slot;  // Where NaN goes by default: before any NaN edges, unless it passes them.
    OwnedTable owned;
    mutable std::atomic<void*> records{nullptr};     // Made by the first long call with many ties.
    mutable std::atomic<void*> wide_edges{nullptr};  // Made by the first interpolation.

    ~Feature() { FreeAligned()(records), FreeAligned()(wide_edges); }
  };

  const Feature& operator[](size_t i) const { return features_[i]; }
  size_t size() const { return features_.size(); }

  // Returns the records of a feature, or null if `n_values` are too few to be worth building them.
  const void* records_for(const Feature& feature, size_t n_values) const {
    const OwnedTable& owned = feature.owned;
    void* cached = feature.records.load();
    if (cached || owned.is_mostly_crowded || owned.n_cells > std::min(n_values / 4, kMostRecords))
      return cached;
    return publish_once(feature.records, make_records(owned, x.type));
  }

  // Returns the table for a call on so many rows in C order, or null until such calls have repaid
  // it.
  const LaneTable* lanes_for(const Kernels& kernels, size_t n_rows) const {
    if (is_grid_forced_) return nullptr;
    LaneTable* cached = lanes_.load();
    if (!cached) {
      // Without it, each feature of a call costs at least a step.
      if ((n_rows_seen_ += std::max(n_rows, kStep)) < rows_to_repay_lanes()) return nullptr;
      std::vector<const OwnedTable*> tables;
      for (const Feature& feature : features_) tables.push_back(&feature.owned);
      std::unique_ptr<LaneTable> built = build_lane_table(kernels, std::move(tables), x.type);
      if (lanes_.compare_exchange_strong(cached, built.get())) cached = built.release();
    }
    return cached->owned.table.words ? cached : nullptr;
  }

  size_t rows_to_repay_lanes() const { return std::max<size_t>(1 << 14, 16 * width); }

  const void* records_for(const LaneTable& lanes, size_t n_values) const {
    void* cached = lane_records_.load();
    if (cached || lanes.owned.n_cells > n_values / 4) return cached;
    return publish_once(lane_records_, make_records(lanes, x.type));
  }

  // Finds the slots of up to a block of values with any stride, which `stream` holds from 0 on.
  // Returns whether records would have been quicker.
  bool locate(const Kernels& kernels, const Table& table, Stream stream, ptrdiff_t stride,
              int32_t* slots) const {
    alignas(64) char buffer[kBlock * 8];
    const size_t n = stream.end, padded = (n + kStep - 1) / kStep * kStep;
    if (n != padded || !reads_in_place(stride)) {
      const size_t size = size_of(x.type) == 8 ? 8 : 4;
      if (n != padded) std::memset(buffer + (padded - kStep) * size, 0, kStep * size);
      kernels.load_compared[int(x.type)](stream.x, stride, n, x.swapped, buffer);
      stream.x = buffer, stream.end = padded;
    }
    return kernels
        .locate[int(x.type)](table, stream, {reinterpret_cast<char*>(slots), sizeof *slots})
        .has_many_ties;
  }

  // Does the same for one feature, which may have no table.
  bool locate(const Kernels& kernels, const Feature& feature, const void* records,
              const char* values, ptrdiff_t stride, size_t n, int32_t missing, int32_t* slots,
              bool* has_missing = nullptr) const {
    if (feature.owned.table.words) {
      return locate(kernels, feature.owned.table,
                    {values, 0, n, missing, records, !records, has_missing}, stride, slots);
    }
    alignas(64) char buffer[kBlock * 8];
    kernels.load_wide[int(x.type)](values, stride, n, x.swapped, buffer);
    if (search(feature.edges, x.type, buffer, n, missing, slots) && has_missing)
      *has_missing = true;
    return false;
  }

  // Returns whether the kernels take values with this stride where they lie.
  bool reads_in_place(ptrdiff_t stride) const {
    return x.type >= Type::i32 && !x.swapped && stride == size_of(x.type);
  }

  bool has_tables() const { return has_tables_; }

  Subtraction subtraction() const {
    bool has_floats = is_float(x.type), has_signed = false;
    bool has_wide_integers = size_of(x.type) == 8 && !has_floats;
    for (const Feature& feature : features_) {
      const Edges& edges = feature.edges;
      if (edges.are_thresholds || edges.to_values.multiplier != edges.to_values.divisor)
        return Subtraction::none;
      has_floats |= is_float(edges.type), has_signed |= is_signed_integer(edges.type);
      has_wide_integers |= size_of(edges.type) == 8 && !is_float(edges.type);
    }
    // The distance between a uint64 and a negative edge may need 65 bits.
    if (!has_floats && !(has_signed && x.type == Type::u64)) return Subtraction::integers;
    for (const Feature& feature : features_) {
      if (has_wide_integers && !are_below_2_to_53(feature.edges)) return Subtraction::none;
    }
    return Subtraction::floats;
  }

  // Returns all of a feature's edges, as doubles or as 64-bit integers.
  const void* wide_edges(const Kernels& kernels, const Feature& feature, Subtraction in) const {
    const Edges& edges = feature.edges;
    const bool as_floats = in == Subtraction::floats;
    if (edges.stride == 8 && size_of(edges.type) == 8 && is_float(edges.type) == as_floats)
      return edges.data;
    if (const void* const cached = feature.wide_edges.load()) return cached;
    const size_t n = size_t(feature.n_edges);
    Memory copy(::operator new (8 * n, std::align_val_t{kNodeBytes}));
    const Load load = (as_floats ? kernels.load_double : kernels.load_wide)[int(edges.type)];
    const DefaultFloatMode float_mode;
    load(edges.data, edges.stride, n, false, copy.get());
    return publish_once(feature.wide_edges, std::move(copy));
  }

  const Stored x;
  const bool per_feature;
  size_t width = 1;  // The most slots of any feature.
  nb::object owner;  // Of the edges, if Python holds this.

 private:
  static constexpr size_t kMostRecords = 1 << 18;

  // Caches `built`, unless another thread was first. Racing threads make equal things and keep one.
  // A lock could be held across a fork.
  static const void* publish_once(std::atomic<void*>& place, Memory built) {
    void* cached = nullptr;
    return place.compare_exchange_strong(cached, built.get()) ? built.release() : cached;
  }

  std::vector<Feature> features_;
  mutable std::atomic<size_t> n_rows_seen_{0};
  mutable std::atomic<LaneTable*> lanes_{nullptr};
  mutable std::atomic<void*> lane_records_{nullptr};
  const bool is_grid_forced_;
  bool has_tables_ = false;
};

}  // namespace nubin
