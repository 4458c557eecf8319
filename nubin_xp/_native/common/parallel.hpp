// Runs the tasks of one call on threads, without the GIL, and stops them on Ctrl-C.
// The threads end with the call, so a fork never inherits a pool or a held lock.
#pragma once

#include <nanobind/nanobind.h>

#include <atomic>
#include <chrono>
#include <future>
#include <system_error>
#include <thread>
#include <vector>

#include "common/compiler_hints.hpp"
#include "common/platform.hpp"
#include "common/tiling.hpp"

namespace nubin {

// Releases the GIL while it lives.
class GilRelease {
 public:
  GilRelease() : state_(PyEval_SaveThread()) {}
  GilRelease(const GilRelease&) = delete;
  ~GilRelease() { take_gil(); }

  bool is_interrupted() {
    take_gil();
    const bool interrupted = PyErr_CheckSignals() != 0;
    state_ = PyEval_SaveThread();
    return interrupted;
  }

 private:
  // Python before 3.14 ends a daemon thread that asks for the GIL during exit by unwinding its
  // stack, which C++ turns into an abort. Such a thread waits here until the process is gone.
  NUBIN_NOINLINE void take_gil() {
    struct SleepIfUnwinding {
      bool is_unwinding = true;
      ~SleepIfUnwinding() {
        while (is_unwinding) std::this_thread::sleep_for(std::chrono::hours(1));
      }
    } guard;
    PyEval_RestoreThread(state_);
    guard.is_unwinding = false;
  }

  PyThreadState* state_;
};

constexpr size_t kWorthReleasingGil = 8192;  // Values, or edges.

class ParallelFor {
 public:
  // Calls work(task) once for each task.
  template <class Work>
  void run(size_t n_values, size_t n_tasks, size_t n_threads, Work&& work) {
    if (n_values < kWorthReleasingGil) {
      for (size_t task = 0; task < n_tasks; ++task) work(task);
      return;
    }
    std::atomic<size_t> next{0};
    const auto run_tasks = [&] {
      for (size_t task; !interrupted_ && (task = next++) < n_tasks;) work(task);
    };
    {
      GilRelease released;
      released_ = &released, caller_ = std::this_thread::get_id();
      std::vector<std::future<void>> workers;
      try {
        while (workers.size() + 1 < std::min(n_threads, n_tasks)) {
          workers.push_back(std::async(std::launch::async, run_tasks));
        }
      } catch (const std::system_error&) {
        // Out of threads: those that did start take all the tasks.
      }
      run_tasks();
      for (auto& worker : workers) {
        while (worker.wait_for(kSignalPeriod) != std::future_status::ready) check_signals();
        worker.get();
      }
    }
    if (interrupted_) throw nanobind::python_error();
  }

  // Calls visit(tile) for each tile of one of a walk's parts, in order.
  template <class Visit>
  void visit(const Walk& walk, size_t part, size_t n_parts, Visit&& visit) {
    const size_t end = n_parts == 1 ? walk.n_tiles : walk.n_tiles * (part + 1) / n_parts;
    const size_t between_checks = kValuesBetweenChecks / walk.longest;
    for (size_t tile = part ? walk.n_tiles * part / n_parts : 0; tile < end && !interrupted_;) {
      const size_t stop = std::min(end, tile + between_checks);
      {
        const DefaultFloatMode float_mode;
        walk.visit(tile, stop, visit);
      }
      tile = stop;
      if (walk.n_tiles > between_checks) check_signals();
    }
  }

  void check_signals() {
    if (std::this_thread::get_id() != caller_ || interrupted_) return;
    const Clock::time_point now = Clock::now();
    if (last_check_ == Clock::time_point{}) last_check_ = now;
    if (now - last_check_ < kSignalPeriod) return;
    last_check_ = now;
    interrupted_ = released_->is_interrupted();
  }

 private:
  using Clock = std::chrono::steady_clock;
  static constexpr size_t kValuesBetweenChecks = 1 << 18;
  static constexpr std::chrono::milliseconds kSignalPeriod{100};

  GilRelease* released_ = nullptr;
  std::thread::id caller_;  // No thread's, while the GIL is held.
  Clock::time_point last_check_{};
  std::atomic<bool> interrupted_{false};
};

}  // namespace nubin
