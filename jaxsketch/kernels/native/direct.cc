// Calls any handler without XLA, for direct.py. This stands in for the little of XLA that a handler
// uses: a call frame, errors and a pool of threads.
#include "direct.h"

#include <pthread.h>
#include <sched.h>

#include <deque>
#include <string>
#include <thread>

#include "runtime.h"

struct XLA_FFI_Error {
  std::string message;
  XLA_FFI_Error_Code code;
};

namespace jaxsketch {
namespace {

// A solver's next kernel usually comes within this time, so an idle thread stays awake for it.
constexpr int kSpinMicroseconds = 200;
constexpr int kMostBuffers = 16, kMostAttributes = 16;

int usable_cores() {
#ifdef __linux__
  cpu_set_t cores;
  if (sched_getaffinity(0, sizeof(cores), &cores) == 0) return CPU_COUNT(&cores);
#endif
  return std::thread::hardware_concurrency();
}

// Its threads last as long as the process. It is never destroyed, so exiting waits for none.
class Pool {
 public:
  static Pool& get() {
    // A forked child has none of the threads, and starts a pool of its own.
    [[maybe_unused]] static const int registered =
        pthread_atfork(nullptr, nullptr, [] { current_ = nullptr; });
    Pool* pool = current_;
    if (pool == nullptr) {
      auto fresh = std::make_unique<Pool>();
      if (current_.compare_exchange_strong(pool, fresh.get())) pool = fresh.release();
    }
    std::call_once(pool->started_, [pool] { pool->start(); });
    return *pool;
  }

  // The caller counts as one.
  int64_t threads() const { return workers_ + 1; }

  void schedule(XLA_FFI_Task* task, void* data) {
    {
      std::lock_guard<std::mutex> lock(mutex_);
      jobs_.push_back({task, data});
    }
    ++unclaimed_;
    if (sleepers_ > 0) {
      std::lock_guard<std::mutex> lock(mutex_);
      wake_.notify_one();
    }
  }

 private:
  struct Job {
    XLA_FFI_Task* task;
    void* data;
  };

  void start() {
    try {
      for (const int cores = usable_cores(); workers_ < cores - 1; ++workers_) {
        std::thread([this] { work(); }).detach();
      }
    } catch (const std::system_error&) {
      // The system allows no more threads, so make do with these.
    }
  }

  bool claim() {
    int64_t count = unclaimed_;
    while (count > 0 && !unclaimed_.compare_exchange_weak(count, count - 1)) continue;
    return count > 0;
  }

  void work() {
    const StandardArithmetic arithmetic;
    auto claimed = [this] { return claim(); };
    while (true) {
      const bool found = spin_until(claimed, kSpinMicroseconds);
      std::unique_lock<std::mutex> lock(mutex_);
      if (!found) {
        ++sleepers_;
        wake_.wait(lock, claimed);
        --sleepers_;
      }
      const Job job = jobs_.front();
      jobs_.pop_front();
      lock.unlock();
      job.task(job.data);
    }
  }

  static inline std::atomic<Pool*> current_{nullptr};
  std::once_flag started_;
  int workers_ = 0;
  std::mutex mutex_;
  std::condition_variable wake_;
  std::deque<Job> jobs_;
  std::atomic<int64_t> unclaimed_{0}, sleepers_{0};
};

XLA_FFI_Api make_api() {
  XLA_FFI_Api api = {};
  api.struct_size = XLA_FFI_Api_STRUCT_SIZE;
  api.XLA_FFI_Error_Create = [](XLA_FFI_Error_Create_Args* args) {
    return new XLA_FFI_Error{args->message, args->errc};
  };
  api.XLA_FFI_ThreadPool_Schedule = [](XLA_FFI_ThreadPool_Schedule_Args* args) -> XLA_FFI_Error* {
    Pool::get().schedule(args->task, args->data);
    return nullptr;
  };
  api.XLA_FFI_ThreadPool_NumThreads = [](XLA_FFI_ThreadPool_NumThreads_Args* args) {
    *args->num_threads = Pool::get().threads();
    return static_cast<XLA_FFI_Error*>(nullptr);
  };
  return api;
}

// Integer attributes, from their count and values in `words` and their sorted names.
struct Attributes {
  XLA_FFI_AttrType types[kMostAttributes];
  XLA_FFI_ByteSpan spans[kMostAttributes], *names[kMostAttributes];
  XLA_FFI_Scalar scalars[kMostAttributes];
  void* values[kMostAttributes];

  XLA_FFI_Attrs read(const char* text, int64_t*& words) {
    const int64_t count = *words++;
    for (int64_t i = 0; i < count; text += spans[i++].len + 1) {
      types[i] = XLA_FFI_AttrType_SCALAR;
      spans[i] = {text, std::strcspn(text, " ")};
      scalars[i] = {XLA_FFI_DataType_S64, words++};
      names[i] = spans + i;
      values[i] = scalars + i;
    }
    return {XLA_FFI_Attrs_STRUCT_SIZE, nullptr, count, types, names, values};
  }
};

// Buffers, from their count in `words` and then each one's type, address, rank, shape and strides.
struct Buffers {
  XLA_FFI_Buffer buffers[kMostBuffers];
  Strides strides[kMostBuffers];
  XLA_FFI_ArgType types[kMostBuffers];
  void* pointers[kMostBuffers];

  int64_t read(int64_t*& words) {
    const int64_t count = *words++;
    for (int64_t i = 0; i < count; ++i) {
      const int64_t rank = words[2];
      strides[i] = {{sizeof(Strides), XLA_FFI_Extension_Type{}, &strides[i].base},
                    words + 3 + rank};
      buffers[i] = {XLA_FFI_Buffer_STRUCT_SIZE,
                    &strides[i].base,
                    XLA_FFI_DataType(words[0]),
                    reinterpret_cast<void*>(words[1]),
                    rank,
                    words + 3};
      types[i] = XLA_FFI_ArgType_BUFFER;
      pointers[i] = buffers + i;
      words += 3 + 2 * rank;
    }
    return count;
  }
};

thread_local std::string last_error;

}  // namespace

// `words` describes the attributes and then the buffers, the last of which is the result. Returns
// zero, or XLA's code for the error.
JS_EXPORT int jaxsketch_call(XLA_FFI_Handler* handler, const char* names, int64_t* words) {
  static const XLA_FFI_Api api = make_api();
  Attributes attributes;
  Buffers buffers;
  XLA_FFI_RetType result_type = XLA_FFI_RetType_BUFFER;
  XLA_FFI_CallFrame frame = {};
  frame.struct_size = XLA_FFI_CallFrame_STRUCT_SIZE;
  frame.api = &api;
  frame.stage = XLA_FFI_ExecutionStage_EXECUTE;
  frame.attrs = attributes.read(names, words);
  const int64_t operands = buffers.read(words) - 1;
  frame.args = {XLA_FFI_Args_STRUCT_SIZE, nullptr, operands, buffers.types, buffers.pointers};
  frame.rets = {XLA_FFI_Rets_STRUCT_SIZE, nullptr, 1, &result_type, buffers.pointers + operands};

  const StandardArithmetic arithmetic;
  const std::unique_ptr<XLA_FFI_Error> error(handler(&frame));
  if (error) last_error = error->message;
  return error ? error->code : 0;
}

JS_EXPORT const char* jaxsketch_last_error() { return last_error.c_str(); }

}  // namespace jaxsketch
