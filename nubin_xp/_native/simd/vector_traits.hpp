// Defines the traits that the vector instruction sets share. simd/baseline.cpp shows what each
// trait must do.
#pragma once

#include "simd/kernel_list.hpp"

namespace nubin {
namespace {

template <class T, size_t kBytes>
struct VectorOf {
  typedef T type __attribute__((vector_size(kBytes)));
};

// `Derived::join(part)` makes a vector of the 16-byte pieces part(0), part(1) and so on.
template <class Derived, size_t kBytes>
struct Vectors {
  template <class T>
  using Vector = typename VectorOf<T, kBytes>::type;
  using I32 = Vector<int32_t>;
  using U32 = Vector<uint32_t>;
  using F32 = Vector<float>;
  using I64 = Vector<int64_t>;
  using U64 = Vector<uint64_t>;
  using F64 = Vector<double>;

  static constexpr size_t kLanes = kBytes / 4;

  template <class V>
  static NUBIN_INLINE auto to_real(V v) {
    if constexpr (std::is_same_v<V, U64> && !kConverts64) {
      return join_halves(v, 0);
    } else if constexpr (std::is_same_v<V, I64> && !kConverts64) {
      return join_halves(U64(v) ^ (uint64_t(1) << 63), 0x1p63);
    } else {
      return __builtin_convertvector(v, Vector<RealFor<decltype(+v[0])>>);
    }
  }

  template <class Flags>
  static NUBIN_INLINE bool any(Flags flags) {
    return Derived::signs(I32(flags));
  }

  static NUBIN_INLINE F32 to_floats(F32 v) { return v; }
  static NUBIN_INLINE I32 truncate(F32 v) { return __builtin_convertvector(v, I32); }
  static NUBIN_INLINE I32 narrow(I32 v) { return v; }

  static NUBIN_INLINE I32 at_least(I32 v, I32 lo) { return v > lo ? v : lo; }
  static NUBIN_INLINE I32 at_most(I32 v, I32 hi) { return v < hi ? v : hi; }

  static NUBIN_INLINE I32 with_sign(I32 size, I32 sign) { return sign < 0 ? -size : size; }

  template <class Ranks, class V>
  static NUBIN_INLINE Ranks add_if_above(Ranks ranks, V values, V nodes) {
    return ranks - Ranks(values > nodes);
  }

  static NUBIN_INLINE void add_powers(double* sums, double value, double pivot) {
#ifdef __AVX2__
    const __m256d ones = _mm256_set1_pd(1), all = _mm256_set1_pd(value);
    const __m256d distance = all - _mm256_set1_pd(pivot);
    const __m256d terms = _mm256_blend_pd(_mm256_blend_pd(all, ones, 1), distance, 12) *
                          _mm256_blend_pd(ones, distance, 8);
    write(sums, read<__m256d>(sums) + terms);
#else
    using Pair = typename VectorOf<double, 16>::type;
    const double distance = value - pivot;
    write(sums, read<Pair>(sums) + Pair{1, value});
    write(sums + 2, read<Pair>(sums + 2) + Pair{distance, distance * distance});
#endif
  }

#ifdef __x86_64__
  static constexpr bool kCanBypassCache = true;
  static NUBIN_INLINE void finish_bypassing() { __builtin_ia32_sfence(); }
#else
  static constexpr bool kCanBypassCache = false;
  template <class V>
  static NUBIN_INLINE void write_past_cache(char* to, V v) {
    write(to, v);
  }
  static NUBIN_INLINE void finish_bypassing() {}
#endif

  static constexpr bool kCanGatherBytes = false;

  template <class Bits>
  static NUBIN_INLINE Vector<Bits> gather(const Bits* table, const uint32_t* indices) {
    return gather_by<Bits>(table, [&](int lane) { return index_at(indices, lane); });
  }

  // Plain loads take half the time of the hardware's gather on the CPUs measured.
  template <class Bits, class IndexOf>
  static NUBIN_INLINE Vector<Bits> gather_by(const void* table, IndexOf index_of) {
    const auto entry = [&](int lane) {
      return read<Bits>(static_cast<const char*>(table) + index_of(lane) * sizeof(Bits));
    };
    return Vector<Bits>(Derived::join([&](int part) {
      using Piece = typename VectorOf<Bits, 16>::type;
      if constexpr (sizeof(Bits) == 8) {
        return Piece{entry(2 * part), entry(2 * part + 1)};
      } else {
        Piece piece{entry(4 * part)};  // Lane by lane, each insert reads memory itself.
        for (int lane = 1; lane < 4; ++lane)
          piece[lane] = entry(4 * part + lane), hold_in_register(piece);
        return piece;
      }
    }));
  }

  template <class Entry, class First, class Second>
  static NUBIN_INLINE void gather_pairs(const Entry* table, const uint32_t* indices, First& first,
                                        Second& second) {
    const auto every_second = [&](int start) {
      return I64(
          Derived::join([&](int part) { return read_piece(table, indices, 2 * part + start); }));
    };
    const I64 even = every_second(0), odd = every_second(1);
    first = First(Derived::unpack_low(even, odd)), second = Second(Derived::unpack_high(even, odd));
  }

  template <class T>
  static NUBIN_INLINE void gather_records(const CellRecord<T>* records, const uint32_t* cells,
                                          Vector<T>* thresholds, I32& words) {
    if constexpr (sizeof(T) == 4) {
      const auto* const whole = reinterpret_cast<const uint64_t*>(records);
      const U64 first = gather(whole, cells), second = gather(whole, cells + kLanes / 2);
      thresholds[0] = Vector<T>(Derived::narrow(I64(first), I64(second)));
      words = Derived::narrow(I64(first >> 32), I64(second >> 32));
    } else {
      I64 halves[2];
      for (int half = 0; half < 2; ++half) {
        gather_pairs(records, cells + half * kLanes / 2, thresholds[half], halves[half]);
      }
      words = Derived::narrow(halves[0], halves[1]);
    }
  }

  template <class T, class Lines>
  static NUBIN_INLINE void gather_lines(const Line<T>* table, const uint32_t* slots, Lines& lines) {
    if constexpr (sizeof(T) == 8) {
      gather_pairs(table, slots, lines.edge, lines.first);
      gather_pairs(reinterpret_cast<const Line<T>*>(&table->slope), slots, lines.slope, lines.last);
    } else {
      // Each 16-byte piece takes four lines, and transposes them.
      const auto every_fourth = [&](int start) {
        return I32(
            Derived::join([&](int part) { return read_piece(table, slots, 4 * part + start); }));
      };
      const I32 a = every_fourth(0), b = every_fourth(1), c = every_fourth(2), d = every_fourth(3);
      const I64 low[] = {I64(Derived::unpack_low(a, b)), I64(Derived::unpack_low(c, d))};
      const I64 high[] = {I64(Derived::unpack_high(a, b)), I64(Derived::unpack_high(c, d))};
      lines = {F32(Derived::unpack_low(low[0], low[1])), F32(Derived::unpack_high(low[0], low[1])),
               F32(Derived::unpack_low(high[0], high[1])),
               F32(Derived::unpack_high(high[0], high[1]))};
    }
  }

 private:
  // Loads are what limits a gather, so one fetches two indices.
  static NUBIN_INLINE size_t index_at(const uint32_t* indices, int i, uint64_t factor = 1) {
    uint64_t both = read<uint64_t>(indices + (i & ~1)) * factor;
    __asm__("" : "+r"(both));  // Or the compiler would take them out of a vector, one by one.
    return i & 1 ? both >> 32 : uint32_t(both);
  }

  // Reads the 16 bytes at an entry. An address can scale its index by at most 8, so the rest of the
  // factor is applied to both indices at once. No table is long enough for that to overflow.
  template <class Entry>
  static NUBIN_INLINE auto read_piece(const Entry* table, const uint32_t* indices, int i) {
    const size_t word = index_at(indices, i, sizeof(Entry) / 8);
    return read<typename VectorOf<uint64_t, 16>::type>(reinterpret_cast<const char*>(table) +
                                                       8 * word);
  }

  template <class Piece>
  static NUBIN_INLINE void hold_in_register([[maybe_unused]] Piece& piece) {
#ifdef __x86_64__
    __asm__("" : "+x"(piece));
#endif
  }

#if defined(__x86_64__) && !defined(__AVX512DQ__)
  static constexpr bool kConverts64 = false;
#else
  static constexpr bool kConverts64 = true;
#endif

  // Converts to doubles by adding two exact halves, which rounds once, as a cast does.
  static NUBIN_INLINE F64 join_halves(U64 v, double excess) {
    const F64 high = F64((v >> 32) | bit_cast<uint64_t>(0x1p84));
    const F64 low = F64((v & 0xffffffff) | bit_cast<uint64_t>(0x1p52));
    return (high - (0x1p84 + 0x1p52 + excess)) + low;
  }
};

}  // namespace
}  // namespace nubin
