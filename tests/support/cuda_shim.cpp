// Runs kernel.cu on the host. The threads of a block are coroutines that each run as far as the
// next __syncthreads, so a missing barrier gives a wrong answer every time.
#include <ucontext.h>

#include <cmath>
#include <cstdlib>
#include <cstring>
#include <vector>

#define __device__
#define __global__
#define __shared__
#define __align__(bytes) __attribute__((aligned(bytes)))

using std::fabs, std::fmax, std::fmin;

static struct { unsigned x; } threadIdx, blockIdx, blockDim, gridDim;
static ucontext_t scheduler, *running;

static void __syncthreads() { swapcontext(running, &scheduler); }

template <class T>
static void atomicAdd(T* total, T value) { *total += value; }

#include "kernel.cu"

constexpr size_t kMostSharedBytes = 48 << 10, kStack = 16 << 10;
__align__(16) u64 shared_memory[kMostSharedBytes / 8];
static void (*kernel)(Job);
static const Job* job;
static unsigned finished;

extern "C" int launch(void (*entry)(Job), unsigned blocks, unsigned threads, size_t shared_bytes,
                      const Job* argument, size_t argument_bytes) {
  if (argument_bytes != sizeof(Job) || shared_bytes > kMostSharedBytes) return 1;
  if (blocks == 0 || threads == 0 || threads > 1024) return 2;
  kernel = entry, job = argument, gridDim.x = blocks, blockDim.x = threads;
  static std::vector<char> stacks(1024 * kStack);
  std::vector<ucontext_t> contexts(threads);
  for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) {
    std::memset(shared_memory, 0x5a, sizeof shared_memory);
    for (unsigned i = 0; i < threads; ++i) {
      getcontext(&contexts[i]);
      contexts[i].uc_stack = {&stacks[i * kStack], 0, kStack};
      contexts[i].uc_link = &scheduler;
      makecontext(&contexts[i], [] { kernel(*job), ++finished; }, 0);
    }
    for (finished = 0; finished == 0;) {
      for (threadIdx.x = 0; threadIdx.x < threads; ++threadIdx.x) {
        swapcontext(&scheduler, running = &contexts[threadIdx.x]);
      }
    }
    if (finished != threads) return 3;  // Not every thread reached a barrier.
    for (size_t i = shared_bytes; i < kMostSharedBytes; ++i) {
      if (reinterpret_cast<char*>(shared_memory)[i] != 0x5a) return 4;
    }
  }
  return 0;
}
