// What becomes of the slots. SINK names one of these.
//
// A block makes its sink, and then waits at a barrier. `take` gets each value's place and its
// items of the other arrays, which it sets if the sink writes. `finish` comes after a barrier too.

struct Map {
  static constexpr bool kWrites = true, kIsLight = true;
  const Job& job;

  DEVICE static bool runs_alone(const Job&) { return false; }
  DEVICE void finish() const {}

  DEVICE i64 start_of(int feature) const {
    return FEATURES && job.starts ? job.starts[feature] : job.start;
  }
  DEVICE u64 value_at(i64 position, int type) const {
    return load_item(job.values + position * job.values_step, type);
  }
};

struct Index : Map {
  DEVICE explicit Index(const Job& job) : Map{job} {}

  DEVICE void take(const Place& place, u64, u64* results) const {
    results[0] = i64(place.slot + int(start_of(place.feature)));
  }
};

struct Lookup : Map {
  DEVICE explicit Lookup(const Job& job) : Map{job} {}

  DEVICE void take(const Place& place, u64, u64* results) const {
    const int type = type_of<kArrays - 1>(job);
    results[0] = place.slot < 0 ? job.fill : value_at(place.slot + start_of(place.feature), type);
  }
};

// The rows of `make_segments` in _prepare/knots.py. Ends are doubles, or integers if x has those.
struct alignas(16) Ends {
  u64 start, end;
};
struct alignas(16) Gaps {
  double start_gap, end_gap, width, scale;
  i64 starts_on_edge;
};

// Where a value lies in its segment: the twin of `Position` in _engines/interpolation.py.
struct Position {
  double after, before, width;
  bool is_on_edge;

  DEVICE Position(const Job& job, int row, Ends ends, u64 bits) {
    const int type = type_of<0>(job);
    const u64 x = is_float(type) ? bit_cast<u64>(decode<double>(bits, type)) : decode<u64>(bits, type);
    const auto real = [](u64 bits) { return bit_cast<double>(bits); };
    const auto distance = [&](u64 low, u64 high, double scale) {
      return is_float(type) ? real(high) * scale - real(low) * scale : double(high - low) * scale;
    };
    is_on_edge = is_float(type) ? real(x) == real(ends.start) : x == ends.start;
    if (job.gaps) {  // The usual edges need none.
      const Gaps gaps = ((const Gaps*)job.gaps)[row];
      after = distance(ends.start, x, gaps.scale) + gaps.start_gap;
      before = distance(x, ends.end, gaps.scale) + gaps.end_gap;
      width = gaps.width, is_on_edge &= gaps.starts_on_edge != 0;
    } else {
      after = distance(ends.start, x, 1), before = distance(x, ends.end, 1);
      width = distance(ends.start, ends.end, 1);
    }
  }
};

// The twin of `curve_over` in _engines/interpolation.py, which gives the reasons for each step.
// Without values, each segment rises from 0 to 1.
template <bool kHasValues>
struct Curve : Map {
  static constexpr bool kIsLight = false;
  struct alignas(16) Piece {
    Ends ends;
    double v0, v1;
  };
  Piece* const shared = (Piece*)(shared_memory + int(job.sink_at));

  DEVICE explicit Curve(const Job& job) : Map{job} {
    const int width = int(job.tables[0].width);
    for (int slot = threadIdx.x; SHARED_SINK && slot < width; slot += blockDim.x)
      shared[slot] = piece_at({0, slot, width - 1});
  }

  DEVICE Piece piece_at(const Place& place) const {
    const Ends ends = ((const Ends*)job.segments)[place.first_slot + place.slot];
    const bool is_last = place.slot == place.n_edges;
    if (!kHasValues) return {ends, is_last ? 1.0 : 0.0, 1};
    const auto value = [&](int edge) {
      const int type = int(job.values_type);
      return decode<double>(value_at(edge + start_of(place.feature), type), type);
    };
    return {ends, value(place.slot - (place.slot > 0)), value(place.slot - is_last)};
  }

  DEVICE double interpolate(const Place& place, u64 x) const {
    if (place.slot < 0) return bit_cast<double>(job.fill);
    const Piece piece = SHARED_SINK ? shared[place.slot] : piece_at(place);
    const Position at(job, place.first_slot + place.slot, piece.ends, x);
    const double v0 = piece.v0, v1 = piece.v1;
    if (place.slot == 0) return job.has_left ? bit_cast<double>(job.left) : v0;
    if (place.slot == place.n_edges)
      return job.has_right && !at.is_on_edge ? bit_cast<double>(job.right) : v0;
    if (at.is_on_edge || v0 == v1) return v0;
    const double half_rise = v1 * 0.5 - v0 * 0.5, middle = v0 + half_rise;
    if (!is_finite(half_rise)) return v0 + v1 + (at.width - at.width);
    const bool is_past_middle = at.before < at.after;
    const double near = is_past_middle ? v1 : v0;
    const double y = near + (is_past_middle ? -at.before : at.after) / at.width * 2.0 * half_rise;
    const double low = near < middle ? near : middle, high = near < middle ? middle : near;
    return y < low ? low : y > high ? high : y;
  }

  DEVICE void take(const Place& place, u64 x, u64* results) const {
    results[0] = encode(interpolate(place, x), type_of<kArrays - 1>(job));
  }
};

typedef Curve<true> Interpolate;
typedef Curve<false> Fraction;

// The rows of totals, as FIELDS in sinks.py. Zeros are the state of no entries.
enum Field { WHOLE, WEIGHT, WEIGHT2, SUM, FIRST, SECOND, PIVOT, MIN, MAX, IS_REDONE, COUNT };
enum Phase { ADD, SETTLE, REDO };

// Counts and summaries. A block adds into shared memory if its totals fit there. Floats spin on a
// compare-and-swap in it, so warps get copies of their own where there is room.
//
// The moments of a slot are about the first value that reaches it. SETTLE looks at each slot, and
// moves the pivot to the mean if it lay so far out that the variance would cancel. Only then does
// REDO read the values again; otherwise it ends at once.
struct Totals {
  static constexpr bool kWrites = false, kIsLight = OPERANDS == 0;
  static constexpr double kMostCancelled = 255. / 256;
  const Job& job;
  const int n_shared = int(job.n_totals * job.n_copies);
  const int own_copy = int(threadIdx.x / 32 % unsigned(job.n_copies) * job.n_totals);
  u64* const shared = (u64*)(shared_memory + int(job.sink_at));

  DEVICE static constexpr bool has(int field) { return FIELDS >> field & 1; }
  DEVICE static constexpr int row_of(int field) {
    int row = 0;
    for (int earlier = 0; earlier < field; ++earlier) row += has(earlier);
    return row;
  }
  DEVICE static u64& total(const Job& job, Field field, i64 at) {
    return job.totals[row_of(field) * job.n_totals + at];
  }
  DEVICE static double& real_total(const Job& job, Field field, i64 at) {
    return (double&)total(job, field, at);
  }
  DEVICE static u64& any_is_redone(const Job& job) { return total(job, COUNT, job.n_totals); }

  // Counts come last, and take 32 bits in shared memory.
  DEVICE unsigned* shared_counts() const { return (unsigned*)(shared + row_of(COUNT) * n_shared); }
  DEVICE u64* own(Field field, i64 at) const {
    return SHARED_SINK ? shared + row_of(field) * n_shared + own_copy + int(at)
                       : &total(job, field, at);
  }

  DEVICE explicit Totals(const Job& job) : job(job) {
    const int n_words = (2 * row_of(COUNT) + has(COUNT)) * n_shared;
    for (int i = threadIdx.x; SHARED_SINK && i < n_words; i += blockDim.x)
      ((unsigned*)shared)[i] = 0;
  }

  // Doubles in the order of their unsigned keys, none of which is zero.
  DEVICE static u64 key_of(double value) {
    const u64 bits = bit_cast<u64>(value);
    return bits >> 63 ? ~bits : bits | 1ull << 63;
  }
  DEVICE static u64 bits_of(u64 key) { return key >> 63 ? key ^ 1ull << 63 : ~key; }
  DEVICE static void raise(u64* greatest, u64 key) {
    if (key > *(volatile u64*)greatest) atomicMax(greatest, key);
  }

  DEVICE double pivot_for(i64 at, double value) const {
    u64 pivot = *(volatile u64*)own(PIVOT, at);
    if (pivot == 0 && is_finite(value)) {
      const u64 offer = bit_cast<u64>(value == 0 ? -0.0 : value);  // Zero bits mean no pivot yet.
      pivot = atomicCAS(&total(job, PIVOT, at), 0ull, offer);
      pivot = pivot ? pivot : offer;
      if (SHARED_SINK) *(volatile u64*)own(PIVOT, at) = pivot;
    }
    return bit_cast<double>(pivot);
  }

  DEVICE void take(const Place& place, u64, const u64* operands) const {
    const int weight_type = type_of<COLUMNS - 1 + WEIGHTED>(job);
    const double weight = WEIGHTED ? decode<double>(operands[0], weight_type) : 1;
    const double value =
        OPERANDS > WEIGHTED ? decode<double>(operands[WEIGHTED], type_of<kArrays - 1>(job)) : 0;
    if (place.slot < 0 || value != value) return;
    const i64 at = place.row + place.slot;
    const auto add = [&](Field field, double term) {
      if (has(field)) atomicAdd((double*)own(field, at), term);
    };
    if (has(PIVOT) && (job.phase == ADD || total(job, IS_REDONE, at))) {
      const double distance = value - pivot_for(at, value), weighted = weight * distance;
      add(FIRST, weighted), add(SECOND, weighted * distance);
    }
    if (has(PIVOT) && job.phase == REDO) return;
    if (has(COUNT) && SHARED_SINK) atomicAdd(shared_counts() + own_copy + int(at), 1u);
    if (has(COUNT) && !SHARED_SINK) atomicAdd(&total(job, COUNT, at), 1ull);
    if (has(WHOLE)) atomicAdd(own(WHOLE, at), decode<u64>(operands[0], weight_type));
    add(WEIGHT, weight), add(WEIGHT2, weight * weight), add(SUM, weight * value);
    if (has(MIN)) raise(own(MIN, at), ~key_of(value));
    if (has(MAX)) raise(own(MAX, at), key_of(value));
  }

  DEVICE void finish() const {
    for (int i = threadIdx.x; SHARED_SINK && i < n_shared; i += blockDim.x) {
      const int at = i % int(job.n_totals);
      if (has(COUNT) && shared_counts()[i])
        atomicAdd(&total(job, COUNT, at), u64(shared_counts()[i]));
#pragma unroll
      for (int field = WHOLE; field <= MAX; ++field) {
        const u64 part = has(field) && field != PIVOT ? shared[row_of(field) * n_shared + i] : 0;
        if (part == 0) continue;
        u64* const whole = &total(job, Field(field), at);
        if (field == WHOLE)
          atomicAdd(whole, part);
        else if (field >= MIN)
          raise(whole, part);
        else
          atomicAdd((double*)whole, bit_cast<double>(part));
      }
    }
  }

  DEVICE static void settle(const Job& job, i64 at) {
    const u64 count = total(job, COUNT, at);
    if (count == 0) return;
    if (has(MIN)) total(job, MIN, at) = bits_of(~total(job, MIN, at));
    if (has(MAX)) total(job, MAX, at) = bits_of(total(job, MAX, at));
    const double weight = WEIGHTED ? real_total(job, WEIGHT, at) : double(count);
    const double mean = real_total(job, SUM, at) / weight;
    double &first = real_total(job, FIRST, at), &second = real_total(job, SECOND, at);
    const bool is_near = fabs(first / weight * first) <= kMostCancelled * fabs(second);
    if ((is_near && is_finite(second)) || !is_finite(mean)) return;
    first = second = 0, real_total(job, PIVOT, at) = mean == 0 ? -0.0 : mean;
    total(job, IS_REDONE, at) = any_is_redone(job) = 1;
  }

  // Whether this phase is done with no pass over the values.
  DEVICE static bool runs_alone(const Job& job) {
    if (!has(PIVOT) || job.phase == ADD) return false;
    if (job.phase == REDO) return !any_is_redone(job);
    for (i64 at = thread_number(); at < job.n_totals; at += n_threads()) settle(job, at);
    return true;
  }
};
