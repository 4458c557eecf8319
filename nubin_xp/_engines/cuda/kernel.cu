// index, lookup and count, each in one pass over x, on the table of _prepare/table.py.
// X_TYPE picks the variant. CuPy forces flush-to-zero, so values are compared as integer keys.

typedef long long i64;
typedef unsigned long long u64;

// In the order of STORED_TYPES in _arrays/dtypes.py.
enum Type { BOOL, I8, U8, I16, U16, F16, BF16, I32, U32, F32, I64, U64, F64 };
enum Rule { FIXED, LAST, OWN };  // For the slot of NaN.
constexpr int kMaxAxes = 8;

// The twins of FEATURE and JOB in launch.py. Every field takes 8 bytes, so there is no padding.
struct Feature {
  double lo, hi, scale, centre, knee;
  i64 logarithmic, last_cell, bias, shift, base, cell_start, to_slot, n_edges;
};

struct Job {
  const Feature* features;
  const int* first;
  const void* keys;
  const char* x;
  char* other;  // The output, or the weights.
  const char* values;
  const i64* starts;
  u64* totals;
  u64 fill;
  i64 values_step, other_size, weights_type, nan_rule, nan_slot, width, n_shared, n_copies;
  i64 size, n_axes, length[kMaxAxes], x_step[kMaxAxes], other_step[kMaxAxes], row_step[kMaxAxes];
  i64 feature_step[kMaxAxes];
};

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
typedef Numbers<(X_TYPE >= I64)>::Key Key;
typedef Numbers<(X_TYPE >= I64)>::Bits Bits;
typedef Numbers<(X_TYPE >= I64)>::Real Real;
constexpr int kSignBit = 8 * sizeof(Key) - 1;
constexpr int kSize = X_TYPE <= U8 ? 1 : X_TYPE <= BF16 ? 2 : sizeof(Key);
constexpr Key kMax = Key(~Bits(0) >> 1);

extern __shared__ __align__(16) u64 shared_memory[];

template <class To>
__device__ To read(const void* from) {
  To to;
  memcpy(&to, from, sizeof to);
  return to;
}

template <class To, class From>
__device__ To bit_cast(From from) {
  return read<To>(&from);
}

__device__ constexpr bool is_float(int type) {
  return type == F16 || type == BF16 || type == F32 || type == F64;
}

__device__ float from_half(unsigned bits) {
  const unsigned magnitude = bits & 0x7fff;
  const unsigned rebiased = (magnitude << 13) + (magnitude >= 0x7c00 ? 224 << 23 : 112 << 23);
  const unsigned subnormal = bit_cast<unsigned>(float(magnitude) * (1.0f / (1 << 24)));
  return bit_cast<float>((magnitude < 0x400 ? subnormal : rebiased) | (bits & 0x8000) << 16);
}

// An item of any type, as the unsigned integer of its size.
template <int kBytes>
struct Raw {
  typedef u64 Type;
};
template <>
struct Raw<1> {
  typedef unsigned char Type;
};
template <>
struct Raw<2> {
  typedef unsigned short Type;
};
template <>
struct Raw<4> {
  typedef unsigned Type;
};
typedef Raw<kSize>::Type Stored;

template <class To>
__device__ To decode(u64 bits, int type) {
  switch (type) {
    case BOOL:
      return To(bits != 0);
    case I8:
      return To((signed char)bits);
    case I16:
      return To(short(bits));
    case F16:
      return To(from_half(unsigned(bits)));
    case BF16:
      return To(bit_cast<float>(unsigned(bits) << 16));
    case I32:
      return To(int(bits));
    case F32:
      return To(bit_cast<float>(unsigned(bits)));
    case I64:
      return To(i64(bits));
    case U64:
      return To(bits);
    case F64:
      return To(bit_cast<double>(bits));
    default:
      return To(unsigned(bits));
  }
}

template <class To>
__device__ To load(const char* from, int type) {
  return decode<To>(type <= U8     ? *(const unsigned char*)from
                    : type <= BF16 ? *(const unsigned short*)from
                    : type <= F32  ? *(const unsigned*)from
                                   : *(const u64*)from,
                    type);
}

struct Value {
  Real real;
  Key key;

  __device__ explicit Value(Stored bits) : real(decode<Real>(bits, X_TYPE)) {
    if constexpr (is_float(X_TYPE)) {
      key = bit_cast<Key>(real);
      key ^= (key >> kSignBit) & kMax;
    } else {
      key = decode<Key>(bits, X_TYPE) ^ (X_TYPE == U32 || X_TYPE == U64 ? ~kMax : 0);
    }
  }

  __device__ bool is_nan() const { return is_float(X_TYPE) && real != real; }
};

// The twin of `cell_of` in _prepare/grid.py, operation for operation. NaN gets the cell of `lo`.
struct Grid {
  Real lo, hi, scale, centre, knee;
  Bits bias, base;
  unsigned shift, last_cell;

  __device__ explicit Grid(const Feature& f)
      : lo(f.lo),
        hi(f.hi),
        scale(f.scale),
        centre(f.centre),
        knee(f.knee),
        bias(f.bias),
        base(f.base),
        shift(f.shift),
        last_cell(f.last_cell) {}

  __device__ unsigned cell_of(Real real, bool logarithmic) const {
    real = fmin(fmax(real, lo), hi);
    unsigned cell;
    if (logarithmic) {
      const Real offset = real - centre, lifted = fabs(offset) + knee;
      const Bits sign = Bits(bit_cast<Key>(offset) >> kSignBit);
      cell = unsigned((((bit_cast<Bits>(lifted) - bias) >> shift) ^ sign) - sign - base);
    } else {
      cell = unsigned((real - lo) * scale);
    }
    return cell < last_cell ? cell : last_cell;
  }
};

// The position of the first threshold of a cell that `key` does not exceed.
__device__ int search_cell(const int* first, const Key* keys, unsigned cell, Key key) {
  int at = first[cell];
  for (int end = first[cell + 1]; at < end;) {
    const int middle = at + ((end - at) >> 1);
    if (key > keys[middle])
      at = middle + 1;
    else
      end = middle;
  }
  return at;
}

__device__ int nan_slot(const Job& job, const Feature& feature) {
  return int(job.nan_rule == FIXED ? job.nan_slot : feature.n_edges + (job.nan_rule == OWN));
}

__device__ int slot_of(const Job& job, const Feature& feature, Value value) {
  if (value.is_nan()) return nan_slot(job, feature);
  const unsigned cell = Grid(feature).cell_of(value.real, feature.logarithmic);
  const int at = search_cell(job.first + feature.cell_start, (const Key*)job.keys, cell, value.key);
  return int(at + feature.to_slot);
}

// What a slot is written as: its entry of `values` if there are any, and otherwise itself.
template <class Item, bool kLooksUp>
__device__ Item result_for(const Job& job, int slot, i64 start) {
  if (!kLooksUp) return Item(slot + start);
  return slot < 0 ? Item(job.fill) : *(const Item*)(job.values + (slot + start) * job.values_step);
}

// Any layout. Calls use(slot, feature, address in `other`, row of totals) for this thread's share.
template <class Use>
__device__ void for_each(const Job& job, Use use) {
  const i64 n_threads = i64(gridDim.x) * blockDim.x;
  const bool is_short = job.size >> 32 == 0;  // A 64-bit division takes five times as long.
  for (i64 i = i64(blockIdx.x) * blockDim.x + threadIdx.x; i < job.size; i += n_threads) {
    i64 rest = i, x = 0, other = 0, row = 0, feature = 0;
#pragma unroll
    for (int axis = 0; axis < kMaxAxes; ++axis) {
      const bool last = axis + 1 == job.n_axes;
      const i64 length = job.length[axis];
      const i64 next = last ? 0 : is_short ? unsigned(rest) / unsigned(length) : rest / length;
      const i64 position = rest - next * length;
      x += position * job.x_step[axis];
      other += position * job.other_step[axis];
      row += position * job.row_step[axis];
      feature += position * job.feature_step[axis];
      if (last) break;
      rest = next;
    }
    const Value value(*(const Stored*)(job.x + x));
    use(slot_of(job, job.features[feature], value), feature, job.other + other, row);
  }
}

template <class Item>
__device__ void write_each(const Job& job) {
  for_each(job, [&](int slot, i64 feature, char* to, i64) {
    const i64 start = job.starts ? job.starts[feature] : 0;
    *(Item*)to = job.values ? result_for<Item, true>(job, slot, start)
                            : result_for<Item, false>(job, slot, start);
  });
}

extern "C" __global__ void map_slots(const Job job) {
  if (job.other_size == 1) write_each<unsigned char>(job);
  if (job.other_size == 2) write_each<unsigned short>(job);
  if (job.other_size == 4) write_each<unsigned>(job);
  if (job.other_size == 8) write_each<u64>(job);
}

// A block adds into shared memory if its totals fit. Floats spin on a compare-and-swap there, so
// warps get copies of their own where there is room.
template <class Total, class Private, class Visit>
__device__ void add_all(const Job& job, Private* shared, Visit visit) {
  const int n_totals = int(job.n_shared), n_all = n_totals * int(job.n_copies);
  Private* const own = shared + threadIdx.x / 32 % job.n_copies * n_totals;
  Total* const totals = (Total*)job.totals;
  for (int i = threadIdx.x; i < n_all; i += blockDim.x) shared[i] = 0;
  __syncthreads();
  visit([&](i64 at, Private weight) {
    if (n_totals)
      atomicAdd(own + at, weight);
    else
      atomicAdd(totals + at, Total(weight));
  });
  __syncthreads();
  for (int i = threadIdx.x; i < n_all; i += blockDim.x) {
    if (shared[i] != 0) atomicAdd(totals + i % n_totals, Total(shared[i]));
  }
}

template <class Total, class Private, class Weight>
__device__ void add_each(const Job& job, Weight weight) {
  add_all<Total>(job, (Private*)shared_memory, [&](auto add) {
    for_each(job, [&](int slot, i64, const char* from, i64 row) {
      if (slot >= 0) add(row * job.width + slot, weight(from));
    });
  });
}

extern "C" __global__ void count_slots(const Job job) {
  const int type = int(job.weights_type);
  if (!job.other) {
    add_each<u64, unsigned>(job, [](const char*) { return 1u; });
  } else if (is_float(type)) {
    add_each<double, double>(job, [&](const char* from) { return load<double>(from, type); });
  } else {
    add_each<u64, u64>(job, [&](const char* from) { return load<u64>(from, type); });
  }
}

// The packed kernels serve contiguous, aligned arrays with one small table. A thread takes four
// values with one load, and finds each in shared memory with one more.
template <class Item>
struct alignas(4 * sizeof(Item) < 16 ? 4 * sizeof(Item) : 16) Four {
  Item items[4];
};

// A cell's only threshold and the slot below it; or, if it has more, a negative slot.
struct alignas(2 * sizeof(Key)) Record {
  Key key;
  int slot;
};

__device__ Record* share_records(const Job& job) {
  Record* const records = (Record*)shared_memory;
  const int n_cells = int(job.features->last_cell) + 1, to_slot = int(job.features->to_slot);
  for (int cell = threadIdx.x; cell < n_cells; cell += blockDim.x) {
    const int at = job.first[cell], count = job.first[cell + 1] - at;
    records[cell].key = count == 1 ? ((const Key*)job.keys)[at] : kMax;
    records[cell].slot = count > 1 ? -1 : at + to_slot;
  }
  __syncthreads();
  return records;
}

// Calls use(position of four values, their slots), and then use_one(position, slot) for the rest.
template <bool kLogarithmic, class Use, class UseOne>
__device__ void for_each_four(const Job& job, const Record* records, Use use, UseOne use_one) {
  const Grid grid(*job.features);
  const int missing = nan_slot(job, *job.features), to_slot = int(job.features->to_slot);
  const i64 n_threads = i64(gridDim.x) * blockDim.x;
  const i64 thread = i64(blockIdx.x) * blockDim.x + threadIdx.x, half = job.size >> 3;
  const Four<Stored>* const all = (const Four<Stored>*)job.x;
#pragma unroll 1
  for (i64 i = thread; i < half; i += n_threads) {
    const Four<Stored> fours[] = {all[i], all[i + half]};  // Two loads are in flight at once.
    int slots[8], signs = 0;
    bool has_nan = false;
#pragma unroll
    for (int j = 0; j < 8; ++j) {
      const Value value(fours[j / 4].items[j % 4]);
      const Record record = records[grid.cell_of(value.real, kLogarithmic)];
      signs |= slots[j] = record.slot + (value.key > record.key);
      has_nan |= value.is_nan();
    }
    if (__builtin_expect(signs < 0 || has_nan, 0)) {
#pragma unroll
      for (int j = 0; j < 8; ++j) {
        const Value value(fours[j / 4].items[j % 4]);
        if (value.is_nan()) {
          slots[j] = missing;
        } else if (slots[j] < 0) {
          const unsigned cell = grid.cell_of(value.real, kLogarithmic);
          slots[j] = search_cell(job.first, (const Key*)job.keys, cell, value.key) + to_slot;
        }
      }
    }
    use(i, slots), use(i + half, slots + 4);
  }
  const i64 last = 8 * half + thread;
  if (last < job.size)
    use_one(last, slot_of(job, *job.features, Value(((const Stored*)job.x)[last])));
}

template <class Item, bool kLooksUp, bool kLogarithmic>
__device__ void write_fours(const Job& job, const Record* records) {
  const auto write_four = [&](i64 i, const int* slots) {
    Four<Item> four;
#pragma unroll
    for (int j = 0; j < 4; ++j) four.items[j] = result_for<Item, kLooksUp>(job, slots[j], 0);
    ((Four<Item>*)job.other)[i] = four;
  };
  for_each_four<kLogarithmic>(job, records, write_four, [&](i64 i, int slot) {
    ((Item*)job.other)[i] = result_for<Item, kLooksUp>(job, slot, 0);
  });
}

template <class Item>
__device__ void write_packed(const Job& job) {
  const Record* const records = share_records(job);
  if (job.features->logarithmic) {
    job.values ? write_fours<Item, true, true>(job, records)
               : write_fours<Item, false, true>(job, records);
  } else {
    job.values ? write_fours<Item, true, false>(job, records)
               : write_fours<Item, false, false>(job, records);
  }
}

extern "C" __global__ void map_packed_1(const Job job) { write_packed<unsigned char>(job); }
extern "C" __global__ void map_packed_2(const Job job) { write_packed<unsigned short>(job); }
extern "C" __global__ void map_packed_4(const Job job) { write_packed<unsigned>(job); }
extern "C" __global__ void map_packed_8(const Job job) { write_packed<u64>(job); }

extern "C" __global__ void count_packed(const Job job) {
  Record* const records = share_records(job);
  add_all<u64>(job, (unsigned*)(records + job.features->last_cell + 1), [&](auto add) {
    const auto add_one = [&](i64, int slot) {
      if (slot >= 0) add(slot, 1u);
    };
    const auto add_four = [&](i64, const int* slots) {
#pragma unroll
      for (int j = 0; j < 4; ++j) add_one(0, slots[j]);
    };
    job.features->logarithmic ? for_each_four<true>(job, records, add_four, add_one)
                              : for_each_four<false>(job, records, add_four, add_one);
  });
}
