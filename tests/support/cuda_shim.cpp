// One variant of the kernel, compiled for the host. It includes no header, to compile quickly.
#define __device__
#define __global__
#define __shared__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __align__(bytes) __attribute__((aligned(bytes)))
#define memcpy __builtin_memcpy

// These belong to cuda_threads.cpp.
struct Dimension {
  unsigned x;
};
extern Dimension threadIdx, blockIdx, blockDim, gridDim;
extern bool is_misaligned;
void __syncthreads();

struct __align__(16) uint4 {
  unsigned x, y, z, w;
};

static uint4 __ldcs(const uint4* from) {
  uint4 four;
  is_misaligned |= (unsigned long long)from % 16 != 0;
  memcpy(&four, (const char*)from, 16);
  return four;
}

template <class T>
static T fabs(T a) { return T(__builtin_fabs(a)); }
template <class T>
static T fmin(T a, T b) { return a < b || b != b ? a : b; }
template <class T>
static T fmax(T a, T b) { return a > b || b != b ? a : b; }
static float __fmaf_ieee_rn(float a, float b, float c) { return __builtin_fmaf(a, b, c); }
static double rint(double a) { return __builtin_rint(a); }

template <class T>
static void atomicAdd(T* total, T value) { *total += value; }
template <class T>
static void atomicMax(T* greatest, T value) { *greatest = fmax(*greatest, value); }
template <class T>
static T atomicCAS(T* at, T expected, T value) {
  const T old = *at;
  if (old == expected) *at = value;
  return old;
}

THE_VARIANT  // cuda_host.py puts its source here.

extern "C" const unsigned long argument_bytes = sizeof(Job);

extern "C" void thread(const char* argument) {
  Job job;
  memcpy(&job, argument, sizeof job);
  ENTRY(job);
}
