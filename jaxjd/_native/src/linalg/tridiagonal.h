// A Hermitian matrix as reflections around a real tridiagonal one, and that as plane rotations
// around its eigenvalues. Both are kept, so that only the wanted eigenvectors need to be formed.
#pragma once

#include "linalg/linalg.h"

namespace jaxjd {

// `Z A Z*` has the diagonals `main` and `side`, for `Z = diag(turns) H_last ... H_0`. Each
// reflection is `H_j = I - u* u`, for the row `u` of `normals` that is zero up to column j.
template <class T>
class Tridiagonal {
 public:
  std::vector<double> main, side;

  // The largest entry of `matrix` must be near 1.
  explicit Tridiagonal(Matrix<T> matrix)
      : main(matrix.rows()), side(matrix.rows()), normals_(std::move(matrix)) {
    const Index size = normals_.rows();
    turns_.reserve(size);
    Matrix<T> images(2, size);
    T turn = number<T>(1);
    for (Index j = 0; j < size; ++j) {
      stop_if_asked();
      const View<T> image = images.band(j % 2, 1);
      // A reflection takes `u* w + w* u` from the matrix, for its image `w`. Each row gets that
      // only when it is next read, which halves the passes over the matrix.
      const ConstView<T> earlier = images.band(1 - j % 2, 1);
      const ConstView<T> previous = j > 0 ? ConstView<T>(normals_.band(j - 1, 1)) : earlier;
      update_rows<1>(j, j, previous, earlier, image);
      main[j] = real(normals_.at(j, j));
      const T next = make_normal(j);
      side[j] = modulus(next);
      turns_.push_back(std::exchange(turn, turn * phase(next)));

      image.assign([](Index, Index) { return Pack<T>{}; });
      Index i = j + 1;
      for (; i + 4 <= size; i += 4) update_rows<4>(j, i, previous, earlier, image);
      for (; i < size; ++i) update_rows<1>(j, i, previous, earlier, image);
      add<T>(normals_.band(j, 1), -0.5 * inner<T>(normals_.band(j, 1), image), image);
    }
  }

  // Replaces real eigenvectors of the tridiagonal matrix, in columns, by those of `A`.
  void carry_back(View<T> columns) const {
    const Index size = columns.rows;
    for (Index i = 0; i < size; ++i) scale_row<T>(columns, i, conj(turns_[i]));
    // A group of reflections shares two products. Each overlap lacks what those before it took.
    constexpr Index kGroup = 8;
    Matrix<T> overlaps(kGroup, columns.cols), gram(kGroup, kGroup), transposed(size, kGroup);
    for (Index end = size - 2; end > 0; end -= kGroup) {
      const Index first = std::max<Index>(end - kGroup, 0), count = end - first;
      const Index top = (first + 1) / kLanes<T> * kLanes<T>;
      const ConstView<T> normals = normals_.view().block(first, count, top, size - top);
      const View<T> rest = columns.band(top, size - top), taken = overlaps.band(0, count);
      adjoint<T>(normals, transposed.band(0, size - top));
      multiply<T>(normals, Left::kPlain, transposed.band(0, size - top), gram.band(0, count));
      multiply<T>(normals, Left::kPlain, rest, taken);
      for (Index j = count - 2; j >= 0; --j) {
        for (Index m = j + 1; m < count; ++m) add_row<T>(taken, m, -gram.at(j, m), taken, j);
      }
      multiply<T>(normals, Left::kAdjoint, taken, rest, Into::kSubtract);
    }
  }

 private:
  // Replaces row j by its normal, and returns what the reflection leaves beside the diagonal.
  T make_normal(Index j) {
    const View<T> normal = normals_.band(j, 1);
    const T first = j + 1 < normal.cols ? normal.at(0, j + 1) : T{};
    for (Index i = 0; i <= j; ++i) normal.set(0, i, T{});
    const double square = inner<T>(normal, normal), length = std::sqrt(square);
    if (j + 2 >= normal.cols || square < kLeastPrecise<Real<T>>) {
      scale<T>(normal, 0);
      return first;
    }
    const T reach = phase(first) * static_cast<Real<T>>(length);
    normal.set(0, j + 1, first + reach);
    scale<T>(normal, 1 / std::sqrt(length * (length + modulus(first))));
    return -reach;
  }

  // Reflects `Count` rows by the `previous` normal, and adds their share to the image of normal j.
  template <Index Count>
  void update_rows(Index j, Index top, ConstView<T> previous, ConstView<T> earlier, View<T> image) {
    const View<T> matrix = normals_;
    T own[Count], other[Count], shares[Count];
    for (Index i = 0; i < Count; ++i) {
      own[i] = conj(previous.at(0, top + i));
      other[i] = conj(earlier.at(0, top + i));
      shares[i] = matrix.at(j, top + i);
    }
    for (Index n = j / kLanes<T> * kLanes<T>; n < matrix.cols; n += kLanes<T>) {
      const Pack<T> u = previous.load(0, n), w = earlier.load(0, n);
      Pack<T> sum = image.load(0, n);
#pragma GCC unroll 4
      for (Index i = 0; i < Count; ++i) {
        const Pack<T> entries = matrix.load(top + i, n) - w * own[i] - u * other[i];
        matrix.store(top + i, n, entries);
        sum = sum + entries * shares[i];
      }
      image.store(0, n, sum);
    }
  }

  Matrix<T> normals_;
  std::vector<T> turns_;
};

// Implicit QL steps with Wilkinson's shift, whose rotations are kept in the precision R.
template <class R>
class Rotations {
 public:
  // Leaves the eigenvalues in `main`. Returns false if the steps do not converge.
  bool diagonalize(std::vector<double>& main, std::vector<double>& side) {
    // An eigenvalue takes under two steps on average. This is LAPACK's bound.
    constexpr Index kMostStepsEach = 30;
    const auto size = static_cast<Index>(main.size());
    const auto coupled = [&](Index i) {
      return std::abs(side[i]) >
             0.5 * kEpsilon<R> * (std::abs(main[i]) + std::abs(main[i + 1])) + 1e-100;
    };
    planes_.reserve(size * size + size * size / 4);
    for (Index low = 0, steps = 0; low + 1 < size; ++low) {
      while (coupled(low)) {
        if (++steps > kMostStepsEach * size) return false;
        Index high = low + 1;
        while (high + 1 < size && coupled(high)) ++high;
        chase_bulge(main, side, low, high);
      }
    }
    return true;
  }

  // So many packs of a row fit into the registers.
  static constexpr Index kPacks = 8;

  // Replaces columns of the identity, which are zero below the row `lowest`, by the eigenvectors in
  // their places.
  template <Index Packs = kPacks>
  void carry_back(View<R> columns, Index lowest, Index left = 0) const {
    for (; left + (Packs - 1) * kLanes<R> < columns.cols; left += Packs * kLanes<R>)
      carry_packs<Packs>(columns, lowest, left);
    if constexpr (Packs > 1) carry_back<Packs / 2>(columns, lowest, left);
  }

 private:
  // The lower row of a rotation is nearly always the upper one of the next, and stays in registers.
  template <Index Packs>
  void carry_packs(const View<R> columns, Index lowest, Index left) const {
    auto plane = planes_.rbegin();
    while (plane != planes_.rend() && plane->upper_row > lowest) ++plane;
    while (plane != planes_.rend()) {
      Index i = plane->upper_row;
      Pack<R> upper[Packs];
#pragma GCC unroll 8
      for (Index n = 0; n < Packs; ++n) upper[n] = columns.load(i, left + n * kLanes<R>);
      for (; plane != planes_.rend() && plane->upper_row == i; ++plane, ++i) {
        const R cosine = plane->cosine, sine = plane->sine;
#pragma GCC unroll 8
        for (Index n = 0; n < Packs; ++n) {
          const Pack<R> lower = columns.load(i + 1, left + n * kLanes<R>);
          columns.store(i, left + n * kLanes<R>, upper[n] * cosine + lower * sine);
          upper[n] = lower * cosine - upper[n] * sine;
        }
      }
#pragma GCC unroll 8
      for (Index n = 0; n < Packs; ++n) columns.store(i, left + n * kLanes<R>, upper[n]);
    }
  }

  // One step, on the unreduced block from `low` to `high`.
  void chase_bulge(std::vector<double>& main, std::vector<double>& side, Index low, Index high) {
    const double half_gap = (main[low + 1] - main[low]) / 2, coupling = squared(side[low]);
    const double spread = std::copysign(std::sqrt(squared(half_gap) + coupling), half_gap);
    double pivot = main[high] - main[low] + coupling / (half_gap + spread);
    double sine = 1, cosine = 1, moved = 0;
    for (Index i = high - 1; i >= low; --i) {
      const double bulge = sine * side[i], kept = cosine * side[i];
      const double length = std::sqrt(squared(bulge) + squared(pivot));
      side[i + 1] = length;
      if (length == 0) {
        main[i + 1] -= moved;
        side[high] = 0;
        return;
      }
      sine = bulge / length;
      cosine = pivot / length;
      const double lower = main[i + 1] - moved,
                   mixed = (main[i] - lower) * sine + 2 * cosine * kept;
      moved = sine * mixed;
      main[i + 1] = lower + moved;
      pivot = cosine * mixed - kept;
      planes_.push_back({static_cast<R>(cosine), static_cast<R>(sine), static_cast<int>(i)});
    }
    main[low] -= moved;
    side[low] = pivot;
    side[high] = 0;
  }

  struct Plane {
    R cosine, sine;
    int upper_row;
  };
  std::vector<Plane> planes_;
};

}  // namespace jaxjd
