// The entry to joint eigenvalues, which are compiled apart from the pipeline.
#pragma once

#include "problems/kind.h"

namespace jaxjd {

std::unique_ptr<Kind<Complex<double>>> new_similar(Team& team, const Method& method,
                                                   Problem<Complex<double>>& problem);

}  // namespace jaxjd
