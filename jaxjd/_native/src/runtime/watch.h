// How Python follows a long call from another thread, and stops it. `watching.py` is that side.
#pragma once

#include <cstdint>

#include "base/numbers.h"

namespace jaxjd {

// Python gives each call that it watches a positive number. Any other call has the ticket 0.
using Ticket = std::int32_t;

// For its lifetime, this thread works for the call with this ticket.
class Watched {
 public:
  explicit Watched(Ticket ticket);
  Watched(const Watched&) = delete;
  Watched& operator=(const Watched&) = delete;
  Watched(Watched&&) = delete;
  Watched& operator=(Watched&&) = delete;
  ~Watched();

  static Ticket current();

 private:
  Ticket outer_;
};

// Throws if the call that this thread works for is to stop. Whatever can take long calls this.
void stop_if_asked();

// These tell how far that call is. Steps are noted only until a first member is done, since the
// cores of a batch would compete for the note.
void note_step(Index num_steps, double error);
void note_members_done(Index count);

// Python's side. `read_notes` writes the members that are done, the steps, and the error.
void open_notes(Ticket ticket);
void read_notes(Ticket ticket, double* notes);
void ask_to_stop(Ticket ticket);

}  // namespace jaxjd
