// The two passes over 8- and 16-bit data that remain once an operation has run on each value of its
// type. They read only bits, so they serve every type of one size.
#include <mutex>

#include "ops/operations.hpp"

namespace nubin {
namespace {

// Returns the number of bit patterns in x's type.
size_t count_patterns(const Buffer& x) {
  require(x.itemsize == 1 || x.itemsize == 2, "the values must have 8 or 16 bits");
  return size_t(1) << 8 * x.itemsize;
}

// Calls use(offset) for each run of a tile, where offset(track) gives the start of the run.
template <class Use>
void for_each_run(const Walk& walk, const Tile& tile, Use use) {
  for (ptrdiff_t run = 0; run < ptrdiff_t(tile.width); ++run)
    use([&](int track) { return tile.at[track] + run * walk.across.step[track]; });
}

// Neighbouring values add to different rows of tallies, which repeat with this period. So a run of
// equal values does not wait on one tally, and the channels of an image may alternate within a run.
constexpr size_t kPeriod = 12;

// It is not inlined, since GCC would turn the rows back into offsets, and add one to each value.
template <class Key, bool kIsContiguous>
NUBIN_NOINLINE void tally_run(const char* x, ptrdiff_t any_stride, size_t n,
                              uint32_t* const* rows) {
  const ptrdiff_t stride = kIsContiguous ? sizeof(Key) : any_stride;
  const auto add = [&](size_t i, size_t j) { ++rows[j][read<Key>(x + ptrdiff_t(i + j) * stride)]; };
  const size_t end = n - n % kPeriod;
  for (size_t j = 0; end + j < n; ++j) add(end, j);
  for (size_t i = 0; i < end; i += kPeriod) {
    NUBIN_PREFETCH(std::uintptr_t(x) + i * size_t(stride) + kPrefetchBytes);
    for (size_t j = 0; j < kPeriod; ++j) add(i, j);
  }
}

// Returns how many channels alternate within a run: those of a C-ordered image, or else one.
size_t count_channels(const Buffer& x, uint64_t kept_axes) {
  if (x.ndim == 0 || kept_axes != uint64_t(1) << (x.ndim - 1) || !x.is_in_c_order()) return 1;
  const size_t length = size_t(x.shape[x.ndim - 1]);
  return length && kPeriod % length == 0 ? length : 1;
}

}  // namespace

void gather_by_value(const Buffer& table, const Buffer& x, const Buffer& out, size_t n_threads) {
  const ptrdiff_t size = out.itemsize;
  require(size == 1 || size == 2 || size == 4 || size == 8, "wrong size of results");
  require(out.ndim == x.ndim && std::equal(x.shape, x.shape + x.ndim, out.shape), "shapes differ");
  const bool has_features = table.ndim == 2 && x.ndim && table.shape[1] == x.shape[x.ndim - 1];
  require((table.ndim == 1 || has_features) && size_t(table.shape[0]) == count_patterns(x) &&
              table.itemsize == size && table.strides[0] == size,
          "wrong layout of the table");
  Walk walk(x.shape, x.ndim);
  const int x_track = walk.add_array(x.strides), out_track = walk.add_array(out.strides);
  if (has_features) walk.set_step(kFeature, x.ndim - 1, table.strides[1]);
  walk.plan([] { return true; });
  const GatherByValue gather = kernels().gather_by_value[x.itemsize - 1][bit_length(size) - 1];
  n_threads = limit_threads(n_threads, walk.size);
  const size_t n_parts = n_threads == 1 ? 1 : 4 * n_threads;
  ParallelFor parallel;
  parallel.run(walk.size, n_parts, n_threads, [&](size_t part) {
    parallel.visit(walk, part, n_parts, [&](const Tile& tile) {
      for_each_run(walk, tile, [&](auto offset) {
        gather(table.bytes() + offset(kFeature), x.bytes() + offset(x_track),
               walk.run.step[x_track], tile.length, out.bytes() + offset(out_track),
               walk.run.step[out_track], out.len >= kBeyondCache);
      });
    });
  });
}

void tally_values(const Buffer& x, const Buffer& tallies, uint64_t kept_axes, size_t n_threads) {
  Walk walk(x.shape, x.ndim);
  const int x_track = walk.add_array(x.strides);
  const size_t n_patterns = count_patterns(x), n_channels = count_channels(x, kept_axes);
  size_t n_entries = n_patterns * n_channels;
  for (int i = x.ndim - 1; i >= 0 && n_channels == 1; --i) {
    if (kept_axes >> i & 1)
      walk.set_step(kFeature, i, ptrdiff_t(n_entries)), n_entries *= size_t(x.shape[i]);
  }
  require(tallies.size() == n_entries, "wrong number of tallies");
  int64_t* const totals = tallies.items<int64_t>();
  walk.plan([] { return true; });

  // Each copy starts in other sets of the cache. With many entries, fewer copies fit in it.
  const size_t n_copies = n_entries <= 256 ? 6 : n_entries <= 1024 ? 4 : 2;
  const size_t pitch = n_entries + kLineBytes / sizeof(uint32_t);
  size_t row_starts[2 * kPeriod];  // A run may start at any channel.
  for (size_t j = 0; j < 2 * kPeriod; ++j)
    row_starts[j] = j / n_channels % n_copies * pitch + j % n_channels * n_patterns;

  const auto tally = visit_flag(walk.run.step[x_track] == x.itemsize, [&](auto is_contiguous) {
    constexpr bool kIsContiguous = decltype(is_contiguous)::value;
    return x.itemsize == 1 ? tally_run<std::uint8_t, kIsContiguous>
                           : tally_run<std::uint16_t, kIsContiguous>;
  });
  n_threads = limit_threads(n_threads, walk.size / (1 + n_entries / kValuesPerThread));
  // A part has too few values to overflow a tally of 32 bits.
  const size_t n_parts = n_threads * (1 + walk.n_tiles / (INT32_MAX / kStreamedTileLength));
  std::mutex totals_mutex;
  ParallelFor parallel;
  parallel.run(walk.size, n_parts, n_threads, [&](size_t part) {
    std::vector<uint32_t> copies(n_copies * pitch);
    parallel.visit(walk, part, n_parts, [&](const Tile& tile) {
      for_each_run(walk, tile, [&](auto offset) {
        const size_t channel =
            n_channels == 1 ? 0 : size_t(offset(x_track) / x.itemsize) % n_channels;
        uint32_t* rows[kPeriod];
        for (size_t j = 0; j < kPeriod; ++j)
          rows[j] = copies.data() + offset(kFeature) + row_starts[channel + j];
        tally(x.bytes() + offset(x_track), walk.run.step[x_track], tile.length, rows);
      });
    });
    const std::lock_guard<std::mutex> lock(totals_mutex);
    for (size_t j = 0; j < n_copies; ++j) {
      for (size_t i = 0; i < n_entries; ++i) totals[i] += copies[j * pitch + i];
    }
  });
}

}  // namespace nubin
