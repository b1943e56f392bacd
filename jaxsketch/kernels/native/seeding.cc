// The random words of one seed at a list of counters: the twin of counter.py's random_words.
#include "runtime.h"
#include "threefry.h"

namespace jaxsketch {
namespace {

ffi::Error words_at(ffi::ThreadPool /*pool*/, int64_t isa, int64_t batch_rank, ffi::AnyBuffer seed,
                    ffi::AnyBuffer counters, ffi::Result<ffi::AnyBuffer> result) {
  return guarded(Isa(isa), [&] {
    const Batch batch(*result, batch_rank);
    const int64_t count = batch.dim(counters, 0);
    for (int64_t member = 0; member < batch.size(); ++member) {
      const Words key = *batch.at<Words>(seed, member);
      const Words* __restrict from = batch.at<Words>(counters, member);
      Words* __restrict to = batch.at<Words>(*result, member);
      with_isa<float>(Isa(isa), [&](auto) JS_LAMBDA {
        for (int64_t i = 0, end = count; i < end; ++i) {
          const Words words = threefry(key.low, key.high, from[i].low, from[i].high);
          to[i].low = words.low;
          to[i].high = words.high;
        }
      });
    }
  });
}

}  // namespace

JS_HANDLER(jaxsketch_random_words, words_at,
           bind_kernel().Arg<ffi::AnyBuffer>().Arg<ffi::AnyBuffer>().Ret<ffi::AnyBuffer>());

}  // namespace jaxsketch
