// What the loader asks before it registers any handler.
#include "simd.h"

// Raise together with ABI_VERSION in backend.py when a handler is added or its signature changes.
JS_EXPORT int jaxsketch_abi_version() { return 6; }
JS_EXPORT int jaxsketch_best_isa() { return static_cast<int>(jaxsketch::best_isa()); }
