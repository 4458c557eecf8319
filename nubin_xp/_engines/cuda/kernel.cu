// The kernel walks the arrays, finds the slots, and hands them to a sink.
// It follows items.cuh, slots.cuh and sinks.cuh, and drivers.py explains its macros.

typedef SINK Sink;
constexpr int kLoaded = Sink::kWrites ? COLUMNS : kArrays;

template <int kValue>
struct Constant {
  static constexpr int value = kValue;
};

template <int kFrom, int kTo, class Use>
DEVICE void for_arrays(Use use) {
  if constexpr (kFrom < kTo) use(Constant<kFrom>()), for_arrays<kFrom + 1, kTo>(use);
}

// Serves N values, given their items of the loaded arrays. Results are left in the others.
template <int N>
DEVICE void serve(const Job& job, const Sink& sink, u64 (*items)[N], Place* places) {
  int signs[N] = {};
  for_arrays<0, COLUMNS>([&](auto column) {
    constexpr int k = decltype(column)::value;
    const Table& table = job.tables[k];
    const int type = type_of<k>(job);
    int slots[N];
    if constexpr (PACKED)
      find_slots<(packed_type<k>() >= I64), N>(job, table, type, items[k], places, slots);
    else if (type >= I64)
      find_slots<true, N>(job, table, type, items[k], places, slots);
    else
      find_slots<false, N>(job, table, type, items[k], places, slots);
#pragma unroll
    for (int j = 0; j < N; ++j) {
      places[j].slot = k ? places[j].slot * int(table.width) + slots[j] : slots[j];
      signs[j] |= slots[j];
    }
  });
#pragma unroll
  for (int j = 0; j < N; ++j) {
    if (COLUMNS > 1 && signs[j] < 0) places[j].slot = int(job.missing_slot);
    u64 others[2] = {};
#pragma unroll
    for (int k = COLUMNS; k < kLoaded; ++k) others[k - COLUMNS] = items[k][j];
    sink.take(places[j], items[0][j], others);
#pragma unroll
    for (int k = kLoaded; k < kArrays; ++k) items[k][j] = others[k - COLUMNS];
  }
}

// Finds the place of the value at a flat position, and its offset in each array.
DEVICE Place place_at(const Job& job, i64 rest, i64* offsets) {
  Place place = {};
#if PACKED
  for_arrays<0, kArrays>([&](auto array) {
    constexpr int k = decltype(array)::value;
    offsets[k] = rest * size_of(packed_type<k>());
  });
  if (FEATURES) place.feature = int(rest / job.feature_run % job.n_features);
  place.row = place.feature * job.feature_row_step;
#else
  const bool is_short = job.size >> 32 == 0;  // A 64-bit division takes five times as long.
#pragma unroll
  for (int axis = 0; axis < kMaxAxes; ++axis) {
    const bool last = axis + 1 == job.n_axes;
    const i64 length = job.length[axis];
    const i64 next = last ? 0 : is_short ? unsigned(rest) / unsigned(length) : rest / length;
    const i64 position = rest - next * length;
#pragma unroll
    for (int k = 0; k < kArrays; ++k) offsets[k] += position * job.steps[k][axis];
    place.row += position * job.row_step[axis];
    place.feature += int(position * job.feature_step[axis]);
    if (last) break;
    rest = next;
  }
#endif
  return place;
}

// Serves the value at a flat position.
DEVICE void serve_one(const Job& job, const Sink& sink, i64 position) {
  i64 offsets[kArrays] = {};
  Place place = place_at(job, position, offsets);
  place.entry = job.addresses[kArrays - 1] + offsets[kArrays - 1];
  u64 items[kArrays][1];
  for_arrays<0, kLoaded>([&](auto array) {
    constexpr int k = decltype(array)::value;
    items[k][0] = load_item(job.addresses[k] + offsets[k], type_of<k>(job));
  });
  serve<1>(job, sink, items, &place);
  for_arrays<kLoaded, (Sink::kLanes > 1 ? 0 : kArrays)>([&](auto array) {
    constexpr int k = decltype(array)::value;
    store_item(job.addresses[k] + offsets[k], type_of<k>(job), items[k][0]);
  });
}

#if PACKED
// Returns how many neighbours fill 16 bytes of each loaded array.
template <int kArray = 0>
DEVICE constexpr int run_length() {
  if constexpr (kArray == kLoaded) {
    return 4;
  } else {
    constexpr int kOwn = 16 / size_of(packed_type<kArray>()), kRest = run_length<kArray + 1>();
    return kOwn > kRest ? kOwn : kRest;
  }
}

// Follows the feature of a flat position, with no division after the first.
struct FeatureCursor {
  unsigned in_run, feature;

  DEVICE FeatureCursor(const Job& job, i64 position)
      : in_run(unsigned(position % job.feature_run)),
        feature(unsigned(position / job.feature_run % job.n_features)) {}

  DEVICE void advance(const Job& job, unsigned values, unsigned features) {
    const bool ends_run = (in_run += values) >= unsigned(job.feature_run);
    in_run -= ends_run ? unsigned(job.feature_run) : 0;
    feature += features + ends_run;
    feature -= feature >= unsigned(job.n_features) ? unsigned(job.n_features) : 0;
  }
};

// Serves contiguous arrays in runs of neighbours, from `head` on. An array with a bit in UNALIGNED
// is read or written item by item. Returns how many values it has served, which is all but a few.
DEVICE i64 serve_runs(const Job& job, const Sink& sink) {
  // Light work has two loads in flight at once. Other work goes four values at a time, since more
  // would spill registers and take seconds to compile.
  constexpr bool kIsLight = Sink::kIsLight && COLUMNS == 1 && !FEATURES;
  constexpr int kRun = run_length(), kRuns = kIsLight && kRun == 4 ? 2 : 1;
  constexpr int kPart = kIsLight ? kRun : 4, N = kPart * kRuns;
  const i64 n_steps = (job.size - job.head) / (kRun * kRuns);
  const FeatureCursor skipped(job, (n_threads() - 1) * kRun);
  FeatureCursor cursor(job, job.head + thread_number() * kRun);
#pragma unroll 1
  for (i64 i = thread_number(); i < n_steps; i += n_threads()) {
    uint4 held[kLoaded] = {};
#pragma unroll 1
    for (int part = 0; part < kRun; part += kPart) {
      u64 items[kArrays][N];
      Place places[N] = {};
      const auto load_or_store = [&](auto array) {
        constexpr int k = decltype(array)::value, kSize = size_of(packed_type<k>());
#pragma unroll
        for (int r = 0; r < kRuns; ++r) {
          char* const run = job.addresses[k] + (job.head + (i + r * n_steps) * kRun + part) * kSize;
          u64* const bits = items[k] + r * kPart;
          if constexpr (UNALIGNED >> k & 1) {
#pragma unroll
            for (int j = 0; j < kPart; ++j) {
              if (k < kLoaded) bits[j] = load_item(run + j * kSize, packed_type<k>());
              if (k >= kLoaded) store_item(run + j * kSize, packed_type<k>(), bits[j]);
            }
          } else if constexpr (k < kLoaded) {
            load_run<kSize, kPart>(run, held[k], bits);
          } else {
            store_run<kSize, kPart>(run, bits);
          }
        }
      };
      for_arrays<0, kLoaded>(load_or_store);
#pragma unroll
      for (int j = 0; FEATURES && j < N; ++j) {
        places[j].feature = cursor.feature, places[j].row = cursor.feature * job.feature_row_step;
        cursor.advance(job, 1, 0);
      }
      serve<N>(job, sink, items, places);
      for_arrays<kLoaded, kArrays>(load_or_store);
    }
    if (FEATURES) cursor.advance(job, skipped.in_run, skipped.feature);
  }
  return n_steps * (kRun * kRuns);
}
#endif

// Unless it is told that one block is enough, the compiler spills registers to fit more.
extern "C" __global__ void __launch_bounds__(THREADS, Sink::kIsLight ? 0 : 1) ENTRY(const Job job) {
  if (Sink::runs_alone(job)) return;
  const Sink sink(job);
#if PACKED
  for_arrays<0, COLUMNS>([&](auto column) {
    constexpr int k = decltype(column)::value;
    share_table<(packed_type<k>() >= I64)>(job, job.tables[k]);
  });
  __syncthreads();
  const i64 n_served = serve_runs(job, sink);
  const i64 leftover = thread_number() + (thread_number() < job.head ? 0 : n_served);
  if (leftover < job.size) serve_one(job, sink, leftover);
#else
  __syncthreads();
  for (i64 i = thread_number() / Sink::kLanes; i < job.size; i += n_threads() / Sink::kLanes)
    serve_one(job, sink, i);
#endif
  if (!Sink::kWrites) __syncthreads();
  sink.finish();
}
