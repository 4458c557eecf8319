// Declares the parts of the Python module that have their own files.
#pragma once

#include "ops/operations.hpp"

namespace nubin {

void bind_vector_tables(nb::module_&);
void bind_fast_path(nb::module_&);
void bind_instruction_sets(nb::module_&);
void bind_slot_statistics(nb::module_&);
void bind_rows(nb::module_&);

// `fields` are those of a `TableCall` in bindings/vector_tables.cpp.
void interpolate_vectors(const nb::tuple& fields, nb::handle out, size_t n_threads);

}  // namespace nubin
