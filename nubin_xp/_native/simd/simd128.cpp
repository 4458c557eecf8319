// Defines the traits of 128-bit vectors: NEON on aarch64, and SSE4.2 on x86-64.
#ifdef __aarch64__
#include <arm_neon.h>
#else
#include <nmmintrin.h>
#endif

#include "simd/vector_traits.hpp"

namespace nubin {
namespace {

struct Simd128 : Vectors<Simd128, 16> {
  using Vectors::at_least, Vectors::at_most, Vectors::narrow, Vectors::to_floats, Vectors::truncate;

  static constexpr int kHeapDepth[] = {0, 0};

#ifdef __aarch64__
  // NEON's own minimum and maximum treat NaN otherwise.
  static F32 at_least(F32 v, F32 lo) { return v > lo ? v : lo; }
  static F64 at_least(F64 v, F64 lo) { return v > lo ? v : lo; }
  static F32 at_most(F32 v, F32 hi) { return v < hi ? v : hi; }
  static F64 at_most(F64 v, F64 hi) { return v < hi ? v : hi; }

  static F64 round_to_float(F64 v) { return F64(vcvt_f64_f32(vcvt_f32_f64(float64x2_t(v)))); }
  static F32 to_floats(F64 a, F64 b) {
    return F32(vcvt_high_f32_f64(vcvt_f32_f64(float64x2_t(a)), float64x2_t(b)));
  }
  static I32 truncate(F64 a, F64 b) {
    return narrow(__builtin_convertvector(a, I64), __builtin_convertvector(b, I64));
  }
  static I32 narrow(I64 a, I64 b) { return I32(vuzp1q_s32(int32x4_t(a), int32x4_t(b))); }

  static int32_t sum_lanes(I32 v) { return vaddvq_s32(int32x4_t(v)); }
  static uint32_t signs(I32 v) { return uint32_t(sum_lanes((v >> 31) & I32{1, 2, 4, 8})); }
#else
  static F32 at_least(F32 v, F32 lo) { return _mm_max_ps(v, lo); }
  static F64 at_least(F64 v, F64 lo) { return _mm_max_pd(v, lo); }
  static F32 at_most(F32 v, F32 hi) { return _mm_min_ps(v, hi); }
  static F64 at_most(F64 v, F64 hi) { return _mm_min_pd(v, hi); }

  static F64 round_to_float(F64 v) { return _mm_cvtps_pd(_mm_cvtpd_ps(v)); }
  static F32 to_floats(F64 a, F64 b) { return _mm_movelh_ps(_mm_cvtpd_ps(a), _mm_cvtpd_ps(b)); }
  static I32 truncate(F64 a, F64 b) {
    return I32(_mm_unpacklo_epi64(_mm_cvttpd_epi32(a), _mm_cvttpd_epi32(b)));
  }
  static I32 narrow(I64 a, I64 b) { return I32(_mm_shuffle_ps(F32(a), F32(b), 0x88)); }

  static int32_t sum_lanes(I32 v) {
    v += I32(_mm_shuffle_epi32(__m128i(v), 0x4e));
    return v[0] + v[1];
  }
  static uint32_t signs(I32 v) { return uint32_t(_mm_movemask_ps(F32(v))); }

  template <class V>
  static void write_past_cache(char* to, V v) {
    _mm_stream_si128(reinterpret_cast<__m128i*>(to), __m128i(v));
  }
#endif

  template <class Part>
  static NUBIN_INLINE auto join(Part part) {
    return part(0);
  }
  static I32 unpack_low(I32 a, I32 b) { return I32{a[0], b[0], a[1], b[1]}; }
  static I32 unpack_high(I32 a, I32 b) { return I32{a[2], b[2], a[3], b[3]}; }
  static I64 unpack_low(I64 a, I64 b) { return I64{a[0], b[0]}; }
  static I64 unpack_high(I64 a, I64 b) { return I64{a[1], b[1]}; }

  template <class T>
  static NUBIN_INLINE uint32_t count_below(const T* node, T x) {
    const auto below = [&](int part) {
      return I32(x > read<Vector<T>>(node + part * 16 / sizeof(T)));
    };
    return uint32_t(-sum_lanes((below(0) + below(1)) + (below(2) + below(3)))) / (sizeof(T) / 4);
  }
};

}  // namespace

Kernels simd128_kernels() { return all_kernels<Simd128>(); }

}  // namespace nubin
