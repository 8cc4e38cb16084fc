#include "runtime/watch.h"

#include <array>
#include <atomic>
#include <stdexcept>

namespace jaxjd {
namespace {

struct Notes {
  std::atomic<Ticket> stopped{0};
  std::atomic<Index> members_done{0}, num_steps{0};
  std::atomic<double> error{1};
};

// A fixed table outlives both sides and needs no lock. Two calls share a place only if this many
// run at once, and then they only blur each other's bars.
std::array<Notes, 64> table;
thread_local Ticket working_for = 0;

Notes& notes_of(Ticket ticket) { return table[static_cast<std::uint32_t>(ticket) % table.size()]; }

}  // namespace

Watched::Watched(Ticket ticket) : outer_(std::exchange(working_for, ticket)) {}

Watched::~Watched() { working_for = outer_; }

Ticket Watched::current() { return working_for; }

void stop_if_asked() {
  const Ticket ticket = working_for;
  if (ticket != 0 && notes_of(ticket).stopped == ticket) throw std::runtime_error("interrupted");
}

void note_step(Index num_steps, double error) {
  if (working_for == 0) return;
  stop_if_asked();
  Notes& notes = notes_of(working_for);
  if (notes.members_done > 0) return;
  notes.num_steps = num_steps;
  notes.error = error;
}

void note_members_done(Index count) {
  if (working_for != 0) notes_of(working_for).members_done += count;
}

void open_notes(Ticket ticket) {
  Notes& notes = notes_of(ticket);
  notes.members_done = notes.num_steps = 0;
  notes.error = 1;
}

void read_notes(Ticket ticket, double* notes) {
  notes[0] = static_cast<double>(notes_of(ticket).members_done);
  notes[1] = static_cast<double>(notes_of(ticket).num_steps);
  notes[2] = notes_of(ticket).error;
}

void ask_to_stop(Ticket ticket) { notes_of(ticket).stopped = ticket; }

}  // namespace jaxjd
