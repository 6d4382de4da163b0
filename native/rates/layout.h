#pragma once

#include <cstdint>
#include <unordered_map>
#include <vector>

namespace qshare {

struct Link {
  uint32_t ifindex, framing_bytes;
  uint64_t speed_bps;

  bool operator==(const Link& other) const {
    return ifindex == other.ifindex && framing_bytes == other.framing_bytes && speed_bps == other.speed_bps;
  }
};

// A VM, real or virtual.
struct Sender {
  uint64_t claim_id, guarantee_bps;
  // The handles of its home, and of the class under which its lanes' own classes go.
  uint32_t home, parent;
  bool is_limited, may_borrow;
};

// What the agent has set up on this host, as `Layout` in src/agent/datapath/bpf/load.ts.
struct Layout {
  std::vector<Link> links;
  std::unordered_map<uint32_t, Sender> senders;  // by slot
  uint32_t first_class = 0, last_class = 0;      // the handles that lanes may have
  uint32_t priority = 0;                         // of the controller's datagrams
};

}  // namespace qshare
