// Reading and writing the dense arrays of a call, in whichever dtype they have.
#pragma once

#include "base/matrix.h"
#include "runtime/contracts.h"

namespace jaxjd {

// Calls `visit` with a pointer of the dtype of `numbers`.
template <class Visit>
void with_dtype(Numbers numbers, Visit visit) {
  if (numbers.complex && numbers.single) visit(static_cast<Complex<float>*>(numbers.data));
  if (numbers.complex && !numbers.single) visit(static_cast<Complex<double>*>(numbers.data));
  if (!numbers.complex && numbers.single) visit(static_cast<float*>(numbers.data));
  if (!numbers.complex && !numbers.single) visit(static_cast<double*>(numbers.data));
}

// Fills `matrix` from the entries that start at `offset`.
template <class T>
void read(Numbers numbers, Index offset, View<T> matrix) {
  with_dtype(numbers, [&](const auto* entries) {
    for (Index i = 0; i < matrix.rows; ++i) {
      for (Index j = 0; j < matrix.cols; ++j)
        matrix.set(i, j, convert<T>(entries[offset + i * matrix.cols + j]));
    }
  });
}

// Fills all problems, each from that `array` of its inputs.
template <class T>
void read(const PerProblem<T, Inputs>& inputs, Numbers Inputs::* array, Index offset,
          View<T> matrix) {
  with_dtype(inputs[0].*array, [&, matrix](const auto* first) {
    PerProblem<T, decltype(first)> entries{};
    for (Index problem = 0; problem < kProblems<T>; ++problem)
      entries[problem] = static_cast<decltype(first)>((inputs[problem].*array).data) + offset;
    for (Index i = 0, at = 0; i < matrix.rows; ++i) {
      for (Index j = 0; j < matrix.cols; ++j, ++at) {
        matrix.set(i, j,
                   number<T>(gather<T>([&](Index one) { return real(entries[one][at]); }),
                             gather<T>([&](Index one) { return imag(entries[one][at]); })));
      }
    }
  });
}

template <class T>
Matrix<T> read_matrix(Numbers numbers, Index rows, Index cols) {
  Matrix<T> matrix(rows, cols);
  read<T>(numbers, 0, matrix);
  return matrix;
}

// Writes `value(i, j)` to each entry of a (rows, cols) array that starts at `offset`.
template <class Value>
void write(Numbers numbers, Index rows, Index cols, Value value, Index offset = 0) {
  with_dtype(numbers, [&](auto* entries) {
    using Entry = std::decay_t<decltype(*entries)>;
    for (Index i = 0; i < rows; ++i) {
      for (Index j = 0; j < cols; ++j) entries[offset + i * cols + j] = convert<Entry>(value(i, j));
    }
  });
}

}  // namespace jaxjd
