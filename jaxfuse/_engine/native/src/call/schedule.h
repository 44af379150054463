// Cuts a call's paths into tiles, spreads them over threads, and gives each the digits it needs.
#pragma once

#include "call/tile.h"

namespace jaxfuse {

// The best that this processor has, or a lesser one that JAXFUSE_ISA names in the environment.
Isa best_isa();

void run_call(const Call& call);

}  // namespace jaxfuse
