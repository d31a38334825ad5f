// Working memory that each thread keeps for its next task.
//
// After XLA has compiled a large model, malloc's free lists are so long that searching them takes
// a tenth of a training step.
#pragma once

#include <cstddef>
#include <new>
#include <vector>

namespace jaxsz {

class Spares {
 public:
  static Spares& of_this_thread() {
    thread_local Spares spares;
    return spares;
  }

  ~Spares() {
    for (auto& blocks : by_size_)
      for (void* block : blocks) operator delete(block, kAlignment);
  }

  void* take(size_t bytes) {
    auto& blocks = by_size_[power(bytes)];
    if (blocks.empty()) return operator new(size_t{1} << power(bytes), kAlignment);
    void* block = blocks.back();
    blocks.pop_back();
    return block;
  }

  void give(void* block, size_t bytes) {
    if (bytes > kLargestKept) return operator delete(block, kAlignment);
    by_size_[power(bytes)].push_back(block);
  }

 private:
  static constexpr std::align_val_t kAlignment{64};
  static constexpr size_t kLargestKept = 1 << 22;
  static int power(size_t bytes) { return 64 - __builtin_clzll((bytes - 1) | 63); }

  std::vector<void*> by_size_[64];
};

template <typename T>
struct SpareAllocator {
  using value_type = T;
  SpareAllocator() = default;
  template <typename Other>
  SpareAllocator(const SpareAllocator<Other>&) {}

  T* allocate(size_t n) { return (T*)Spares::of_this_thread().take(n * sizeof(T)); }
  void deallocate(T* block, size_t n) { Spares::of_this_thread().give(block, n * sizeof(T)); }
  void construct(T*) {}  // Filling new memory with zeros would be one more pass over it.
  void construct(T* place, T value) { *place = value; }
  bool operator==(const SpareAllocator&) const { return true; }
  bool operator!=(const SpareAllocator&) const { return false; }
};

template <typename T>
using Scratch = std::vector<T, SpareAllocator<T>>;

}  // namespace jaxsz
