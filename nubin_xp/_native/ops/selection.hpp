// Puts chosen ranks of an array in the places that a sort would give them.
#pragma once

#include <algorithm>

#include "common/types.hpp"

namespace nubin {
namespace {

// Moves the items that `goes_left` takes to the front, with no branch, and returns their end.
template <class T, class Test>
T* partition(T* first, T* last, Test goes_left) {
  T* border = first;
  for (T* item = first; item != last; ++item) {
    const T value = *item;
    *item = *border, *border = value;
    border += goes_left(value);
  }
  return border;
}

// Returns a value a little past `wanted`, towards the middle, so that the wanted side is the small
// one.
template <class T>
T choose_pivot(const T* first, size_t size, size_t wanted) {
  constexpr size_t kMostSampled = 63;
  const size_t n = size < 128 ? 3 : size < 4096 ? 9 : kMostSampled, margin = n / 16 + 1;
  T sample[kMostSampled];
  for (size_t i = 0; i < n; ++i) sample[i] = first[(2 * i + 1) * (size / (2 * n))];
  const size_t near = std::min(wanted / (size / n), n - 1);
  const size_t rank =
      near < n / 2 ? std::min(near + margin, n / 2) : std::max(near - margin, n / 2);
  std::nth_element(sample, sample + std::min(rank, n - 1), sample + n);
  return sample[std::min(rank, n - 1)];
}

// Puts the items of these ranks in place. `ranks` ascend, count from `base`, and lie in [first,
// last). No value is NaN.
template <class T>
void select(T* base, T* first, T* last, const int64_t* ranks, const int64_t* ranks_end, int depth) {
  while (ranks != ranks_end) {
    const auto size = size_t(last - first);
    if (size <= 16 || depth-- == 0) return std::sort(first, last);
    const int64_t middle_rank = ranks[(ranks_end - ranks - 1) / 2];
    const T pivot = choose_pivot(first, size, size_t(base + middle_rank - first));
    T* const below = partition(first, last, [=](T value) { return value < pivot; });
    // If the pivot is the least value, its repeats are in their places once they are in front.
    T* const rest =
        below == first ? partition(first, last, [=](T value) { return value <= pivot; }) : below;
    select(base, first, below, ranks, std::lower_bound(ranks, ranks_end, below - base), depth);
    ranks = std::lower_bound(ranks, ranks_end, rest - base), first = rest;
  }
}

}  // namespace
}  // namespace nubin
