// Cuts arrays of one shape and any strides into numbered tiles, each one or more runs along an
// axis.
#pragma once

#include <algorithm>
#include <cstdlib>

#include "common/kernel_interface.hpp"

namespace nubin {

constexpr int kMaxAxes = 64;
constexpr int kMaxCoordinates = 8;  // Of a joint call.
constexpr size_t kTileWidth = 16;
constexpr size_t kStreamedTileLength = 1
                                       << 15;  // The length of a tile that goes through no buffer.

// A track is a number that moves by a step along each axis. Most are offsets into an array, but
// the feature and the row of totals are walked in the same way.
constexpr int kFeature = 0, kRow = 1, kFirstArray = 2;
constexpr int kMaxTracks = kFirstArray + 2 * kMaxCoordinates + 4;

struct Axis {
  size_t length;
  const ptrdiff_t* step;  // For each track.
};

// `width` runs side by side, each of `length` values, which is at most `Walk::longest`.
struct Tile {
  const ptrdiff_t* at;  // For each track.
  size_t length, width;
};

class Walk {
 public:
  template <class Length>
  Walk(const Length* shape, int ndim) : ndim_(ndim) {
    for (int i = 0; i < ndim; ++i) {
      size *= shape_[i] = size_t(shape[i]);
      steps_[i][kFeature] = steps_[i][kRow] = 0;
    }
  }
  Walk(const Walk&) = delete;

  void set_step(int track, int axis, ptrdiff_t step) { steps_[axis][track] = step; }

  // Adds an array, and returns its track. The first array sets the order of the walk.
  template <class Stride>
  int add_array(const Stride* strides) {
    for (int i = 0; i < ndim_; ++i) steps_[i][n_tracks] = strides[i];
    return n_tracks++;
  }

  // Chooses the loops. Call it once, after all steps are set. If can_stream(), which may look at
  // `run`, tiles are long.
  template <class CanStream>
  void plan(CanStream can_stream) {
    if (size == 0) return;
    Axis axes[kMaxAxes];
    const int n_axes = order_and_merge(axes);
    // A run stays in one feature. The tightest axis is best, unless it is too short to pay.
    int chosen = -1;
    for (int i = 0; i < n_axes; ++i) {
      if (axes[i].step[kFeature] != 0) continue;
      if (chosen < 0 || (axes[chosen].length < 64 && axes[i].length > axes[chosen].length))
        chosen = i;
    }
    if (chosen >= 0) run = axes[chosen];
    // Axes that share cache lines with the run go inside its blocks.
    const auto is_inside = [&](int i) {
      for (int track = kFirstArray; track < n_tracks; ++track) {
        const ptrdiff_t step = axes[i].step[track];
        if (step && std::abs(step) < std::abs(run.step[track])) return true;
      }
      return false;
    };
    size_t band = 1;
    for (int i = 0; i < n_axes; ++i) {
      if (i == chosen || !is_inside(i)) continue;
      if (across.step != kZeroSteps) {
        add_loop(axes[i], 1, axes[i].length);
        continue;
      }
      across = axes[i];
      // Many features would push each other's tables out of the cache between two blocks.
      if (across.step[kFeature] && across.length > 4 * kTileWidth) {
        band = std::min(kBlocksInBand, divide_up(run.length, kBlock));
        add_loop(run, kBlock, band);
      }
      add_loop(across, kTileWidth, divide_up(across.length, kTileWidth));
    }
    if (across.step == kZeroSteps && can_stream()) longest = kStreamedTileLength;
    add_loop(run, band * longest, divide_up(run.length, band * longest));
    for (int i = 0; i < n_axes; ++i) {
      if (i != chosen && !is_inside(i)) add_loop(axes[i], 1, axes[i].length);
    }
  }

  // Calls visit(tile) for the tiles numbered from `begin` up to `end`.
  template <class Visit>
  void visit(size_t begin, size_t end, Visit&& visit) const {
    size_t position[kMaxAxes + 2], rest = begin;
    ptrdiff_t at[kMaxTracks] = {}, along = 0, sideways = 0;
    const auto move = [&](const Loop& loop, ptrdiff_t turns) {
      const ptrdiff_t by = turns * loop.scale;
      for (int track = 0; track < n_tracks; ++track) at[track] += by * loop.step[track];
      along += loop.step == run.step ? by : 0, sideways += loop.step == across.step ? by : 0;
    };
    for (int i = 0; i < n_loops_; ++i) {
      position[i] = rest ? rest % loops_[i].turns : 0;
      rest = rest ? rest / loops_[i].turns : 0;
      move(loops_[i], ptrdiff_t(position[i]));
    }
    for (size_t tile = begin; tile < end; ++tile) {
      if (size_t(along) < run.length) {  // The last band may be short.
        visit(Tile{at, std::min(longest, run.length - size_t(along)),
                   std::min(kTileWidth, across.length - size_t(sideways))});
      }
      for (int i = 0; i < n_loops_; ++i) {
        const bool carries = ++position[i] == loops_[i].turns;
        move(loops_[i], carries ? 1 - ptrdiff_t(position[i]) : 1);
        if (!carries) break;
        position[i] = 0;
      }
    }
  }

  size_t size = 1, n_tiles = 0, longest = kBlock;
  int n_tracks = kFirstArray;
  Axis run{1, kZeroSteps}, across{1, kZeroSteps};

 private:
  static constexpr ptrdiff_t kZeroSteps[kMaxTracks] = {};
  static constexpr size_t kBlocksInBand = 8;

  struct Loop {
    const ptrdiff_t* step;
    ptrdiff_t scale;  // Steps in each turn.
    size_t turns;
  };

  static size_t divide_up(size_t n, size_t group) { return (n + group - 1) / group; }

  void add_loop(const Axis& axis, size_t scale, size_t turns) {
    n_tiles = std::max<size_t>(n_tiles, 1) * turns;
    if (turns > 1) loops_[n_loops_++] = {axis.step, ptrdiff_t(scale), turns};
  }

  // Sorts the axes by stride, merges contiguous ones, drops those of length 1, and returns their
  // number.
  int order_and_merge(Axis* axes) const {
    int n = 0;
    for (int i = ndim_ - 1; i >= 0; --i) {
      if (shape_[i] == 1) continue;
      int place = n++;
      for (;
           place && std::abs(steps_[i][kFirstArray]) < std::abs(axes[place - 1].step[kFirstArray]);
           --place) {
        axes[place] = axes[place - 1];
      }
      axes[place] = {shape_[i], steps_[i]};
    }
    int last = 0;
    for (int i = 1; i < n; ++i) {
      bool continues = true;
      for (int track = 0; track < n_tracks; ++track) {
        continues &= axes[i].step[track] == axes[last].step[track] * ptrdiff_t(axes[last].length);
      }
      if (continues) {
        axes[last].length *= axes[i].length;
      } else {
        axes[++last] = axes[i];
      }
    }
    return std::min(n, last + 1);
  }

  const int ndim_;
  size_t shape_[kMaxAxes];
  ptrdiff_t steps_[kMaxAxes][kMaxTracks];
  Loop loops_[kMaxAxes + 2];  // Innermost first.
  int n_loops_ = 0;
};

}  // namespace nubin
