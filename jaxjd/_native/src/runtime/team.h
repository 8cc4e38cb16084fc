// The calling thread, with helpers that it borrows from XLA's pool.
//
// The caller works too, and only ever waits for tasks that a helper has already begun. So a busy
// pool costs time but cannot deadlock. How work is cut into tasks never depends on the number of
// threads, and so neither does any result.
#pragma once

#include <functional>
#include <memory>

#include "runtime/watch.h"

namespace jaxjd {

class Team {
 public:
  using Schedule = std::function<void(std::function<void()>)>;
  using Task = std::function<void(Index)>;

  // Below this many multiplications, handing work to another core costs more than it saves.
  static constexpr double kLeastWork = 2e5;

  // A team of one.
  Team() = default;
  Team(Index size, Schedule schedule);
  Team(const Team&) = delete;
  Team& operator=(const Team&) = delete;
  Team(Team&&) = delete;
  Team& operator=(Team&&) = delete;
  ~Team();

  // The number of threads that would share this many multiplications.
  Index size_for(double work) const { return work < kLeastWork ? 1 : size_; }

  // Calls `task(0)` to `task(count - 1)`, which take `work` multiplications in all. A task must
  // not use the same team.
  template <class Function>
  void run(Index count, double work, Function task) {
    if (count > 1 && size_for(work) > 1) {
      share(count, std::ref(task));
    } else {
      for (Index index = 0; index < count; ++index) {
        if (work >= kLeastWork) stop_if_asked();
        task(index);
      }
    }
  }

 private:
  class Board;
  void share(Index count, const Task& task);

  Index size_ = 1;
  Schedule schedule_;
  std::shared_ptr<Board> board_;
};

}  // namespace jaxjd
