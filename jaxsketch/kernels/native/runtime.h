// What every FFI handler needs: threads, scratch memory, batch indexing and dtype dispatch.
#pragma once

#include <sys/mman.h>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <cstdlib>
#include <memory>
#include <mutex>
#include <new>

#include "simd.h"
#include "xla/ffi/api/ffi.h"

// Defines an exported handler, whatever the default visibility.
#define JS_HANDLER(name, function, binding)          \
  JS_EXPORT XLA_FFI_Error* name(XLA_FFI_CallFrame*); \
  XLA_FFI_DEFINE_HANDLER_SYMBOL(name, function, binding)

namespace jaxsketch {

namespace ffi = xla::ffi;

constexpr size_t kHugePage = size_t{2} << 20;

// Asks for huge pages under a range about to be written. Faulting in a fresh buffer 4 KiB at a
// time can cost as much as the kernel that fills it.
inline void prefer_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] size_t bytes) {
#ifdef MADV_HUGEPAGE
  const uintptr_t address = reinterpret_cast<uintptr_t>(data);
  const uintptr_t begin = (address + kHugePage - 1) / kHugePage * kHugePage;
  const uintptr_t end = (address + bytes) / kHugePage * kHugePage;
  if (begin < end) madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);
#endif
}

// Uninitialised, cache-aligned memory that grows on demand.
class Scratch {
 public:
  template <typename T>
  T* get(int64_t count) {
    size_t bytes = std::max<int64_t>(count, 1) * sizeof(T);
    if (bytes > capacity_) {
      const size_t alignment = bytes >= kHugePage / 2 ? kHugePage : kCacheLine;
#ifndef __SANITIZE_ADDRESS__
      // A short tail is left on small pages, which costs less than clearing a huge one.
      if (bytes % alignment >= alignment / 4) bytes = ceil_div(bytes, alignment) * alignment;
#endif
      void* data = nullptr;
      if (posix_memalign(&data, alignment, bytes) != 0) throw std::bad_alloc();
      prefer_huge_pages(data, bytes);
      data_.reset(data);
      capacity_ = bytes;
    }
    return static_cast<T*>(data_.get());
  }

 private:
  struct Free {
    void operator()(void* data) const { std::free(data); }
  };
  std::unique_ptr<void, Free> data_;
  size_t capacity_ = 0;
};

// Below this many bytes of work, waking another thread costs more than it saves.
constexpr int64_t kParallelBytes = 256 << 10;

inline int64_t thread_count(ffi::ThreadPool& pool, int64_t work_bytes) {
  return std::clamp<int64_t>(work_bytes / kParallelBytes, 1,
                             std::max<int64_t>(pool.num_threads(), 1));
}

// Whether `ready()` comes true within some microseconds. Waking from sleep can take a hundred.
template <typename F>
bool spin_until(const F& ready, int microseconds) {
  const auto end = std::chrono::steady_clock::now() + std::chrono::microseconds(microseconds);
  while (!ready()) {
    if (std::chrono::steady_clock::now() > end) return false;
#if defined(__x86_64__)
    __builtin_ia32_pause();
#endif
  }
  return true;
}

// Runs body(task, workspace) for each task on the pool's threads, with one Workspace a thread.
//
// XLA's pool has no join, and the caller may itself be one of its threads. So the caller works
// too, and waits only for tasks that another thread has already begun, never for one that is
// queued. A thread that starts late finds nothing to claim and touches only the shared counters.
template <typename Workspace, typename F>
void parallel_for(ffi::ThreadPool& pool, int64_t threads, int64_t tasks, const F& body) {
  struct Shared {
    std::atomic<int64_t> next{0};
    std::atomic<bool> out_of_memory{false};
    std::mutex mutex;
    std::condition_variable finished;
    std::atomic<int64_t> done{0};
  };
  auto shared = std::make_shared<Shared>();
  auto work = [shared, tasks, run = &body] {
    int64_t count = 0;
    {
      Workspace workspace;
      for (int64_t task; (task = shared->next.fetch_add(1)) < tasks; ++count) {
        try {
          (*run)(task, workspace);
        } catch (const std::bad_alloc&) {
          shared->out_of_memory = true;
        }
      }
    }
    std::lock_guard<std::mutex> lock(shared->mutex);
    if ((shared->done += count) == tasks) shared->finished.notify_all();
  };
  try {
    for (int64_t i = 1; i < std::min(threads, tasks); ++i) pool.Schedule(decltype(work)(work));
  } catch (const std::bad_alloc&) {
    // Unwinding would free `body` under the threads already started, so carry on with those.
  }
  work();
  auto all_done = [&] { return shared->done == tasks; };
  if (!spin_until(all_done, 100)) {
    std::unique_lock<std::mutex> lock(shared->mutex);
    shared->finished.wait(lock, all_done);
  }
  if (shared->out_of_memory) throw std::bad_alloc();
}

// The leading axes that vmap added. In an operand each has the result's length, or 1.
class Batch {
 public:
  Batch(const ffi::AnyBuffer& result, int64_t rank) : shape_(result.dimensions()), rank_(rank) {}

  int64_t size() const {
    int64_t size = 1;
    for (int64_t axis = 0; axis < rank_; ++axis) size *= shape_[axis];
    return size;
  }

  // The length of one of an operand's own axes.
  int64_t dim(const ffi::AnyBuffer& buffer, int axis) const {
    return buffer.dimensions()[rank_ + axis];
  }

  // The part of `buffer` that belongs to one member of the batch; null if the buffer is empty.
  template <typename T>
  T* at(const ffi::AnyBuffer& buffer, int64_t member) const {
    if (buffer.element_count() == 0) return nullptr;
    int64_t index = 0, count = 1;
    for (int64_t axis = rank_ - 1; axis >= 0; --axis) {
      if (buffer.dimensions()[axis] != 1) index += member % shape_[axis] * count;
      count *= buffer.dimensions()[axis];
      member /= shape_[axis];
    }
    char* data = static_cast<char*>(buffer.untyped_data());
    return reinterpret_cast<T*>(data + index * (buffer.size_bytes() / count));
  }

 private:
  ffi::AnyBuffer::Dimensions shape_;
  int64_t rank_;
};

// Calls body(), unless the CPU cannot run it, and reports a lack of memory.
template <typename F>
ffi::Error guarded(Isa isa, const F& body) {
  if (isa > best_isa()) {
    return ffi::Error::InvalidArgument("jaxsketch: compiled for instructions this CPU lacks");
  }
  try {
    body();
  } catch (const std::bad_alloc&) {
    return ffi::Error(ffi::ErrorCode::kResourceExhausted, "jaxsketch: out of scratch memory");
  }
  return ffi::Error::Success();
}

// Calls body(T(), parts): to a real operator, a complex column is two real ones.
template <typename F>
ffi::Error with_real_type(ffi::DataType dtype, Isa isa, const F& body) {
  const int parts = dtype == ffi::C64 || dtype == ffi::C128 ? 2 : 1;
  if (dtype == ffi::F32 || dtype == ffi::C64) return guarded(isa, [&] { body(float(), parts); });
  if (dtype == ffi::F64 || dtype == ffi::C128) return guarded(isa, [&] { body(double(), parts); });
  return ffi::Error::InvalidArgument("jaxsketch: unsupported dtype in a native kernel");
}

// A 64-bit number held as two words, low first, so that JAX needs no 64-bit mode for it.
JS_INLINE uint64_t join_words(const uint32_t* words) { return words[0] | uint64_t{words[1]} << 32; }

// The start of every handler's signature: (pool, isa, batch_rank, ...).
inline auto bind_kernel() {
  return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Attr<int64_t>("isa").Attr<int64_t>("batch_rank");
}

}  // namespace jaxsketch
