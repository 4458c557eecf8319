// A sink turns the slots into results. SINK names one of these.
//
// A block makes its sink, and then waits at a barrier. `take` gets each value's place and its
// items of the other arrays, which it sets if the sink writes. `finish` comes after a barrier too.

struct Map {
  static constexpr bool kWrites = true, kIsLight = true;
  static constexpr int kLanes = 1;  // The threads that serve one value.
  const Job& job;

  DEVICE static bool runs_alone(const Job&) { return false; }
  DEVICE void finish() const {}

  DEVICE i64 start_of(int feature) const {
    return FEATURES && job.starts ? job.starts[feature] : job.start;
  }
  DEVICE u64 value_at(i64 position, int type, i64 component = 0) const {
    return load_item(job.values + position * job.values_step + component * job.component_step, type);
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

// A segment and the values at its ends. uploads.py fills in all but the values.
template <class Real>
struct Piece;

// Its ends are doubles, or integers if x has those. Unusual edges also have `Gaps`.
template <>
struct alignas(16) Piece<double> {
  u64 start, end;
  double v0, v1;
};
struct alignas(16) Gaps {
  double start_gap, end_gap, width, scale;
  i64 starts_on_edge;
};

// Its ends are the outermost floats inside it, and lie these shares of half its width from the
// edges. `rate` is the share of one unit of x.
template <>
struct alignas(16) Piece<float> {
  float start, end, start_share, end_share, rate, v0, v1;
};

// Where a value lies in its segment. Rounding errors are half as large from the nearer end.
template <class Real>
struct Position {
  Real share;  // The signed distance from the nearer end, in half widths.
  bool is_past_middle, is_on_edge;
  Real nan_if_boundless;  // It is zero unless the segment is infinitely wide.
};

DEVICE Position<double> position_in(const Piece<double>& piece, u64 bits, const Job& job, int row) {
  const int type = type_of<0>(job);
  const u64 x = is_float(type) ? bit_cast<u64>(decode<double>(bits, type)) : decode<u64>(bits, type);
  const auto real = [](u64 bits) { return bit_cast<double>(bits); };
  const auto distance = [&](u64 low, u64 high, double scale) {
    return is_float(type) ? real(high) * scale - real(low) * scale : double(high - low) * scale;
  };
  bool is_on_edge = is_float(type) ? real(x) == real(piece.start) : x == piece.start;
  double after, before, width;
  if (job.gaps) {
    const Gaps gaps = ((const Gaps*)job.gaps)[row];
    after = distance(piece.start, x, gaps.scale) + gaps.start_gap;
    before = distance(x, piece.end, gaps.scale) + gaps.end_gap;
    width = gaps.width, is_on_edge &= gaps.starts_on_edge != 0;
  } else {
    after = distance(piece.start, x, 1), before = distance(x, piece.end, 1);
    width = distance(piece.start, piece.end, 1);
  }
  return {(before < after ? -before : after) / width * 2, before < after, is_on_edge, width - width};
}

// A share is at most 1 and is rounded three times, which keeps a result within 4 ulp.
DEVICE Position<float> position_in(const Piece<float>& piece, u64 bits, const Job& job, int) {
  const float x = decode<float>(bits, type_of<0>(job)), distance = multiply_add(piece.start, -1, x);
  const float after = multiply_add(distance, piece.rate, piece.start_share);
  const float before = multiply_add(multiply_add(x, -1, piece.end), piece.rate, piece.end_share);
  const unsigned off_edge = bit_cast<unsigned>(distance) | bit_cast<unsigned>(piece.start_share);
  return {before < after ? -before : after, before < after, off_edge << 1 == 0, 0};
}

// Returns the point between two values. Each step is monotone, none overflows, and both halves of
// a segment stop at its middle.
template <class Real>
DEVICE Real blend(const Position<Real>& at, Real v0, Real v1) {
  if (at.is_on_edge || v0 == v1) return v0;
  const Real half = 0.5f, half_rise = multiply_add(v1, half, multiply_add(v0, -half, Real(0)));
  if (!is_finite(half_rise)) return v0 + v1 + at.nan_if_boundless;
  const Real near = at.is_past_middle ? v1 : v0, middle = multiply_add(half_rise, Real(1), v0);
  const Real y = multiply_add(at.share, half_rise, near);
  const Real low = near < middle ? near : middle, high = near < middle ? middle : near;
  return y < low ? low : y > high ? high : y;
}

// What all interpolations share. `Real` is float only if that holds x, the values and the result.
template <class Real>
struct Curve : Map {
  static constexpr bool kIsLight = false;

  DEVICE Piece<Real> segment_at(const Place& place) const {
    return ((const Piece<Real>*)job.segments)[place.first_slot + place.slot];
  }

  // Sets the piece's values. Outside the edges, both are that of the nearest edge.
  DEVICE void load_values(Piece<Real>& piece, const Place& place, i64 component = 0) const {
    const auto value = [&](int edge) {
      const int type = int(job.values_type);
      return decode_real<Real>(value_at(edge + start_of(place.feature), type, component), type);
    };
    piece.v0 = value(place.slot - (place.slot > 0));
    piece.v1 = value(place.slot - (place.slot == place.n_edges));
  }

  DEVICE Real evaluate(const Place& place, const Position<Real>& at, Real v0, Real v1) const {
    if (place.slot == 0) return job.has_left ? bit_cast<Real>(job.left) : v0;
    if (place.slot == place.n_edges)
      return job.has_right && !at.is_on_edge ? bit_cast<Real>(job.right) : v0;
    return blend(at, v0, v1);
  }
};

// Writes the function through the edges and their values. Without values, each segment rises from
// 0 to 1, and the segment's number is a first result.
template <class Real, bool kHasValues>
struct ScalarCurve : Curve<Real> {
  Piece<Real>* const shared = (Piece<Real>*)(shared_memory + int(this->job.sink_at));

  DEVICE explicit ScalarCurve(const Job& job) : Curve<Real>{{job}} {
    const int width = int(job.tables[0].width);
    for (int slot = threadIdx.x; SHARED_SINK && slot < width; slot += blockDim.x)
      shared[slot] = piece_at({0, slot, width - 1});
  }

  DEVICE Piece<Real> piece_at(const Place& place) const {
    Piece<Real> piece = this->segment_at(place);
    piece.v0 = place.slot == place.n_edges, piece.v1 = 1;
    if (kHasValues) this->load_values(piece, place);
    return piece;
  }

  DEVICE void take(const Place& place, u64 x, u64* results) const {
    const Job& job = this->job;
    Real y = bit_cast<Real>(job.fill);
    if (place.slot >= 0) {
      const Piece<Real> piece = SHARED_SINK ? shared[place.slot] : piece_at(place);
      const Position<Real> at = position_in(piece, x, job, place.first_slot + place.slot);
      y = this->evaluate(place, at, piece.v0, piece.v1);
    }
    const int inner = place.slot < place.n_edges ? place.slot : place.n_edges - 1;
    results[0] = inner > 0 ? inner - 1 : 0;
    results[OPERANDS - 1] = encode(y, type_of<kArrays - 1>(job));
  }
};

template <class Real>
using Interpolate = ScalarCurve<Real, true>;
template <class Real>
using Locate = ScalarCurve<Real, false>;

// Writes a piecewise-linear embedding. It has a group of threads for each value, and stores its
// results itself. Eight threads write 32 bytes of float32, which is the least that memory moves.
template <class Real>
struct InterpolateVectors : Curve<Real> {
  static constexpr int kLanes = 8;

  DEVICE explicit InterpolateVectors(const Job& job) : Curve<Real>{{job}} {}

  DEVICE void take(const Place& place, u64 x, u64*) const {
    const Job& job = this->job;
    const int type = type_of<kArrays - 1>(job);
    Piece<Real> piece = {};
    Position<Real> at = {};
    if (place.slot >= 0) {
      piece = this->segment_at(place);
      at = position_in(piece, x, job, place.first_slot + place.slot);
    }
    for (i64 i = threadIdx.x % kLanes; i < job.n_components; i += kLanes) {
      Real y = bit_cast<Real>(job.fill);
      if (place.slot >= 0) {
        this->load_values(piece, place, i);
        y = this->evaluate(place, at, piece.v0, piece.v1);
      }
      store_item(place.entry + i * size_of(type), type, encode(y, type));
    }
  }
};

// The rows of totals, as FIELDS in sinks.py. Zeros are the state of no entries.
enum Field { WHOLE, WEIGHT, WEIGHT2, SUM, FIRST, SECOND, PIVOT, MIN, MAX, IS_REDONE, COUNT };
enum Phase { ADD, SETTLE, REDO };

// Adds up counts and summaries. A block adds into shared memory if its totals fit there. Floats spin on a
// compare-and-swap in it, so warps get copies of their own where there is room.
//
// The moments of a slot are about the first value that reaches it. SETTLE looks at each slot, and
// moves the pivot to the mean if it lay so far out that the variance would cancel. Only then does
// REDO read the values again; otherwise it ends at once.
struct Totals {
  static constexpr bool kWrites = false, kIsLight = OPERANDS == 0;
  static constexpr int kLanes = 1;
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

  // Maps doubles to unsigned keys in the same order, none of which is zero.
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

  // Runs a phase that needs no pass over the values, and returns whether this was one.
  DEVICE static bool runs_alone(const Job& job) {
    if (!has(PIVOT) || job.phase == ADD) return false;
    if (job.phase == REDO) return !any_is_redone(job);
    for (i64 at = thread_number(); at < job.n_totals; at += n_threads()) settle(job, at);
    return true;
  }
};
