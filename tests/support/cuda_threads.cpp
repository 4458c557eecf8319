// Runs a kernel on the host. The threads of a block are coroutines that each run as far as the
// next __syncthreads, so a missing barrier gives a wrong answer every time.
#undef _FORTIFY_SOURCE  // It forbids a jump to another stack.
#include <setjmp.h>
#include <string.h>
#include <ucontext.h>

constexpr unsigned kMostThreads = 1024, kMostSharedBytes = 48 << 10, kStack = 32 << 10;

struct Dimension {
  unsigned x;
} threadIdx, blockIdx, blockDim, gridDim;
alignas(16) char shared_memory[kMostSharedBytes];
bool is_misaligned;

// Unlike a switch of contexts, a jump makes no system call.
static jmp_buf scheduler, threads[kMostThreads];
static void (*kernel)(const char*);
static const char* argument;
static unsigned n_started, n_finished;

void __syncthreads() {
  if (!_setjmp(threads[threadIdx.x])) _longjmp(scheduler, 1);
}

static void serve_forever() {
  for (;; ++n_finished) __syncthreads(), kernel(argument);
}

static void start_threads(unsigned n_threads) {
  static char stacks[kMostThreads][kStack];
  for (; n_started < n_threads; ++n_started) {
    ucontext_t context;
    getcontext(&context);
    context.uc_stack = {stacks[n_started], 0, kStack};
    makecontext(&context, serve_forever, 0);
    threadIdx.x = n_started;
    if (!_setjmp(scheduler)) setcontext(&context);
  }
}

extern "C" const char* launch(void (*entry)(const char*), unsigned blocks, unsigned n_threads,
                              unsigned shared_bytes, const char* job) {
  if (shared_bytes > kMostSharedBytes) return "too much shared memory";
  if (blocks == 0 || n_threads == 0 || n_threads > kMostThreads) return "an invalid grid";
  start_threads(n_threads);
  kernel = entry, argument = job, gridDim.x = blocks, blockDim.x = n_threads, is_misaligned = false;
  for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) {
    memset(shared_memory, 0x5a, sizeof shared_memory);
    for (n_finished = 0; n_finished == 0;) {
      for (threadIdx.x = 0; threadIdx.x < n_threads; ++threadIdx.x) {
        if (!_setjmp(scheduler)) _longjmp(threads[threadIdx.x], 1);
      }
    }
    if (n_finished != n_threads) return n_started = 0, "not every thread reached a barrier";
    for (unsigned i = shared_bytes; i < kMostSharedBytes; ++i) {
      if (shared_memory[i] != 0x5a) return "a write beyond the shared memory";
    }
  }
  return is_misaligned ? "a misaligned load" : nullptr;
}
