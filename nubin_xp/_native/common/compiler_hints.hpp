// Hints to the compiler, and reads of raw memory. No hint changes a result.
#pragma once

#include <cstdint>
#include <cstring>

#if defined(__GNUC__) || defined(__clang__)  // clang-cl defines only the second.
#define NUBIN_INLINE inline __attribute__((always_inline))
#define NUBIN_NOINLINE __attribute__((noinline))
#define NUBIN_PREFETCH(address) __builtin_prefetch(reinterpret_cast<const void*>(address))
#define NUBIN_PREFETCH_TO_L2(address) \
  __builtin_prefetch(reinterpret_cast<const void*>(address), 0, 1)
#define NUBIN_UNROLL _Pragma("GCC unroll 8")
#define NUBIN_UNLIKELY(test) __builtin_expect(bool(test), false)
#else
#define NUBIN_INLINE __forceinline
#define NUBIN_NOINLINE __declspec(noinline)
#define NUBIN_PREFETCH(address)
#define NUBIN_PREFETCH_TO_L2(address)
#define NUBIN_UNROLL
#define NUBIN_UNLIKELY(test) (test)
#endif

namespace nubin {
namespace {

// Fetches a later cache line of a stream that is being read. Scattered loads from a table stop the
// CPU's own prefetcher. L1 can await only a few lines from memory, so L2 gets them first.
NUBIN_INLINE void prefetch_stream(const char* line) {
  NUBIN_PREFETCH_TO_L2(std::uintptr_t(line) + 16384);
  NUBIN_PREFETCH(std::uintptr_t(line) + 2048);
}

template <class To>
NUBIN_INLINE To read(const void* from) {
  To value;
  std::memcpy(&value, from, sizeof value);
  return value;
}

template <class From>
NUBIN_INLINE void write(void* to, From value) {
  std::memcpy(to, &value, sizeof value);
}

template <class To, class From>
NUBIN_INLINE To bit_cast(From value) {
  static_assert(sizeof(To) == sizeof(From));
  return read<To>(&value);
}

}  // namespace
}  // namespace nubin

// With the sanitizers' checks, the unrolled loops take four times as long to compile.
#ifdef __SANITIZE_ADDRESS__
#undef NUBIN_UNROLL
#define NUBIN_UNROLL
#endif
