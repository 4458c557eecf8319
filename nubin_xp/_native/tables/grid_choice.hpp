// Chooses the grid that leaves the fewest thresholds sharing a cell. The choice changes only speed,
// and it cannot fail: any finite origin and positive scale make a valid grid, and both are clamped.
#pragma once

#include <algorithm>
#include <cmath>

#include "common/types.hpp"
#include "tables/edges.hpp"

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

  // Makes the paper's grid, of equal cells from the first point to the last.
  Grid make_forced(size_t n_cells) const {
    return n_ ? make_uniform(points_[0], points_[n_ - 1], n_cells, 0) : make_uniform(0, 0, 1, 0);
  }

  // Searches for the grid of least cost, as far as `n_values` repay.
  Grid choose_best(size_t n_cells, size_t n_values) {
    if (n_ == 0 || n_cells <= 2 * kMargin) return make_uniform(0, 0, 1, 0);
    const Grid first = make_uniform(points_[0], points_[n_ - 1], n_cells, kMargin);
    if (n_values < kValuesToRepayTerm || !sample_gaps(kFewGaps)) return first;
    ScoredGrid best = score(first);
    // Scattered points share a cell half as often as this, and no grid does better on those.
    const double unavoidable = double(n_) / double(n_cells);
    if (best.cost <= unavoidable) return first;
    for_each_range([&](double lo, double hi) {
      keep_if_better(best, make_uniform(lo, hi, n_cells, kMargin));
      try_one_term(best, lo, hi, n_cells);
    });
    if (n_values < kValuesToRepaySum || best.cost <= unavoidable + kTermCost) return best.grid;
    sample_gaps(kManyGaps);
    best = score(best.grid);
    keep_if_better(best, choose_terms(n_cells));
    return best.grid;
  }

  // Chooses a grid of one term for `Lanes`, with as few cells as separate the points, since all
  // features' cells share the cache.
  Grid choose_for_lane(size_t most_cells) {
    const size_t n_cells = std::min(3 * n_ + 8, most_cells);
    const double first = n_ ? points_[0] : 0, last = n_ ? points_[n_ - 1] : 0;
    const double width = last > first ? last - first : std::max(std::abs(first), 1.0);
    Grid even{0, 1, 0, 0, 0, 0, 0, {term(first, 4 * width, kFarthest)}};
    cut_into_cells(even, first - width / 8, last + width / 8, n_cells);
    if (n_ == 0 || !sample_gaps(kFewGaps)) return even;
    ScoredGrid best = score(even);
    for_each_range([&](double lo, double hi) { try_one_term(best, lo, hi, n_cells); });
    Grid& grid = best.grid;
    while (collision_rate(grid) > 0.003 && grid.fine_bits > 2 &&
           2 * count_cells(grid) <= most_cells)
      --grid.fine_bits;
    return grid;
  }

  static size_t count_cells(const Grid& sum) {
    return size_t((int64_t(sum.most) - sum.least) >> sum.fine_bits) + 1;
  }

 private:
  static constexpr size_t kValuesToRepayTerm = 3000, kValuesToRepaySum = 100'000;
  static constexpr size_t kFewGaps = 96, kManyGaps = 256;
  static constexpr size_t kMargin = 2;  // Spare cells, so that values out of range meet no crowd.
  static constexpr Real kLargest = std::numeric_limits<Real>::max() / 64;
  // A term takes as long as the search of this share of the values. The first replaces a cheaper
  // key.
  static constexpr double kTermCost = 0.03, kFirstTermCost = 0.01;

  struct ScoredGrid {
    Grid grid;
    double cost;
  };

  ScoredGrid score(const Grid& grid) const {
    return {grid, collision_rate(grid) +
                      (grid.n_terms ? kFirstTermCost + kTermCost * (grid.n_terms - 1) : 0)};
  }

  void keep_if_better(ScoredGrid& best, const Grid& grid) const {
    const ScoredGrid other = score(grid);
    if (other.cost < best.cost) best = other;
  }

  // Calls visit(lo, hi) for each range to try. Outliers and sentinels can be left to the end cells.
  template <class Visit>
  void for_each_range(Visit visit) const {
    for (const size_t trim : {size_t(0), size_t(1), n_ / 128}) {
      if (2 * trim + 2 <= n_ && (trim <= 1 || n_ > 512))
        visit(points_[trim], points_[n_ - 1 - trim]);
    }
  }

  // Returns the distance from `centre` to the nearer of the points that are `steps` from the one
  // `at` it.
  double knee(double centre, size_t at, size_t steps) const {
    const double below = std::abs(points_[at - std::min(at, steps)] - centre);
    const double above = std::abs(points_[std::min(at + steps, n_ - 1)] - centre);
    return below && above ? std::min(below, above) : below + above;
  }

  void try_one_term(ScoredGrid& best, double lo, double hi, size_t n_cells) const {
    const size_t zero = size_t(std::lower_bound(points_, points_ + n_, Real(0)) - points_);
    const size_t centres[] = {std::min(zero, n_ - 1), 0, n_ / 2, n_ - 1, densest_};
    Grid grid{};
    grid.n_terms = 1;
    for (const size_t& at : centres) {
      const double centre = &at == centres ? 0 : points_[at];
      // The farthest point must stay within reach.
      const double least_knee = std::max(hi - centre, centre - lo) * (2.0 / kFarthest);
      for (const size_t steps : {size_t(1), n_ / 32 + 2, n_ / 8 + 3, n_ / 3 + 4}) {
        grid.terms[0] = term(centre, std::max(knee(centre, at, steps), least_knee), kFarthest);
        if (cut_into_cells(grid, lo, hi, n_cells)) keep_if_better(best, grid);
      }
    }
  }

  // Adds a term at the largest crowd that is left, for as long as each one pays.
  Grid choose_terms(size_t n_cells) const {
    ScoredGrid best{make_uniform(0, 0, 1, 0), kGreatest<double>};
    size_t centres[kMaxTerms];
    for (int n_terms = 0; n_terms < kMaxTerms; ++n_terms) {
      const size_t at = centres[n_terms] = find_largest_crowd(best.grid);
      if (at == n_) break;
      try_terms(best, n_terms, at, n_cells);
      if (best.grid.n_terms == n_terms) break;
    }
    // A term that was chosen early may have reached for a crowd that has its own term by now.
    for (int i = 0; i < best.grid.n_terms; ++i) try_terms(best, i, centres[i], n_cells);
    return best.grid;
  }

  // Tries terms around the point `at`, as term number `which`.
  void try_terms(ScoredGrid& best, int which, size_t at, size_t n_cells) const {
    Grid grid = best.grid;
    grid.n_terms = std::max(grid.n_terms, which + 1);
    for (const size_t steps : {size_t(1), n_ / 64 + 2, n_ / 16 + 3}) {
      const double width = knee(points_[at], at, steps);
      for (const float reach : {0x1p4f, 0x1p8f, 0x1p16f, 0x1p32f, 0x1p64f, kFarthest}) {
        grid.terms[which] = term(points_[at], width, reach);
        if (cut_into_cells(grid, points_[0], points_[n_ - 1], n_cells)) keep_if_better(best, grid);
        if (width * reach > points_[n_ - 1] - points_[0]) break;
      }
    }
  }

  static double clamp_to_real(double value, double least) {
    return Real(std::min(value > least ? value : least, double(kLargest)));
  }
  static double safe_scale(double scale) {
    return clamp_to_real(scale, std::numeric_limits<Real>::min());
  }

  Grid make_uniform(double lo, double hi, size_t n_cells, size_t margin) const {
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
    return {fine_bits, 0, clamp_to_real(lo - double(margin) * width, -kLargest), scale, top, 0,
            0,         {}};
  }

  // Makes a term that is uniform up to `knee` from the centre.
  static Term term(double centre, double knee, float reach) {
    return {centre, safe_scale(knee > 0 ? 1 / knee : 1), reach};
  }

  // Cuts the sums from `lo` to `hi` into about `n_cells`. Returns false if a sum could overflow.
  bool cut_into_cells(Grid& grid, double lo, double hi, size_t n_cells) const {
    int64_t first = 0, last = 0, greatest = 0;
    for (int i = 0; i < grid.n_terms; ++i) {
      const Term& term = grid.terms[i];
      const auto logarithm = [&](double offset) {
        const float lifted = float(std::min(std::abs(offset), double(term.reach))) + 1;
        const int64_t size = bit_cast<int32_t>(lifted) - bit_cast<int32_t>(1.0f);
        return offset < 0 ? -size : size;
      };
      first += logarithm((lo - term.origin) * term.scale);
      last += logarithm((hi - term.origin) * term.scale);
      greatest += logarithm(term.reach);
    }
    const uint64_t per_cell = uint64_t(last - first) / n_cells;
    grid.fine_bits = std::clamp(bit_length(per_cell * 2 / 3), 2, std::min(most_fine_bits_, 23));
    const int64_t margin = int64_t(kMargin) << grid.fine_bits;
    grid.least = int32_t(std::max(first - margin, -greatest));
    grid.most = int32_t(std::min(last + margin, greatest));
    return greatest <= INT32_MAX;
  }

  // Notes the ends of some gaps between distinct neighbours, if there are any.
  bool sample_gaps(size_t most) {
    const size_t n_tried = std::min(n_ - 1, most);
    const double step = double(n_ - 1) / double(std::max<size_t>(n_tried, 1));
    Real least_gap = kGreatest<Real>;
    n_gaps_ = 0;
    for (size_t tried = 0; tried < n_tried; ++tried) {
      // The last gap is always among them, since a sentinel shows only there.
      const size_t i = tried + 1 == n_tried ? n_ - 2 : size_t(double(tried) * step);
      const Real gap = points_[i + 1] - points_[i];
      if (gap == 0) continue;
      if (gap < least_gap) least_gap = gap, densest_ = i;
      ends_[2 * n_gaps_] = points_[i], ends_[2 * n_gaps_ + 1] = points_[i + 1];
      starts_[n_gaps_++] = uint32_t(i);
    }
    std::fill(ends_ + 2 * n_gaps_, ends_ + n_ends(), Real(0));
    return n_gaps_ > 0;
  }

  size_t n_ends() const { return (2 * n_gaps_ + kGroup - 1) / kGroup * kGroup; }

  // Returns the share of gaps that are likely to lie within one cell.
  double collision_rate(const Grid& grid) const {
    uint32_t keys[2 * kManyGaps];
    find_keys_(grid, ends_, n_ends(), keys);
    const int coarse = std::max(grid.fine_bits - 16, 0);  // So that the sum fits.
    const int32_t cell = int32_t(1) << (grid.fine_bits - coarse);
    int32_t shared = 0;
    for (size_t i = 0; i < n_gaps_; ++i) {
      const int32_t gap = int32_t((keys[2 * i + 1] - keys[2 * i]) >> 1 >> coarse);
      shared += gap < cell / 2 ? cell / 2 - gap : 0;
    }
    return 2 * double(shared) / (double(cell) * double(n_gaps_));
  }

  // Returns the point before the tightest gap in the longest row of crowded ones, or `n_` if none
  // is.
  size_t find_largest_crowd(const Grid& grid) const {
    uint32_t keys[2 * kManyGaps];
    find_keys_(grid, ends_, n_ends(), keys);
    const auto gap = [&](size_t i) { return ends_[2 * i + 1] - ends_[2 * i]; };
    size_t centre = n_;
    for (size_t i = 0, in_row = 0, longest = 0, tightest = 0; i < n_gaps_; ++i) {
      const bool is_crowded =
          !grid.n_terms || (keys[2 * i + 1] - keys[2 * i]) >> (grid.fine_bits - 1) == 0;
      in_row = is_crowded ? in_row + 1 : 0;
      if (in_row == 1 || gap(i) < gap(tightest)) tightest = i;
      if (in_row > longest) longest = in_row, centre = starts_[tightest];
    }
    return centre;
  }

  const FindKeys find_keys_;
  const int most_fine_bits_;
  const Real* points_;
  size_t n_, n_gaps_ = 0, densest_ = 0;
  Real ends_[2 * kManyGaps];
  uint32_t starts_[kManyGaps];
  static_assert(2 * kManyGaps % kGroup == 0);
};

}  // namespace
}  // namespace nubin
