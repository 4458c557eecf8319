// Runs the parts of one call on threads, without the GIL, and stops them on Ctrl-C.
// The threads end with the call, so a fork never inherits a pool or a held lock.
#pragma once

#include <nanobind/nanobind.h>

#include <atomic>
#include <chrono>
#include <future>
#include <system_error>
#include <thread>
#include <vector>

#include "platform.hpp"
#include "walk.hpp"

namespace nubin {

class Team {
 public:
  Team(const Walk& walk, size_t n_parts) : walk_(walk), n_parts_(n_parts) {}

  // Calls work(part) once for each part.
  template <class Work>
  void run(size_t n_threads, Work&& work) {
    const auto drain = [&] {
      for (size_t part; !interrupted_ && (part = next_part_++) < n_parts_;) work(part);
    };
    if (walk_.size < kWorthReleasingGil) return drain();
    {
      nanobind::gil_scoped_release released;
      std::vector<std::future<void>> helpers;
      try {
        while (helpers.size() + 1 < std::min(n_threads, n_parts_)) {
          helpers.push_back(std::async(std::launch::async, drain));
        }
      } catch (const std::system_error&) {
        // Out of threads: those that did start take all the parts.
      }
      drain();
      for (auto& helper : helpers) {
        while (helper.wait_for(kSignalPeriod) != std::future_status::ready) check_signals();
        helper.get();
      }
    }
    if (interrupted_) throw nanobind::python_error();
  }

  // Calls visit(tile) for each tile of a part, in order.
  template <class Visit>
  void visit(size_t part, Visit&& visit) {
    const size_t end = walk_.n_tiles * (part + 1) / n_parts_;
    for (size_t tile = walk_.n_tiles * part / n_parts_; tile < end && !interrupted_;) {
      const size_t stop = std::min(end, tile + kTilesBetweenChecks);
      {
        const ExactFloats exact;
        walk_.visit(tile, stop, visit);
      }
      tile = stop;
      if (walk_.n_tiles > kTilesBetweenChecks) check_signals();
    }
  }

 private:
  using Clock = std::chrono::steady_clock;
  static constexpr size_t kWorthReleasingGil = 4096, kTilesBetweenChecks = 1024;
  static constexpr std::chrono::milliseconds kSignalPeriod{100};

  void check_signals() {
    if (std::this_thread::get_id() != caller_ || interrupted_) return;
    const Clock::time_point now = Clock::now();
    if (last_check_ == Clock::time_point{}) last_check_ = now;
    if (now - last_check_ < kSignalPeriod) return;
    last_check_ = now;
    nanobind::gil_scoped_acquire held;
    if (PyErr_CheckSignals() != 0) interrupted_ = true;
  }

  const Walk& walk_;
  const size_t n_parts_;
  const std::thread::id caller_ = std::this_thread::get_id();
  Clock::time_point last_check_{};
  std::atomic<size_t> next_part_{0};
  std::atomic<bool> interrupted_{false};
};

}  // namespace nubin
