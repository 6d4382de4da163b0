#include "runner.h"

#include <bpf/bpf.h>
#include <poll.h>
#include <pthread.h>
#include <sys/eventfd.h>
#include <sys/resource.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstring>
#include <ctime>
#include <system_error>
#include <utility>

#include "../system_error.h"

namespace qshare {
namespace {

// The programs use the lanes' classes for so long after a run.
constexpr uint64_t kLeaseNs = 250 * kMs;
// While the controller sleeps, spent lanes are looked at so often, until their classes are empty.
constexpr uint64_t kLingerNs = 20 * kMs;
constexpr size_t kMostWaitingDatagrams = 256;

uint64_t NowNs(clockid_t clock = CLOCK_MONOTONIC) {
  timespec now;
  clock_gettime(clock, &now);
  return now.tv_sec * 1000 * kMs + now.tv_nsec;
}

const qs_rate_map* HeadOf(const std::vector<uint64_t>& map) { return reinterpret_cast<const qs_rate_map*>(map.data()); }

}  // namespace

Runner::Runner(qs_board& board, RateMaps maps, Periods periods)
    : board_(board), maps_(maps), periods_(periods), lanes_(board) {
  auto take = [](void* self, void* entry, size_t size) {
    auto runner = static_cast<Runner*>(self);
    auto datagram = static_cast<const qs_datagram*>(entry);
    if (size == sizeof *datagram && runner->Take(*datagram) && !datagram->is_trusted) {
      uint64_t due_ns = 0;
      bpf_map_update_elem(runner->maps_.trusted, &datagram->source, &due_ns, BPF_NOEXIST);
    }
    return 0;
  };
  ring_.reset(ring_buffer__new(maps.ring, take, this, nullptr));
  if (!ring_) throw SystemError{"ring_buffer__new", errno};
  ring_buffer__consume(ring_.get());  // what came for an earlier agent is stale
  bell_fd_ = Check("eventfd", eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK));
  try {
    thread_ = std::thread(&Runner::Loop, this);
  } catch (const std::system_error& error) {
    close(bell_fd_);
    throw SystemError{"pthread_create", error.code().value()};
  }
}

Runner::~Runner() {
  Post([](Inbox& inbox) { inbox.stops = true; });
  thread_.join();
  close(bell_fd_);
}

template <typename Change>
void Runner::Post(Change change) {
  std::lock_guard<std::mutex> lock(mutex_);
  change(inbox_);
  eventfd_write(bell_fd_, 1);
}

void Runner::SetMap(std::vector<uint64_t> map) {
  const qs_rate_map* head = HeadOf(map);
  const qs_peer& self = reinterpret_cast<const qs_peer*>(head + 1)[head->self];
  Memory memory{calloc(1, qs_controller_size(head)), free};
  if (!memory) throw SystemError{"calloc", ENOMEM};
  if (!last_courier_ || memcmp(&board_.address, &self.address, sizeof self.address)) {
    last_courier_ = std::make_shared<Courier>(self.address);
  }
  board_.address = self.address;
  uint16_t udp_port = self.udp_port;
  Post([&](Inbox& inbox) { inbox.plan = Plan{std::move(map), std::move(memory), last_courier_}; });
  qs_write(&board_.udp_port, udp_port);
}

void Runner::SetLayout(Layout layout) {
  for (size_t i = 0; i < QS_MAX_UPLINKS; i++) {
    const Link link = i < layout.links.size() ? layout.links[i] : Link{};
    board_.links[i] = {link.ifindex, link.framing_bytes};
  }
  Post([&](Inbox& inbox) { inbox.layout = std::move(layout); });
}

void Runner::Hear(const uint8_t* bytes, size_t length) {
  Post([&](Inbox& inbox) {
    if (length > QS_MAX_FEEDBACK_LEN || inbox.datagrams.size() == kMostWaitingDatagrams) {
      qs_add(&board_.shed_datagrams, 1);
      return;
    }
    qs_datagram& datagram = inbox.datagrams.emplace_back();
    datagram.len = length;
    std::copy_n(bytes, length, datagram.bytes);
  });
}

Counters Runner::ReadCounters() {
  std::lock_guard<std::mutex> lock(mutex_);
  Counters counters = counters_;
  counters.refused_messages += qs_read(&board_.shed_datagrams);
  counters.lost_claims += qs_read(&board_.laneless_packets);
  return counters;
}

void Runner::Loop() {
  pthread_setname_np(pthread_self(), "qshare-rates");
  // A port is overloaded for as long as the thread waits for a CPU. Without the right to this, it still works.
  setpriority(PRIO_PROCESS, gettid(), PRIO_MIN);
  for (;;) {
    pollfd watched[] = {{bell_fd_, POLLIN, 0}, {maps_.ring, POLLIN, 0}};
    uint64_t wait_ns = next_ns_ - std::min(next_ns_, NowNs());
    timespec timeout{static_cast<time_t>(wait_ns / (1000 * kMs)), static_cast<long>(wait_ns % (1000 * kMs))};
    ppoll(watched, 2, next_ns_ ? &timeout : nullptr, nullptr);
    if (watched[0].revents && !TakeInbox()) return;
    ring_buffer__consume(ring_.get());
    if (!controller_) continue;
    if ((sleeps_ && !qs_read(&board_.sleeps)) || (next_ns_ && NowNs() >= next_ns_)) Run();
    Count();
  }
}

// False if the thread must end.
bool Runner::TakeInbox() {
  Inbox inbox;
  {
    std::lock_guard<std::mutex> lock(mutex_);
    eventfd_t rings;
    eventfd_read(bell_fd_, &rings);
    std::swap(inbox, inbox_);
  }
  if (inbox.layout) {
    priority_ = inbox.layout->priority;
    lanes_.SetLayout(std::move(*inbox.layout));
  }
  if (inbox.plan) Adopt(std::move(*inbox.plan));
  if (controller_ && (inbox.layout || inbox.plan)) plan_.courier->SetPriority(priority_);
  for (const qs_datagram& datagram : inbox.datagrams) Take(datagram);
  return !inbox.stops;
}

void Runner::Adopt(Plan plan) {
  static const qs_controller_ops ops = {
      [](void* self, const qs_peer* peer, const void* bytes, u32 length) -> u64 {
        return static_cast<Runner*>(self)->plan_.courier->Sign(*peer, bytes, length);
      },
      [](void* self, const qs_peer* peer, const void* bytes, u32 length) {
        static_cast<Runner*>(self)->plan_.courier->Send(*peer, bytes, length);
      }};
  if (controller_ && qs_controller_remap(controller_, HeadOf(plan.map))) {
    plan.memory = std::move(plan_.memory);
  } else {
    Count();
    earlier_counters_ = counters_;
    uint64_t epoch_ns = NowNs(CLOCK_REALTIME) - NowNs();
    qs_controller_terms terms{&ops, this, &board_.traffic, periods_.least_ns, periods_.lane_ns, epoch_ns};
    controller_ = qs_controller_init(plan.memory.get(), HeadOf(plan.map), &terms);
  }
  plan_ = std::move(plan);
  RunBy(NowNs());
}

// Whether the controller has accepted it.
bool Runner::Take(const qs_datagram& datagram) {
  if (!controller_) return false;
  uint64_t heard = qs_controller_counters(controller_)->heard_messages;
  RunBy(qs_controller_hear(controller_, datagram.bytes, datagram.len, NowNs()));
  return qs_controller_counters(controller_)->heard_messages > heard;
}

void Runner::RunBy(uint64_t when_ns) {
  if (when_ns && (!next_ns_ || when_ns < next_ns_)) next_ns_ = when_ns;
}

void Runner::Run() {
  qs_write(&board_.sleeps, 0);
  // A run that news has hurried makes do with the last reading if another would cost much. With very many
  // lanes, so does every other run.
  const std::vector<qs_rate_lane*>& lanes = lanes_.Read(NowNs(), periods_.lane_ns * 3 / 4);
  // The reading may have waited for RTNL, and what has come meanwhile must not seem to have lapsed.
  ring_buffer__consume(ring_.get());
  uint64_t now_ns = NowNs();
  next_ns_ = qs_controller_run(controller_, lanes.data(), lanes.size(), now_ns);
  lanes_.Apply(qs_controller_burst_ns(controller_));
  qs_write(&board_.lease_ns, NowNs() + kLeaseNs);
  sleeps_ = !next_ns_;
  qs_write(&board_.sleeps, sleeps_);
  if (sleeps_ && !lanes_.empty()) next_ns_ = now_ns + kLingerNs;
}

// Totals carry on from one controller to the next.
void Runner::Count() {
  if (!controller_) return;
  Counters counters = *qs_controller_counters(controller_);
  counters.sent_messages += earlier_counters_.sent_messages;
  counters.heard_messages += earlier_counters_.heard_messages;
  counters.refused_messages += earlier_counters_.refused_messages;
  counters.lost_claims += earlier_counters_.lost_claims;
  std::lock_guard<std::mutex> lock(mutex_);
  counters_ = counters;
}

}  // namespace qshare
