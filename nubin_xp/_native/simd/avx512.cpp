// Defines the traits of AVX-512.

// GCC 12 warns of the undefined vectors in its own intrinsics.
#pragma GCC diagnostic ignored "-Wuninitialized"
#ifndef __clang__
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif

#include <immintrin.h>

#include "simd/vector_traits.hpp"

namespace nubin {
namespace {

struct Avx512 : Vectors<Avx512, 64> {
  using Vectors::at_least, Vectors::at_most, Vectors::narrow, Vectors::to_floats, Vectors::truncate;

  static constexpr int kHeapDepth[] = {6, 4};

  static F32 at_least(F32 v, F32 lo) { return _mm512_max_ps(v, lo); }
  static F64 at_least(F64 v, F64 lo) { return _mm512_max_pd(v, lo); }
  static F32 at_most(F32 v, F32 hi) { return _mm512_min_ps(v, hi); }
  static F64 at_most(F64 v, F64 hi) { return _mm512_min_pd(v, hi); }

  static __m512i join(__m256i low, __m256i high) {
    return _mm512_inserti64x4(_mm512_castsi256_si512(low), high, 1);
  }
  static F64 round_to_float(F64 v) { return _mm512_cvtps_pd(_mm512_cvtpd_ps(v)); }
  static F32 to_floats(F64 a, F64 b) {
    return F32(join(__m256i(_mm512_cvtpd_ps(a)), __m256i(_mm512_cvtpd_ps(b))));
  }
  static I32 truncate(F64 a, F64 b) {
    return I32(join(_mm512_cvttpd_epi32(a), _mm512_cvttpd_epi32(b)));
  }
  static I32 narrow(I64 a, I64 b) {
    const I32 evens{0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30};
    return I32(_mm512_permutex2var_epi32(__m512i(a), __m512i(evens), __m512i(b)));
  }

  static uint32_t signs(I32 v) { return _mm512_movepi32_mask(__m512i(v)); }

  template <class V>
  static void write_past_cache(char* to, V v) {
    _mm512_stream_si512(reinterpret_cast<__m512i*>(to), __m512i(v));
  }

  template <class Part>
  static NUBIN_INLINE __m512i join(Part part) {
    const auto two = [&](int i) {
      return _mm256_set_m128i(__m128i(part(i + 1)), __m128i(part(i)));
    };
    return join(two(0), two(2));
  }
  static I32 unpack_low(I32 a, I32 b) { return I32(_mm512_unpacklo_epi32(__m512i(a), __m512i(b))); }
  static I32 unpack_high(I32 a, I32 b) {
    return I32(_mm512_unpackhi_epi32(__m512i(a), __m512i(b)));
  }
  static I64 unpack_low(I64 a, I64 b) { return I64(_mm512_unpacklo_epi64(__m512i(a), __m512i(b))); }
  static I64 unpack_high(I64 a, I64 b) {
    return I64(_mm512_unpackhi_epi64(__m512i(a), __m512i(b)));
  }

  static constexpr bool kCanGatherBytes = true;
  static NUBIN_INLINE __m512i gather_bytes(const char* table, const char* keys) {
    const __m512i at = read<__m512i>(keys);
    const auto from_half = [&](const char* half) {
      return _mm512_permutex2var_epi8(read<__m512i>(half), at, read<__m512i>(half + 64));
    };
    return _mm512_mask_blend_epi8(_mm512_movepi8_mask(at), from_half(table),
                                  from_half(table + 128));
  }

  // A compare gives a bit for each lane here, where the others give a vector.
  static __mmask16 above(F32 a, F32 b) { return _mm512_cmp_ps_mask(a, b, _CMP_GT_OQ); }
  static __mmask8 above(F64 a, F64 b) { return _mm512_cmp_pd_mask(a, b, _CMP_GT_OQ); }
  static __mmask16 above(I32 a, I32 b) { return _mm512_cmpgt_epi32_mask(__m512i(a), __m512i(b)); }
  static __mmask16 above(U32 a, U32 b) { return _mm512_cmpgt_epu32_mask(__m512i(a), __m512i(b)); }
  static __mmask8 above(I64 a, I64 b) { return _mm512_cmpgt_epi64_mask(__m512i(a), __m512i(b)); }
  static __mmask8 above(U64 a, U64 b) { return _mm512_cmpgt_epu64_mask(__m512i(a), __m512i(b)); }

  template <class T>
  static NUBIN_INLINE uint32_t count_below(const T* node, T x) {
    return count_bits(above(x - Vector<T>{}, read<Vector<T>>(node)));
  }

  template <class Ranks, class V>
  static NUBIN_INLINE Ranks add_if_above(Ranks ranks, V values, V nodes) {
    const __m512i v = __m512i(ranks), one = __m512i(Ranks{} + 1);
    if constexpr (std::is_same_v<Ranks, I32>) {
      return Ranks(_mm512_mask_add_epi32(v, above(values, nodes), v, one));
    } else {
      return Ranks(_mm512_mask_add_epi64(v, above(values, nodes), v, one));
    }
  }

  // Returns nodes[index], for an index below kCount.
  template <int kCount, class T, class Ranks>
  static NUBIN_INLINE __m512i pick(const T* nodes, Ranks index) {
    const __m512i first = read<__m512i>(nodes), at = __m512i(index);
    if constexpr (kCount == 1) {
      return __m512i(*nodes - Vector<T>{});
    } else if constexpr (sizeof(T) == 8) {
      static_assert(kCount <= 8);
      return _mm512_permutexvar_epi64(at, first);
    } else if constexpr (kCount <= 16) {
      return _mm512_permutexvar_epi32(at, first);
    } else {
      return _mm512_permutex2var_epi32(first, at, read<__m512i>(nodes + 16));
    }
  }
};

}  // namespace

Kernels avx512_kernels() { return all_kernels<Avx512>(); }

}  // namespace nubin
