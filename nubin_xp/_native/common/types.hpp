// The C++ types behind each `Type`. Like all that an instruction set's file includes, this has
// internal linkage; common/kernel_interface.hpp says why.
#pragma once

#include <limits>
#include <type_traits>

#include "common/compiler_hints.hpp"
#include "common/kernel_interface.hpp"

namespace nubin {
namespace {

constexpr int64_t kNaT = INT64_MIN;
constexpr double kNotANumber = std::numeric_limits<double>::quiet_NaN();

struct Bool {
  std::uint8_t bits;
};
struct Half {
  std::uint16_t bits;
};
struct BrainFloat {
  std::uint16_t bits;
};

template <class T>
NUBIN_INLINE auto widen(T value) {
  return +value;  // Narrow integers become int.
}
NUBIN_INLINE int32_t widen(Bool value) { return value.bits != 0; }
NUBIN_INLINE float widen(BrainFloat value) { return bit_cast<float>(uint32_t(value.bits) << 16); }

NUBIN_INLINE float widen(Half value) {
  const int32_t magnitude = value.bits & 0x7fff;
  const int32_t rebias = magnitude >= 0x7c00 ? 224 << 23 : 112 << 23;
  // Through an integer, so that no subnormal is ever an operand.
  const int32_t subnormal = bit_cast<int32_t>(float(magnitude) * 0x1p-24f);
  const int32_t is_subnormal = -int32_t(magnitude < 0x400);
  const int32_t bits = (subnormal & is_subnormal) | (((magnitude << 13) + rebias) & ~is_subnormal);
  return bit_cast<float>(uint32_t(bits) | uint32_t(value.bits & 0x8000) << 16);
}

// Values are compared with thresholds of this type.
template <class Stored>
using Compared = decltype(widen(Stored{}));

// double, int64 or uint64, whichever holds every value.
template <class Stored>
using Wide =
    std::conditional_t<std::is_floating_point_v<Compared<Stored>>, double,
                       std::conditional_t<std::is_same_v<Stored, uint64_t>, uint64_t, int64_t>>;

// Keys are computed in these floats.
template <class T>
using RealFor = std::conditional_t<sizeof(T) == 4, float, double>;

// No value exceeds this.
template <class T>
constexpr T kGreatest = std::is_floating_point_v<T> ? std::numeric_limits<T>::infinity()
                                                    : std::numeric_limits<T>::max();

constexpr size_t round_up(size_t n, size_t multiple) {
  return (n + multiple - 1) / multiple * multiple;
}

constexpr int bit_length(uint64_t n) {
  int length = 0;
  for (int step = 32; step; step /= 2) {
    if (n >> step) n >>= step, length += step;
  }
  return length + int(n);
}

constexpr ptrdiff_t size_of(Type type) {
  return type <= Type::u8 ? 1 : type <= Type::bf16 ? 2 : type <= Type::f32 ? 4 : 8;
}

constexpr bool is_float(Type type) {
  return type == Type::f16 || type == Type::bf16 || type == Type::f32 || type == Type::f64;
}

constexpr bool is_signed_integer(Type type) {
  return type == Type::i8 || type == Type::i16 || type == Type::i32 || type == Type::i64;
}

constexpr bool is_integer(Type type) {
  return type != Type::boolean && type != Type::time && !is_float(type);
}

// Calls visit(a zero of the stored type).
template <class Visit>
auto visit_stored_type(Type type, Visit&& visit) {
  // clang-format off
  switch (type) {
    case Type::boolean: return visit(Bool{});
    case Type::i8: return visit(std::int8_t{});
    case Type::u8: return visit(std::uint8_t{});
    case Type::i16: return visit(std::int16_t{});
    case Type::u16: return visit(std::uint16_t{});
    case Type::f16: return visit(Half{});
    case Type::bf16: return visit(BrainFloat{});
    case Type::i32: return visit(int32_t{});
    case Type::u32: return visit(uint32_t{});
    case Type::f32: return visit(float{});
    case Type::u64: return visit(uint64_t{});
    case Type::f64: return visit(double{});
    default: return visit(int64_t{});
  }
  // clang-format on
}

// Calls visit(the flag as a type).
template <class Visit>
auto visit_flag(bool flag, Visit&& visit) {
  return flag ? visit(std::true_type{}) : visit(std::false_type{});
}

template <class Visit>
auto visit_wide_type(Type type, Visit&& visit) {
  if (is_float(type)) return visit(double{});
  return type == Type::u64 ? visit(uint64_t{}) : visit(int64_t{});
}

}  // namespace
}  // namespace nubin
