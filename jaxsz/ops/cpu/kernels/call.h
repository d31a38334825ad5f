// What XLA hands to a kernel: arrays, settings and its own threads. This is XLA's C interface,
// since its C++ wrapper takes as long to compile as all the kernels.
#pragma once

#include <atomic>
#include <functional>
#include <memory>
#include <stdexcept>
#include <string_view>
#include <thread>

#include "product.h"
#include "xla/ffi/api/c_api.h"

namespace jaxsz {

// It holds floats or bytes. An array that a call does not need is empty.
struct Array {
  explicit Array(const XLA_FFI_Buffer& buffer)
      : values((float*)buffer.data), size(1),
        item_bytes(buffer.dtype == XLA_FFI_DataType_S8 ? 1 : 4),
        shape(buffer.dims, buffer.dims + buffer.rank), pitch(shape.empty() ? 1 : shape.back()) {
    for (int length : shape) size *= length;
  }

  // Drops the first axis, and keeps this index of it, or its only one.
  void select(int index) {
    size /= shape[0];
    values = (float*)((char*)values + index % shape[0] * size * item_bytes);
    shape.erase(shape.begin());
  }

  // Keeps one of some equal parts of the last axis. Rows stay `pitch` apart.
  void select_group(int group, int groups) { values += group * (shape.back() /= groups); }

  float* values;
  int64_t size, item_bytes;
  std::vector<int> shape;
  int pitch;
};

// Does the tasks from `first` up to `last`, which are share number `share` of all.
using Work = std::function<void(int share, int64_t first, int64_t last)>;

class Call {
 public:
  explicit Call(const XLA_FFI_CallFrame& frame) : frame_(frame) {
    for (int i = 0; i < frame.args.size; ++i)
      inputs.emplace_back(*(XLA_FFI_Buffer*)frame.args.args[i]);
    for (int i = 0; i < frame.rets.size; ++i)
      outputs.emplace_back(*(XLA_FFI_Buffer*)frame.rets.rets[i]);
    XLA_FFI_ThreadPool_NumThreads_Args ask{XLA_FFI_ThreadPool_NumThreads_Args_STRUCT_SIZE, nullptr,
                                           frame.ctx, &threads_};
    failed(frame.api->XLA_FFI_ThreadPool_NumThreads(&ask));  // Then the caller works alone.
  }

  std::vector<Array> inputs, outputs;

  std::string_view kernel() const { return text((XLA_FFI_ByteSpan*)attribute("kernel")); }
  int setting(const char* name) const {
    return *(int64_t*)((XLA_FFI_Scalar*)attribute(name))->value;
  }
  int threads() const { return std::max<int>(threads_, 1); }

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
    for (int helper = 1; helper < std::min(shares, threads()); ++helper) schedule(help);
    help();
    while (progress->finished < shares) std::this_thread::yield();
    if (progress->out_of_memory) throw std::bad_alloc();
  }

 private:
  static std::string_view text(const XLA_FFI_ByteSpan* span) { return {span->ptr, span->len}; }

  void* attribute(const char* name) const {
    for (int i = 0; i < frame_.attrs.size; ++i)
      if (text(frame_.attrs.names[i]) == name) return frame_.attrs.attrs[i];
    throw std::invalid_argument(name);
  }

  template <typename Task>
  void schedule(const Task& task) const {
    auto run = [](void* copy) { (*std::unique_ptr<Task>((Task*)copy))(); };
    XLA_FFI_ThreadPool_Schedule_Args ask{XLA_FFI_ThreadPool_Schedule_Args_STRUCT_SIZE, nullptr,
                                         frame_.ctx, run, new Task(task)};
    if (failed(frame_.api->XLA_FFI_ThreadPool_Schedule(&ask))) delete (Task*)ask.data;
  }

  bool failed(XLA_FFI_Error* error) const {
    XLA_FFI_Error_Destroy_Args drop{XLA_FFI_Error_Destroy_Args_STRUCT_SIZE, nullptr, error};
    if (error) frame_.api->XLA_FFI_Error_Destroy(&drop);
    return error;
  }

  const XLA_FFI_CallFrame& frame_;
  int64_t threads_ = 1;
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

  void write(float* to, int pitch = 0) {
    const Matrix& sum = finish();
    for (int64_t row = 0; row < rows_; ++row)
      copy(to + row * (pitch ? pitch : columns_), sum[row], columns_);
  }

 private:
  int rows_, columns_;
  std::vector<Matrix> parts_;
};

}  // namespace jaxsz
