// Lists the instruction sets that were built, and keeps track of the one in use.
#include <string_view>

#include "bindings/bindings.hpp"

namespace nubin {

#define NUBIN_BUILT(name, test) Kernels name##_kernels();
#define NUBIN_NOT_BUILT(name)
#include "instruction_sets.inc"
#undef NUBIN_BUILT
#undef NUBIN_NOT_BUILT

namespace {

struct Variant {
  const char* name;
  bool is_usable;
  Kernels kernels;
};

// None of these has a destructor, since a daemon thread may still be in a kernel at exit.
[[maybe_unused]] const Cpu cpu;
const Variant variants[] = {
#define NUBIN_BUILT(name, test) {#name, test, test ? name##_kernels() : Kernels{}},
#define NUBIN_NOT_BUILT(name) {#name, false, {}},
#include "instruction_sets.inc"
};
std::atomic<const Variant*> current_variant{variants};

nb::list list_names(bool only_usable) {
  nb::list listed;
  for (const Variant& variant : variants) {
    if (variant.is_usable || !only_usable) listed.append(variant.name);
  }
  return listed;
}

void use_isa(const char* name) {
  for (const Variant& variant : variants) {
    if (variant.is_usable && std::string_view(name) == variant.name)
      return void(current_variant = &variant);
  }
  require(false, "this CPU cannot run that instruction set");
}

}  // namespace

const Kernels& kernels() { return current_variant.load(std::memory_order_relaxed)->kernels; }

void bind_instruction_sets(nb::module_& module) {
  module.def("current_isa", [] { return current_variant.load()->name; });
  module.def("known_isas", [] { return list_names(false); });
  module.def("usable_isas", [] { return list_names(true); });
  module.def("use_isa", &use_isa);
}

}  // namespace nubin
