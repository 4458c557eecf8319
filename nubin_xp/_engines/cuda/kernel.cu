// index, lookup and count, each in one pass over x. X_TYPE picks the variant.
// CuPy forces flush-to-zero, so values are compared as integer keys.

typedef long long i64;
typedef unsigned long long u64;

// In the order of STORED_TYPES in _dtypes.py.
enum Type { BOOL, I8, U8, I16, U16, F16, BF16, I32, U32, F32, I64, U64, F64 };
constexpr int kMaxAxes = 8;

// The twin of JOB in launch.py. Every field takes 8 bytes, so there is no padding.
struct Job {
  const char* x;
  char* other;  // The output, or the weights.
  const void* keys;
  const int* first;
  const char* values;
  u64* totals;
  i64 size, n_axes, length[kMaxAxes], x_step[kMaxAxes], other_step[kMaxAxes], row_step[kMaxAxes];
  i64 other_size, weights_type, n_edges, nan_slot, n_shared;
  double lo, hi, scale, centre, knee;
  i64 logarithmic, last_cell, bias, shift, base;
};

template <bool kWide> struct Numbers { typedef int Key; typedef unsigned Bits; typedef float Real; };
template <> struct Numbers<true> { typedef i64 Key; typedef u64 Bits; typedef double Real; };
typedef Numbers<(X_TYPE >= I64)>::Key Key;
typedef Numbers<(X_TYPE >= I64)>::Bits Bits;
typedef Numbers<(X_TYPE >= I64)>::Real Real;
constexpr int kSignBit = 8 * sizeof(Key) - 1;
constexpr Key kMax = Key(~Bits(0) >> 1);

template <class To, class From>
__device__ To bit_cast(From from) {
  To to;
  memcpy(&to, &from, sizeof to);
  return to;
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

template <class To>
__device__ To load(const char* from, int type) {
  switch (type) {
    case BOOL: return To(*from != 0);
    case I8: return To(*(const signed char*)from);
    case U8: return To(*(const unsigned char*)from);
    case I16: return To(*(const short*)from);
    case U16: return To(*(const unsigned short*)from);
    case F16: return To(from_half(*(const unsigned short*)from));
    case BF16: return To(bit_cast<float>(unsigned(*(const unsigned short*)from) << 16));
    case I32: return To(*(const int*)from);
    case U32: return To(*(const unsigned*)from);
    case F32: return To(*(const float*)from);
    case I64: return To(*(const i64*)from);
    case U64: return To(*(const u64*)from);
    default: return To(*(const double*)from);
  }
}

// The twin of `cell_of` in _grid.py, operation for operation.
__device__ unsigned cell_of(const Job& job, Real real) {
  const Real lo = Real(job.lo), hi = Real(job.hi);
  real = real > lo ? real : lo;
  real = real < hi ? real : hi;
  unsigned cell;
  if (job.logarithmic) {
    const Key offset = bit_cast<Key>(real - Real(job.centre));
    const Bits sign = Bits(offset >> kSignBit);
    const Real lifted = bit_cast<Real>(Key(offset & kMax)) + Real(job.knee);
    const Bits distance = (bit_cast<Bits>(lifted) - Bits(job.bias)) >> job.shift;
    cell = unsigned((distance ^ sign) - sign - Bits(job.base));
  } else {
    cell = unsigned((real - lo) * Real(job.scale));
  }
  return cell < unsigned(job.last_cell) ? cell : unsigned(job.last_cell);
}

__device__ int slot_of(const Job& job, const char* from) {
  const Real real = load<Real>(from, X_TYPE);
  Key key;
  if constexpr (is_float(X_TYPE)) {
    if (real != real) return int(job.nan_slot);
    key = bit_cast<Key>(real);
    key ^= (key >> kSignBit) & kMax;
  } else {
    key = load<Key>(from, X_TYPE) ^ (X_TYPE == U32 || X_TYPE == U64 ? ~kMax : 0);
  }
  const unsigned cell = cell_of(job, real);
  int slot = job.first[cell];
  for (int end = job.first[cell + 1]; slot < end;) {
    const int middle = (slot + end) >> 1;
    if (key > ((const Key*)job.keys)[middle]) slot = middle + 1; else end = middle;
  }
  return slot;
}

// Calls use(slot, address in `other`, row of totals) for this thread's share of the values.
template <class Use>
__device__ void for_each(const Job& job, Use use) {
  const i64 n_threads = i64(gridDim.x) * blockDim.x;
  for (i64 i = i64(blockIdx.x) * blockDim.x + threadIdx.x; i < job.size; i += n_threads) {
    i64 rest = i, x = 0, other = 0, row = 0;
#pragma unroll
    for (int axis = 0; axis < kMaxAxes; ++axis) {
      const bool last = axis + 1 == job.n_axes;
      const i64 position = last ? rest : rest % job.length[axis];
      x += position * job.x_step[axis];
      other += position * job.other_step[axis];
      row += position * job.row_step[axis];
      if (last) break;
      rest /= job.length[axis];
    }
    use(slot_of(job, job.x + x), job.other + other, row);
  }
}

template <class Item>
__device__ void write_all(const Job& job) {
  for_each(job, [&](int slot, char* to, i64) {
    *(Item*)to = job.values ? ((const Item*)job.values)[slot] : Item(slot);
  });
}

// Writes each slot, or its entry of `values` if there are any.
extern "C" __global__ void map_slots(const Job job) {
  if (job.other_size == 1) write_all<signed char>(job);
  if (job.other_size == 2) write_all<short>(job);
  if (job.other_size == 4) write_all<int>(job);
  if (job.other_size == 8) write_all<i64>(job);
}

extern __shared__ u64 shared_totals[];

template <class Total, class Private, class Weight>
__device__ void add_all(const Job& job, Weight weight) {
  Private* own = (Private*)shared_totals;
  Total* totals = (Total*)job.totals;
  for (int i = threadIdx.x; i < job.n_shared; i += blockDim.x) own[i] = 0;
  __syncthreads();
  for_each(job, [&](int slot, const char* from, i64 row) {
    if (slot < 0) return;
    const i64 at = row * (job.n_edges + 1) + slot;
    if (job.n_shared) atomicAdd(own + at, Private(weight(from)));
    else atomicAdd(totals + at, Total(weight(from)));
  });
  __syncthreads();
  for (int i = threadIdx.x; i < job.n_shared; i += blockDim.x) {
    if (own[i] != 0) atomicAdd(totals + i, Total(own[i]));
  }
}

extern "C" __global__ void count_slots(const Job job) {
  const int type = int(job.weights_type);
  if (!job.other) {
    add_all<u64, unsigned>(job, [](const char*) { return 1u; });
  } else if (is_float(type)) {
    add_all<double, double>(job, [&](const char* from) { return load<double>(from, type); });
  } else {
    add_all<u64, u64>(job, [&](const char* from) { return load<u64>(from, type); });
  }
}
