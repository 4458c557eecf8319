// AVX-512 (F, DQ, BW and VL). As in avx2.cpp, plain loads take the place of gathers.
#if !defined(__clang__)
// GCC 12 warns about the undefined operands inside its own intrinsics.
#pragma GCC diagnostic ignored "-Wuninitialized"
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif
#include <immintrin.h>

#include "blocks.hpp"

namespace nubin {
namespace {

struct Avx512 {
  template <class T>
  struct Of { typedef T type __attribute__((vector_size(64))); };
  template <class T>
  using Vector = typename Of<T>::type;
  using I32 = Vector<int32_t>;
  using F32 = Vector<float>;
  using I64 = Vector<int64_t>;
  using F64 = Vector<double>;

  static constexpr int tree_depth(size_t key_size) { return key_size == 4 ? 8 : 7; }

  template <class V>
  static auto to_real(V v) {
    using Reals = std::conditional_t<sizeof(v[0]) == 4, F32, F64>;
    return __builtin_convertvector(v, Reals);
  }

  static F32 at_least(F32 v, F32 lo) { return _mm512_max_ps(v, lo); }
  static F64 at_least(F64 v, F64 lo) { return _mm512_max_pd(v, lo); }
  static F32 at_most(F32 v, F32 hi) { return _mm512_min_ps(v, hi); }
  static F64 at_most(F64 v, F64 hi) { return _mm512_min_pd(v, hi); }

  template <class V>
  static void write(V v, void* to) { std::memcpy(to, &v, sizeof v); }
  static void store_truncated(F32 v, void* to) { write(_mm512_cvttps_epi32(v), to); }
  static void store_truncated(F64 v, void* to) { write(_mm512_cvttpd_epi32(v), to); }
  static void store_low_halves(I32 v, void* to) { write(v, to); }
  static void store_low_halves(I64 v, void* to) { write(_mm512_cvtepi64_epi32(__m512i(v)), to); }

  static NUBIN_INLINE void load_records(const Record<int32_t>* records, const uint32_t* cells,
                                        I32& keys, I32& words) {
    const auto eight = [&](int first) {
      const auto one = [&](int i) { return read<long long>(records + cells[first + i]); };
      __m512i all = _mm512_set1_epi64(one(0));
      for (int i = 1; i < 8; ++i) {
        all = _mm512_mask_set1_epi64(all, __mmask8(1 << i), one(i / 2 * 4 + i % 2));
      }
      return __m512(all);
    };
    const __m512 a = eight(0), b = eight(2);
    keys = I32(_mm512_shuffle_ps(a, b, 0x88));
    words = I32(_mm512_shuffle_ps(a, b, 0xdd));
  }

  static NUBIN_INLINE void load_records(const Record<int64_t>* records, const uint32_t* cells,
                                        I64& keys, I64& words) {
    const auto one = [&](int i) { return read<__m128i>(records + cells[i]); };
    const auto four = [&](int i) {
      return _mm512_inserti64x4(_mm512_castsi256_si512(_mm256_set_m128i(one(i + 2), one(i))),
                                _mm256_set_m128i(one(i + 6), one(i + 4)), 1);
    };
    const __m512i a = four(0), b = four(1);
    keys = I64(_mm512_unpacklo_epi64(a, b));
    words = I64(_mm512_unpackhi_epi64(a, b));
  }

  template <class V>
  static V if_above(V a, V b, V value) { return a > b ? value : V{}; }
  template <class V>
  static V count_above(V a, V b, V count) { return a > b ? count + 1 : count; }
  static uint32_t signs(I32 v) { return _mm512_movepi32_mask(__m512i(v)); }
  static uint32_t signs(I64 v) { return _mm512_movepi64_mask(__m512i(v)); }
  static size_t lowest_bit(uint32_t bits) { return size_t(__builtin_ctz(bits)); }

  // nodes[index], for an index below kCount.
  template <int kCount, class Key, class V>
  static NUBIN_INLINE V pick(const Key* nodes, V index) {
    constexpr int kLanes = 64 / sizeof(Key), kHalf = kCount / 2;
    const __m512i at = __m512i(index), low = read<__m512i>(nodes);
    if constexpr (kCount == 1) {
      return V{} + *nodes;
    } else if constexpr (kCount <= kLanes) {
      return V(kLanes == 16 ? _mm512_permutexvar_epi32(at, low) : _mm512_permutexvar_epi64(at, low));
    } else if constexpr (kHalf == kLanes) {
      const __m512i high = read<__m512i>(nodes + kLanes);
      return V(kLanes == 16 ? _mm512_permutex2var_epi32(low, at, high)
                            : _mm512_permutex2var_epi64(low, at, high));
    } else {
      return (index & kHalf) != 0 ? pick<kHalf>(nodes + kHalf, index) : pick<kHalf>(nodes, index);
    }
  }
};

}  // namespace

Kernels avx512_kernels() { return all_kernels<Avx512>(); }

}  // namespace nubin
