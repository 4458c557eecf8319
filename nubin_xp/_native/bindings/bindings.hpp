// Declares the parts of the Python module that have their own files.
#pragma once

#include "ops/operations.hpp"

namespace nubin {

void bind_vector_tables(nb::module_&);
void bind_fast_path(nb::module_&);
void bind_instruction_sets(nb::module_&);
void bind_slot_statistics(nb::module_&);
void bind_rows(nb::module_&);

}  // namespace nubin
