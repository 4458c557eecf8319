// Computes the piecewise-linear function through the knots, for values whose slots are known.
//
// Each slot has a `Line`. A long call makes a table of them first, and a short one makes the line
// of each value as it goes. Both give the same bits, so no result depends on the size of its call.
// docs/how-it-works.md derives the bound on the error.
#pragma once

#include "simd/slot_output.hpp"

namespace nubin {
namespace {

// The fields of a `Line`, for a vector of values. T is float, double, or uint64 for any integers.
template <class Simd, class T>
struct LineVectors {
  using Values = typename Simd::template Vector<T>;
  using Reals = typename Simd::template Vector<RealFor<T>>;

  // Returns the results at x. Each step is monotone, and passes through `round`.
  template <class Round>
  NUBIN_INLINE Reals evaluate(Values x, Round round) const {
    const Reals y = round(first + round(round(Simd::to_real(x - edge)) * slope));
    const Reals limited = slope < 0 ? Simd::at_least(y, last) : Simd::at_most(y, last);
    return x == edge ? first : limited;
  }

  Values edge;
  Reals first, slope, last;
};

// The lines of a block of slots. T is double, or uint64 for any integers. Under `in_float32` every
// number of a line is a float32, although doubles hold them.
//
// They are made in several loops, because the steps of one line wait for each other.
template <class Simd, class T>
class LineBlock {
 public:
  using Lines = LineVectors<Simd, T>;
  using Values = typename Lines::Values;
  using Doubles = typename Lines::Reals;
  static constexpr size_t kWidth = sizeof(Doubles) / 8;
  // The slope of a segment that no line can serve: a number of it is infinite, NaN or extreme.
  static constexpr double kNoLine = kGreatest<double>;

  NUBIN_NOINLINE LineBlock(const Knots& knots, const int32_t* slots, size_t n) : knots_(knots) {
    if (knots.n_edges == 1) {  // A single knot is both ends of a segment.
      only_edge_[0] = only_edge_[1] = read<uint64_t>(knots.edges), knots_.edges = only_edge_;
      if (knots.values)
        only_value_[0] = only_value_[1] = *knots.values, knots_.values = only_value_;
    }
    gather_ends(slots, n);
    if constexpr (std::is_floating_point_v<T>) {
      if (knots.in_float32) {
        move_starts_to_floats(n), make_float_slopes(n);
        return;
      }
    }
    make_double_slopes(n);
  }

  NUBIN_INLINE Lines lines_at(size_t i) const {
    const auto [e0, e1, v0, v1] = ends_[i / kWidth];
    return {e0, v0, slopes_[i / kWidth], v1};
  }

  // Interpolates within segments that have no line. It works from the nearer end, where the
  // rounding errors are half as large, and in halves, so that nothing overflows.
  NUBIN_NOINLINE Doubles interpolate_without_line(size_t i, Values x) const {
    const auto [e0, e1, v0, v1] = gather_segments(i);
    Doubles after, before, width;
    if constexpr (std::is_floating_point_v<T>) {
      const Doubles scale = e1 - e0 < kGreatest<double> ? Doubles{} + 1 : Doubles{} + 0.5;
      after = x * scale - e0 * scale, before = e1 * scale - x * scale;
      width = e1 * scale - e0 * scale;
    } else {
      after = Simd::to_real(x - e0), before = Simd::to_real(e1 - x), width = Simd::to_real(e1 - e0);
    }
    const Doubles half_rise = v1 * 0.5 - v0 * 0.5, middle = v0 + half_rise;
    const Doubles near = before < after ? v1 : v0;
    const Doubles share = (before < after ? -before : after) / width * 2.0;
    const Doubles y = clamp_between(near + share * half_rise, near, middle);
    const auto stays_first = (x == e0) | (v0 == v1);
    return stays_first ? v0 : half_rise - half_rise == 0 ? y : v0 + v1 + (width - width);
  }

  // Gives lines to the segments that have none because a knot is infinite or NaN: beyond its start,
  // such a segment is constant. Returns false if another segment has no line either.
  NUBIN_NOINLINE bool make_constant_lines(size_t i, Lines& lines) const {
    const auto [e0, e1, v0, v1] = gather_segments(i);
    Doubles zero_if_finite = (v0 - v0) + (v1 - v1);
    Values end = e1;
    if constexpr (std::is_floating_point_v<T>) {
      zero_if_finite += (e0 - e0) + (e1 - e1);
      end = Simd::at_most(e1, std::numeric_limits<double>::max() - Doubles{});
    }
    const auto has_no_line = lines.slope == kNoLine;
    if (Simd::any(has_no_line & (zero_if_finite == 0))) return false;
    lines.first = has_no_line ? interpolate_without_line(i, lines.edge) : lines.first;
    lines.last = has_no_line ? interpolate_without_line(i, end) : lines.last;
    lines.slope = has_no_line ? kNotANumber - Doubles{} : lines.slope;
    return true;
  }

 private:
  using Bits = typename Simd::template Vector<uint64_t>;

  struct Segments {
    Values e0, e1;
    Doubles v0, v1;
  };

  // A rounded number, and what it lacks.
  struct TwoPart {
    Doubles rounded, error;
  };

  // Reads both ends of each segment. With no values, every segment rises from 0 to 1, which gives
  // the fractions of `locate`.
  NUBIN_INLINE Segments gather_segments(size_t i) const {
    Segments found{{}, {}, {}, Doubles{} + 1};
    Simd::gather_pairs(static_cast<const uint64_t*>(knots_.edges), segments_ + i, found.e0,
                       found.e1);
    if (knots_.values) Simd::gather_pairs(knots_.values, segments_ + i, found.v0, found.v1);
    return found;
  }

  // Gives each slot a segment. Those of the outer slots have no width, and end in their constant.
  NUBIN_INLINE void gather_ends(const int32_t* slots, size_t n) {
    const int32_t n_edges = knots_.n_edges, last_segment = n_edges > 1 ? n_edges - 2 : 0;
    alignas(64) double ranks[kBlock];
    for (size_t i = 0; i < n; ++i) {
      const int32_t segment = slots[i] > 0 ? slots[i] - 1 : 0;
      segments_[i] = uint32_t(segment < last_segment ? segment : last_segment);
      ranks[i] = slots[i] | (n_edges - slots[i]) >> 31;  // A missing value's is negative.
    }
    const Doubles zero{}, left = knots_.left - zero, right = knots_.right - zero;
    const Doubles fill = knots_.fill - zero, top = n_edges - zero;
    for (size_t i = 0; i < n; i += kWidth) {
      const auto [e0, e1, v0, v1] = gather_segments(i);
      const Doubles rank = read<Doubles>(ranks + i), constant = rank < 0 ? fill : left;
      const auto is_above = rank == top, has_knot = rank > 0;
      ends_[i / kWidth] = {has_knot ? (is_above ? e1 : e0) : Values{}, has_knot ? e1 : Values{},
                           has_knot ? (is_above ? v1 : v0) : constant,
                           has_knot ? (is_above ? right : v1) : constant};
    }
  }

  // Starts each line at the first float32 of its segment. It then aims at the next knot, so the
  // rounding of its first value fades as the other errors grow.
  NUBIN_INLINE void move_starts_to_floats(size_t n) {
    Doubles starts[kBlock / kWidth];
    bool must_move = false;
    for (size_t i = 0; i * kWidth < n; ++i) {
      starts[i] = Simd::round_to_float(ends_[i].e0);
      must_move |= Simd::any(starts[i] != ends_[i].e0);
    }
    if (!must_move) return;
    for (size_t i = 0; i * kWidth < n; ++i)
      starts[i] = starts[i] < ends_[i].e0 ? next_float(starts[i]) : starts[i];
    for (size_t i = 0; i * kWidth < n; ++i) {
      auto& [e0, e1, v0, v1] = ends_[i];
      const Doubles moved = clamp_between(v0 + (starts[i] - e0) / (e1 - e0) * (v1 - v0), v0, v1);
      v0 = starts[i] == e0 ? v0 : starts[i] >= e1 ? v1 : Simd::round_to_float(moved);
      e0 = starts[i];
    }
  }

  NUBIN_INLINE void make_float_slopes(size_t n) {
    for (size_t i = 0; i * kWidth < n; ++i) {
      const auto [e0, e1, v0, v1] = ends_[i];
      const Doubles slope = (v1 - v0) / (e1 - e0), size = magnitude(slope);
      set_slopes(i, Simd::round_to_float(slope),
                 (magnitude(v1 - v0) + (e1 - e0) + size < 0x1p127) & (size >= 0x1p-126));
    }
  }

  // Computes slopes that are rounded only once. Each is the sum of a short estimate, whose product
  // with the width's leading bits is exact, and a correction from the remainder.
  NUBIN_INLINE void make_double_slopes(size_t n) {
    for (size_t i = 0; i * kWidth < n; ++i) {
      const auto [e0, e1, v0, v1] = ends_[i];
      const TwoPart rise = add_exactly(v1, -v0), width = width_of(e0, e1);
      const Doubles inverse = 1 / width.rounded, estimate = leading_bits(rise.rounded * inverse);
      const Doubles high = leading_bits(width.rounded), low = (width.rounded - high) + width.error;
      const Doubles remainder = (rise.rounded - estimate * high) + (rise.error - estimate * low);
      const Doubles a = magnitude(rise.rounded), b = magnitude(estimate);
      const Doubles least = Simd::at_most(Simd::at_most(a, width.rounded), b);
      set_slopes(i, estimate + remainder * inverse,
                 (a + width.rounded + b < 0x1p1000) & (least > 0x1p-940));
    }
  }

  // Stores the slopes. `is_safe` says where no step of the line overflows, and its slope has all
  // its digits.
  template <class Flags>
  NUBIN_INLINE void set_slopes(size_t i, Doubles slopes, Flags is_safe) {
    const auto [e0, e1, v0, v1] = ends_[i];
    auto is_constant = (e0 == e1) | (v0 == v1);
    if constexpr (std::is_floating_point_v<T>) is_constant |= e0 > e1;  // It holds no float32.
    slopes_[i] = is_constant ? kNotANumber - Doubles{} : is_safe ? slopes : kNoLine - Doubles{};
  }

  static NUBIN_INLINE TwoPart add_exactly(Doubles a, Doubles b) {
    const Doubles sum = a + b, from_b = sum - a;
    return {sum, (a - (sum - from_b)) + (b - from_b)};
  }

  static NUBIN_INLINE TwoPart width_of(Values e0, Values e1) {
    if constexpr (std::is_floating_point_v<T>) {
      return add_exactly(e1, -e0);
    } else {
      const Values width = e1 - e0, low = width & UINT32_MAX;
      return add_exactly(Simd::to_real(width - low), Simd::to_real(low));
    }
  }

  // Keeps 26 bits of each number, so that a product of two is exact.
  static NUBIN_INLINE Doubles leading_bits(Doubles v) {
    return bit_cast<Doubles>(bit_cast<Bits>(v) & UINT64_MAX << 27);
  }

  static NUBIN_INLINE Doubles magnitude(Doubles v) {
    return bit_cast<Doubles>(bit_cast<Bits>(v) & UINT64_MAX >> 1);
  }

  // Returns the next float32. The step is more than half of the gap to the next float32, and hardly
  // more than all of it.
  static NUBIN_INLINE Doubles next_float(Doubles v) {
    constexpr double kLeast = -std::numeric_limits<float>::max();  // It follows -inf.
    const Doubles step = Simd::at_least(magnitude(v) * 0x1.001p-24, 0x1p-149 - Doubles{});
    return Simd::round_to_float(Simd::at_least(v + step, kLeast - Doubles{}));
  }

  // In this order of the arguments, a NaN in `v` stays.
  static NUBIN_INLINE Doubles clamp_between(Doubles v, Doubles a, Doubles b) {
    return Simd::at_most(Simd::at_least(a, b), Simd::at_least(Simd::at_most(a, b), v));
  }

  Segments ends_[kBlock / kWidth];
  Doubles slopes_[kBlock / kWidth];
  alignas(64) uint32_t segments_[kBlock];
  Knots knots_;
  uint64_t only_edge_[2];
  double only_value_[2];
};

template <class Simd, class T>
void interpolate(const Knots& knots, const void* all_x, const int32_t* slots, size_t n,
                 char* results) {
  using Block = LineBlock<Simd, T>;
  const Block block(knots, slots, n);
  const auto evaluate_all = [&](auto round) {
    for (size_t i = 0; i < n; i += Block::kWidth) {
      NUBIN_PREFETCH(std::uintptr_t(results) + 8 * i + kPrefetchBytes);
      const auto x = read<typename Block::Values>(static_cast<const char*>(all_x) + 8 * i);
      const auto lines = block.lines_at(i);
      auto y = lines.evaluate(x, round);
      const auto has_no_line = lines.slope == Block::kNoLine;
      if (NUBIN_UNLIKELY(Simd::any(has_no_line)))
        y = has_no_line ? block.interpolate_without_line(i, x) : y;
      write(results + 8 * i, y);
    }
  };
  // A sum or product of two float32 that is rounded twice, through a double, is the same as in
  // float32.
  if (std::is_floating_point_v<T> && knots.in_float32)
    return evaluate_all([](auto v) { return Simd::round_to_float(v); });
  evaluate_all([](auto v) { return v; });
}

// Writes the table of lines. T is the type of its edges: float, double or uint64.
template <class Simd, class T>
bool make_lines(const Knots& knots, void* table) {
  using Edge = std::conditional_t<sizeof(T) == 4, double, T>;
  using Block = LineBlock<Simd, Edge>;
  using Real = RealFor<T>;
  const size_t n_slots = size_t(knots.n_edges) + 2;
  for (size_t start = 0; start < n_slots; start += kBlock) {
    const size_t n = n_slots - start < kBlock ? n_slots - start : kBlock;
    const size_t padded = round_up(n, kSmallestGroup);
    int32_t slots[kBlock];
    for (size_t i = 0; i < padded; ++i) slots[i] = int32_t(start + i);
    const Block block(knots, slots, padded);
    Edge edges[kBlock];
    double firsts[kBlock], slopes[kBlock], lasts[kBlock];
    for (size_t i = 0; i < n; i += Block::kWidth) {
      auto lines = block.lines_at(i);
      if (Simd::any(lines.slope == Block::kNoLine) && !block.make_constant_lines(i, lines))
        return false;
      write(edges + i, lines.edge), write(firsts + i, lines.first);
      write(slopes + i, lines.slope), write(lasts + i, lines.last);
    }
    Line<T>* const to = static_cast<Line<T>*>(table) + start;
    for (size_t i = 0; i < n; ++i)
      to[i] = {T(edges[i]), Real(firsts[i]), Real(slopes[i]), Real(lasts[i])};
  }
  return true;
}

template <class Simd, class T>
void evaluate_lines(const void* table, const char* x, const int32_t* slots, size_t n, char* to,
                    bool bypasses_cache) {
  using Lines = LineVectors<Simd, T>;
  write_groups<Simd, T>(to, n, bypasses_cache, [&](size_t i) {
    Lines lines;
    Simd::gather_lines(static_cast<const Line<T>*>(table),
                       reinterpret_cast<const uint32_t*>(slots) + i, lines);
    return lines.evaluate(read<typename Lines::Values>(x + i * sizeof(T)),
                          [](auto v) { return v; });
  });
}

// Writes the segments of `locate`. Those of the outer slots are clamped, and a missing value has 0.
template <class Simd, class To>
void store_segments(const int32_t* slots, size_t n, int32_t n_edges, char* to, ptrdiff_t stride,
                    bool bypasses_cache) {
  const auto segment_at = [=](size_t i) {
    const int32_t slot = slots[i] > n_edges ? 0 : slots[i] < n_edges ? slots[i] : n_edges - 1;
    return slot > 0 ? slot - 1 : 0;
  };
  if (n != kStep || stride != sizeof(To)) {
    for (size_t i = 0; i < n; ++i) write(to + ptrdiff_t(i) * stride, To(segment_at(i)));
    return;
  }
  alignas(64) int32_t segments[kStep];
  for (size_t i = 0; i < kStep; ++i) segments[i] = segment_at(i);
  const bool starts_line = std::uintptr_t(to) % kLineBytes == 0;
  store_step<Simd, To>({to, sizeof(To), 0, bypasses_cache && starts_line}, 0, segments);
}

}  // namespace
}  // namespace nubin
