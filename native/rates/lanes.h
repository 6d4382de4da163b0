#pragma once

#include <map>
#include <memory>
#include <unordered_map>
#include <vector>

#include "board.h"
#include "htb.h"
#include "layout.h"
#include "limiter.h"

namespace qshare {

// The lanes that the programs have made on the board, as the controller needs them, and the classes that hold them.
//
// A lane's packets wait in its sender's home, with those of the sender's other traffic, until the lane gets a limiter.
// Those that are still there would be overtaken, and would escape its rate. So a lane that could be held gets its
// limiter as soon as its home is empty, and otherwise only when it is too fast. It keeps that until it is spent
// and empty.
class Lanes {
 public:
  explicit Lanes(qs_board& board) : board_(board) {}

  bool empty() const { return lanes_.empty(); }
  void SetLayout(Layout layout);

  // Brings the datapath's part of each lane up to date, unless that was done within `lane_ns` for each lane.
  const std::vector<qs_rate_lane*>& Read(uint64_t now_ns, uint64_t lane_ns);
  // Acts on the controller's part.
  void Apply(uint64_t burst_ns);

 private:
  struct Home {
    std::vector<HtbClass> parts;  // by link
    uint64_t offered_bytes = 0, backlog_bytes = 0;
    bool is_new = true;
    // Within one reading:
    bool is_needed = false, is_in_doubt = false;
    double entered_bytes = 0, lanes_bytes = 0, wire_bytes = 0;
  };

  struct Lane {
    qs_rate_lane control{};
    uint32_t slot;
    Sender sender;
    Home* home = nullptr;
    uint64_t home_bytes = 0, own_bytes = 0;  // as on the board, at the last reading
    double at_home_bytes = 0;                // its part of what is in its home
    std::unique_ptr<Limiter> limiter;
  };

  using Entry = std::map<uint32_t, Lane>::iterator;

  void FindNew();
  void Ask(uint32_t index, Lane& lane);
  void AskHomes();
  void AccountHomes();
  void Account(Lane& lane);
  bool NeedsLimiter(const Lane& lane) const;
  std::unique_ptr<Limiter> TakeLimiter(uint32_t parent);
  void Limit(Lane& lane, uint64_t burst_ns);
  void Publish(uint32_t index, const Lane& lane);
  Entry Drop(Entry entry);

  qs_board& board_;
  Htb htb_;
  Layout layout_;
  uint64_t speed_bps_ = 0;
  std::map<uint32_t, Lane> lanes_;  // by their index on the board
  std::unordered_map<uint32_t, Home> homes_;
  std::vector<qs_rate_lane*> controls_;
  // Limiters that no lane has, by parent. Their classes stay for the next, and drain meanwhile.
  std::unordered_multimap<uint32_t, std::unique_ptr<Limiter>> spares_;
  uint32_t next_class_ = 0;
  uint64_t made_lanes_ = 0, read_ns_ = 0, elapsed_ns_ = 0;

  // By place, within one run: how far the ceilings that were left as they are have drifted.
  struct Drift {
    double bps, of_bps;
  };
  std::unordered_map<uint16_t, Drift> drifts_;
};

}  // namespace qshare
