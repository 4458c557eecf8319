// index, lookup and count: each finds the slots of a block, then uses them while they are in L1.
#pragma once

#include <cstring>
#include <optional>

#include "hints.hpp"
#include "packing.hpp"
#include "staging.hpp"
#include "team.hpp"

namespace nubin {

constexpr size_t kValuesPerThread = 1 << 17;  // Fewer would not repay starting one.

constexpr ptrdiff_t size_of(Type type) {
  return type <= Type::u8 ? 1 : type <= Type::bf16 ? 2 : type <= Type::f32 ? 4 : 8;
}

struct Source {
  const char* data;
  Type type;
  bool swapped;

  bool readable_in_place(ptrdiff_t stride) const { return !swapped && stride == size_of(type); }
};

struct Call {
  const Kernels& kernels;
  const std::vector<PackedTable>& tables;
  const Walk& walk;
  Source x;
  size_t n_threads;
  std::optional<int32_t> nan_slot;  // With none, NaN goes to the last slot of its own feature.
  std::vector<int32_t> slot_of_bits{};

  // 8- and 16-bit data has so few values that a long call does best to bin them all first.
  void tabulate_narrow_values() {
    if (size_of(x.type) > 2 || tables.size() != 1) return;
    const size_t n = size_t(1) << 8 * size_of(x.type);
    if (walk.size < 8 * n) return;
    slot_of_bits.resize(n);
    const ExactFloats exact;
    for (size_t start = 0; start < n; start += kBlock) {
      std::uint8_t bytes[kBlock];
      std::uint16_t pairs[kBlock];
      for (size_t i = 0; i < kBlock; ++i)
        bytes[i] = std::uint8_t(i), pairs[i] = std::uint16_t(start + i);
      const void* all = n == 256 ? static_cast<void*>(bytes) : pairs;
      by_table(static_cast<const char*>(all), size_of(x.type), kBlock, 0, &slot_of_bits[start]);
    }
  }

  void locate(const char* values, ptrdiff_t stride, size_t n, size_t feature,
              int32_t* slots) const {
    if (slot_of_bits.empty()) return by_table(values, stride, n, feature, slots);
    size_of(x.type) == 1 ? by_bits<std::uint8_t>(values, stride, n, slots)
                         : by_bits<std::uint16_t>(values, stride, n, slots);
  }

  template <class Bits>
  void by_bits(const char* values, ptrdiff_t stride, size_t n, int32_t* __restrict slots) const {
    const int32_t* slot_of = slot_of_bits.data();
    NUBIN_UNROLL
    for (size_t i = 0; i < n; ++i) {
      Bits bits;
      std::memcpy(&bits, values + ptrdiff_t(i) * stride, sizeof bits);
      slots[i] = slot_of[bits];
    }
  }

  void by_table(const char* values, ptrdiff_t stride, size_t n, size_t feature,
                int32_t* slots) const {
    alignas(64) char buffer[kBlock * 8];
    const size_t padded = (n + kPadding - 1) / kPadding * kPadding;
    if (x.type < Type::i32 || n != padded || !x.readable_in_place(stride)) {
      const size_t width = size_of(x.type) == 8 ? 8 : 4;
      if (n != padded) std::memset(buffer + (padded - kPadding) * width, 0, kPadding * width);
      kernels.load_values[int(x.type)](values, stride, n, x.swapped, buffer);
      values = buffer;
    }
    const Table& table = tables[feature].table;
    kernels.locate[int(x.type)](table, values, padded, nan_slot.value_or(table.n_edges), slots);
  }

  Staging stage_values() const { return {walk, &Offsets::x, size_of(x.type)}; }

  // Calls use(offsets, slots) for each run of a tile, in order.
  template <class Use>
  void for_each_run(const Staging& staging, const Tile& tile, Use&& use) const {
    const char* values = staging.gather(x.data + tile.at.x, tile);
    Offsets at = tile.at;
    for (size_t run = 0; run < tile.width; ++run, at.advance(walk.across.step, 1)) {
      alignas(64) int32_t slots[kBlock];
      locate(values + ptrdiff_t(run) * staging.across, staging.along, tile.length,
             size_t(at.feature), slots);
      use(at, slots);
    }
  }

  // Calls write(feature, slots, length, to, stride) for each run, in any order.
  template <class Write>
  void fill(char* out, ptrdiff_t item_size, Write&& write) const {
    const size_t threads = std::clamp<size_t>(walk.size / kValuesPerThread, 1, n_threads);
    Team team(walk, threads == 1 ? 1 : 4 * threads);
    team.run(threads, [&](size_t part) {
      const Staging values = stage_values(), results(walk, &Offsets::other, item_size);
      team.visit(part, [&](const Tile& tile) {
        char* const first = results.target(out + tile.at.other);
        ptrdiff_t run = 0;
        for_each_run(values, tile, [&](const Offsets& at, const int32_t* slots) {
          write(at.feature, slots, tile.length, first + run++ * results.across, results.along);
        });
        results.scatter(out + tile.at.other, tile);
      });
    });
  }
};

inline void index(const Call& call, char* out, ptrdiff_t item_size) {
  const Store store = call.kernels.store[item_size];
  call.fill(out, item_size, [store](ptrdiff_t, auto... run) { store(run...); });
}

// `values` has a row of `width` items for each feature.
template <size_t kItemSize>
void lookup(const Call& call, const char* values, size_t width, char* out) {
  const auto write = [&](ptrdiff_t feature, const int32_t* slots, size_t n, char* to,
                         ptrdiff_t stride) {
    const char* row = values + size_t(feature) * width * kItemSize;
    NUBIN_UNROLL
    for (size_t i = 0; i < n; ++i) {
      std::memcpy(to + ptrdiff_t(i) * stride, row + size_t(slots[i]) * kItemSize, kItemSize);
    }
  };
  call.fill(out, kItemSize, write);
}

// Adds into `totals`, which has `n_rows` rows of `width`. The order of the additions follows from
// the arrays' layout alone, so float sums have the same bits at any thread count.
template <class Total, bool kWeighted>
class Counter {
 public:
  Counter(const Call& call, Source weights, Total* totals, size_t n_rows, size_t width)
      : call_(call), weights_(weights), totals_(totals), n_rows_(n_rows), width_(width) {}

  void run() const {
    const size_t n_totals = n_rows_ * width_, size = call_.walk.size;
    const size_t n_parts = std::min({size / std::max(kValuesPerThread, 16 * n_totals), kMostParts,
                                     kMostPrivateTotals / (n_rows_ * (width_ + 1))});
    if (n_parts == 0) return add_directly();
    // A run of equal slots would wait on one total, so neighbours add to different copies.
    if (n_totals <= 1024) return add_in_parts<8>(n_parts);
    add_in_parts<1>(n_parts);
  }

 private:
  static constexpr size_t kMostParts = 64, kMostPrivateTotals = 1 << 19;

  // Calls add(offsets, slots, weight, length) for each run of a part. NaN has slot `width`.
  template <class Add>
  void visit(Team& team, size_t part, Add&& add) const {
    const Staging values = call_.stage_values();
    team.visit(part, [&](const Tile& tile) {
      call_.for_each_run(values, tile, [&](const Offsets& at, const int32_t* slots) {
        alignas(64) char buffer[kBlock * sizeof(Total)];
        const char* weights = kWeighted ? contiguous_weights(at, tile.length, buffer) : nullptr;
        const auto weight = [weights](size_t i) {
          Total value = 1;
          if (kWeighted) std::memcpy(&value, weights + i * sizeof value, sizeof value);
          return value;
        };
        add(at, slots, weight, tile.length);
      });
    });
  }

  const char* contiguous_weights(const Offsets& at, size_t n, char* buffer) const {
    const char* weights = weights_.data + at.other;
    const ptrdiff_t stride = call_.walk.run.step.other;
    if (stride == sizeof(Total) && weights_.readable_in_place(stride)) return weights;
    call_.kernels.load_weights[int(weights_.type)](weights, stride, n, weights_.swapped, buffer);
    return buffer;
  }

  void add_directly() const {
    Team team(call_.walk, 1);
    team.run(1, [&](size_t part) {
      visit(team, part, [&](const Offsets& at, const int32_t* slots, auto weight, size_t n) {
        const size_t width = width_, step = size_t(call_.walk.run.step.row) * width;
        Total* row = totals_ + size_t(at.row) * width;
        for (size_t i = 0; i < n; ++i) {
          if (size_t(slots[i]) < width) row[i * step + size_t(slots[i])] += weight(i);
        }
      });
    });
  }

  template <size_t kCopies>
  void add_in_parts(size_t n_parts) const {
    const size_t pitch = width_ + 1, part_size = n_rows_ * pitch;
    std::vector<std::vector<Total>> parts(n_parts);
    Team team(call_.walk, n_parts);
    team.run(call_.n_threads, [&](size_t part) {
      std::vector<Total> sums(part_size * kCopies);
      visit(team, part, [&](const Offsets& at, const int32_t* slots, auto weight, size_t n) {
        const size_t step = size_t(call_.walk.run.step.row) * pitch * kCopies;
        Total* row = sums.data() + size_t(at.row) * pitch * kCopies;
        size_t i = 0;
        for (; step == 0 && i + 8 <= n; i += 8) {
          for (size_t j = 0; j < 8; ++j) {
            row[size_t(slots[i + j]) * kCopies + j % kCopies] += weight(i + j);
          }
        }
        for (; i < n; ++i) row[i * step + size_t(slots[i]) * kCopies] += weight(i);
      });
      for (size_t i = 0; i < part_size; ++i) {
        Total sum = 0;
        for (size_t copy = 0; copy < kCopies; ++copy) sum += sums[i * kCopies + copy];
        sums[i] = sum;
      }
      sums.resize(part_size);
      sums.shrink_to_fit();
      parts[part] = std::move(sums);
    });
    for (const std::vector<Total>& sums : parts) {
      for (size_t row = 0; row < n_rows_; ++row) {
        for (size_t i = 0; i < width_; ++i) totals_[row * width_ + i] += sums[row * pitch + i];
      }
    }
  }

  const Call& call_;
  const Source weights_;
  Total* const totals_;
  const size_t n_rows_, width_;
};

}  // namespace nubin
