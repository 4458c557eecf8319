// Hands a step of slots to an `Output`.
#pragma once

#include "common/types.hpp"

namespace nubin {
namespace {

template <class Simd, class To>
NUBIN_INLINE void store_step(const Output& output, size_t first, const int32_t* __restrict slots) {
  char* __restrict const to = output.to + first * sizeof(To);
  const int32_t start = output.start;
  if (Simd::kCanBypassCache && output.bypasses_cache) {
    using Piece = typename Simd::template Vector<To>;
    alignas(64) To items[kStep];
    for (size_t i = 0; i < kStep; ++i) items[i] = To(slots[i] + start);
    NUBIN_UNROLL
    for (size_t i = 0; i < kStep; i += sizeof(Piece) / sizeof(To)) {
      Simd::write_past_cache(to + i * sizeof(To), read<Piece>(items + i));
    }
  } else {
    NUBIN_UNROLL
    for (size_t byte = 0; byte < kStep * sizeof(To); byte += kLineBytes) {
      NUBIN_PREFETCH(std::uintptr_t(to) + byte + kPrefetchBytes);
    }
    for (size_t i = 0; i < kStep; ++i) write(to + i * sizeof(To), To(slots[i] + start));
  }
}

template <class Simd>
NUBIN_INLINE void hand_on(const Output& output, size_t first, const int32_t* slots) {
  if (output.item_size == 4) return store_step<Simd, int32_t>(output, first, slots);
  if (output.take) return output.take(output.context, first, slots);
  if (output.item_size == 8) return store_step<Simd, int64_t>(output, first, slots);
  if (output.item_size == 1) return store_step<Simd, std::int8_t>(output, first, slots);
  store_step<Simd, std::int16_t>(output, first, slots);
}

template <class Simd>
NUBIN_APART void hand_on_all(const Output& output, size_t first, size_t n, const int32_t* slots) {
  for (size_t i = 0; i < n; i += kStep) hand_on<Simd>(output, first + i, slots + i);
}

}  // namespace
}  // namespace nubin
