// Hands XLA's buffers to a Python function: see offload.py.
#include <vector>

#include "direct.h"
#include "runtime.h"

namespace jaxsketch {
namespace {

// `words` holds each buffer's type, address, rank and shape. A failure is written to `message`.
using Callback = void (*)(int64_t identifier, const int64_t* words, int64_t count, char* message,
                          int64_t room);

// Lends the callback out. A thread that enters Python while it shuts down is killed or hangs, so
// closing waits for the calls that have begun, and refuses later ones.
class Gate {
 public:
  // Never destroyed: XLA's threads may outlive the static objects.
  static Gate& get() {
    static Gate* const gate = new Gate;
    return *gate;
  }

  void open(Callback callback) { callback_ = callback; }

  void close() {
    std::unique_lock<std::mutex> lock(mutex_);
    callback_ = nullptr;
    idle_.wait(lock, [this] { return calls_ == 0; });
  }

  // Null if it is closed. Otherwise `leave` must follow.
  Callback enter() {
    std::lock_guard<std::mutex> lock(mutex_);
    const Callback callback = callback_;
    calls_ += callback != nullptr;
    return callback;
  }

  void leave() {
    std::lock_guard<std::mutex> lock(mutex_);
    if (--calls_ == 0) idle_.notify_all();
  }

 private:
  std::mutex mutex_;
  std::condition_variable idle_;
  std::atomic<Callback> callback_{nullptr};
  int64_t calls_ = 0;
};

void describe(const ffi::AnyBuffer& buffer, std::vector<int64_t>& words) {
  const auto shape = buffer.dimensions();
  words.push_back(static_cast<int64_t>(buffer.element_type()));
  words.push_back(reinterpret_cast<intptr_t>(buffer.untyped_data()));
  words.push_back(shape.size());
  words.insert(words.end(), shape.begin(), shape.end());
}

ffi::Error offload(int64_t identifier, ffi::RemainingArgs operands, ffi::RemainingRets results) {
  std::vector<int64_t> words;
  for (size_t i = 0; i < operands.size(); ++i) describe(*operands.get<ffi::AnyBuffer>(i), words);
  for (size_t i = 0; i < results.size(); ++i) {
    const ffi::AnyBuffer result = **results.get<ffi::AnyBuffer>(i);
    prefer_huge_pages(result.untyped_data(), result.size_bytes());
    describe(result, words);
  }
  const Callback callback = Gate::get().enter();
  if (callback == nullptr) return ffi::Error::Internal("jaxsketch: Python is shutting down");
  // Python clears this last, so that a call which it abandons is never taken for a success.
  char message[8192] = "jaxsketch: an offloaded function was interrupted";
  {
    const StandardArithmetic arithmetic;
    callback(identifier, words.data(), words.size(), message, sizeof(message) - 1);
  }
  Gate::get().leave();
  return message[0] ? ffi::Error::Internal(message) : ffi::Error::Success();
}

}  // namespace

JS_EXPORT void jaxsketch_open_offload(Callback callback) { Gate::get().open(callback); }
JS_EXPORT void jaxsketch_close_offload() { Gate::get().close(); }

JS_HANDLER(jaxsketch_offload, offload,
           ffi::Ffi::Bind().Attr<int64_t>("identifier").RemainingArgs().RemainingRets());

}  // namespace jaxsketch
