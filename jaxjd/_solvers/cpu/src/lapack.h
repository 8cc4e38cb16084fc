// The BLAS and LAPACK routines for large matrices. The loader finds them in SciPy.
#pragma once

#include <vector>

#include "matrix.h"

namespace jaxjd::lapack {

// Registers a routine under its name, such as "dgemm", before the first solve.
void register_routine(const char* name, void* routine);

// While one of these exists, OpenBLAS runs each call on the calling thread. Its own threads would
// compete with the team, and make the rounding depend on their number.
class OneThread {
 public:
  OneThread();
  OneThread(const OneThread&) = delete;
  OneThread& operator=(const OneThread&) = delete;
  OneThread(OneThread&&) = delete;
  OneThread& operator=(OneThread&&) = delete;
  ~OneThread();
};

// Sets `C = sign A B + keep C`, with the transpose of A if `transposed`. R is real.
template <class R>
void multiply(View<R> a, bool transposed, View<R> b, View<R> c, R sign, R keep);

// These are the large cases of their namesakes in linalg.h.
template <class T>
bool cholesky(View<T> matrix);
template <class T>
Matrix<T> inverse(View<T> matrix);
template <class T>
Matrix<T> eigenvectors(View<T> matrix, Index count, std::vector<double>& values);

// For a tall or square `A = U S V*`, returns `V*`, the singular values, and `U` if it is wanted.
template <class T>
Matrix<T> svd(View<T> matrix, std::vector<double>& values, Matrix<T>* left);

}  // namespace jaxjd::lapack
