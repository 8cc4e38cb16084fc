#include "lapack.h"

#include <map>
#include <mutex>
#include <stdexcept>
#include <string>

namespace jaxjd::lapack {
namespace {

std::map<std::string, void*>& routines() {
  static std::map<std::string, void*> table;
  return table;
}

// Fortran takes every argument by its address, and arrays are addresses already.
template <class Value>
auto address(Value& value) {
  if constexpr (std::is_pointer_v<Value>) return value;
  else return &value;
}

template <class T, class... Arguments>
void call(const char* name, Arguments... arguments) {
  const char prefix = "sdcz"[(kIsComplex<T> ? 2 : 0) + (sizeof(Real<T>) == 8 ? 1 : 0)];
  using Routine = void (*)(decltype(address(arguments))...);
  const OneThread scope;
  reinterpret_cast<Routine>(routines().at(prefix + std::string(name)))(address(arguments)...);
}

int narrow(Index count) {
  if (count > std::numeric_limits<int>::max()) throw std::length_error("too large for LAPACK");
  return static_cast<int>(count);
}

// LAPACK wants columns, with the real and imaginary part of each entry side by side.
template <class T>
std::vector<T> to_columns(View<T> matrix) {
  std::vector<T> columns(narrow(checked_product(matrix.rows, matrix.cols)));
  for (Index i = 0; i < matrix.rows; ++i) {
    for (Index j = 0; j < matrix.cols; ++j) columns[j * matrix.rows + i] = matrix.at(i, j);
  }
  return columns;
}

// A routine that failed gives NaN, which ends the solve as a breakdown.
template <class T>
Matrix<T> from_columns(const std::vector<T>& columns, Index rows, Index cols, bool failed) {
  Matrix<T> matrix(rows, cols);
  for (Index i = 0; i < rows; ++i) {
    for (Index j = 0; j < cols; ++j)
      matrix.set(i, j, failed ? number<T>(kNaN) : columns[j * rows + i]);
  }
  return matrix;
}

// Enough for the blocked forms of every routine here.
int work_size(Index size) { return narrow(128 * size + 4096); }

struct ThreadSetting {
  std::mutex mutex;
  int users = 0, saved = 1;
};

ThreadSetting& thread_setting() {
  static ThreadSetting setting;
  return setting;
}

int exchange_threads(int count) {
  const auto get = routines().find("get_num_threads"), set = routines().find("set_num_threads");
  if (get == routines().end() || set == routines().end()) return count;
  const int before = reinterpret_cast<int (*)()>(get->second)();
  if (before != count) reinterpret_cast<void (*)(int)>(set->second)(count);
  return before;
}

}  // namespace

void register_routine(const char* name, void* routine) { routines()[name] = routine; }

OneThread::OneThread() {
  ThreadSetting& setting = thread_setting();
  const std::scoped_lock lock(setting.mutex);
  if (setting.users++ == 0) setting.saved = exchange_threads(1);
}

OneThread::~OneThread() {
  ThreadSetting& setting = thread_setting();
  const std::scoped_lock lock(setting.mutex);
  if (--setting.users == 0) exchange_threads(setting.saved);
}

template <class R>
void multiply(View<R> a, bool transposed, View<R> b, View<R> c, R sign, R keep) {
  // To Fortran, row-major matrices are their transposes, so the factors change places.
  call<R>("gemm", 'N', transposed ? 'T' : 'N', narrow(c.cols), narrow(c.rows), narrow(b.rows), sign,
          b.re, narrow(b.stride), a.re, narrow(a.stride), keep, c.re, narrow(c.stride));
}

template <class T>
bool cholesky(View<T> matrix) {
  const int size = narrow(matrix.rows);
  std::vector<T> columns = to_columns(matrix);
  int info = 0;
  call<T>("potrf", 'U', size, columns.data(), size, &info);
  for (Index i = 0; i < size; ++i) {
    for (Index j = 0; j < size; ++j) matrix.set(i, j, j < i ? T{} : columns[j * size + i]);
  }
  return info == 0 && is_finite(matrix);
}

template <class T>
Matrix<T> inverse(View<T> matrix) {
  const int size = narrow(matrix.rows);
  std::vector<T> columns = to_columns(matrix), result = to_columns<T>(identity<T>(size));
  std::vector<int> pivots(size);
  int info = is_finite(matrix) ? 0 : 1;
  if (info == 0) {
    call<T>("gesv", size, size, columns.data(), size, pivots.data(), result.data(), size, &info);
  }
  return from_columns(result, size, size, info != 0);
}

template <class T>
Matrix<T> eigenvectors(View<T> matrix, Index count, std::vector<double>& values) {
  const int size = narrow(matrix.rows), room = work_size(size);
  // Negating puts the leading eigenvalues first.
  std::vector<T> columns = to_columns(matrix), vectors(checked_product(size, count)), work(room);
  for (T& entry : columns) entry = -entry;
  std::vector<Real<T>> found(size), real_work(room);
  std::vector<int> support(2 * Index{size}), integer_work(room);
  int number_found = 0, info = is_finite(matrix) ? 0 : 1;
  const auto solve = [&](const char* name, auto... real_workspace) {
    const Real<T> zero = 0;
    call<T>(name, 'V', count < size ? 'I' : 'A', 'L', size, columns.data(), size, zero, zero, 1,
            narrow(count), zero, &number_found, found.data(), vectors.data(), size, support.data(),
            work.data(), room, real_workspace..., integer_work.data(), room, &info);
  };
  if (info == 0 && kIsComplex<T>) solve("heevr", real_work.data(), room);
  if (info == 0 && !kIsComplex<T>) solve("syevr");
  values.resize(count);
  for (Index i = 0; i < count; ++i) values[i] = -found[i];
  return adjoint_of<T>(from_columns(vectors, size, count, info != 0 || number_found != count));
}

template <class T>
Matrix<T> svd(View<T> matrix, std::vector<double>& values, Matrix<T>* left) {
  const int rows = narrow(matrix.rows), cols = narrow(matrix.cols);
  const int room = narrow(Index{work_size(cols)} + rows + checked_product(cols, cols));
  std::vector<T> columns = to_columns(matrix), right(checked_product(cols, cols)), work(room);
  std::vector<double> real_work(5 * Index{cols});
  values.assign(cols, kNaN);
  int info = is_finite(matrix) ? 0 : 1;
  const auto solve = [&](auto... real_workspace) {
    call<T>("gesvd", left != nullptr ? 'O' : 'N', 'S', rows, cols, columns.data(), rows,
            values.data(), work.data(), 1, right.data(), cols, work.data(), room, real_workspace...,
            &info);
  };
  if (info == 0 && kIsComplex<T>) solve(real_work.data());
  if (info == 0 && !kIsComplex<T>) solve();
  if (left != nullptr) *left = from_columns(columns, rows, cols, info != 0);
  return from_columns(right, cols, cols, info != 0);
}

template void multiply(View<float>, bool, View<float>, View<float>, float, float);
template void multiply(View<double>, bool, View<double>, View<double>, double, double);
template bool cholesky(View<float>);
template bool cholesky(View<double>);
template bool cholesky(View<Complex<float>>);
template bool cholesky(View<Complex<double>>);
template Matrix<float> inverse(View<float>);
template Matrix<double> inverse(View<double>);
template Matrix<Complex<float>> inverse(View<Complex<float>>);
template Matrix<Complex<double>> inverse(View<Complex<double>>);
template Matrix<float> eigenvectors(View<float>, Index, std::vector<double>&);
template Matrix<double> eigenvectors(View<double>, Index, std::vector<double>&);
template Matrix<Complex<float>> eigenvectors(View<Complex<float>>, Index, std::vector<double>&);
template Matrix<Complex<double>> eigenvectors(View<Complex<double>>, Index, std::vector<double>&);
template Matrix<double> svd(View<double>, std::vector<double>&, Matrix<double>*);
template Matrix<Complex<double>> svd(View<Complex<double>>, std::vector<double>&,
                                     Matrix<Complex<double>>*);

}  // namespace jaxjd::lapack
