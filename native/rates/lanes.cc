#include "lanes.h"

#include <algorithm>
#include <cmath>
#include <cstring>
#include <utility>

namespace qshare {
namespace {

// A ceiling is left as it is while it is within this part of the right one, and all of a place's are within the second.
constexpr double kLaneTolerance = 0.03, kPlaceTolerance = 0.0075;

uint16_t MinorOf(uint32_t handle) { return handle; }

// Gives what a counter of the board has gained since `last`, and moves that on.
uint64_t TakeGain(const u64& counter, uint64_t& last) {
  uint64_t before = std::exchange(last, qs_read(&counter));
  return last - before;
}

}  // namespace

void Lanes::SetLayout(Layout layout) {
  bool has_same_links = layout.links == layout_.links;
  layout_ = std::move(layout);
  speed_bps_ = 0;
  for (const Link& link : layout_.links) speed_bps_ += link.speed_bps;
  for (Entry entry = lanes_.begin(); entry != lanes_.end();) {
    Lane& lane = entry->second;
    auto sender = layout_.senders.find(lane.slot);
    if (!has_same_links || sender == layout_.senders.end() || sender->second.parent != lane.sender.parent) {
      entry = Drop(entry);
      continue;
    }
    if (sender->second.home != lane.sender.home) lane.at_home_bytes = 0;
    lane.sender = sender->second;
    ++entry;
  }
  if (has_same_links && next_class_) return;
  homes_.clear();
  spares_.clear();
  next_class_ = layout_.first_class;
}

const std::vector<qs_rate_lane*>& Lanes::Read(uint64_t now_ns, uint64_t lane_ns) {
  elapsed_ns_ = 0;
  if (now_ns - read_ns_ > lanes_.size() * lane_ns) {
    elapsed_ns_ = now_ns - std::exchange(read_ns_, now_ns);
    if (TakeGain(board_.made_lanes, made_lanes_)) FindNew();
    for (auto& [index, lane] : lanes_) Ask(index, lane);
    AskHomes();
    htb_.Flush();
    AccountHomes();
    for (auto& [index, lane] : lanes_) Account(lane);
    for (auto& [handle, home] : homes_) home.is_new = home.is_needed = false;
  }
  controls_.clear();
  for (auto& [index, lane] : lanes_) controls_.push_back(&lane.control);
  return controls_;
}

void Lanes::FindNew() {
  for (uint32_t index = 0; index < QS_MAX_RATE_LANES; index++) {
    uint64_t key = qs_read(&board_.keys[index]);
    if (!key) continue;
    auto [entry, is_new] = lanes_.try_emplace(index);
    if (!is_new) continue;
    Lane& lane = entry->second;
    lane.slot = qs_slot_in(key);
    lane.control.place = qs_place_in(key);
    auto sender = layout_.senders.find(lane.slot);
    if (sender == layout_.senders.end() || layout_.links.empty()) {
      Drop(entry);
    } else {
      lane.sender = sender->second;
    }
  }
}

// A class that was empty, and has been offered nothing since, needs no reading.
void Lanes::Ask(uint32_t index, Lane& lane) {
  const qs_lane& shared = board_.lanes[index];
  Home& home = *(lane.home = &homes_[lane.sender.home]);
  if (!std::exchange(home.is_needed, true)) home.lanes_bytes = 0;
  lane.at_home_bytes += TakeGain(shared.home_bytes, lane.home_bytes);
  home.lanes_bytes += lane.at_home_bytes;
  bool was_offered = TakeGain(shared.own_bytes, lane.own_bytes);
  if (lane.limiter && (was_offered || lane.limiter->backlog_bytes())) lane.limiter->Read(htb_);
  home.is_in_doubt |= lane.limiter && !shared.own_class;
}

void Lanes::AskHomes() {
  for (auto entry = homes_.begin(); entry != homes_.end();) {
    auto& [handle, home] = *entry;
    if (!home.is_needed) {
      entry = homes_.erase(entry);
      continue;
    }
    if (home.is_new) {
      for (const Link& link : layout_.links) home.parts.push_back({link.ifindex, handle});
    }
    size_t index = (MinorOf(handle) - QS_FIRST_HOME) & (QS_HOMES - 1);
    uint64_t offered_bytes = TakeGain(board_.home_bytes[index], home.offered_bytes);
    home.entered_bytes = std::max<double>(home.lanes_bytes, home.is_new ? 0 : home.backlog_bytes + offered_bytes);
    if (std::exchange(home.is_in_doubt, false) || home.is_new || home.entered_bytes) {
      for (HtbClass& part : home.parts) htb_.Read(part);
    }
    ++entry;
  }
}

// With no earlier reading, or no class to read, what was offered counts as sent.
void Lanes::AccountHomes() {
  for (auto& [handle, home] : homes_) {
    bool exists = false;
    home.wire_bytes = home.backlog_bytes = 0;
    for (size_t link = 0; link < home.parts.size(); link++) {
      HtbClass& part = home.parts[link];
      exists |= part.exists;
      home.backlog_bytes += part.backlog_bytes;
      home.wire_bytes += std::exchange(part.gained_bytes, 0);
      home.wire_bytes += std::exchange(part.gained_frames, 0) * layout_.links[link].framing_bytes;
    }
    if (home.is_new || !exists) home.wire_bytes = std::min(home.entered_bytes, speed_bps_ * (elapsed_ns_ / 8e9));
  }
}

// Whatever a home sends, keeps or drops, a lane has the same part of it as of what entered.
void Lanes::Account(Lane& lane) {
  qs_rate_lane& control = lane.control;
  const Home& home = *lane.home;
  double part = lane.at_home_bytes ? lane.at_home_bytes / home.entered_bytes : 0;
  lane.at_home_bytes = std::floor(part * home.backlog_bytes);
  control.sent_bytes += std::llround(part * home.wire_bytes) + (lane.limiter ? lane.limiter->Account(elapsed_ns_) : 0);
  control.is_waiting = lane.limiter && lane.limiter->is_waiting();
  control.tenant = lane.sender.claim_id;
  control.guarantee_bps = lane.sender.guarantee_bps;
  control.is_limited = lane.sender.is_limited;
  control.may_borrow = lane.sender.may_borrow;
}

void Lanes::Apply(uint64_t burst_ns) {
  drifts_.clear();
  for (Entry entry = lanes_.begin(); entry != lanes_.end();) {
    Lane& lane = entry->second;
    if (lane.control.is_spent && !(lane.limiter && lane.limiter->backlog_bytes())) {
      entry = Drop(entry);
      continue;
    }
    if (!lane.limiter && NeedsLimiter(lane)) lane.limiter = TakeLimiter(lane.sender.parent);
    if (lane.limiter) Limit(lane, burst_ns);
    ++entry;
  }
  htb_.Flush();
  bool has_classes = false;
  for (auto& [index, lane] : lanes_) {
    Publish(index, lane);
    if (lane.limiter) qs_add(&board_.lanes[index].drops, lane.limiter->TakeDrops());
    has_classes |= bool(lane.limiter);
  }
  qs_write(&board_.has_classes, has_classes);
}

// The home of a sender that may not borrow holds it to its guarantee already.
bool Lanes::NeedsLimiter(const Lane& lane) const {
  const qs_rate_lane& control = lane.control;
  if (!control.is_limited || (!control.may_borrow && control.rate_bps >= control.guarantee_bps)) return false;
  return !lane.home->backlog_bytes || control.sending_bps > control.rate_bps;
}

std::unique_ptr<Limiter> Lanes::TakeLimiter(uint32_t parent) {
  auto spare = spares_.find(parent);
  if (spare == spares_.end() && next_class_ <= layout_.last_class) {
    return std::make_unique<Limiter>(layout_.links, next_class_++, parent);
  }
  if (spare == spares_.end()) spare = spares_.begin();
  if (spare == spares_.end()) return nullptr;
  std::unique_ptr<Limiter> limiter = std::move(spares_.extract(spare).mapped());
  if (limiter->parent() != parent) return std::make_unique<Limiter>(layout_.links, limiter->handle(), parent);
  limiter->Reuse();
  return limiter;
}

void Lanes::Limit(Lane& lane, uint64_t burst_ns) {
  Limiter& limiter = *lane.limiter;
  uint64_t rate_bps = std::min(lane.control.rate_bps, speed_bps_);
  limiter.Follow(htb_, rate_bps, elapsed_ns_);

  // A free lane's ceiling is out of its link's way, so that its link alone holds it.
  double ceil_bps = lane.control.rate_bps == QS_FREE ? 2 * speed_bps_ : limiter.CeilFor(rate_bps);
  double error_bps = limiter.ceil_bps() - ceil_bps;
  Drift& drift = drifts_[lane.control.place];
  drift.of_bps += ceil_bps;
  bool adds_up = error_bps * drift.bps >= 0 && std::abs(drift.bps + error_bps) > kPlaceTolerance * drift.of_bps;
  if (adds_up || std::abs(error_bps) > kLaneTolerance * ceil_bps) {
    limiter.SetCeil(htb_, ceil_bps, burst_ns);
  } else {
    drift.bps += error_bps;
  }

  // Where the home is missing, so may its parent be.
  for (size_t link = 0; link < layout_.links.size(); link++) {
    if (!limiter.exists_on(link) && lane.home->parts[link].exists) limiter.MakeOn(htb_, link);
  }
}

void Lanes::Publish(uint32_t index, const Lane& lane) {
  qs_lane& shared = board_.lanes[index];
  const Limiter* limiter = lane.limiter.get();
  bool is_usable = false;
  for (size_t link = 0; limiter && link < layout_.links.size(); link++) {
    is_usable |= limiter->exists_on(link);
    if (limiter->exists_on(link) || !lane.home->parts[link].exists) continue;
    is_usable = false;
    break;
  }
  qs_write(&shared.held_bps, lane.control.rate_bps == QS_FREE ? 0 : lane.control.rate_bps);
  qs_write(&shared.safe_bps, lane.control.safe_bps == QS_FREE ? 0 : lane.control.safe_bps);
  qs_write(&shared.queue_bytes, is_usable ? limiter->leaf().limit_bytes : 0);
  qs_write(&shared.splits, is_usable && limiter->leaf().splits);
  qs_write(&shared.has_long_queue, is_usable && limiter->has_long_queue());
  qs_write(&shared.own_class, is_usable ? MinorOf(limiter->handle()) : 0);
}

Lanes::Entry Lanes::Drop(Entry entry) {
  auto& [index, lane] = *entry;
  if (lane.limiter) {
    uint32_t parent = lane.limiter->parent();
    spares_.emplace(parent, std::move(lane.limiter));
  }
  memset(&board_.lanes[index], 0, sizeof(qs_lane));
  __atomic_store_n(&board_.keys[index], 0, __ATOMIC_RELEASE);
  return lanes_.erase(entry);
}

}  // namespace qshare
