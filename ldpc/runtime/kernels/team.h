// The threads that share one call's tasks.
#pragma once

#include <condition_variable>
#include <exception>
#include <mutex>

#include "ldpc/runtime/kernels/call.h"

namespace kernels {

// The caller may itself be a thread of the pool, and the pool may be full. So it does the work
// too, and waits only for helpers that have begun: never for one that is still in the queue.
class Team {
 public:
  Team(int64_t count, const Worker& worker) : tasks_(count), worker_(worker) {}

  // Takes part in the work. A helper that arrives after `finish` does nothing.
  void join() {
    std::unique_lock lock(mutex_);
    if (finished_) return;
    ++working_;
    lock.unlock();
    std::exception_ptr failure;
    try {
      worker_(tasks_);
    } catch (...) {
      failure = std::current_exception();
    }
    lock.lock();
    if (failure) failure_ = failure;
    if (--working_ == 0) idle_.notify_one();
  }

  // Waits for those at work, and passes on an exception of any of them.
  void finish() {
    std::unique_lock lock(mutex_);
    finished_ = true;
    idle_.wait(lock, [this] { return working_ == 0; });
    if (failure_) std::rethrow_exception(failure_);
  }

 private:
  Tasks tasks_;
  const Worker& worker_;
  std::mutex mutex_;
  std::condition_variable idle_;
  int working_ = 0;
  bool finished_ = false;
  std::exception_ptr failure_;
};

}  // namespace kernels
