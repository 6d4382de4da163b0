#pragma once

#include <vector>

#include "board.h"
#include "htb.h"
#include "layout.h"

namespace qshare {

// A lane's own class, on each of the host's links. It holds the lane to one rate on all of them together.
class Limiter {
 public:
  Limiter(const std::vector<Link>& links, uint32_t handle, uint32_t parent);

  uint32_t handle() const { return handle_; }
  uint32_t parent() const { return parent_; }
  Leaf leaf() const { return leaf_; }
  bool has_long_queue() const { return has_long_queue_; }
  bool is_waiting() const;
  uint64_t backlog_bytes() const;
  bool exists_on(size_t link) const { return parts_[link].htb.exists; }

  // Forgets the last lane's rate.
  void Reuse();

  void Read(Htb& htb);
  // After a reading. Gives the wire's bytes that it has sent since the last call.
  uint64_t Account(uint64_t elapsed_ns);
  uint64_t TakeDrops();

  // What a link's class needs as its ceiling for the lane to have `rate_bps` of the wire, and what it has.
  uint64_t CeilFor(uint64_t rate_bps) const;
  uint64_t ceil_bps() const { return ceil_bps_; }

  // Sizes the queue for the rate.
  void Follow(Htb& htb, uint64_t rate_bps, uint64_t elapsed_ns);
  void SetCeil(Htb& htb, uint64_t ceil_bps, uint64_t burst_ns);
  void MakeOn(Htb& htb, size_t link);

 private:
  struct Part {
    HtbClass htb;
    uint32_t framing_bytes;
    double sending_bps = 0;

    bool is_waiting() const { return htb.backlog_bytes && htb.is_over_ceil; }
  };

  std::vector<Part> parts_;
  uint32_t handle_, parent_;
  Leaf leaf_;
  uint64_t ceil_bps_ = 0, burst_ns_ = 0, long_ns_ = 0;
  bool has_long_queue_ = false;
  double room_bytes_ = 0;
  double counted_part_;  // of the wire's bytes, that HTB lately counted
};

}  // namespace qshare
