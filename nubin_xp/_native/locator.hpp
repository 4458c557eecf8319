// All that is prepared from the edges of each feature, for values of one stored type.
#pragma once

#include <optional>
#include <vector>

#include "buffer.hpp"
#include "edges.hpp"
#include "parallel.hpp"

namespace nubin {

class Locator {
 public:
  // Each feature is (edges, their type, multiplier, divisor, edges passed, edges in all); the last
  // four may be left out. With no `n_values`, no table is built, and the edges must not change.
  Locator(const Kernels& kernels, nb::handle all_features, int x_code, bool is_per_feature,
          bool closed_left, bool last_closed_left, size_t cells, size_t n_values)
      : x(x_code),
        per_feature(is_per_feature),
        owner_(nb::cast<nb::tuple>(all_features)),
        features_(owner_.size()) {
    require(per_feature || owner_.size() == 1, "wrong number of features");
    require(cells <= size_t(1) << 28, "too many cells");
    size_t i = 0, n_edges = 0;
    for (const nb::handle each : owner_) {
      Feature& feature = features_[i++];
      read_edges(nb::cast<nb::tuple>(each), closed_left, last_closed_left, feature);
      width = std::max(width, size_t(feature.n_edges) + 1), n_edges += feature.edges.size;
    }
    if (n_values == 0) return;
    std::optional<WithoutGil> released;
    if (n_edges >= kWorthReleasingGil) released.emplace();
    for (Feature& feature : features_) {
      feature.owned = prepare(kernels, feature.edges, x.type, {cells, n_values, features_.size()});
    }
  }

  Locator(const Locator&) = delete;

  struct Feature {
    Edges edges;
    int32_t n_edges;
    int32_t last_slot;  // Where NaN goes by default: before any NaN edges, unless it passes them.
    OwnedTable owned;
    mutable std::atomic<void*> records{nullptr};  // Made by the first call that they would repay.

    ~Feature() { FreeAligned()(records); }
  };

  const Feature& operator[](size_t i) const { return features_[i]; }
  size_t size() const { return features_.size(); }

  // The records of a feature, or null if `n_values` would not repay them.
  const void* records_for(const Feature& feature, size_t n_values) const {
    const OwnedTable& owned = feature.owned;
    void* known = feature.records.load();
    if (known || owned.is_mostly_crowded || owned.n_cells > std::min(n_values / 4, kMostRecords))
      return known;
    Memory made = make_records(owned, x.type);
    return feature.records.compare_exchange_strong(known, made.get()) ? made.release() : known;
  }

  // Returns whether records would have been quicker.
  bool locate(const Kernels& kernels, const Feature& feature, const void* records,
              const char* values, ptrdiff_t stride, size_t n, int32_t missing,
              int32_t* slots) const {
    alignas(64) char buffer[kBlock * 8];
    if (!feature.owned.table.words) {
      kernels.load_wide[int(x.type)](values, stride, n, x.swapped, buffer);
      search(feature.edges, x.type, buffer, n, missing, slots);
      return false;
    }
    const size_t padded = (n + kGroup - 1) / kGroup * kGroup;
    if (x.type < Type::i32 || n != padded || x.swapped || stride != size_of(x.type)) {
      const size_t size = size_of(x.type) == 8 ? 8 : 4;
      if (n != padded) std::memset(buffer + (padded - kGroup) * size, 0, kGroup * size);
      kernels.load_compared[int(x.type)](values, stride, n, x.swapped, buffer);
      values = buffer;
    }
    return kernels.locate[int(x.type)](feature.owned.table, records, values, padded, missing,
                                       slots);
  }

  static Edges edges_of(const Buffer& array, int code) {
    const Stored stored(code);
    require(array.ndim == 1 && array.itemsize == size_of(stored.type) && !stored.swapped,
            "wrong layout of edges");
    return {array.bytes(), array.strides[0], array.size(), stored.type, {}, true, true, 0};
  }

  const Stored x;
  const bool per_feature;
  size_t width = 1;  // The most slots of any feature.

 private:
  static constexpr size_t kMostRecords = 1 << 18;

  static void read_edges(const nb::tuple& fields, bool closed_left, bool last_closed_left,
                         Feature& feature) {
    const auto number = [&](size_t i, int64_t otherwise) {
      return i < fields.size() ? nb::cast<int64_t>(fields[i]) : otherwise;
    };
    require(fields.size() >= 2, "edges need a type");
    Edges& edges = feature.edges = edges_of(Buffer(fields[0]), int(number(1, 0)));
    edges.closed_left = closed_left, edges.last_closed_left = last_closed_left;
    edges.to_values = {number(2, 1), number(3, 1)};
    const int64_t size = int64_t(edges.size), n_passed = number(4, 0), n_edges = number(5, size);
    require(edges.to_values.multiplier > 0 && edges.to_values.divisor > 0, "wrong ratio of units");
    require(0 <= n_passed && n_passed + size <= n_edges && n_edges <= 1 << 27, "too many edges");
    edges.n_passed = int32_t(n_passed), feature.n_edges = int32_t(n_edges);
    edges.size = count_before_missing(edges);
    feature.last_slot = int32_t(closed_left ? n_edges : n_edges - size + int64_t(edges.size));
  }

  const nb::tuple owner_;  // Keeps the edges alive.
  std::vector<Feature> features_;
};

}  // namespace nubin
