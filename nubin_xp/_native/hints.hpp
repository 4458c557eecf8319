// Hints to the compiler, and reads of raw memory. No hint changes a result.
#pragma once

#include <cstring>

#if defined(__GNUC__) || defined(__clang__)  // clang-cl defines only the second.
#define NUBIN_INLINE inline __attribute__((always_inline))
#define NUBIN_APART __attribute__((noinline))
#define NUBIN_PREFETCH(address) __builtin_prefetch(reinterpret_cast<const void*>(address))
#define NUBIN_UNROLL _Pragma("GCC unroll 8")
#define NUBIN_RARELY(test) __builtin_expect(bool(test), false)
#else
#define NUBIN_INLINE __forceinline
#define NUBIN_APART __declspec(noinline)
#define NUBIN_PREFETCH(address)
#define NUBIN_UNROLL
#define NUBIN_RARELY(test) (test)
#endif

namespace nubin {
namespace {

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
