// Emits a step of slots to an `Output`, and writes the results that are made from them.
#pragma once

#include "common/types.hpp"

namespace nubin {
namespace {

// Writes a multiple of `kCount` items. vector_at(i) makes a vector of them, from number i on.
template <class Simd, class Item, size_t kCount = kGroup, class VectorAt>
NUBIN_INLINE void write_groups(char* to, size_t n, bool bypasses_cache, VectorAt vector_at) {
  constexpr size_t kWidth = sizeof(vector_at(0)) / sizeof(Item);
  const auto write_all = [&](auto store) {
    for (size_t group = 0; group < n; group += kCount) {
      NUBIN_UNROLL
      for (size_t i = 0; i < kCount; i += kWidth)
        store(to + (group + i) * sizeof(Item), vector_at(group + i));
    }
  };
  if (Simd::kCanBypassCache && bypasses_cache)
    return write_all([](char* at, auto items) { Simd::write_past_cache(at, items); });
  for (size_t byte = 0; byte < n * sizeof(Item); byte += kLineBytes)
    NUBIN_PREFETCH(std::uintptr_t(to) + byte + kPrefetchBytes);
  write_all([](char* at, auto items) { write(at, items); });
}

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
NUBIN_INLINE void emit_step(const Output& output, size_t first, const int32_t* slots) {
  if (output.item_size == 4) return store_step<Simd, int32_t>(output, first, slots);
  if (output.consume) return output.consume(output.context, first, slots);
  if (output.item_size == 8) return store_step<Simd, int64_t>(output, first, slots);
  if (output.item_size == 1) return store_step<Simd, std::int8_t>(output, first, slots);
  store_step<Simd, std::int16_t>(output, first, slots);
}

template <class Simd>
NUBIN_NOINLINE void emit_steps(const Output& output, size_t first, size_t n, const int32_t* slots) {
  for (size_t i = 0; i < n; i += kStep) emit_step<Simd>(output, first + i, slots + i);
}

}  // namespace
}  // namespace nubin
