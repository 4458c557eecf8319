// Defines what a launch is given, and finds the slots of values in the tables of uploads.py.
// CuPy forces flush-to-zero, so values are compared as integer keys.

template <bool kWide>
struct Numbers {
  typedef int Key;
  typedef unsigned Bits;
  typedef float Real;
};
template <>
struct Numbers<true> {
  typedef i64 Key;
  typedef u64 Bits;
  typedef double Real;
};

// The grid of one feature. Its cells are those of `find_cells` in
// _edges/grid.py, operation for operation.
template <bool kWide>
struct alignas(16) Grid {
  typedef typename Numbers<kWide>::Key Key;
  typedef typename Numbers<kWide>::Bits Bits;
  typedef typename Numbers<kWide>::Real Real;

  Real lo, hi, scale_or_knee, centre;
  Bits bias;
  int shift;  // Negative if the grid is uniform.
  unsigned base, last_cell, first_record;
  int to_slot, n_edges, first_slot;

  // NaN gets the cell of `lo`.
  DEVICE unsigned cell_of(Real real, bool logarithmic) const {
    real = fmin(fmax(real, lo), hi);
    unsigned cell;
    if (logarithmic) {
      const Real offset = real - centre, lifted = fabs(offset) + scale_or_knee;
      const unsigned sign = unsigned(bit_cast<Key>(offset) >> (8 * sizeof(Key) - 1));
      cell = (unsigned((bit_cast<Bits>(lifted) - bias) >> shift) ^ sign) - sign - base;
    } else {
      cell = unsigned((real - lo) * scale_or_knee);
    }
    return cell < last_cell ? cell : last_cell;
  }
};

// A cell's only threshold, and the slot below it. A crowded cell has the number of its thresholds
// instead, and -2 minus the position of the first.
template <bool kWide>
struct alignas(kWide ? 16 : 8) Record {
  typename Numbers<kWide>::Key key;
  int slot;
};

// The table of one coordinate.
struct Table {
  union {  // Without features, the grid is read from the launch's own arguments.
    Grid<false> narrow;
    Grid<true> wide;
  };
  const char *grids, *records, *keys;
  i64 record_bytes, width, shared_at;
};

constexpr int kMaxAxes = 8, kArrays = COLUMNS + OPERANDS;
enum Missing { FIXED, LAST, OWN };  // The slot of NaN: `missing_slot`, the last one, or the next.

// The one argument of the kernel, which launch.py packs. The arrays are the columns of x, and then
// the results or the operands.
struct Job {
  Table tables[COLUMNS];
  // These are the fields of `SinkFields` in sinks.py.
  const i64* starts;
  const char *segments, *gaps;
  u64 fill, left, right;
  i64 start, values_step, values_type, n_components, component_step, has_left, has_right;
  i64 missing_rule, missing_slot, n_totals;
  // These say how shared memory is divided.
  i64 grids_at, sink_at, n_copies;
  i64 types[kArrays];
  // A packed kernel needs no axes: it begins its runs after `head` values, and finds the features
  // in turn, each for `feature_run` neighbours.
  i64 head, n_features, feature_run, feature_row_step;
  i64 n_axes, length[kMaxAxes], row_step[kMaxAxes], feature_step[kMaxAxes];
  i64 steps[kArrays][kMaxAxes];
  // Only these change from one warm call to the next.
  i64 size, phase;
  char* addresses[kArrays];
  union {
    const char* values;
    u64* totals;
  };
};

extern __shared__ __align__(16) char shared_memory[];

DEVICE i64 thread_number() { return i64(blockIdx.x) * blockDim.x + threadIdx.x; }
DEVICE i64 n_threads() { return i64(gridDim.x) * blockDim.x; }

template <int kArray>
DEVICE constexpr int packed_type() {
  constexpr int kTypes[] = {TYPES};
  return kTypes[PACKED ? kArray : 0];
}

// Only a packed kernel is compiled for its types.
template <int kArray>
DEVICE int type_of(const Job& job) {
  return PACKED ? packed_type<kArray>() : int(job.types[kArray]);
}

// Where a value is, and what is found for it.
struct Place {
  int feature, slot, n_edges, first_slot;
  i64 row;      // Where its row of totals begins.
  char* entry;  // Where its result goes, if that is a vector.
};

// In shared memory, a gap after each fourth grid keeps the threads of a warp on different banks.
template <bool kWide>
DEVICE int shared_grid_at(const Job& job, int feature) {
  return int(job.grids_at) + feature * int(sizeof(Grid<kWide>)) + (feature >> 2) * 16;
}

template <bool kWide>
DEVICE const Grid<kWide>& grid_of(const Job& job, const Table& table, int feature) {
  if constexpr (FEATURES && PACKED)
    return *(const Grid<kWide>*)(shared_memory + shared_grid_at<kWide>(job, feature));
  else if constexpr (FEATURES)
    return ((const Grid<kWide>*)table.grids)[feature];
  else if constexpr (kWide)
    return table.wide;
  else
    return table.narrow;
}

template <bool kWide>
DEVICE void share_table(const Job& job, const Table& table) {
  for (int i = 16 * threadIdx.x; SHARED_TABLES && i < table.record_bytes; i += 16 * blockDim.x)
    *(uint4*)(shared_memory + table.shared_at + i) = *(const uint4*)(table.records + i);
  for (int i = threadIdx.x; FEATURES && i < job.n_features; i += blockDim.x) {
    char* const to = shared_memory + shared_grid_at<kWide>(job, i);
    *(Grid<kWide>*)to = ((const Grid<kWide>*)table.grids)[i];
  }
}

template <class Key>
DEVICE int first_not_below(const Key* keys, int at, int count, Key key) {
  for (int end = at + count; at < end;) {
    const int middle = at + ((end - at) >> 1);
    if (key > keys[middle])
      at = middle + 1;
    else
      end = middle;
  }
  return at;
}

// Finds the slots of N values along one coordinate. Each takes one load, unless its cell is crowded.
template <bool kWide, int N>
DEVICE void find_slots(const Job& job, const Table& table, int type, const u64* bits, Place* places,
                       int* slots) {
  typedef typename Numbers<kWide>::Key Key;
  typedef typename Numbers<kWide>::Real Real;
  constexpr Key kMax = Key(~typename Numbers<kWide>::Bits(0) >> 1);
  const Record<kWide>* const records =
      (const Record<kWide>*)(SHARED_TABLES ? shared_memory + int(table.shared_at) : table.records);
  Real reals[N];
  Key keys[N];
  unsigned cells[N];
#pragma unroll
  for (int j = 0; j < N; ++j) {
    reals[j] = decode<Real>(bits[j], type);
    const Key key = is_float(type) ? bit_cast<Key>(reals[j]) : decode<Key>(bits[j], type);
    const Key flipped = type == U32 || type == U64 ? ~kMax : 0;
    keys[j] = key ^ (is_float(type) ? key >> (8 * sizeof(Key) - 1) & kMax : flipped);
  }
  const auto find_cells = [&](bool logarithmic) {
#pragma unroll
    for (int j = 0; j < N; ++j) {
      const Grid<kWide> grid = grid_of<kWide>(job, table, places[j].feature);
      cells[j] = FEATURES ? grid.cell_of(reals[j], grid.shift >= 0) + grid.first_record
                          : grid.cell_of(reals[j], logarithmic);
      places[j].n_edges = grid.n_edges, places[j].first_slot = FEATURES ? grid.first_slot : 0;
    }
  };
  !FEATURES && grid_of<kWide>(job, table, 0).shift >= 0 ? find_cells(true) : find_cells(false);
  int signs = 0;
  bool has_nan = false;
#pragma unroll
  for (int j = 0; j < N; ++j) {
    const Record<kWide> record = records[cells[j]];
    signs |= slots[j] = record.slot + (keys[j] > record.key);
    has_nan |= is_float(type) && reals[j] != reals[j];
  }
  if (__builtin_expect(signs >= 0 && !has_nan, 1)) return;
#pragma unroll
  for (int j = 0; j < N; ++j) {
    if (is_float(type) && reals[j] != reals[j]) {
      const int fixed = COLUMNS > 1 ? -1 : int(job.missing_slot);
      slots[j] = job.missing_rule == FIXED ? fixed : places[j].n_edges + (job.missing_rule == OWN);
    } else if (slots[j] < 0) {
      const Record<kWide> crowd = records[cells[j]];
      slots[j] = first_not_below((const Key*)table.keys, -2 - crowd.slot, int(crowd.key), keys[j]) +
                 grid_of<kWide>(job, table, places[j].feature).to_slot;
    }
  }
}
