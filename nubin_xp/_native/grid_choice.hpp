// Chooses the grid that leaves the fewest thresholds sharing a cell. The choice changes only speed,
// and it cannot fail: any finite origin and positive scale make a valid grid, and both are clamped.
#pragma once

#include <algorithm>
#include <cmath>

#include "edges.hpp"
#include "types.hpp"

namespace nubin {
namespace {

template <class Real>
class GridChoice {
 public:
  // `points` are sorted. A word has room for a place of `most_fine_bits` beside its slot.
  GridChoice(const Kernels& kernels, const Real* points, size_t n, int most_fine_bits)
      : find_keys_(kernels.find_keys[sizeof(Real) == 8]), most_fine_bits_(most_fine_bits) {
    // Points too large for any grid fall in its end cells.
    points_ = std::upper_bound(points, points + n, -kLargest);
    n_ = size_t(std::lower_bound(points_, points + n, kLargest) - points_);
  }

  // The paper's: equal cells from the first point to the last.
  Grid forced(size_t n_cells) const {
    return n_ ? uniform(points_[0], points_[n_ - 1], n_cells, 0) : uniform(0, 0, 1, 0);
  }

  Grid best(size_t n_cells, bool has_time_to_compare) {
    if (n_ == 0 || n_cells <= 2 * kMargin) return uniform(0, 0, 1, 0);
    Grid best = uniform(points_[0], points_[n_ - 1], n_cells, kMargin);
    if (!has_time_to_compare || !sample_gaps()) return best;
    double least_cost = cost(best);
    // Scattered points share a cell half as often as this, and no grid does better on those.
    if (least_cost <= double(n_) / double(n_cells)) return best;

    const auto consider = [&](const Grid& grid) {
      const double grid_cost =
          cost(grid) + 0.01 * grid.logarithmic;  // The uniform grid is cheaper.
      if (grid_cost < least_cost) least_cost = grid_cost, best = grid;
    };
    const size_t zero = size_t(std::lower_bound(points_, points_ + n_, Real(0)) - points_);
    const size_t centres[] = {std::min(zero, n_ - 1), 0, n_ / 2, n_ - 1, densest_};
    // Outliers and sentinels can be left to the end cells.
    for (const size_t trim : {size_t(0), size_t(1), n_ / 128}) {
      if (2 * trim + 2 > n_ || (trim > 1 && n_ <= 512)) continue;
      const double lo = points_[trim], hi = points_[n_ - 1 - trim];
      consider(uniform(lo, hi, n_cells, kMargin));
      for (const size_t& at : centres) {
        const double centre = &at == centres ? 0 : points_[at];
        for (const size_t reach : {size_t(1), n_ / 32 + 2, n_ / 8 + 3, n_ / 3 + 4}) {
          const double below = std::abs(points_[at - std::min(at, reach)] - centre);
          const double above = std::abs(points_[std::min(at + reach, n_ - 1)] - centre);
          const double knee = below && above ? std::min(below, above) : below + above;
          consider(logarithmic(lo, hi, centre, knee, n_cells));
        }
      }
    }
    return best;
  }

 private:
  static constexpr size_t kSampledGaps = 96;
  static constexpr size_t kMargin = 2;  // Spare cells, so that values out of range meet no crowd.
  static constexpr Real kLargest = std::numeric_limits<Real>::max() / 64;

  static double clamped(double value, double least) {
    return Real(std::min(value > least ? value : least, double(kLargest)));
  }
  static double safe_scale(double scale) {
    return clamped(scale, std::numeric_limits<Real>::min());
  }

  Grid uniform(double lo, double hi, size_t n_cells, size_t margin) const {
    if (hi == lo && margin) {
      const double reach = std::max(std::abs(lo), 1.0);
      lo -= reach, hi += reach;
    }
    const int fine_bits = std::min(most_fine_bits_, 30 - bit_length(n_cells - 1));
    const double width = (hi - lo) / double(n_cells - 2 * margin), cell = double(1 << fine_bits);
    const double end = double(n_cells) * cell;
    // The greatest key, as a Real that is not rounded up to the next cell.
    const Real top = Real(end - 1) < end ? Real(end - 1) : std::nextafter(Real(end - 1), Real(0));
    const double scale = width > 0 ? safe_scale(cell / width) : 1;
    return {false, clamped(lo - double(margin) * width, -kLargest), scale, top, 0, 0, fine_bits};
  }

  // Cells are even up to `knee` from the centre, and grow beyond it.
  Grid logarithmic(double lo, double hi, double centre, double knee, size_t n_cells) const {
    // The farthest point must stay within the range of a float.
    knee = std::max(knee, std::max(hi - centre, centre - lo) * 0x1p-120);
    const double scale = safe_scale(knee > 0 ? 1 / knee : 1);
    const auto key = [&](double point) {
      const double offset = std::clamp((point - centre) * scale, -1e38, 1e38);
      const int64_t distance =
          bit_cast<int32_t>(float(std::abs(offset)) + 1) - bit_cast<int32_t>(1.0f);
      return offset < 0 ? -distance : distance;
    };
    const int64_t first = key(lo), last = key(hi);
    const uint64_t per_cell = uint64_t(last - first) / n_cells;
    const int fine_bits =
        std::clamp(bit_length(per_cell * 2 / 3), 2, std::min(most_fine_bits_, 23));
    const int64_t margin = int64_t(kMargin) << fine_bits;
    constexpr int64_t kInfinite = 1 << 30;  // The key of infinity. No key may be greater.
    const int64_t least = std::max(first - margin, -kInfinite);
    const int64_t most = std::min(last + margin, kInfinite);
    return {true, centre, scale, 0, int32_t(least), int32_t(most), fine_bits};
  }

  // Notes the ends of some gaps between distinct neighbours, if there are any.
  bool sample_gaps() {
    const size_t n_tried = std::min(n_ - 1, kSampledGaps);
    const double step = double(n_ - 1) / double(std::max<size_t>(n_tried, 1));
    Real least_gap = kGreatest<Real>;
    for (size_t tried = 0; tried < n_tried; ++tried) {
      // The last gap is always among them, since a sentinel shows only there.
      const size_t i = tried + 1 == n_tried ? n_ - 2 : size_t(double(tried) * step);
      const Real gap = points_[i + 1] - points_[i];
      if (gap == 0) continue;
      if (gap < least_gap) least_gap = gap, densest_ = i;
      ends_[2 * n_gaps_] = points_[i], ends_[2 * n_gaps_ + 1] = points_[i + 1];
      ++n_gaps_;
    }
    return n_gaps_ > 0;
  }

  // The share of gaps that are likely to lie within one cell.
  double cost(const Grid& grid) const {
    uint32_t keys[2 * kSampledGaps];
    find_keys_(grid, ends_, (2 * n_gaps_ + kGroup - 1) / kGroup * kGroup, keys);
    const int coarse = std::max(grid.fine_bits - 16, 0);  // So that the sum fits.
    const int32_t cell = int32_t(1) << (grid.fine_bits - coarse);
    int32_t shared = 0;
    for (size_t i = 0; i < n_gaps_; ++i) {
      const int32_t gap = int32_t((keys[2 * i + 1] - keys[2 * i]) >> 1 >> coarse);
      shared += gap < cell / 2 ? cell / 2 - gap : 0;
    }
    return 2 * double(shared) / (double(cell) * double(n_gaps_));
  }

  const FindKeys find_keys_;
  const int most_fine_bits_;
  const Real* points_;
  size_t n_, n_gaps_ = 0, densest_ = 0;
  Real ends_[2 * kSampledGaps] = {};
  static_assert(2 * kSampledGaps % kGroup == 0);
};

}  // namespace
}  // namespace nubin
