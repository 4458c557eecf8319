// Finds slots with no table, for calls with few values. Each value is rounded into the type of the
// edges, so the work does not grow with their number.
#include <algorithm>
#include <cmath>

#include "common/platform.hpp"
#include "tables/rounding.hpp"

namespace nubin {
namespace {

constexpr size_t kParallelSearches = 8;  // Independent searches, so that no load waits.

template <class Stored>
NUBIN_INLINE Wide<Stored> edge_at(const char* at) {
  return Wide<Stored>(widen(read<Stored>(at)));
}

// Counts the edges that are at most each limit.
template <class Stored, size_t kCount>
NUBIN_INLINE void count_up_to(const char* first, ptrdiff_t stride, size_t n_edges,
                              const Wide<Stored>* limits, size_t* counts) {
  size_t found[kCount] = {};
  const auto is_passed = [&](size_t j, size_t edge) {
    return edge_at<Stored>(first + ptrdiff_t(edge) * stride) <= limits[j];
  };
  for (size_t left = n_edges; left > 1; left -= left / 2) {
    const size_t step = left / 2;
    NUBIN_UNROLL
    for (size_t j = 0; j < kCount; ++j) {
      found[j] += step & -size_t(is_passed(j, found[j] + step));  // GCC would branch for `?:`.
    }
  }
  for (size_t j = 0; j < kCount; ++j) counts[j] = found[j] + is_passed(j, found[j]);
}

// Adds the number of edges from `begin` up to `end` that each value passes.
void add_passed(const Edges& edges, size_t begin, size_t end, bool closed_left, Type x_type,
                const void* x, size_t n, int32_t* slots) {
  if (begin == end) return;
  alignas(8) char limits[8 * kBlock];
  bool exists[kBlock];
  size_t counts[kBlock];
  const Ratio to_edges{edges.to_values.divisor, edges.to_values.multiplier};
  visit_wide_type(edges.type, [&](auto edge) {
    visit_wide_type(x_type, [&](auto value) {
      for (size_t i = 0; i < n; ++i) {
        value = read<decltype(value)>(static_cast<const char*>(x) + 8 * i);
        const auto limit = round_down<decltype(edge)>(value, !closed_left, to_edges);
        write(limits + 8 * i, limit.value), exists[i] = limit.exists;
      }
    });
  });
  const char* const first = edges.data + ptrdiff_t(begin) * edges.stride;
  visit_stored_type(edges.type, [&](auto zero) {
    using Stored = decltype(zero);
    Wide<Stored> group[kParallelSearches];
    size_t i = 0;
    for (; i + kParallelSearches <= n; i += kParallelSearches) {
      std::memcpy(group, limits + 8 * i, sizeof group);
      count_up_to<Stored, kParallelSearches>(first, edges.stride, end - begin, group, counts + i);
    }
    for (; i < n; ++i) {
      std::memcpy(group, limits + 8 * i, 8);
      count_up_to<Stored, 1>(first, edges.stride, end - begin, group, counts + i);
    }
  });
  for (size_t i = 0; i < n; ++i) slots[i] += int32_t(counts[i]) & -int32_t(exists[i]);
}

template <class T>
NUBIN_INLINE bool is_missing(T value, Type type) {
  return value != value || (type == Type::time && value == T(kNaT));
}

}  // namespace

bool search(const Edges& edges, Type x_type, const void* x, size_t n, int32_t missing,
            int32_t* slots) {
  std::fill_n(slots, n, edges.n_passed);
  const size_t flipped = edges.flipped_edge(), after = std::min(flipped + 1, edges.size);
  add_passed(edges, 0, flipped, edges.closed_left, x_type, x, n, slots);
  add_passed(edges, flipped, after, !edges.closed_left, x_type, x, n, slots);
  add_passed(edges, after, edges.size, edges.closed_left, x_type, x, n, slots);
  return visit_wide_type(x_type, [&](auto value) {
    bool has_missing = false;
    for (size_t i = 0; i < n; ++i) {
      value = read<decltype(value)>(static_cast<const char*>(x) + 8 * i);
      if (is_missing(value, x_type)) slots[i] = missing, has_missing = true;
    }
    return has_missing;
  });
}

size_t count_valid_edges(const Edges& edges) {
  return visit_stored_type(edges.type, [&](auto zero) {
    size_t low = 0, high = edges.size;
    for (size_t probe = high - 1; low < high; probe = (low + high) / 2) {
      const auto edge = edge_at<decltype(zero)>(edges.data + ptrdiff_t(probe) * edges.stride);
      is_missing(edge, edges.type) ? high = probe : low = probe + 1;
    }
    return low;
  });
}

bool are_below_2_to_53(const Edges& edges) {
  return visit_stored_type(edges.type, [&](auto zero) {
    const auto size_at = [&](size_t i) {
      return std::abs(double(edge_at<decltype(zero)>(edges.data + ptrdiff_t(i) * edges.stride)));
    };
    size_t first = 0, end = edges.size;
    while (first < end && std::isinf(size_at(first))) ++first;
    while (first < end && std::isinf(size_at(end - 1))) --end;
    return first == end || (size_at(first) < 0x1p53 && size_at(end - 1) < 0x1p53);
  });
}

int order_of(const Kernels& kernels, const Edges& edges) {
  if (edges.size == 0) return 1;
  const DefaultFloatMode float_mode;
  return visit_stored_type(edges.type, [&](auto zero) {
    using Stored = decltype(zero);
    const auto first = edge_at<Stored>(edges.data);
    const auto last = edge_at<Stored>(edges.data + ptrdiff_t(edges.size - 1) * edges.stride);
    if (is_missing(first, edges.type) || is_missing(last, edges.type)) return 0;
    const bool rising = first <= last;
    const char* const low = edges.data + !rising * edges.stride;
    const char* const high = edges.data + rising * edges.stride;
    if (!kernels.are_all_at_most[int(edges.type)](low, high, edges.stride, edges.size - 1))
      return 0;
    return rising ? 1 : -1;
  });
}

}  // namespace nubin
