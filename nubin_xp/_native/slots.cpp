// Statistics of values whose slots are known.
#include "bindings.hpp"

namespace nubin {

void bind_slots(nb::module_&) {}

}  // namespace nubin
