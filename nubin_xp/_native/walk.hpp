// Cuts arrays of any shape and strides into numbered tiles, each one or more runs along an axis.
#pragma once

#include <algorithm>
#include <cstdlib>

#include "kernels.hpp"

namespace nubin {

// The feature and the row of totals are walked just like addresses.
struct Offsets {
  ptrdiff_t x, other, feature, row;  // `other` is the output or the weights.

  void advance(const Offsets& by, ptrdiff_t times) {
    x += by.x * times, other += by.other * times;
    feature += by.feature * times, row += by.row * times;
  }
};

struct Axis {
  size_t length;
  Offsets step;
};

constexpr size_t kTileWidth = 16;

// `width` runs side by side, each of `length` values, which is at most a block.
struct Tile {
  Offsets at;
  size_t length, width;
};

class Walk {
 public:
  static constexpr int kMaxAxes = 64;

  void add(const Axis& axis) {
    size *= axis.length;
    if (axis.length != 1) axes_[n_axes_++] = axis;
  }

  // Call once, after the last `add`.
  void plan() {
    if (size == 0) return;
    order_and_merge();
    // A run stays in one feature. The tightest axis is best, unless it is too short to pay.
    int chosen = -1;
    for (int i = 0; i < n_axes_; ++i) {
      if (axes_[i].step.feature != 0) continue;
      if (chosen < 0 || (axes_[chosen].length < 64 && axes_[i].length > axes_[chosen].length)) {
        chosen = i;
      }
    }
    if (chosen < 0) axes_[chosen = n_axes_++] = {1, {}};
    run = axes_[chosen];
    // Axes that share cache lines with the run go inside its blocks.
    std::rotate(axes_ + chosen, axes_ + chosen + 1, axes_ + n_axes_);
    const auto tighter = [](ptrdiff_t a, ptrdiff_t b) { return a && std::abs(a) < std::abs(b); };
    Axis* blocks = std::stable_partition(axes_, axes_ + n_axes_ - 1, [&](const Axis& axis) {
      return tighter(axis.step.x, run.step.x) || tighter(axis.step.other, run.step.other);
    });
    std::rotate(blocks, axes_ + n_axes_ - 1, axes_ + n_axes_);
    block_axis_ = int(blocks - axes_);
    *blocks = in_groups(run, kBlock);
    if (block_axis_ > 0) across = axes_[0], axes_[0] = in_groups(across, kTileWidth);
    n_tiles = 1;
    for (int i = 0; i < n_axes_; ++i) n_tiles *= axes_[i].length;
  }

  // Calls visit(tile) for the tiles numbered from `begin` up to `end`.
  template <class Visit>
  void visit(size_t begin, size_t end, Visit&& visit) const {
    size_t position[kMaxAxes + 1], rest = begin;
    Offsets at{};
    for (int i = 0; i < n_axes_; ++i) {
      position[i] = rest % axes_[i].length;
      rest /= axes_[i].length;
      at.advance(axes_[i].step, ptrdiff_t(position[i]));
    }
    for (size_t tile = begin; tile < end; ++tile) {
      visit(Tile{at, std::min(kBlock, run.length - position[block_axis_] * kBlock),
                 block_axis_ ? std::min(kTileWidth, across.length - position[0] * kTileWidth) : 1});
      for (int i = 0; i < n_axes_; ++i) {
        at.advance(axes_[i].step, 1);
        if (++position[i] < axes_[i].length) break;
        at.advance(axes_[i].step, -ptrdiff_t(position[i]));
        position[i] = 0;
      }
    }
  }

  size_t size = 1, n_tiles = 0;
  Axis run{}, across{};

 private:
  static Axis in_groups(const Axis& axis, size_t group) {
    Axis groups{(axis.length + group - 1) / group, {}};
    groups.step.advance(axis.step, ptrdiff_t(group));
    return groups;
  }

  void order_and_merge() {
    if (n_axes_ < 2) return;
    std::reverse(axes_, axes_ + n_axes_);
    std::stable_sort(axes_, axes_ + n_axes_, [](const Axis& a, const Axis& b) {
      return std::abs(a.step.x) < std::abs(b.step.x);
    });
    int last = 0;
    for (int i = 1; i < n_axes_; ++i) {
      Offsets gap = axes_[i].step;
      gap.advance(axes_[last].step, -ptrdiff_t(axes_[last].length));
      if (gap.x || gap.other || gap.feature || gap.row) {
        axes_[++last] = axes_[i];
      } else {
        axes_[last].length *= axes_[i].length;
      }
    }
    n_axes_ = last + 1;
  }

  Axis axes_[kMaxAxes + 1];  // Innermost first.
  int n_axes_ = 0, block_axis_ = 0;
};

}  // namespace nubin
