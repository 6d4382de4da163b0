#include "htb.h"

#include <linux/gen_stats.h>
#include <linux/pkt_sched.h>
#include <linux/rtnetlink.h>
#include <sys/socket.h>

#include <algorithm>
#include <cstring>

namespace qshare {
namespace {

// The replies to so many requests fit in a socket's default buffer.
constexpr size_t kBatch = 24;
constexpr size_t kReplyBytes = 1024;

constexpr uint32_t kTickNs = 64;
constexpr uint16_t kLeastFrameBytes = 60;
constexpr uint32_t kQuantumBytes = 65536;
// Sending at its own rate would pass its parent's ceiling by, so a class has next to none and borrows the rest.
constexpr uint64_t kOwnBytesPerSecond = 125;

// TBF splits a GSO packet that is above its burst, and drops any other. So the burst must pass a jumbo frame.
constexpr uint32_t kSplitAboveBytes = 9400;
constexpr uint32_t kNeverSplitBytes = 8 << 20;
constexpr uint64_t kUnlimitedBytesPerSecond = 1ULL << 50;

tc_ratespec RateOf(uint64_t bytes_per_second) {
  tc_ratespec rate{};
  rate.linklayer = TC_LINKLAYER_ETHERNET;
  rate.mpu = kLeastFrameBytes;
  rate.rate = std::min<uint64_t>(bytes_per_second, UINT32_MAX);
  return rate;
}

const rtattr* Find(const void* attributes, int length, uint16_t type) {
  for (auto each = static_cast<const rtattr*>(attributes); RTA_OK(each, length); each = RTA_NEXT(each, length)) {
    if ((each->rta_type & NLA_TYPE_MASK) == type) return each;
  }
  return nullptr;
}

template <typename Struct>
Struct Statistic(const rtattr* statistics, uint16_t type) {
  Struct value{};
  const rtattr* found = statistics ? Find(RTA_DATA(statistics), RTA_PAYLOAD(statistics), type) : nullptr;
  if (found) memcpy(&value, RTA_DATA(found), std::min<size_t>(sizeof value, RTA_PAYLOAD(found)));
  return value;
}

}  // namespace

Htb::Htb() : socket_(NETLINK_ROUTE), replies_(kBatch * kReplyBytes) { socket_.Enable(NETLINK_CAP_ACK); }

// Older kernels answer only a request that asks for an echo.
void Htb::Read(HtbClass& htb) { Begin(&htb, RTM_GETTCLASS, NLM_F_ECHO, htb.ifindex, htb.handle, 0); }

void Htb::Make(HtbClass& htb, uint64_t ceil_bps, uint64_t burst_ns, Leaf leaf) {
  htb = {htb.ifindex, htb.handle, htb.parent};
  htb.exists = htb.has_counts = true;
  Begin(nullptr, RTM_DELTCLASS, 0, htb.ifindex, htb.handle, 0);
  WriteClass(htb, NLM_F_CREATE, ceil_bps, burst_ns);
  WriteLeaf(htb, NLM_F_CREATE | NLM_F_REPLACE, leaf);
}

void Htb::SetCeil(HtbClass& htb, uint64_t ceil_bps, uint64_t burst_ns) { WriteClass(htb, 0, ceil_bps, burst_ns); }

void Htb::SetLeaf(HtbClass& htb, Leaf leaf) { WriteLeaf(htb, 0, leaf); }

void Htb::WriteClass(HtbClass& htb, uint16_t flags, uint64_t ceil_bps, uint64_t burst_ns) {
  uint64_t ceil = std::max(ceil_bps / 8, kOwnBytesPerSecond);
  tc_htb_opt options{};
  options.rate = RateOf(kOwnBytesPerSecond);
  options.ceil = RateOf(ceil);
  options.cbuffer = std::min<uint64_t>(burst_ns / kTickNs, INT32_MAX);
  options.quantum = kQuantumBytes;
  Begin(&htb, RTM_NEWTCLASS, flags, htb.ifindex, htb.handle, htb.parent);
  size_t start = BeginOptions("htb");
  Put(TCA_HTB_PARMS, &options, sizeof options);
  Put(TCA_HTB_CEIL64, &ceil, sizeof ceil);
  EndOptions(start);
}

// The major number of a class's TBF is the class's minor, as in src/agent/datapath/bpf/leaves.ts.
void Htb::WriteLeaf(HtbClass& htb, uint16_t flags, Leaf leaf) {
  uint32_t burst_bytes = leaf.splits ? kSplitAboveBytes : kNeverSplitBytes;
  tc_tbf_qopt options{};
  options.rate = RateOf(kUnlimitedBytesPerSecond);
  options.limit = leaf.limit_bytes;
  options.buffer = 1;
  // Without TBF in the kernel, the class works with the FIFO that it came with.
  Begin(nullptr, RTM_NEWQDISC, flags, htb.ifindex, TC_H_MIN(htb.handle) << 16, htb.handle);
  size_t start = BeginOptions("tbf");
  Put(TCA_TBF_PARMS, &options, sizeof options);
  Put(TCA_TBF_RATE64, &kUnlimitedBytesPerSecond, sizeof kUnlimitedBytesPerSecond);
  Put(TCA_TBF_BURST, &burst_bytes, sizeof burst_bytes);
  EndOptions(start);
}

void Htb::Begin(HtbClass* blamed, uint16_t type, uint16_t flags, uint32_t ifindex, uint32_t handle, uint32_t parent) {
  if (subjects_.size() == kBatch) Flush();
  struct {
    nlmsghdr header;
    tcmsg tc;
  } request{{sizeof request, type, static_cast<uint16_t>(NLM_F_REQUEST | flags), static_cast<uint32_t>(subjects_.size()), 0},
            {AF_UNSPEC, 0, 0, static_cast<int>(ifindex), handle, parent, 0}};
  subjects_.push_back(blamed);
  last_request_ = requests_.size();
  requests_.resize(last_request_ + sizeof request);
  memcpy(&requests_[last_request_], &request, sizeof request);
}

void Htb::Put(uint16_t type, const void* data, size_t size) {
  size_t start = requests_.size();
  requests_.resize(start + RTA_SPACE(size));
  *reinterpret_cast<rtattr*>(&requests_[start]) = {static_cast<uint16_t>(RTA_LENGTH(size)), type};
  if (size) memcpy(&requests_[start + RTA_LENGTH(0)], data, size);
  reinterpret_cast<nlmsghdr*>(&requests_[last_request_])->nlmsg_len = requests_.size() - last_request_;
}

size_t Htb::BeginOptions(const char* kind) {
  Put(TCA_KIND, kind, strlen(kind) + 1);
  size_t start = requests_.size();
  Put(TCA_OPTIONS, nullptr, 0);
  return start;
}

void Htb::EndOptions(size_t start) { reinterpret_cast<rtattr*>(&requests_[start])->rta_len = requests_.size() - start; }

// The kernel has answered every request by the time that send() returns.
void Htb::Flush() {
  if (subjects_.empty()) return;
  iovec buffers[kBatch];
  mmsghdr messages[kBatch]{};
  for (size_t i = 0; i < kBatch; i++) {
    buffers[i] = {&replies_[i * kReplyBytes], kReplyBytes};
    messages[i].msg_hdr.msg_iov = &buffers[i];
    messages[i].msg_hdr.msg_iovlen = 1;
  }
  if (send(socket_.fd(), requests_.data(), requests_.size(), 0) < 0) {
    for (HtbClass* htb : subjects_) {
      if (htb) htb->exists = false;
    }
  }
  int count = recvmmsg(socket_.fd(), messages, kBatch, MSG_DONTWAIT, nullptr);
  for (int i = 0; i < count; i++) {
    auto reply = static_cast<const nlmsghdr*>(buffers[i].iov_base);
    if (NLMSG_OK(reply, messages[i].msg_len)) Take(*reply);
  }
  requests_.clear();
  subjects_.clear();
}

void Htb::Take(const nlmsghdr& reply) {
  HtbClass* htb = reply.nlmsg_seq < subjects_.size() ? subjects_[reply.nlmsg_seq] : nullptr;
  if (!htb) return;
  auto tc = static_cast<const tcmsg*>(NLMSG_DATA(&reply));
  htb->exists = reply.nlmsg_type == RTM_NEWTCLASS && (!htb->parent || tc->tcm_parent == htb->parent);
  if (!htb->exists) {
    htb->has_counts = false;
    htb->backlog_bytes = 0;
    return;
  }
  const rtattr* statistics = Find(TCA_RTA(tc), TCA_PAYLOAD(&reply), TCA_STATS2);
  auto sent = Statistic<gnet_stats_basic>(statistics, TCA_STATS_BASIC);
  // A lower count is that of a class which has been made anew.
  if (htb->has_counts && sent.bytes >= htb->sent_bytes) {
    htb->gained_bytes += sent.bytes - htb->sent_bytes;
    htb->gained_frames += sent.packets - htb->sent_frames;
  }
  htb->has_counts = true;
  htb->sent_bytes = sent.bytes;
  htb->sent_frames = sent.packets;
  htb->backlog_bytes = Statistic<gnet_stats_queue>(statistics, TCA_STATS_QUEUE).backlog;
  htb->is_over_ceil = static_cast<int32_t>(Statistic<tc_htb_xstats>(statistics, TCA_STATS_APP).ctokens) < 0;
}

}  // namespace qshare
