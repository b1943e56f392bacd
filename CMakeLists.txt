cmake_minimum_required(VERSION 3.19)
project(jaxsketch LANGUAGES NONE)

# The kernels are optional: without a compiler the package installs and runs in plain JAX.
include(CheckLanguage)
check_language(CXX)
if(NOT CMAKE_CXX_COMPILER)
  message(WARNING "No C++ compiler found: jaxsketch will use its portable kernels.")
  return()
endif()
enable_language(CXX)

# Locate the FFI headers without importing jaxlib, which would need the rest of JAX.
find_package(Python REQUIRED COMPONENTS Interpreter)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c
          "import importlib.util as u; print(u.find_spec('jaxlib').submodule_search_locations[0])"
  OUTPUT_VARIABLE JAXLIB_DIR
  OUTPUT_STRIP_TRAILING_WHITESPACE
  COMMAND_ERROR_IS_FATAL ANY)
find_package(Threads REQUIRED)

file(GLOB SOURCES CONFIGURE_DEPENDS jaxsketch/kernels/native/*.cc)
add_library(jaxsketch_kernels MODULE ${SOURCES})
target_include_directories(jaxsketch_kernels SYSTEM PRIVATE "${JAXLIB_DIR}/include")
target_link_libraries(jaxsketch_kernels PRIVATE Threads::Threads)
# No -march flag: vector instructions are chosen at run time (see native/simd.h). -Wpsabi is about
# passing wide vectors between functions, all of which are inlined.
target_compile_options(jaxsketch_kernels PRIVATE -Wall -Wextra -Wno-psabi)
set_target_properties(
  jaxsketch_kernels
  PROPERTIES CXX_STANDARD 17
             CXX_STANDARD_REQUIRED ON
             CXX_VISIBILITY_PRESET hidden
             PREFIX "lib"
             SUFFIX ".so")

option(JAXSKETCH_SANITIZE "Build with AddressSanitizer" OFF)
if(JAXSKETCH_SANITIZE)
  target_compile_options(jaxsketch_kernels PRIVATE -fsanitize=address -O1 -g1)
  target_link_options(jaxsketch_kernels PRIVATE -fsanitize=address)
endif()

install(TARGETS jaxsketch_kernels LIBRARY DESTINATION jaxsketch/kernels)
