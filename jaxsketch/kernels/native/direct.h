// What a handler may meet when it is called without XLA: see direct.cc.
#pragma once

#include <cfenv>
#include <cstdint>

#include "xla/ffi/api/c_api.h"

namespace jaxsketch {

// XLA's buffers are all row-major. One from NumPy has this extension, with its strides in bytes.
struct Strides {
  XLA_FFI_Extension_Base base;
  const int64_t* bytes;

  // It is told from any extension of XLA's by being the next one after itself.
  static const int64_t* of(const XLA_FFI_Buffer& buffer) {
    const XLA_FFI_Extension_Base* base = buffer.extension_start;
    return base && base->next == base ? reinterpret_cast<const Strides*>(base)->bytes : nullptr;
  }
};

// IEEE arithmetic for a scope. XLA's threads flush subnormal numbers to zero, and NumPy does not.
class StandardArithmetic {
 public:
  StandardArithmetic() {
    std::fegetenv(&saved_);
    std::fesetenv(FE_DFL_ENV);
  }
  ~StandardArithmetic() { std::fesetenv(&saved_); }

 private:
  std::fenv_t saved_;
};

}  // namespace jaxsketch
