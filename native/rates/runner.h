#pragma once

#include <bpf/libbpf.h>

#include <cstdlib>
#include <memory>
#include <mutex>
#include <optional>
#include <thread>
#include <vector>

#include "board.h"
#include "courier.h"
#include "lanes.h"

namespace qshare {

using Counters = struct qs_controller_counters;

// Descriptors of the programs' maps.
struct RateMaps {
  int ring, trusted;
};

struct Periods {
  uint64_t least_ns, lane_ns;
};

// Runs a controller on a thread of its own. Its methods only leave word for that thread, and never wait for it.
class Runner {
 public:
  Runner(qs_board& board, RateMaps maps, Periods periods);
  ~Runner();

  // Words keep it aligned. It has passed qs_rate_map_fault().
  void SetMap(std::vector<uint64_t> map);
  void SetLayout(Layout layout);
  void Hear(const uint8_t* bytes, size_t length);
  Counters ReadCounters();

 private:
  using Memory = std::unique_ptr<void, decltype(&free)>;

  // A map, with all that taking it up could need and could fail to get.
  struct Plan {
    std::vector<uint64_t> map;
    Memory memory{nullptr, free};
    std::shared_ptr<Courier> courier;
  };

  struct Inbox {
    std::optional<Plan> plan;
    std::optional<Layout> layout;
    std::vector<qs_datagram> datagrams;
    bool stops = false;
  };

  template <typename Change>
  void Post(Change change);
  void Loop();
  bool TakeInbox();
  void Adopt(Plan plan);
  bool Take(const qs_datagram& datagram);
  void RunBy(uint64_t when_ns);
  void Run();
  void Count();

  qs_board& board_;
  const RateMaps maps_;
  const Periods periods_;

  // The caller's.
  std::shared_ptr<Courier> last_courier_;

  // Both threads', under the mutex.
  std::mutex mutex_;
  Inbox inbox_;
  Counters counters_{};

  // The thread's.
  Lanes lanes_;
  Plan plan_;
  qs_controller* controller_ = nullptr;
  Counters earlier_counters_{};
  uint32_t priority_ = 0;
  uint64_t next_ns_ = 0;  // 0 for never
  bool sleeps_ = false;
  std::unique_ptr<ring_buffer, decltype(&ring_buffer__free)> ring_{nullptr, ring_buffer__free};

  int bell_fd_;
  std::thread thread_;
};

}  // namespace qshare
