#include "limiter.h"

#include <algorithm>
#include <cmath>
#include <utility>

namespace qshare {
namespace {

constexpr double kFrameBytes = 1514, kGsoBytes = 68 << 10;

// A GSO packet that would take longer than this is queued as its segments, which costs CPU.
constexpr double kLongestPacketNs = 4 * kMs;

// The queue has room for a burst at its rate, and for the windows of many flows unless those would wait too long.
constexpr double kBurstRoomNs = 10 * kMs;
constexpr double kWindowsBytes = 768 << 10, kWindowsNs = 100 * kMs;
constexpr double kLeastRoomBytes = 6 * kFrameBytes, kMostRoomBytes = 16 << 20;
// After a cut in the rate, the room in use shrinks so slowly that TCP follows, and does not lose a whole window.
constexpr double kShrinkNs = 200 * kMs;
// A queue that is then still far too long is emptied. TCP has given up on it, and could send nothing behind it.
constexpr double kStaleNs = 500 * kMs;

// A queue is long once it has stayed above the target for the interval, as CoDel has it.
constexpr double kTargetNs = 5 * kMs;
constexpr uint64_t kIntervalNs = 100 * kMs;

constexpr double kSendingMemoryNs = 10 * kMs;
constexpr double kFramingMemoryBytes = 256 << 10;

double BytesIn(double bps, double duration_ns) { return bps * duration_ns / 8e9; }

// Moves an average towards a sample that spans `part` of its memory.
void Approach(double& average, double sample, double part) { average += (sample - average) * std::min(1.0, part); }

}  // namespace

Limiter::Limiter(const std::vector<Link>& links, uint32_t handle, uint32_t parent) : handle_(handle), parent_(parent) {
  for (const Link& link : links) parts_.push_back({{link.ifindex, handle, parent}, link.framing_bytes});
  counted_part_ = kFrameBytes / (kFrameBytes + (links.empty() ? 0 : links[0].framing_bytes));
}

bool Limiter::is_waiting() const {
  return std::any_of(parts_.begin(), parts_.end(), [](const Part& part) { return part.is_waiting(); });
}

uint64_t Limiter::backlog_bytes() const {
  uint64_t bytes = 0;
  for (const Part& part : parts_) bytes += part.htb.backlog_bytes;
  return bytes;
}

void Limiter::Reuse() {
  room_bytes_ = ceil_bps_ = long_ns_ = 0;
  for (Part& part : parts_) part.sending_bps = 0;
}

void Limiter::Read(Htb& htb) {
  for (Part& part : parts_) htb.Read(part.htb);
}

// HTB would charge the framing once for a whole GSO packet. So it charges none, and its ceiling allows for that.
uint64_t Limiter::Account(uint64_t elapsed_ns) {
  uint64_t counted_bytes = 0, wire_bytes = 0;
  for (Part& part : parts_) {
    uint64_t bytes = std::exchange(part.htb.gained_bytes, 0);
    counted_bytes += bytes;
    bytes += std::exchange(part.htb.gained_frames, 0) * part.framing_bytes;
    wire_bytes += bytes;
    Approach(part.sending_bps, bytes * 8e9 / elapsed_ns, elapsed_ns / kSendingMemoryNs);
  }
  if (wire_bytes) Approach(counted_part_, double(counted_bytes) / wire_bytes, wire_bytes / kFramingMemoryBytes);
  return wire_bytes;
}

uint64_t Limiter::TakeDrops() {
  uint64_t drops = 0;
  for (Part& part : parts_) drops += std::exchange(part.htb.gained_drops, 0);
  return drops;
}

// Links that wait divide what the others leave. If none waits, the busiest may have all of that.
uint64_t Limiter::CeilFor(uint64_t rate_bps) const {
  double calm_bps = 0, busiest_bps = 0;
  int waiting = 0;
  for (const Part& part : parts_) {
    waiting += part.is_waiting();
    calm_bps += part.is_waiting() ? 0 : part.sending_bps;
    busiest_bps = std::max(busiest_bps, part.sending_bps);
  }
  double level_bps = waiting ? (rate_bps - calm_bps) / waiting : rate_bps - calm_bps + busiest_bps;
  return std::max(level_bps, double(rate_bps) / parts_.size()) * counted_part_;
}

void Limiter::Follow(Htb& htb, uint64_t rate_bps, uint64_t elapsed_ns) {
  // A rate that wavers about the threshold changes nothing.
  bool splits = BytesIn(rate_bps, kLongestPacketNs) < (leaf_.splits ? 1.25 : 1) * kGsoBytes;
  double due_bytes = BytesIn(rate_bps, kBurstRoomNs) + std::min(kWindowsBytes, BytesIn(rate_bps, kWindowsNs));
  due_bytes = std::clamp(due_bytes, kLeastRoomBytes, kMostRoomBytes);
  Approach(room_bytes_, due_bytes, elapsed_ns / kShrinkNs);
  room_bytes_ = std::clamp(room_bytes_, due_bytes, due_bytes + backlog_bytes());
  for (Part& part : parts_) {
    if (part.htb.backlog_bytes > std::max(2 * room_bytes_, BytesIn(rate_bps, kStaleNs))) part.htb.exists = false;
  }
  if (splits != leaf_.splits || std::abs(room_bytes_ - leaf_.limit_bytes) > room_bytes_ / 4) {
    leaf_ = {static_cast<uint32_t>(room_bytes_), splits};
    ceil_bps_ = 0;  // its burst depends on the length of its packets
    for (Part& part : parts_) {
      if (part.htb.exists) htb.SetLeaf(part.htb, leaf_);
    }
  }
  double target_bytes = BytesIn(rate_bps, kTargetNs) + 2 * (splits ? kFrameBytes : kGsoBytes);
  long_ns_ = backlog_bytes() > target_bytes ? long_ns_ + elapsed_ns : 0;
  has_long_queue_ = long_ns_ >= kIntervalNs;
}

// With the credit for one whole packet, a class is over its ceiling only when that holds it back.
void Limiter::SetCeil(Htb& htb, uint64_t ceil_bps, uint64_t burst_ns) {
  ceil_bps_ = std::max<uint64_t>(ceil_bps, 1);
  burst_ns_ = std::max<double>(burst_ns, (leaf_.splits ? kFrameBytes : kGsoBytes) * 8e9 / ceil_bps_);
  for (Part& part : parts_) {
    if (part.htb.exists) htb.SetCeil(part.htb, ceil_bps_, burst_ns_);
  }
}

void Limiter::MakeOn(Htb& htb, size_t link) { htb.Make(parts_[link].htb, ceil_bps_, burst_ns_, leaf_); }

}  // namespace qshare
