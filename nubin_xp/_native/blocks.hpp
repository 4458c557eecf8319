// Moving a block between strided memory and a contiguous buffer, and the list of all kernels.
// These are plain loops, which the compiler vectorises for each instruction set.
#pragma once

#include "locate.hpp"

namespace nubin {
namespace {

struct Bool {
  std::uint8_t bits;
};
struct Half {
  std::uint16_t bits;
};
struct BrainFloat {
  std::uint16_t bits;
};

template <class T>
NUBIN_INLINE T widen(T value) {
  return value;
}
NUBIN_INLINE int32_t widen(Bool value) { return value.bits != 0; }
NUBIN_INLINE float widen(BrainFloat value) { return bit_cast<float>(uint32_t(value.bits) << 16); }

NUBIN_INLINE float widen(Half value) {
  const int32_t magnitude = value.bits & 0x7fff;
  const int32_t rebias = magnitude >= 0x7c00 ? 224 << 23 : 112 << 23;
  // Through an integer, so that no subnormal is ever an operand.
  const int32_t subnormal = bit_cast<int32_t>(float(magnitude) * 0x1p-24f);
  const int32_t is_subnormal = -int32_t(magnitude < 0x400);
  const int32_t bits = (subnormal & is_subnormal) | (((magnitude << 13) + rebias) & ~is_subnormal);
  return bit_cast<float>(uint32_t(bits) | uint32_t(value.bits & 0x8000) << 16);
}

template <class From, class To>
void load(const char* from, ptrdiff_t stride, size_t n, bool swapped, void* buffer) {
  To* __restrict to = static_cast<To*>(buffer);
  if (swapped) {
    for (size_t i = 0; i < n; ++i) {
      char bytes[sizeof(From)];
      const char* item = from + ptrdiff_t(i) * stride;
      for (size_t b = 0; b < sizeof(From); ++b) bytes[b] = item[sizeof(From) - 1 - b];
      to[i] = To(widen(read<From>(bytes)));
    }
  } else if (stride == sizeof(From)) {
    for (size_t i = 0; i < n; ++i) to[i] = To(widen(read<From>(from + i * sizeof(From))));
  } else {
    NUBIN_UNROLL
    for (size_t i = 0; i < n; ++i) {
      const char* item = from + ptrdiff_t(i) * stride;
      NUBIN_PREFETCH(std::uintptr_t(item) + size_t(stride) * kBlock);
      to[i] = To(widen(read<From>(item)));
    }
  }
}

template <class To>
void store(const int32_t* __restrict slots, size_t n, char* __restrict to, ptrdiff_t stride) {
  const auto put = [&](size_t i, char* at) {
    const To slot = To(slots[i]);
    std::memcpy(at, &slot, sizeof slot);
  };
  if (stride == sizeof(To)) {
    for (size_t i = 0; i < n; ++i) put(i, to + i * sizeof(To));
  } else {
    NUBIN_UNROLL
    for (size_t i = 0; i < n; ++i) put(i, to + ptrdiff_t(i) * stride);
  }
}

template <class Simd, Type kType, class Stored, class Compared>
void add(Kernels& kernels) {
  using Total = std::conditional_t<std::is_floating_point_v<Compared>, double, int64_t>;
  kernels.load_values[int(kType)] = load<Stored, Compared>;
  kernels.load_weights[int(kType)] = load<Stored, Total>;
  kernels.locate[int(kType)] = Locator<Simd, Compared, kType == Type::time>::template locate<>;
}

template <class Simd>
Kernels all_kernels() {
  Kernels kernels{};
  add<Simd, Type::boolean, Bool, int32_t>(kernels);
  add<Simd, Type::i8, std::int8_t, int32_t>(kernels);
  add<Simd, Type::u8, std::uint8_t, int32_t>(kernels);
  add<Simd, Type::i16, std::int16_t, int32_t>(kernels);
  add<Simd, Type::u16, std::uint16_t, int32_t>(kernels);
  add<Simd, Type::f16, Half, float>(kernels);
  add<Simd, Type::bf16, BrainFloat, float>(kernels);
  add<Simd, Type::i32, int32_t, int32_t>(kernels);
  add<Simd, Type::u32, uint32_t, uint32_t>(kernels);
  add<Simd, Type::f32, float, float>(kernels);
  add<Simd, Type::i64, int64_t, int64_t>(kernels);
  add<Simd, Type::u64, uint64_t, uint64_t>(kernels);
  add<Simd, Type::f64, double, double>(kernels);
  add<Simd, Type::time, int64_t, int64_t>(kernels);
  kernels.store[1] = store<std::int8_t>;
  kernels.store[2] = store<std::int16_t>;
  kernels.store[4] = store<int32_t>;
  kernels.store[8] = store<int64_t>;
  return kernels;
}

}  // namespace
}  // namespace nubin
