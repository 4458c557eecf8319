// AVX2. Records are fetched by plain loads, which beat hardware gathers on the CPUs measured.
#include <immintrin.h>

#include "blocks.hpp"

namespace nubin {
namespace {

struct Avx2 {
  template <class T>
  struct Of { typedef T type __attribute__((vector_size(32))); };
  template <class T>
  using Vector = typename Of<T>::type;
  using I32 = Vector<int32_t>;
  using U32 = Vector<uint32_t>;
  using F32 = Vector<float>;
  using I64 = Vector<int64_t>;
  using U64 = Vector<uint64_t>;
  using F64 = Vector<double>;

  static constexpr int tree_depth(size_t key_size) { return key_size == 4 ? 5 : 0; }

  // Where AVX2 has no conversion, two exact halves are added: one rounding, as in a cast.
  static F32 to_real(F32 v) { return v; }
  static F32 to_real(I32 v) { return _mm256_cvtepi32_ps(__m256i(v)); }
  static F32 to_real(U32 v) { return to_real(I32(v >> 16)) * 0x1p16f + to_real(I32(v & 0xffff)); }
  static F64 to_real(F64 v) { return v; }
  static F64 to_real(U64 v) { return join_halves(v, 0); }
  static F64 to_real(I64 v) { return join_halves(U64(v) ^ (uint64_t(1) << 63), 0x1p63); }

  static F64 join_halves(U64 v, double excess) {
    const F64 high = F64((v >> 32) | bit_cast<uint64_t>(0x1p84));
    const F64 low = F64((v & 0xffffffff) | bit_cast<uint64_t>(0x1p52));
    return (high - (0x1p84 + 0x1p52 + excess)) + low;
  }

  static F32 at_least(F32 v, F32 lo) { return _mm256_max_ps(v, lo); }
  static F64 at_least(F64 v, F64 lo) { return _mm256_max_pd(v, lo); }
  static F32 at_most(F32 v, F32 hi) { return _mm256_min_ps(v, hi); }
  static F64 at_most(F64 v, F64 hi) { return _mm256_min_pd(v, hi); }

  template <class V>
  static void write(V v, void* to) { std::memcpy(to, &v, sizeof v); }
  static void store_truncated(F32 v, void* to) { write(_mm256_cvttps_epi32(v), to); }
  static void store_truncated(F64 v, void* to) { write(_mm256_cvttpd_epi32(v), to); }
  static void store_low_halves(I32 v, void* to) { write(v, to); }
  static void store_low_halves(I64 v, void* to) {
    const __m256i evens = _mm256_setr_epi32(0, 2, 4, 6, 0, 2, 4, 6);
    write(_mm256_castsi256_si128(_mm256_permutevar8x32_epi32(__m256i(v), evens)), to);
  }

  static NUBIN_INLINE void load_records(const Record<int32_t>* records, const uint32_t* cells,
                                        I32& keys, I32& words) {
    const auto one = [&](int i) { return _mm256_set1_epi64x(read<int64_t>(records + cells[i])); };
    const auto four = [&](int i) {
      return __m256(_mm256_blend_epi32(_mm256_blend_epi32(one(i), one(i + 1), 0x0c),
                                       _mm256_blend_epi32(one(i + 4), one(i + 5), 0xc0), 0xf0));
    };
    const __m256 a = four(0), b = four(2);
    keys = I32(_mm256_shuffle_ps(a, b, 0x88));
    words = I32(_mm256_shuffle_ps(a, b, 0xdd));
  }

  static NUBIN_INLINE void load_records(const Record<int64_t>* records, const uint32_t* cells,
                                        I64& keys, I64& words) {
    const auto one = [&](int i) { return read<__m128i>(records + cells[i]); };
    const __m256i a = _mm256_set_m128i(one(2), one(0)), b = _mm256_set_m128i(one(3), one(1));
    keys = I64(_mm256_unpacklo_epi64(a, b));
    words = I64(_mm256_unpackhi_epi64(a, b));
  }

  template <class V>
  static V if_above(V a, V b, V value) { return value & V(a > b); }
  static I32 count_above(I32 a, I32 b, I32 count) { return count - (a > b); }
  static uint32_t signs(I32 v) { return uint32_t(_mm256_movemask_ps(__m256(v))); }
  static uint32_t signs(I64 v) { return uint32_t(_mm256_movemask_pd(__m256d(v))); }
  static size_t lowest_bit(uint32_t bits) { return size_t(__builtin_ctz(bits)); }

  // nodes[index], for an index below kCount.
  template <int kCount>
  static NUBIN_INLINE I32 pick(const int32_t* nodes, I32 index) {
    if constexpr (kCount == 1) {
      return I32{} + *nodes;
    } else if constexpr (kCount <= 8) {
      return I32(_mm256_permutevar8x32_epi32(read<__m256i>(nodes), __m256i(index)));
    } else {
      constexpr int kHalf = kCount / 2;
      return I32(_mm256_blendv_ps(__m256(pick<kHalf>(nodes, index)),
                                  __m256(pick<kHalf>(nodes + kHalf, index)),
                                  __m256(U32(index) << __builtin_clz(kHalf))));
    }
  }
};

}  // namespace

Kernels avx2_kernels() { return all_kernels<Avx2>(); }

}  // namespace nubin
