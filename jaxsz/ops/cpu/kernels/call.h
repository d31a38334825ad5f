// What XLA hands to a kernel: arrays, settings and its own threads.
#pragma once

#include <atomic>
#include <functional>
#include <memory>
#include <thread>

#include "product.h"
#include "xla/ffi/api/ffi.h"

namespace jaxsz {

namespace ffi = xla::ffi;

// An array that a call does not need is empty.
struct Array {
  explicit Array(ffi::AnyBuffer buffer)
      : values((float*)buffer.untyped_data()),
        size(buffer.element_count()),
        item_bytes(ffi::ByteWidth(buffer.element_type())),
        shape(buffer.dimensions().begin(), buffer.dimensions().end()) {}

  // Drops the first axis, and keeps this index of it, or its only one.
  void select(int index) {
    size /= shape[0];
    values = (float*)((char*)values + index % shape[0] * size * item_bytes);
    shape.erase(shape.begin());
  }

  float* values;
  int64_t size, item_bytes;
  std::vector<int> shape;
};

// Does the tasks from `first` up to `last`, which are share number `share` of all.
using Work = std::function<void(int share, int64_t first, int64_t last)>;

class Call {
 public:
  Call(ffi::ThreadPool& pool, ffi::Dictionary settings) : pool_(pool), settings_(settings) {}

  std::vector<Array> inputs, outputs;

  int setting(const char* name) const { return settings_.get<int64_t>(name).value(); }
  int threads() const { return std::max<int>(pool_.num_threads(), 1); }

  // How many shares to cut tasks into. Each share of a sum needs its own copy of the result.
  int shares(int64_t tasks) const { return std::min<int64_t>(tasks, 8 * threads()); }
  int shares_of_sum(int64_t tasks) const { return std::min<int64_t>({tasks, threads(), 32}); }

  // The caller works too, and waits only for shares that a thread has begun. So a pool that is
  // busy, or whose only thread is the caller, cannot block it.
  void in_parallel(int64_t tasks, int shares, const Work& work) const {
    struct Progress {
      std::atomic<int> begun{0}, finished{0};
      std::atomic<bool> out_of_memory{false};
    };
    auto progress = std::make_shared<Progress>();
    auto help = [progress, tasks, shares, work = &work] {
      for (int share; (share = progress->begun++) < shares; ++progress->finished) {
        try {
          (*work)(share, tasks * share / shares, tasks * (share + 1) / shares);
        } catch (const std::bad_alloc&) {
          progress->out_of_memory = true;
        }
      }
    };
    for (int helper = 1; helper < std::min(shares, threads()); ++helper)
      pool_.Schedule(decltype(help)(help));
    help();
    while (progress->finished < shares) std::this_thread::yield();
    if (progress->out_of_memory) throw std::bad_alloc();
  }

 private:
  ffi::ThreadPool& pool_;
  ffi::Dictionary settings_;
};

// A sum `[rows, columns]` with a part for each share. The parts are added in a fixed order, so the
// result does not depend on which thread was faster.
class SharedSum {
 public:
  SharedSum(int shares, int rows, int columns) : rows_(rows), columns_(columns) {
    for (int share = 0; share < shares; ++share) parts_.emplace_back(rows, columns);
  }

  Matrix& begin(int share) {
    parts_[share].clear();
    return parts_[share];
  }

  Matrix& part(int share) { return parts_[share]; }

  // Adds the parts up into the first, so it is for one call only.
  const Matrix& finish() {
    for (size_t share = 1; share < parts_.size(); ++share)
      for (int64_t row = 0; row < rows_; ++row)
        for (int i = 0; i < columns_; i += kLanes)
          store(parts_[0][row] + i, load(parts_[0][row] + i) + load(parts_[share][row] + i));
    return parts_[0];
  }

  void write(float* to) {
    const Matrix& sum = finish();
    for (int64_t row = 0; row < rows_; ++row) copy(to + row * columns_, sum[row], columns_);
  }

 private:
  int rows_, columns_;
  std::vector<Matrix> parts_;
};

}  // namespace jaxsz
