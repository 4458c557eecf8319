// Defines the traits of AVX2.
#include <immintrin.h>

#include "simd/vector_traits.hpp"

namespace nubin {
namespace {

struct Avx2 : Vectors<Avx2, 32> {
  using Vectors::at_least, Vectors::at_most, Vectors::narrow, Vectors::to_floats, Vectors::truncate;

  static constexpr int kHeapDepth[] = {4, 0};

  static F32 at_least(F32 v, F32 lo) { return _mm256_max_ps(v, lo); }
  static F64 at_least(F64 v, F64 lo) { return _mm256_max_pd(v, lo); }
  static F32 at_most(F32 v, F32 hi) { return _mm256_min_ps(v, hi); }
  static F64 at_most(F64 v, F64 hi) { return _mm256_min_pd(v, hi); }

  static F64 round_to_float(F64 v) { return _mm256_cvtps_pd(_mm256_cvtpd_ps(v)); }
  static F32 to_floats(F64 a, F64 b) {
    return _mm256_set_m128(_mm256_cvtpd_ps(b), _mm256_cvtpd_ps(a));
  }
  static I32 truncate(F64 a, F64 b) {
    return I32(_mm256_set_m128i(_mm256_cvttpd_epi32(b), _mm256_cvttpd_epi32(a)));
  }
  static I32 narrow(I64 a, I64 b) {
    return I32(_mm256_permute4x64_epi64(__m256i(_mm256_shuffle_ps(F32(a), F32(b), 0x88)), 0xd8));
  }

  static I32 with_sign(I32 size, I32 sign) {
    return I32(_mm256_sign_epi32(__m256i(size), __m256i(sign)));
  }
  static uint32_t signs(I32 v) { return uint32_t(_mm256_movemask_ps(F32(v))); }

  template <class V>
  static void write_past_cache(char* to, V v) {
    _mm256_stream_si256(reinterpret_cast<__m256i*>(to), __m256i(v));
  }

  template <class Part>
  static NUBIN_INLINE __m256i join(Part part) {
    return _mm256_set_m128i(__m128i(part(1)), __m128i(part(0)));
  }
  static I32 unpack_low(I32 a, I32 b) { return I32(_mm256_unpacklo_epi32(__m256i(a), __m256i(b))); }
  static I32 unpack_high(I32 a, I32 b) {
    return I32(_mm256_unpackhi_epi32(__m256i(a), __m256i(b)));
  }
  static I64 unpack_low(I64 a, I64 b) { return I64(_mm256_unpacklo_epi64(__m256i(a), __m256i(b))); }
  static I64 unpack_high(I64 a, I64 b) {
    return I64(_mm256_unpackhi_epi64(__m256i(a), __m256i(b)));
  }

  // A shuffle reads one row of 16 entries, and gives zero for a key whose top bit is set. The
  // saturating add sets that bit in the keys of all other rows.
  static constexpr bool kCanGatherBytes = true;
  static NUBIN_INLINE __m256i gather_bytes(const char* table, const char* keys) {
    __m256i at = read<__m256i>(keys), found{};
    NUBIN_UNROLL
    for (int row = 0; row < 16; ++row, at = _mm256_sub_epi8(at, _mm256_set1_epi8(16))) {
      const __m256i entries = _mm256_broadcastsi128_si256(read<__m128i>(table + 16 * row));
      found |= _mm256_shuffle_epi8(entries, _mm256_adds_epu8(at, _mm256_set1_epi8(0x70)));
    }
    return found;
  }

  template <class T>
  static NUBIN_INLINE uint32_t count_below(const T* node, T x) {
    const auto below = [&](int half) {
      return __m256i(x > read<Vector<T>>(node + half * 32 / sizeof(T)));
    };
    const int bits = _mm256_movemask_epi8(_mm256_packs_epi32(below(0), below(1)));
    return count_bits(uint32_t(bits)) / (sizeof(T) / 2);
  }

  // Returns nodes[index], for an index below kCount.
  template <int kCount, class T>
  static NUBIN_INLINE F32 pick(const T* nodes, I32 index) {
    static_assert(kCount <= 8);
    if constexpr (kCount == 1) return F32(U32{} + read<uint32_t>(nodes));
    if constexpr (kCount <= 4) {
      const __m128 four = read<__m128>(nodes);
      return _mm256_permutevar_ps(_mm256_set_m128(four, four), __m256i(index));
    }
    return _mm256_permutevar8x32_ps(read<F32>(nodes), __m256i(index));
  }
};

}  // namespace

Kernels avx2_kernels() { return all_kernels<Avx2>(); }

}  // namespace nubin
