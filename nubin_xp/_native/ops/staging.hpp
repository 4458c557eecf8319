// Copies the runs of a tile to or from separate buffers, if they interleave in memory as the
// columns of a C-ordered table do. That visits each cache line once, not once for each run.
#pragma once

#include <cstring>
#include <memory>

#include "common/compiler_hints.hpp"
#include "common/tiling.hpp"

namespace nubin {

// The buffers for one array. If its runs do not interleave, they are used where they lie.
class Staging {
 public:
  Staging(const Walk& walk, int track, ptrdiff_t item_size)
      : along(walk.run.step[track]), across(walk.across.step[track]), row_step_(along) {
    if (across != item_size) return;
    buffers_.reset(new char[kTileWidth * kPitch]);
    along = item_size, across = kPitch;
  }

  // Fills the buffers, and returns where to read the first run of the tile that starts at `corner`.
  const char* gather(const char* corner, const Tile& tile) const {
    if (!buffers_) return corner;
    copy<true>(const_cast<char*>(corner), tile);
    return buffers_.get();
  }

  // Returns where to write the first run, before `scatter`.
  char* target(char* corner) const { return buffers_ ? buffers_.get() : corner; }

  void scatter(char* corner, const Tile& tile) const {
    if (buffers_) copy<false>(corner, tile);
  }

  ptrdiff_t along, across;  // The steps within a run, and from one run to the next.

 private:
  // The extra cache line keeps the buffers from competing for one set of the cache.
  static constexpr size_t kPitch = 8 * kBlock + 64;
  static constexpr size_t kRowsAhead = 24;  // The CPU does not foresee the rows of a wide table.

  template <bool kGather>
  void copy(char* corner, const Tile& tile) const {
    if (along == 1) copy_runs<kGather, 1>(corner, tile);
    if (along == 2) copy_runs<kGather, 2>(corner, tile);
    if (along == 4) copy_runs<kGather, 4>(corner, tile);
    if (along == 8) copy_runs<kGather, 8>(corner, tile);
  }

  // Takes `kWidth` runs at a time while there are so many, so that the inner loop unrolls.
  template <bool kGather, size_t kSize, size_t kWidth = kTileWidth>
  void copy_runs(char* corner, const Tile& tile, size_t run = 0) const {
    const size_t length = tile.length;
    const ptrdiff_t row_step = row_step_;
    for (; run + kWidth <= tile.width; run += kWidth) {
      char* const buffers = buffers_.get() + run * kPitch;
      for (size_t i = 0; i < length; ++i) {
        char* const row = corner + ptrdiff_t(i) * row_step + run * kSize;
        for (size_t end = kWidth * kSize; end >= 32; end -= std::min<size_t>(end, 64)) {
          NUBIN_PREFETCH(std::uintptr_t(row) + size_t(row_step) * kRowsAhead + end - 1);
        }
        for (size_t j = 0; j < kWidth; ++j) {
          char *item = row + j * kSize, *staged = buffers + j * kPitch + i * kSize;
          std::memcpy(kGather ? staged : item, kGather ? item : staged, kSize);
        }
      }
    }
    if constexpr (kWidth > 1) copy_runs<kGather, kSize, kWidth / 2>(corner, tile, run);
  }

  const ptrdiff_t row_step_;
  std::unique_ptr<char[]> buffers_;
};

}  // namespace nubin
