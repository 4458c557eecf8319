// AVX2. Records are fetched by plain loads, which beat hardware gathers on the CPUs measured.
#include <immintrin.h>

#include "blocks.hpp"

namespace nubin {
namespace {

struct Avx2 {
  template <class T>
  struct Of {
    typedef T type __attribute__((vector_size(32)));
  };
  template <class T>
  using Vector = typename Of<T>::type;
  using I32 = Vector<int32_t>;
  using U32 = Vector<uint32_t>;
  using F32 = Vector<float>;
  using I64 = Vector<int64_t>;
  using U64 = Vector<uint64_t>;
  using F64 = Vector<double>;

  // Values 0, 1, 4, 5 and 2, 3, 6, 7, so that their results merge without crossing 128-bit lanes.
  template <class V>
  struct Pair {
    V first, second;
  };
  template <class T>
  using Batch = std::conditional_t<sizeof(T) == 4, Vector<T>, Pair<Vector<T>>>;

  static constexpr bool kHasPermutes = true;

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

  static void store_cells(U32 cells, uint32_t last, uint32_t* to) {
    const __m256i clamped = _mm256_min_epu32(__m256i(cells), _mm256_set1_epi32(int(last)));
    std::memcpy(to, &clamped, sizeof clamped);
  }
  // The cells of 64-bit values are doubled, since an address can scale an index by 8 but not 16.
  static void store_cells(__m128i cells, uint32_t last, uint32_t* to) {
    const __m128i doubled = _mm_slli_epi32(_mm_min_epu32(cells, _mm_set1_epi32(int(last))), 1);
    std::memcpy(to, &doubled, sizeof doubled);
  }
  // A float too large to convert gives 2^31, which is clamped like the rest.
  static void store_cells(F32 v, uint32_t last, uint32_t* to) {
    store_cells(U32(_mm256_cvttps_epi32(v)), last, to);
  }
  static void store_cells(F64 v, uint32_t last, uint32_t* to) {
    store_cells(_mm256_cvttpd_epi32(v), last, to);
  }
  static void store_cells(U64 v, uint32_t last, uint32_t* to) {
    const __m128 low = _mm256_castps256_ps128(F32(v)), high = _mm256_extractf128_ps(F32(v), 1);
    store_cells(__m128i(_mm_shuffle_ps(low, high, 0x88)), last, to);
  }

  static NUBIN_INLINE __m256i join(const void* low, const void* high) {
    return _mm256_set_m128i(read<__m128i>(high), read<__m128i>(low));
  }

  template <class T>
  static NUBIN_INLINE Batch<T> load_batch(const char* from) {
    if constexpr (sizeof(T) == 4) {
      return read<Vector<T>>(from);
    } else {
      return {Vector<T>(join(from, from + 32)), Vector<T>(join(from + 16, from + 48))};
    }
  }

  // Loads are what limits the kernel, so each one fetches two cells.
  static NUBIN_INLINE const char* record_at(const void* records, const uint32_t* cells, int i) {
    const uint64_t pair = read<uint64_t>(cells + (i & ~1));
    return static_cast<const char*>(records) + 8 * (i & 1 ? pair >> 32 : pair & UINT32_MAX);
  }

  template <class V>
  static NUBIN_INLINE I32 load_records(const Record<uint32_t>* records, const uint32_t* cells,
                                       V& thresholds) {
    const auto two = [&](int i) {
      const __m128 low = __m128(_mm_cvtsi64_si128(read<int64_t>(record_at(records, cells, i))));
      return _mm_loadh_pi(low, reinterpret_cast<const __m64*>(record_at(records, cells, i + 1)));
    };
    const __m256 a = _mm256_set_m128(two(4), two(0)), b = _mm256_set_m128(two(6), two(2));
    thresholds = V(_mm256_shuffle_ps(a, b, 0x88));
    return I32(_mm256_shuffle_ps(a, b, 0xdd));
  }

  template <class V>
  static NUBIN_INLINE I32 load_records(const Record<uint64_t>* records, const uint32_t* cells,
                                       Pair<V>& thresholds) {
    const auto two = [&](int i) {
      return join(record_at(records, cells, i), record_at(records, cells, i + 4));
    };
    const __m256i a = two(0), b = two(1), c = two(2), d = two(3);
    thresholds = {V(_mm256_unpacklo_epi64(a, b)), V(_mm256_unpacklo_epi64(c, d))};
    return low_halves(_mm256_unpackhi_epi64(a, b), _mm256_unpackhi_epi64(c, d));
  }

  template <class V>
  static NUBIN_INLINE I32 low_halves(V first, V second) {
    return I32(_mm256_shuffle_ps(F32(first), F32(second), 0x88));
  }

  template <class V, class Test>
  static NUBIN_INLINE I32 compare(V a, V b, Test test) {
    return test(a, b);
  }
  template <class V, class Test>
  static NUBIN_INLINE I32 compare(Pair<V> a, Pair<V> b, Test test) {
    return low_halves(test(a.first, b.first), test(a.second, b.second));
  }

  static I32 select(I32 mask, I32 chosen, I32 other) {
    return I32(_mm256_blendv_ps(F32(other), F32(chosen), F32(mask)));
  }
  static uint32_t signs(I32 v) { return uint32_t(_mm256_movemask_ps(F32(v))); }

  // nodes[index], for an index below kCount.
  template <int kCount>
  static NUBIN_INLINE F32 pick(const uint32_t* nodes, I32 index) {
    static_assert(kCount <= 8);
    if constexpr (kCount == 1) return F32(U32{} + *nodes);
    if constexpr (kCount == 2)
      return F32(select(I32(U32(index) << 31), I32(U32{} + nodes[1]), I32(U32{} + nodes[0])));
    return _mm256_permutevar8x32_ps(read<F32>(nodes), __m256i(index));
  }
};

}  // namespace

Kernels avx2_kernels() { return all_kernels<Avx2>(); }

}  // namespace nubin
