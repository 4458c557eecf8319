// Hints to the compiler. None changes a result.
#pragma once

#ifdef __GNUC__
#define NUBIN_INLINE inline __attribute__((always_inline))
#define NUBIN_PREFETCH(address) __builtin_prefetch(reinterpret_cast<const void*>(address))
#define NUBIN_UNROLL _Pragma("GCC unroll 8")
#define NUBIN_UNPREDICTABLE(test) __builtin_expect_with_probability(test, 1, 0.5)
#else
#define NUBIN_UNROLL
#define NUBIN_UNPREDICTABLE(test) test
#define NUBIN_INLINE __forceinline
#define NUBIN_PREFETCH(address)
#endif
