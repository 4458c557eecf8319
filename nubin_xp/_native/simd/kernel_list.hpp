// Moves blocks between strided memory and contiguous buffers, and lists all kernels.
// These are plain loops, which the compiler vectorises for each instruction set.
#pragma once

#include "simd/broadcast_weights.hpp"
#include "simd/find_slots.hpp"
#include "simd/gather_by_value.hpp"
#include "simd/interpolate.hpp"
#include "simd/moments.hpp"
#include "simd/row_search.hpp"
#include "simd/vector_table_loops.hpp"

namespace nubin {
namespace {

template <class From, class To>
void load(const char* from, ptrdiff_t stride, size_t n, bool swapped, void* buffer) {
  To* __restrict to = static_cast<To*>(buffer);
  if (swapped) {
    for (size_t i = 0; i < n; ++i) {
      char bytes[sizeof(From)];
      const char* item = from + ptrdiff_t(i) * stride;
      for (size_t b = 0; b < sizeof(From); ++b) bytes[b] = item[sizeof(From) - 1 - b];
      to[i] = To(widen(read<From>(bytes)));
    }
  } else if (stride == sizeof(From)) {
    for (size_t i = 0; i < n; ++i) to[i] = To(widen(read<From>(from + i * sizeof(From))));
  } else {
    NUBIN_UNROLL
    for (size_t i = 0; i < n; ++i) {
      const char* item = from + ptrdiff_t(i) * stride;
      NUBIN_PREFETCH(std::uintptr_t(item) + size_t(stride) * kBlock);
      to[i] = To(widen(read<From>(item)));
    }
  }
}

// Returns whether each of `low` is at most its partner in `high`, which NaN is not.
template <class Stored>
bool are_all_at_most(const char* low, const char* high, ptrdiff_t stride, size_t n) {
  constexpr size_t kBetweenTests = 2048;  // Most edges that are out of order show it early.
  const auto check = [&](ptrdiff_t step) {
    for (size_t start = 0; start < n; start += kBetweenTests) {
      const size_t end = n - start < kBetweenTests ? n : start + kBetweenTests;
      std::conditional_t<sizeof(Stored) == 8, uint64_t, uint32_t> broken = 0;
      for (ptrdiff_t i = ptrdiff_t(start); i < ptrdiff_t(end); ++i) {
        broken |= !(widen(read<Stored>(low + i * step)) <= widen(read<Stored>(high + i * step)));
      }
      if (broken) return false;
    }
    return true;
  };
  return stride == sizeof(Stored) ? check(sizeof(Stored)) : check(stride);
}

template <class To>
void store(const int32_t* __restrict slots, size_t n, int32_t start, char* __restrict to,
           ptrdiff_t stride) {
  if (stride == sizeof(To)) {
    for (size_t byte = 0; byte < n * sizeof(To); byte += 64) {
      NUBIN_PREFETCH(std::uintptr_t(to) + byte + kPrefetchBytes);
    }
    for (size_t i = 0; i < n; ++i) write(to + i * sizeof(To), To(slots[i] + start));
  } else {
    NUBIN_UNROLL
    for (size_t i = 0; i < n; ++i) write(to + ptrdiff_t(i) * stride, To(slots[i] + start));
  }
}

// Writes the entries of a multiple of `kGroup` slots, none of them negative.
template <class Simd, class Bits>
void gather(const char* values, const int32_t* slots, size_t n, char* to, bool bypasses_cache) {
  write_groups<Simd, Bits>(to, n, bypasses_cache, [&](size_t i) {
    return Simd::gather(reinterpret_cast<const Bits*>(values),
                        reinterpret_cast<const uint32_t*>(slots) + i);
  });
}

// Gives masked values the slot `code`, and returns whether there were any.
bool apply_mask(const char* __restrict mask, ptrdiff_t stride, size_t n, int32_t code,
                int32_t* __restrict slots) {
  char any = 0;
  const auto apply = [&](size_t i, char is_masked) {
    any |= is_masked;
    const int32_t all = -int32_t(is_masked != 0);
    slots[i] = (code & all) | (slots[i] & ~all);
  };
  if (stride == 1) {
    for (size_t byte = 0; byte < n; byte += 64)
      NUBIN_PREFETCH(std::uintptr_t(mask) + byte + 4 * kBlock);
    for (size_t i = 0; i < n; ++i) apply(i, mask[i]);
  } else {
    for (size_t i = 0; i < n; ++i) apply(i, mask[ptrdiff_t(i) * stride]);
  }
  return any;
}

// Adds an axis of `n_next` slots to flat slots. Where either is negative, the result is `code`.
void join_slots(const int32_t* __restrict next, size_t n, int32_t n_next, int32_t code,
                int32_t* __restrict slots) {
  for (size_t i = 0; i < n; ++i) {
    const int32_t missing = (slots[i] | next[i]) >> 31;
    slots[i] = (code & missing) | ((slots[i] * n_next + next[i]) & ~missing);
  }
}

template <class Simd, class Key>
void list_gathers_by_value(GatherByValue* by_entry_size) {
  by_entry_size[0] = gather_by_value<Simd, Key, std::uint8_t>;
  by_entry_size[1] = gather_by_value<Simd, Key, std::uint16_t>;
  by_entry_size[2] = gather_by_value<Simd, Key, uint32_t>;
  by_entry_size[3] = gather_by_value<Simd, Key, uint64_t>;
}

template <class Simd>
Kernels all_kernels() {
  Kernels kernels{};
  for (int type = 0; type < kTypes; ++type) {
    visit_stored_type(Type(type), [&](auto zero) {
      using Stored = decltype(zero);
      kernels.load_compared[type] = load<Stored, Compared<Stored>>;
      kernels.load_wide[type] = load<Stored, Wide<Stored>>;
      kernels.load_double[type] = load<Stored, double>;
      kernels.are_all_at_most[type] = are_all_at_most<Stored>;
      kernels.search_row[type][0] = search_row<Simd, Compared<Stored>, false>;
      kernels.search_row[type][1] = search_row<Simd, Compared<Stored>, true>;
      kernels.locate[type] = Pipeline<Simd, Compared<Stored>, false>::run;
    });
  }
  kernels.locate[int(Type::time)] = Pipeline<Simd, int64_t, true>::run;
  kernels.find_keys[0] = find_keys<Simd, float>;
  kernels.find_keys[1] = find_keys<Simd, double>;
  kernels.heap_depth[0] = Simd::kHeapDepth[0];
  kernels.heap_depth[1] = Simd::kHeapDepth[1];
  kernels.apply_mask = apply_mask;
  kernels.join_slots = join_slots;
  kernels.store[1] = store<std::int8_t>;
  kernels.store[2] = store<std::int16_t>;
  kernels.store[4] = store<int32_t>;
  kernels.store[8] = store<int64_t>;
  kernels.gather[0] = gather<Simd, uint32_t>;
  kernels.gather[1] = gather<Simd, uint64_t>;
  list_gathers_by_value<Simd, std::uint8_t>(kernels.gather_by_value[0]);
  list_gathers_by_value<Simd, std::uint16_t>(kernels.gather_by_value[1]);
  kernels.add_moments = add_moments<Simd>;
  kernels.add_broadcast_floats = add_broadcast<Simd, double>;
  kernels.add_broadcast_integers = add_broadcast<Simd, uint64_t>;
  kernels.summarize_broadcast = summarize_broadcast<Simd, false, false>;
  kernels.summarize_broadcast_bounded = summarize_broadcast<Simd, false, true>;
  kernels.summarize_broadcast_weighted = summarize_broadcast<Simd, true, true>;
  kernels.interpolate_floats = interpolate<Simd, double>;
  kernels.interpolate_integers = interpolate<Simd, uint64_t>;
  kernels.float_lines = {make_lines<Simd, float>, evaluate_lines<Simd, float>};
  kernels.double_lines = {make_lines<Simd, double>, evaluate_lines<Simd, double>};
  kernels.integer_lines = {make_lines<Simd, uint64_t>, evaluate_lines<Simd, uint64_t>};
  kernels.store_segments[0] = store_segments<Simd, int32_t>;
  kernels.store_segments[1] = store_segments<Simd, int64_t>;
  kernels.blend_entries[0] = blend_entries<float>, kernels.blend_entries[1] = blend_entries<double>;
  kernels.table_backward[0] = table_backward<float>;
  kernels.table_backward[1] = table_backward<double>;
  return kernels;
}

}  // namespace
}  // namespace nubin
