// Replaces each 8- or 16-bit value by its entry in a table that has one for every bit pattern.
#pragma once

#include "simd/slot_output.hpp"

namespace nubin {
namespace {

// `Key` and `Bits` are the unsigned integers of a value's size, and of an entry's. `to` may be `x`.
template <class Simd, class Key, class Bits>
void gather_by_value(const char* table, const char* x, ptrdiff_t x_stride, size_t n, char* to,
                     ptrdiff_t to_stride, bool bypasses_cache) {
  const auto copy_entries = [=](size_t begin, size_t end, ptrdiff_t x_step, ptrdiff_t to_step) {
    NUBIN_UNROLL
    for (ptrdiff_t i = ptrdiff_t(begin); i < ptrdiff_t(end); ++i)
      write(to + i * to_step, read<Bits>(table + read<Key>(x + i * x_step) * sizeof(Bits)));
  };
  if (x_stride != sizeof(Key) || to_stride != sizeof(Bits))
    return copy_entries(0, n, x_stride, to_stride);

  constexpr bool kShuffles = sizeof(Key) == 1 && sizeof(Bits) == 1 && Simd::kCanGatherBytes;
  size_t i = 0;
  if constexpr (kShuffles || sizeof(Bits) >= 4) {
    const size_t to_line = size_t(-std::uintptr_t(to) % kLineBytes);
    bypasses_cache &= to_line % sizeof(Bits) == 0 && to_line < n;
    if (bypasses_cache) copy_entries(0, i = to_line / sizeof(Bits), sizeof(Key), sizeof(Bits));
    for (; i + kStep <= n; i += kStep) {
      const char* const keys = x + i * sizeof(Key);
      for (size_t byte = 0; byte < kStep * sizeof(Key); byte += kLineBytes)
        prefetch_stream(keys + byte);
      write_groups<Simd, Bits, kStep>(to + i * sizeof(Bits), kStep, bypasses_cache, [&](size_t j) {
        if constexpr (kShuffles) {
          return Simd::gather_bytes(table, keys + j);
        } else {
          return Simd::template gather_by<Bits>(
              table, [&](int lane) { return read<Key>(keys + (j + size_t(lane)) * sizeof(Key)); });
        }
      });
    }
    if (bypasses_cache) Simd::finish_bypassing();
  }
  copy_entries(i, n, sizeof(Key), sizeof(Bits));
}

}  // namespace
}  // namespace nubin
